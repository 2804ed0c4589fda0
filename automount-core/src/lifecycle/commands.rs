//! What people ask for by hand.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::outbox::Purpose;
use super::requests::{Names, Until, Waiter};
use super::takedown::{By, Depth};
use super::volume::{Volume, has_key};
use super::{Action, Caller, Command, KeyFrom, Machine, RequestId, Work, only_root, permissions};
use crate::device::{Class, Device, Facts, Obstacle, Selector};
use crate::error::{Error, ErrorKind, Result};
use crate::report::VolumeStatus;
use crate::rules::Mount;
use crate::text::shown;

fn names_of(devices: &[Device]) -> Names {
    devices.iter().map(|device| device.kernel_name().to_owned()).collect()
}

impl Machine {
    pub(super) fn on_command(&mut self, request: RequestId, caller: Caller, command: Command) {
        if let Some(what) = command.privilege().filter(|_| !caller.is_admin) {
            return self.answer(request, Err(only_root(what)));
        }
        // A process that runs for one command answers for all that has failed since it started.
        let first_failure = if self.mode.is_daemon { self.out.failures().len() } else { 0 };
        self.requests.add(Waiter {
            request,
            caller,
            first_failure,
            until: Until::Resolvable(command),
        });
    }

    pub(super) fn answer(&mut self, request: RequestId, result: Result<Vec<VolumeStatus>>) {
        if result.is_err() {
            self.withdraw(request);
        }
        self.requests.remove(request);
        self.out.push(Action::Reply(request, result));
    }

    pub(super) fn withdraw(&mut self, request: RequestId) {
        self.requests.remove(request);
        if self.holds.lift(request) && self.is_ready() {
            self.consider_all();
        }
    }

    /// Says whether a command was carried out.
    pub(super) fn advance_requests(&mut self) -> bool {
        self.requests.grow(|names| self.media.add_what_is_above(names));
        for waiter in self.requests.waiters().to_vec() {
            match &waiter.until {
                Until::Resolvable(command) if self.is_resolvable(command) => {
                    match self.execute(waiter.request, &waiter.caller, command.clone()) {
                        Ok(Some(until)) => self.requests.wait(waiter.request, until),
                        Ok(None) => self.requests.remove(waiter.request),
                        Err(error) => self.answer(waiter.request, Err(error)),
                    }
                    return true;
                }
                _ if !self.volumes.is_settled() => return false,
                _ => {
                    if let Some(answer) =
                        waiter.answer(&self.view(), self.is_idle(), self.out.failures())
                    {
                        self.answer(waiter.request, answer);
                    }
                }
            }
        }
        let has_no_verdict = |waiter: &Waiter| matches!(waiter.until, Until::Seen(..));
        if self.mode.is_daemon && self.requests.waiters().iter().all(has_no_verdict) {
            self.out.forget_failures();
        }
        false
    }

    /// Whether what the command names can be told yet: a device that is being probed may turn out to have that label.
    fn is_resolvable(&self, command: &Command) -> bool {
        let is_probed = |device: Device| {
            self.media.whole_stack(device.facts()).0.iter().all(|facts| !facts.is_unprobed)
        };
        let is_known =
            |name: &PathBuf| !Selector(name).is_tag() && self.find(name).is_ok_and(is_probed);
        self.media.is_all_probed() || command.devices().iter().all(is_known)
    }

    fn find(&self, name: &Path) -> Result<Device> {
        // A mock's mounts are in no table of the kernel's.
        match self
            .paths
            .holder(name)
            .and_then(|id| self.volumes.get(id))
            .filter(|volume| !volume.is_gone())
        {
            Some(volume) => Ok(volume.placed(&self.view())),
            None => Selector(name).find(self.inventory().devices()),
        }
    }

    /// Carries the command out, and says what its answer waits for, if that is not up to a takedown.
    fn execute(
        &mut self,
        request: RequestId,
        caller: &Caller,
        command: Command,
    ) -> Result<Option<Until>> {
        let mut take_down = |device: &Path, depth: Depth, force: bool| {
            let device = self.find(device)?;
            self.take_down(By::Request(request, caller.clone()), device.facts(), depth, force)
                .map(|()| device)
        };
        Ok(Some(match command {
            Command::Unmount { device, force } => {
                return take_down(&device, Depth::Unmount, force).map(|_| None);
            }
            Command::Eject { device, force } => {
                return take_down(&device, Depth::Eject, force).map(|_| None);
            }
            Command::Inhibit { device: Some(device) } => {
                let medium = take_down(&device, Depth::Clear, false)?.facts().medium();
                self.holds.add(request, Some(medium));
                return Ok(None);
            }
            Command::Inhibit { device: None } => {
                self.holds.add(request, None);
                Until::NothingIsBeingMounted
            }
            Command::Apply { devices, again } => {
                let devices: Vec<Device> =
                    devices.iter().map(|name| self.find(name)).collect::<Result<_>>()?;
                self.apply(&devices, again)?;
                Until::Settled((!devices.is_empty()).then(|| names_of(&devices)))
            }
            Command::Mount { device, custom } => {
                let targets = self.mountable_on(self.find(&device)?, custom.is_some())?;
                self.mount_by_hand(caller, &targets, custom)?;
                Until::Mounted(names_of(&targets))
            }
            Command::Unlock { device, key } => {
                let device = self.find(&device)?;
                self.unlock_by_hand(&device, key)?;
                Until::Mounted(names_of(&[device]))
            }
            Command::Attach { image, read_only } => {
                self.media.add_image(&image)?;
                self.out.start(
                    Purpose::Attach(request, image.clone()),
                    Work::Attach { image, read_only },
                );
                Until::Attached
            }
            Command::Wait { device, until } => Until::Seen(device, until),
        }))
    }

    fn apply(&mut self, devices: &[Device], again: bool) -> Result<()> {
        if devices.is_empty() && again {
            return Err(Error::invalid("--again needs a DEVICE")
                .with_cure("name the one whose steps should run again"));
        }
        let roots: Vec<Arc<Facts>> =
            devices.iter().map(|device| Arc::clone(device.facts())).collect();
        let repeated = if again { self.media.top_down(&roots) } else { Vec::new() };
        repeated.iter().try_for_each(|facts| self.check_is_free(facts))?;
        if devices.is_empty() {
            self.media.include(None);
        }
        roots.iter().for_each(|facts| self.media.include(Some(facts.kernel_name())));
        for facts in repeated.iter().rev() {
            self.media.lift_hands_off(facts);
            if let Some(id) = self.view().volume_of(facts).map(Volume::id) {
                self.edit(id, |volume, _| volume.run_again());
            }
        }
        self.consider_all();
        Ok(())
    }

    fn check_is_free(&self, facts: &Arc<Facts>) -> Result<()> {
        let view = self.view();
        let is_leaving = view
            .volumes_of(&self.media.downwards(facts))
            .iter()
            .any(|lower| lower.down().is_some());
        if is_leaving
            || self.takedowns.is_ejecting(facts.disk_name())
            || view.volume_of(facts).is_some_and(|volume| !volume.is_free())
        {
            let error = Error::new(ErrorKind::Busy, format!("{} is being worked on", facts.node));
            return Err(error.with_cure("`automountctl status` shows how far that is"));
        }
        Ok(())
    }

    /// A disk stands for those of its volumes that can be mounted, and an unlocked container for what is in it.
    fn mountable_on(&self, device: Device, must_be_one: bool) -> Result<Vec<Device>> {
        let node = shown(device.node());
        let Some(obstacle) = device.content_obstacle() else { return Ok(vec![device]) };
        if !device.has_medium() {
            return Err(Error::failed(format!("there is no medium in {node}")));
        }
        let stack = self.media.top_down(&[Arc::clone(device.facts())]);
        let mut above: Vec<Device> =
            stack.iter().map(|facts| self.inventory().place(facts)).collect();
        above.retain(|upper| upper.content_obstacle().is_none() && upper.class() != Class::Hidden);
        if above.is_empty() || (above.len() > 1 && must_be_one) {
            let cure = match obstacle {
                Obstacle::Encrypted => "use `automountctl unlock`",
                _ => "name a volume with a filesystem; `automountctl list` shows them",
            };
            return Err(Error::new(ErrorKind::Refused, format!("cannot mount {node}: {obstacle}"))
                .with_cure(cure));
        }
        Ok(above)
    }

    /// Changes nothing unless every target may be mounted.
    fn mount_by_hand(
        &mut self,
        caller: &Caller,
        targets: &[Device],
        chosen: Option<Mount>,
    ) -> Result<()> {
        let mut unmounted = Vec::new();
        for target in targets {
            let (node, view) = (shown(target.node()), self.view());
            permissions::authorize_mount(caller, target.facts(), &view)?;
            let volume = view.volume_of(target.facts());
            let is_mounted = !target.mount_points().is_empty() || volume.is_some_and(Volume::is_up);
            let is_staying = volume.is_none_or(|volume| volume.down().is_none());
            let is_on_its_way =
                volume.is_some_and(|volume| volume.is_rising() && volume.wants_mounts());
            match target.obstacle() {
                Some(Obstacle::InFstab(path)) => {
                    let error =
                        Error::new(ErrorKind::Refused, format!("fstab claims {node} for {path}"));
                    return Err(error.with_cure(format!("use `mount {path}`")));
                }
                _ if is_mounted && chosen.is_some() => {
                    return Err(Error::new(ErrorKind::Busy, format!("{node} is mounted already"))
                        .with_cure("unmount it first"));
                }
                _ if is_staying && (is_mounted || (is_on_its_way && chosen.is_none())) => {}
                _ => unmounted.push(self.check_is_free(target.facts()).map(|()| target)?),
            }
        }
        for target in unmounted {
            self.raise_by_hand(target.facts(), chosen.clone(), None, caller.is_admin);
        }
        Ok(())
    }

    fn unlock_by_hand(&mut self, device: &Device, key: Option<KeyFrom>) -> Result<()> {
        let node = shown(device.node());
        if device.usage() != Some("crypto") {
            let error = Error::invalid(format!("{node} is not encrypted"));
            return Err(error.with_cure("`automountctl list` shows which volumes are crypto_LUKS"));
        }
        self.check_is_free(device.facts())?;
        let has_own_key = self.judge(device.facts()).1.rule().is_some_and(has_key);
        let is_open = self.inventory().above(device.kernel_name()).next().is_some();
        if key.is_none() && !has_own_key && !is_open {
            let error = Error::new(
                ErrorKind::Incomplete,
                format!("{node} needs a key, and its rule has none"),
            );
            return Err(error.with_cure("give a passphrase or --key-file"));
        }
        self.media.include(Some(device.kernel_name()));
        self.media.lift_hands_off(device.facts());
        self.raise_by_hand(device.facts(), None, key, true);
        Ok(())
    }

    fn raise_by_hand(
        &mut self,
        facts: &Arc<Facts>,
        chosen: Option<Mount>,
        key: Option<KeyFrom>,
        is_root: bool,
    ) {
        let id = self.volume_for(facts);
        self.reassign(id);
        self.edit(id, |volume, _| volume.raise_by_hand(chosen, key, is_root));
    }
}
