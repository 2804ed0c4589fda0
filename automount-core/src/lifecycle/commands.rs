//! What people ask for by hand.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::departure::Depth;
use super::volume::{Stage, Volume};
use super::waiters::{Until, Waiter};
use super::{Caller, Command, KeyFrom, Machine, RequestId};
use crate::device::{Class, Device, Facts, Obstacle, Selector};
use crate::error::{Error, ErrorKind, Result};
use crate::rules::{KeySource, Mount};
use crate::text::shown;

pub(crate) fn only_root(what: &str) -> Error {
    Error::new(ErrorKind::Denied, format!("only root may {what}")).with_cure("use sudo")
}

impl Command {
    fn devices(&self) -> &[PathBuf] {
        match self {
            Self::Apply { devices, .. } => devices,
            Self::Mount { device, .. }
            | Self::Unlock { device, .. }
            | Self::Unmount { device, .. }
            | Self::Eject { device, .. } => std::slice::from_ref(device),
            Self::Inhibit { device } => device.as_slice(),
            Self::Attach { .. } | Self::Wait { .. } => &[],
        }
    }

    /// What in it is root's alone, whichever device it names.
    pub(crate) fn privilege(&self) -> Option<&'static str> {
        match self {
            Self::Apply { .. } => Some("apply the rules"),
            Self::Mount { custom: Some(_), .. } => Some("choose a path, a type or options"),
            Self::Unlock { .. } => Some("unlock a volume"),
            Self::Attach { .. } => Some("attach an image"),
            Self::Inhibit { .. } => Some("hold automounting off"),
            Self::Unmount { force: true, .. } | Self::Eject { force: true, .. } => {
                Some("stop a running step")
            }
            Self::Mount { .. } | Self::Unmount { .. } | Self::Eject { .. } | Self::Wait { .. } => {
                None
            }
        }
    }
}

impl Machine {
    pub(super) fn on_command(&mut self, request: RequestId, caller: Caller, command: Command) {
        match command.privilege().filter(|_| !caller.is_admin) {
            Some(what) => self.answer(request, Err(only_root(what))),
            None => {
                // A process that runs for one command answers for all that has failed since it started.
                let first_failure = if self.mode.is_daemon { self.failures.len() } else { 0 };
                self.waiters.push(Waiter {
                    request,
                    caller,
                    first_failure,
                    until: Until::Resolvable(command),
                });
            }
        }
    }

    /// Whether what the command names can be told yet: a device that is being probed may turn out to have that label.
    pub(super) fn is_resolvable(&self, command: &Command) -> bool {
        let is_known = |name: &PathBuf| {
            !Selector(name).is_tag()
                && self.find(name).is_ok_and(|device| {
                    self.whole_stack(device.facts()).0.iter().all(|facts| !facts.is_unprobed)
                })
        };
        self.unprobed.is_empty() || command.devices().iter().all(is_known)
    }

    fn find(&self, name: &Path) -> Result<Device> {
        // A mock's mounts are in no table of the kernel's.
        let mounted_there =
            self.taken.get(name).and_then(|id| self.volume(*id)).filter(|volume| !volume.is_gone());
        mounted_there.map_or_else(
            || Selector(name).find(self.inventory.devices()),
            |volume| Ok(self.placed(volume)),
        )
    }

    /// Carries the command out, and says what its answer waits for, if that is not up to a departure.
    pub(super) fn execute(
        &mut self,
        request: RequestId,
        caller: &Caller,
        command: Command,
    ) -> Result<Option<Until>> {
        let names = |devices: &[&Device]| {
            devices.iter().map(|device| device.kernel_name().to_owned()).collect()
        };
        Ok(match command {
            Command::Apply { devices, again } => {
                let devices: Vec<Device> =
                    devices.iter().map(|name| self.find(name)).collect::<Result<_>>()?;
                self.apply(&devices, again)?;
                Some(Until::Settled(
                    (!devices.is_empty()).then(|| names(&devices.iter().collect::<Vec<_>>())),
                ))
            }
            Command::Mount { device, custom } => {
                let device = self.find(&device)?;
                let mounted = self.mount_by_hand(caller, &device, custom)?;
                Some(Until::Mounted(names(&mounted.iter().collect::<Vec<_>>())))
            }
            Command::Unlock { device, key } => {
                let device = self.find(&device)?;
                self.unlock_by_hand(&device, key)?;
                Some(Until::Mounted(names(&[&device])))
            }
            Command::Attach { image, read_only } => {
                self.attach(request, image.clone(), read_only)?;
                Some(Until::Attached(image))
            }
            Command::Unmount { device, force } => self
                .depart(request, caller, self.find(&device)?.facts(), Depth::Unmount, force)
                .map(|()| None)?,
            Command::Eject { device, force } => self
                .depart(request, caller, self.find(&device)?.facts(), Depth::Eject, force)
                .map(|()| None)?,
            Command::Inhibit { device: None } => {
                self.holds.push((request, None));
                Some(Until::NothingIsBeingMounted)
            }
            Command::Inhibit { device: Some(device) } => {
                let device = self.find(&device)?;
                self.depart(request, caller, device.facts(), Depth::Clear, false)?;
                self.holds.push((request, Some(device.facts().medium())));
                None
            }
            Command::Wait { device, until } => Some(Until::Seen(device, until)),
        })
    }

    fn bring_into_scope(&mut self, devices: &[Device]) {
        if let Some(names) = &mut self.scope {
            names.extend(devices.iter().map(|device| device.kernel_name().to_owned()));
        }
    }

    fn apply(&mut self, devices: &[Device], again: bool) -> Result<()> {
        if devices.is_empty() {
            if again {
                return Err(Error::invalid("--again needs a DEVICE")
                    .with_cure("name the one whose steps should run again"));
            }
            self.scope = None;
        }
        self.bring_into_scope(devices);
        let stack = self
            .top_down(&devices.iter().map(|device| Arc::clone(device.facts())).collect::<Vec<_>>());
        if again {
            stack.iter().try_for_each(|facts| self.check_is_free(facts))?;
            for facts in stack.iter().rev() {
                self.lift_hands_off(facts);
                if let Some(id) = self.by_name.get(facts.kernel_name()).copied() {
                    self.with_volume(id, |_, volume| {
                        let mounts_made = volume.mounts_made;
                        volume.restart_at(Stage::Insert);
                        (volume.mounts_made, volume.live.rule_is_stale, volume.owes_removal) =
                            (mounts_made, true, true);
                    });
                }
            }
        }
        self.consider_all();
        Ok(())
    }

    fn lift_hands_off(&mut self, facts: &Arc<Facts>) {
        for lower in self.downwards(facts) {
            self.has_changed |= self.hands_off.remove(&lower.medium());
        }
    }

    fn check_is_free(&self, facts: &Facts) -> Result<()> {
        match self
            .volume_named(facts.kernel_name())
            .filter(|volume| volume.is_working() || volume.live.is_departing)
        {
            Some(_) => {
                Err(Error::new(ErrorKind::Busy, format!("{} is being worked on", facts.node))
                    .with_cure("`automountctl status` shows how far that is"))
            }
            None => Ok(()),
        }
    }

    /// A disk stands for those of its volumes that can be mounted, and an unlocked container for what is in it.
    fn mount_by_hand(
        &mut self,
        caller: &Caller,
        device: &Device,
        custom: Option<Mount>,
    ) -> Result<Vec<Device>> {
        let is_wanted =
            |upper: &Device| upper.content_obstacle().is_none() && upper.class() != Class::Hidden;
        let targets: Vec<Device> = match device.content_obstacle() {
            None => vec![device.clone()],
            Some(Obstacle::NoFilesystem) if !device.has_medium() => {
                return Err(Error::failed(format!(
                    "there is no medium in {}",
                    shown(device.node())
                )));
            }
            Some(obstacle) => {
                let above: Vec<Device> = self
                    .top_down(&[Arc::clone(device.facts())])
                    .iter()
                    .map(|facts| self.inventory.place(facts))
                    .filter(is_wanted)
                    .collect();
                if above.is_empty() || (above.len() > 1 && custom.is_some()) {
                    let cure = if obstacle == Obstacle::Encrypted {
                        "use `automountctl unlock`"
                    } else {
                        "name a volume with a filesystem; `automountctl list` shows them"
                    };
                    return Err(Error::new(
                        ErrorKind::Refused,
                        format!("cannot mount {}: {obstacle}", shown(device.node())),
                    )
                    .with_cure(cure));
                }
                above
            }
        };
        for target in &targets {
            self.authorize_mount(caller, target)?;
            let is_mounted = !target.mount_points().is_empty()
                || self
                    .volume_named(target.kernel_name())
                    .is_some_and(|volume| volume.made_mounts().next().is_some());
            match target.obstacle() {
                Some(Obstacle::InFstab(path)) => {
                    return Err(Error::new(
                        ErrorKind::Refused,
                        format!("fstab claims {} for {path}", shown(target.node())),
                    )
                    .with_cure(format!("use `mount {path}`")));
                }
                _ if is_mounted && custom.is_some() => {
                    return Err(Error::new(
                        ErrorKind::Busy,
                        format!("{} is mounted already", shown(target.node())),
                    )
                    .with_cure("unmount it first"));
                }
                _ if is_mounted => continue,
                _ => {}
            }
            // One that is on its way to being mounted anyway is simply waited for.
            let is_on_its_way = |volume: &Volume| {
                volume.is_working()
                    && volume.stage <= Stage::Mount
                    && !volume.rule.mounts.is_empty()
            };
            if custom.is_none()
                && self.volume_named(target.kernel_name()).is_some_and(is_on_its_way)
            {
                continue;
            }
            self.check_is_free(target.facts())?;
            let id = self.volume_for(target.facts());
            self.with_volume(id, |machine, volume| {
                machine.decide_again(volume);
                volume.restart_at(Stage::Check);
                (volume.is_by_hand, volume.live.custom_mount) = (true, custom.clone());
            });
        }
        Ok(targets)
    }

    fn unlock_by_hand(&mut self, device: &Device, key: Option<KeyFrom>) -> Result<()> {
        let node = shown(device.node());
        if device.usage() != Some("crypto") {
            return Err(Error::invalid(format!("{node} is not encrypted"))
                .with_cure("`automountctl list` shows which volumes are crypto_LUKS"));
        }
        self.check_is_free(device.facts())?;
        let has_own_key = matches!(
            self.judge(device.facts()).1.decision.rule().and_then(|rule| rule.unlock.as_ref()),
            Some(KeySource::File(_) | KeySource::Command(_))
        );
        let is_open = self.inventory.above(device.kernel_name()).next().is_some();
        if key.is_none() && !has_own_key && !is_open {
            return Err(Error::new(
                ErrorKind::Incomplete,
                format!("{node} needs a key, and its rule has none"),
            )
            .with_cure("give a passphrase or --key-file"));
        }
        self.bring_into_scope(std::slice::from_ref(device));
        self.lift_hands_off(device.facts());
        let id = self.volume_for(device.facts());
        self.with_volume(id, |machine, volume| {
            machine.decide_again(volume);
            volume.restart_at(if is_open { Stage::Done } else { Stage::Open });
            (volume.is_by_hand, volume.live.key) = (true, key);
        });
        Ok(())
    }
}
