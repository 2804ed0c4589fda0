//! Requests that are waiting for their answer.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::volume::{Stage, Volume, VolumeId};
use super::{Action, Awaited, Caller, Command, Machine, RequestId};
use crate::device::{Device, Selector};
use crate::error::{Error, Result};
use crate::report::VolumeStatus;

type Names = BTreeSet<String>;

#[derive(Debug)]
pub(super) struct Waiter {
    pub request: RequestId,
    pub caller: Caller,
    /// Where its share of the machine's failures begins.
    pub first_failure: usize,
    pub until: Until,
}

/// Kernel names stand for those devices and whatever comes to be built on them.
#[derive(Debug)]
pub(super) enum Until {
    /// It has yet to be carried out.
    Resolvable(Command),
    /// All steps are done; `None` for every device.
    Settled(Option<Names>),
    /// They are mounted, or will not be.
    Mounted(Names),
    Attached(PathBuf),
    NothingIsBeingMounted,
    Seen(PathBuf, Awaited),
}

impl Machine {
    pub(super) fn answer(&mut self, request: RequestId, result: Result<Vec<VolumeStatus>>) {
        if result.is_err() {
            self.lift_hold(request);
        }
        self.waiters.retain(|waiter| waiter.request != request);
        self.out.push(Action::Reply(request, result));
    }

    pub(super) fn on_withdrawn(&mut self, request: RequestId) {
        self.waiters.retain(|waiter| waiter.request != request);
        self.lift_hold(request);
    }

    /// Whether the request holds automounting off, and for which disk if not for all.
    pub(crate) fn hold_of(&self, request: RequestId) -> Option<Option<&str>> {
        self.holds
            .iter()
            .find(|(holder, _)| *holder == request)
            .map(|(_, medium)| medium.as_ref().map(|medium| medium.disk.as_str()))
    }

    fn lift_hold(&mut self, request: RequestId) {
        if let Some(position) = self.holds.iter().position(|(holder, _)| *holder == request) {
            self.holds.remove(position);
            self.consider_all();
        }
    }

    /// The image's loop device has been seen by now, unless this is a dry run.
    pub(super) fn on_barrier(&mut self, request: RequestId) {
        let Some(waiter) = self.waiters.iter_mut().find(|waiter| waiter.request == request) else {
            return;
        };
        if let Until::Attached(image) = &waiter.until {
            let attachment = self.attachments.iter().find(|attachment| attachment.image == *image);
            let names = attachment
                .and_then(|attachment| attachment.medium.as_ref())
                .map(|medium| medium.disk.clone());
            waiter.until = Until::Mounted(names.into_iter().collect());
        }
    }

    pub(super) fn advance_waiters(&mut self) -> bool {
        let mut has_moved = false;
        for mut waiter in std::mem::take(&mut self.waiters) {
            let answer = match waiter.until {
                Until::Resolvable(ref command) if self.is_resolvable(command) => {
                    has_moved = true;
                    match self.execute(waiter.request, &waiter.caller, command.clone()) {
                        Ok(Some(until)) => waiter.until = until,
                        Ok(None) => continue,
                        Err(error) => {
                            self.answer(waiter.request, Err(error));
                            continue;
                        }
                    }
                    None
                }
                _ if !self.dirty.is_empty() => None,
                _ => self.answer_for(&mut waiter),
            };
            match answer {
                Some(answer) => self.answer(waiter.request, answer),
                None => self.waiters.push(waiter),
            }
        }
        if self.mode.is_daemon
            && self.waiters.iter().all(|waiter| matches!(waiter.until, Until::Seen(..)))
        {
            self.failures.clear();
        }
        has_moved
    }

    fn answer_for(&self, waiter: &mut Waiter) -> Option<Result<Vec<VolumeStatus>>> {
        let (names, is_pending): (&mut Names, fn(&Volume) -> bool) = match &mut waiter.until {
            Until::Resolvable(_) | Until::Attached(_) => return None,
            Until::Seen(name, awaited) => {
                return self
                    .has_come_about(name, *awaited)
                    .map(|names| Ok(self.statuses_of(&names, &waiter.caller)));
            }
            Until::NothingIsBeingMounted => {
                return self
                    .all_volumes()
                    .all(|volume| volume.live.operation.is_none())
                    .then(|| Ok(Vec::new()));
            }
            Until::Settled(None) => {
                return (self.unprobed.is_empty() && self.is_idle())
                    .then(|| self.verdict_on(None, waiter.first_failure).map(|()| Vec::new()));
            }
            Until::Settled(Some(names)) => (names, |_| true),
            Until::Mounted(names) => (names, |volume| {
                volume.stage <= Stage::Mount
                    || volume.live.must_retreat
                    || volume.live.operation.is_some() && !volume.is_announced
            }),
        };
        self.grow(names);
        let is_busy = |id: &VolumeId| {
            self.volume(*id).is_some_and(|volume| {
                names.contains(volume.name())
                    && (is_pending(volume) || volume.live.is_departing && !volume.is_announced)
            })
        };
        if names.iter().any(|name| self.unprobed.contains(name)) || self.active.iter().any(is_busy)
        {
            return None;
        }
        let names = names.clone();
        Some(
            self.verdict_on(Some(&names), waiter.first_failure)
                .map(|()| self.statuses_of(&names, &waiter.caller)),
        )
    }

    /// Adds what has been built on the devices. A name stays even after its device has gone.
    fn grow(&self, names: &mut Names) {
        let roots: Vec<_> =
            names.iter().filter_map(|name| self.inventory.facts(name)).cloned().collect();
        names.extend(self.top_down(&roots).iter().map(|facts| facts.kernel_name().to_owned()));
    }

    fn verdict_on(&self, names: Option<&Names>, first_failure: usize) -> Result<()> {
        let mut failures = self
            .failures
            .iter()
            .skip(first_failure)
            .filter(|(name, _)| names.is_none_or(|names| names.contains(name)));
        match (failures.next(), failures.count()) {
            (None, _) => Ok(()),
            (Some((_, error)), 0) => Err(error.clone()),
            (Some((_, error)), more) => {
                Err(Error::failed(format!("{} actions failed, first {error}", more + 1)))
            }
        }
    }

    fn has_come_about(&self, name: &Path, awaited: Awaited) -> Option<Names> {
        let selector = Selector(name);
        let is_named = |volume: &&Volume| {
            selector.selects(&volume.device())
                || volume.mounts.iter().any(|mount| mount.path == name)
        };
        let present = self
            .inventory
            .all()
            .filter(|facts| facts.has_medium())
            .map(|facts| self.inventory.place(facts))
            .filter(|device| selector.selects(device));
        let mut names: Names =
            present.map(|device: Device| device.kernel_name().to_owned()).collect();
        let mut volumes = self.all_volumes().filter(is_named).peekable();
        if awaited == Awaited::Removed {
            let is_cleaning_up = self
                .gone
                .iter()
                .filter_map(|id| self.volume(*id))
                .any(|volume| volume.device().disk() == name);
            return (names.is_empty()
                && volumes.peek().is_none()
                && !is_cleaning_up
                && self.unprobed.is_empty())
            .then_some(names);
        }
        names.extend(
            volumes
                .filter(|volume| self.inventory.facts(volume.name()).is_some() && !volume.is_gone())
                .map(|volume| volume.name().to_owned()),
        );
        self.grow(&mut names);
        let is_mounted = |name: &String| match self.volume_named(name) {
            Some(volume) => volume.is_announced,
            None => self.inventory.facts(name).is_some_and(|facts| {
                self.inventory.mount_points(facts).any(|path| !self.taken.contains_key(path))
            }),
        };
        (if awaited == Awaited::Mounted { names.iter().any(is_mounted) } else { !names.is_empty() })
            .then_some(names)
    }
}
