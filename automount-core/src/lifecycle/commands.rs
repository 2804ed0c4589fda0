//! What people ask for by hand.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::outbox::Purpose;
use super::requests::{Names, Until, Waiter};
use super::takedown::{By, Depth};
use super::volume::{Access, Reason, Trigger, Volume, has_key};
use super::{
    Action, Caller, Command, KeyFrom, Machine, RequestId, Work, only_root, permissions, targets,
};
use crate::device::{Device, Facts, Obstacle, Selector};
use crate::error::{Error, ErrorKind, Result};
use crate::layer::{self, Opening};
use crate::report::{Event, EventKind, VolumeStatus};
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
        if let Command::Browse { name, .. } = &command
            && let Ok(wanted) = targets::wanted(name, &self.view())
        {
            self.holds.want(request, wanted);
        }
        // A process that runs for one command answers for all that has failed since it started.
        let first_failure = if self.mode.is_daemon { self.out.failures().len() } else { 0 };
        self.requests.add(Waiter {
            request,
            caller,
            first_failure,
            until: Until::Resolvable(command),
            has_run: false,
        });
    }

    /// The button is `eject` by whoever stands at the machine, for a disc that a rule has taken.
    pub(super) fn on_button(&mut self, name: &str) {
        let is_staying = |volume: &&Volume| volume.down().is_none() && !self.is_stopping();
        let Some(drive) =
            self.volumes.named(name).filter(is_staying).map(|volume| Arc::clone(volume.facts()))
        else {
            return;
        };
        if let Err(error) =
            self.take_down(By::Button(Arc::clone(&drive)), &drive, Depth::Eject, false)
        {
            self.say_not_ejected(&drive, &error);
        }
    }

    pub(super) fn say_not_ejected(&mut self, drive: &Arc<Facts>, error: &Error) {
        let event = Event::new(EventKind::Failed, &Device::new(Arc::clone(drive)), None);
        self.out.emit(event.saying(format!("its eject button was pressed, but {error}")));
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
        self.requests.note_runs(&self.out.take_runs());
        for waiter in self.requests.waiters().to_vec() {
            match &waiter.until {
                Until::Resolvable(command) if self.is_resolvable(command) => {
                    match self.execute(&waiter, command.clone()) {
                        Ok(Some(until)) => self.requests.wait(waiter.request, until),
                        Ok(None) => self.requests.remove(waiter.request),
                        Err(error) => self.answer(waiter.request, Err(error)),
                    }
                    return true;
                }
                _ if !self.volumes.is_settled() => return false,
                // Its caller may look at the history next.
                Until::Settled(_) | Until::Ran(_) if self.out.is_recording() => {}
                _ => {
                    if let Some(answer) =
                        waiter.answer(&self.view(), self.is_idle(), self.out.failures())
                    {
                        self.answer(waiter.request, answer);
                    }
                }
            }
        }
        let has_no_verdict = |waiter: &Waiter| {
            matches!(waiter.until, Until::Seen(..) | Until::Resolvable(Command::Browse { .. }))
        };
        if self.mode.is_daemon && self.requests.waiters().iter().all(has_no_verdict) {
            self.out.forget_failures();
            self.requests.forget_failures();
        }
        false
    }

    /// Whether what the command names can be told yet: a device that is being probed may turn out to have that label.
    fn is_resolvable(&self, command: &Command) -> bool {
        let is_probed = |device: Device| {
            self.media.whole_stack(device.facts()).0.iter().all(|facts| !facts.is_unprobed)
        };
        let is_known = |name: &PathBuf| {
            !Selector(name).is_by_content() && self.find(name).is_ok_and(is_probed)
        };
        if let Command::Browse { name, .. } = command {
            let view = self.view();
            let devices =
                targets::wanted(name, &view).and_then(|wanted| targets::to_browse(&wanted, &view));
            return self.media.is_all_probed() && !devices.is_ok_and(|devices| devices.is_empty());
        }
        if matches!(command, Command::Run { .. }) {
            return self.media.is_all_probed();
        }
        self.media.is_all_probed() || command.devices().iter().all(is_known)
    }

    fn find(&self, name: &Path) -> Result<Device> {
        targets::find(name, &self.view())
    }

    /// Carries the command out, and says what its answer waits for, if that is not up to a takedown.
    fn execute(&mut self, waiter: &Waiter, command: Command) -> Result<Option<Until>> {
        let (request, caller) = (waiter.request, &waiter.caller);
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
            Command::Run { rule } => Until::Ran(self.run(&rule)?),
            Command::Browse { name, writable } => self.browse(waiter, name, writable)?,
            Command::Mount { device, custom } => {
                let targets =
                    targets::mountable_on(self.find(&device)?, custom.is_some(), &self.view())?;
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
        repeated.iter().try_for_each(|facts| self.check_may_repeat(facts))?;
        if devices.is_empty() {
            self.media.include(None);
        }
        roots.iter().for_each(|facts| self.media.include(Some(facts.kernel_name())));
        for facts in repeated.iter().rev() {
            self.media.lift_hands_off(facts);
            if let Some(id) = self.view().volume_of(facts).map(Volume::id) {
                self.edit(id, |volume, _| volume.run_again(Trigger::Again));
            }
        }
        // With no daemon, nobody would be there for the next access.
        let is_meant = |volume: &&Volume| {
            !self.mode.is_daemon
                && !self.mode.is_dry_run
                && volume.is_resting()
                && self.media.is_included(volume.facts())
        };
        for id in self.volumes.all().filter(is_meant).map(Volume::id).collect::<Vec<_>>() {
            self.edit(id, |volume, _| volume.wake());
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

    /// Returns the devices.
    fn run(&mut self, rule: &str) -> Result<Names> {
        targets::check_rule(rule, &self.view())?;
        let devices = targets::of_rule(rule, &self.view());
        if devices.is_empty() {
            let error = Error::new(
                ErrorKind::Incomplete,
                format!("no volume of the rule `{rule}` is plugged in"),
            );
            return Err(error.with_cure("plug one in, or use --if-present"));
        }
        devices.iter().try_for_each(|facts| self.check_may_repeat(facts))?;
        let is_at_work = |facts: &&Arc<Facts>| {
            self.view()
                .volume_of(facts)
                .is_some_and(|volume| volume.waiting() == Some(&Reason::Background))
        };
        if let Some(facts) = devices.iter().find(is_at_work) {
            let cause = format!("{} is busy: {}", facts.node, Reason::Background);
            return Err(Error::new(ErrorKind::Busy, cause).with_cure("wait for them"));
        }
        for facts in &devices {
            self.media.include(Some(facts.kernel_name()));
            self.media.lift_hands_off(facts);
            let id = self.volume_for(facts);
            self.edit(id, |volume, _| volume.run_again(Trigger::Again));
        }
        Ok(devices.iter().map(|facts| facts.kernel_name().to_owned()).collect())
    }

    fn check_may_repeat(&self, facts: &Arc<Facts>) -> Result<()> {
        if self.view().volume_of(facts).is_some_and(|volume| volume.browsing().is_some()) {
            let error = Error::new(
                ErrorKind::Refused,
                format!("{} is being browsed, so its rule is held off", facts.node),
            );
            return Err(error.with_cure("eject it, and plug it in again"));
        }
        self.check_is_free(facts)
    }

    /// What is mounted for its rule comes down first, with its leaving steps.
    fn browse(&mut self, waiter: &Waiter, name: PathBuf, writable: bool) -> Result<Until> {
        let (view, access) =
            (self.view(), if writable { Access::Writable } else { Access::ReadOnly });
        let devices = targets::to_browse(&targets::wanted(&name, &view)?, &view)?;
        devices.iter().try_for_each(|facts| self.check_is_free(facts))?;
        let is_as_asked = |facts: &Arc<Facts>| {
            view.volume_of(facts)
                .is_some_and(|volume| volume.browsing() == Some(access) && volume.is_up())
        };
        let is_mounted = |facts: &&Arc<Facts>| {
            view.inventory().mount_points(facts).next().is_some()
                || view.volume_of(facts).is_some_and(Volume::is_mounted)
        };
        if let Some(mounted) = devices.iter().filter(|facts| !is_as_asked(facts)).find(is_mounted) {
            self.take_down(
                By::Request(waiter.request, waiter.caller.clone()),
                mounted,
                Depth::Clear,
                false,
            )?;
            return Ok(Until::Unmounted(Command::Browse { name, writable }));
        }
        let names = devices.iter().map(|facts| facts.kernel_name().to_owned()).collect();
        let mut lacks_key = Ok(());
        for facts in devices.iter().filter(|facts| !is_as_asked(facts)).cloned().collect::<Vec<_>>()
        {
            self.media.include(Some(facts.kernel_name()));
            self.media.lift_hands_off(&facts);
            let id = self.volume_for(&facts);
            self.edit(id, |volume, _| volume.browse(access));
            lacks_key = lacks_key.and(self.check_has_key(&facts));
        }
        self.holds.lift(waiter.request);
        lacks_key.map(|()| Until::Mounted(names))
    }

    fn is_encrypted(&mut self, facts: &Arc<Facts>) -> bool {
        let (_, assignment) = self.judge(facts);
        let opening = assignment
            .rule()
            .map_or_else(|| layer::opening_of(facts), |rule| rule.opening_of(facts));
        opening == Some(Opening::Unlock)
    }

    fn check_has_key(&mut self, facts: &Arc<Facts>) -> Result<()> {
        let is_locked = self.is_encrypted(facts)
            && self.inventory().above(facts.kernel_name()).next().is_none();
        if is_locked && !self.judge(facts).1.rule().is_some_and(has_key) {
            let error = Error::new(
                ErrorKind::Incomplete,
                format!("{} needs a key, and its rule has none", facts.node),
            );
            return Err(error.with_cure("give a passphrase or --key-file"));
        }
        Ok(())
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
        for target in targets {
            let volume = self.view().volume_of(target.facts());
            if let Some(id) = volume.filter(|volume| volume.is_resting()).map(Volume::id) {
                self.edit(id, |volume, _| volume.wake());
            }
        }
        for target in unmounted {
            self.raise_by_hand(target.facts(), chosen.clone(), None, caller.is_admin);
        }
        Ok(())
    }

    fn unlock_by_hand(&mut self, device: &Device, key: Option<KeyFrom>) -> Result<()> {
        let node = shown(device.node());
        if !self.is_encrypted(device.facts()) {
            let error = Error::invalid(format!("{node} is not encrypted"));
            return Err(error.with_cure("`automountctl list` shows which volumes are crypto_LUKS or BitLocker; VeraCrypt and FileVault need a rule that names their `type`"));
        }
        self.check_is_free(device.facts())?;
        if key.is_none() {
            self.check_has_key(device.facts())?;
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
