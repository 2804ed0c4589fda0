//! Requests that are waiting for their answer.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::volume::View;
use super::volume::{Reason, Volume};
use super::{Awaited, Caller, Command, RequestId, status};
use crate::device::Selector;
use crate::error::{Error, ErrorKind, Result};
use crate::report::VolumeStatus;

/// Kernel names, which stand for those devices and whatever comes to be built on them.
pub(super) type Names = BTreeSet<String>;

#[derive(Debug, Clone)]
pub(super) enum Until {
    /// It has yet to be carried out.
    Resolvable(Command),
    /// It goes on once its takedown is done.
    Unmounted(Command),
    /// As `Settled`, but a run that only waits is a failure.
    Ran(Names),
    /// All steps are done; `None` for every device.
    Settled(Option<Names>),
    /// They are mounted, or will not be.
    Mounted(Names),
    /// An image is being attached.
    Attached,
    NothingIsBeingMounted,
    Seen(PathBuf, Awaited),
}

#[derive(Debug, Clone)]
pub(super) struct Waiter {
    pub request: RequestId,
    pub caller: Caller,
    /// Where its share of the machine's failures begins.
    pub first_failure: usize,
    pub until: Until,
    /// A run that it waits for has got to its steps.
    pub has_run: bool,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Requests {
    waiters: Vec<Waiter>,
}

impl Requests {
    pub(super) fn waiters(&self) -> &[Waiter] {
        &self.waiters
    }

    pub(super) fn add(&mut self, waiter: Waiter) {
        self.waiters.push(waiter);
    }

    pub(super) fn wait(&mut self, request: RequestId, until: Until) {
        if let Some(waiter) = self.waiters.iter_mut().find(|waiter| waiter.request == request) {
            waiter.until = until;
        }
    }

    /// Says whether the request had more to do after its takedown.
    pub(super) fn resume(&mut self, request: RequestId) -> bool {
        let waiter = self.waiters.iter_mut().find(|waiter| waiter.request == request);
        let Some(Waiter { until, .. }) = waiter else { return false };
        if let Until::Unmounted(command) = until {
            *until = Until::Resolvable(command.clone());
        }
        true
    }

    pub(super) fn remove(&mut self, request: RequestId) {
        self.waiters.retain(|waiter| waiter.request != request);
    }

    pub(super) fn note_runs(&mut self, runs: &[String]) {
        for waiter in &mut self.waiters {
            waiter.has_run |= matches!(&waiter.until, Until::Ran(names) if runs.iter().any(|name| names.contains(name)));
        }
    }

    pub(super) fn forget_failures(&mut self) {
        self.waiters.iter_mut().for_each(|waiter| waiter.first_failure = 0);
    }

    /// Adds what has been built on the devices that requests wait for. A name stays even after its device has gone.
    pub(super) fn grow(&mut self, grow: impl Fn(&mut Names)) {
        for waiter in &mut self.waiters {
            if let Until::Settled(Some(names)) | Until::Mounted(names) | Until::Ran(names) =
                &mut waiter.until
            {
                grow(names);
            }
        }
    }
}

impl Waiter {
    /// `None` while it has to wait.
    pub(super) fn answer(
        &self,
        view: &View<'_>,
        is_idle: bool,
        failures: &[(String, Error)],
    ) -> Option<Result<Vec<VolumeStatus>>> {
        let (names, is_pending): (Option<&Names>, fn(&Volume) -> bool) = match &self.until {
            Until::Resolvable(_) | Until::Unmounted(_) | Until::Attached => return None,
            Until::Seen(name, awaited) => return self.has_come_about(name, *awaited, view),
            Until::NothingIsBeingMounted => {
                return (!view.volumes.active().any(Volume::has_operation)).then(|| Ok(Vec::new()));
            }
            Until::Settled(names) => (names.as_ref(), |_| true),
            Until::Ran(names) => (Some(names), |_| true),
            Until::Mounted(names) => (Some(names), |volume| {
                volume.is_rising()
                    || volume.is_retreating()
                    || volume.is_waking()
                    || (!volume.is_announced()
                        && (volume.has_operation() || volume.down().is_some()))
            }),
        };
        let is_meant = |name: &str| names.is_none_or(|names| names.contains(name));
        let mut pending = view
            .volumes
            .active()
            .filter(|volume| is_meant(volume.name()) && is_pending(volume))
            .peekable();
        let is_over = match names {
            Some(names) => {
                pending.peek().is_none() && !names.iter().any(|name| view.media.is_unprobed(name))
            }
            None => is_idle && view.media.is_all_probed(),
        };
        if !is_over {
            let is_circle = pending.any(|volume| self.holds_up(volume, view));
            return is_circle.then(|| Err(waits_for_itself()));
        }
        let mut failures =
            failures.iter().skip(self.first_failure).filter(|(name, _)| is_meant(name));
        let is_run = matches!(self.until, Until::Ran(_));
        let volumes = names.into_iter().flatten().filter(|_| is_run);
        let not_run = volumes.filter_map(|name| view.volumes.named(name)).find_map(|volume| {
            Some(Error::failed(format!(
                "the rule has not run on {}: {}",
                volume.facts().node,
                volume.why_not_run()?
            )))
        });
        Some(match (failures.next(), failures.count()) {
            (None, _)
                if view.is_stopping && (is_run || matches!(self.until, Until::Settled(_))) =>
            {
                Err(Error::new(ErrorKind::Cancelled, "the run was interrupted"))
            }
            // From `run`, this kind means that no volume is plugged in.
            (Some((_, error)), 0) if is_run && error.kind() == ErrorKind::Incomplete => {
                Err(Error::failed(error))
            }
            (None, _) if not_run.is_some() => Err(not_run?),
            (None, _) if is_run && !self.has_run => {
                Err(Error::failed("the rule has not got to its steps")
                    .with_cure("`automountctl status` and the log say why"))
            }
            (None, _) => Ok(names
                .map(|names| status::of_devices(names, &self.caller, view))
                .unwrap_or_default()),
            (Some((_, error)), 0) => Err(error.clone()),
            (Some((_, error)), more) => {
                Err(Error::failed(format!("{} actions failed, first {error}", more + 1)))
            }
        })
    }

    /// Whether the volume waits, directly or through others, for the step that has made this request.
    fn holds_up(&self, volume: &Volume, view: &View<'_>) -> bool {
        const LONGEST_CHAIN: usize = 8;
        let asker @ Some(_) = self.caller.step.scope() else { return false };
        let waited_for = |volume: &&Volume| view.volumes.get(volume.waiting()?.volume()?);
        std::iter::successors(Some(volume), waited_for).take(LONGEST_CHAIN).any(|volume| {
            let takedown = volume.down().and_then(|down| view.takedowns.get(down.takedown()));
            let mut members = takedown
                .iter()
                .flat_map(|takedown| takedown.members())
                .filter_map(|id| view.volumes.get(*id));
            let is_for_step = matches!(volume.waiting(), Some(Reason::Step(_))) && {
                let stack = view.media.whole_stack(volume.facts()).0;
                view.volumes_of(&stack).iter().any(|other| other.has_scope(asker))
            };
            volume.awaits(asker) || is_for_step || members.any(|member| member.awaits(asker))
        })
    }

    fn has_come_about(
        &self,
        name: &Path,
        awaited: Awaited,
        view: &View<'_>,
    ) -> Option<Result<Vec<VolumeStatus>>> {
        let (selector, inventory) = (Selector(name), view.inventory());
        let is_named = |volume: &&Volume| {
            selector.selects(&volume.device()) || view.paths.holder(name) == Some(volume.id())
        };
        let present = inventory
            .all()
            .filter(|facts| facts.has_medium() && selector.selects(&inventory.place(facts)));
        let mut names: Names = present.map(|facts| facts.kernel_name().to_owned()).collect();
        if awaited == Awaited::Removed {
            // A step that asks cannot wait for its own visit to be over.
            let is_left = |volume: &Volume| {
                (is_named(&volume) || (volume.is_gone() && volume.device().disk() == name))
                    && !self.holds_up(volume, view)
            };
            let is_removed =
                names.is_empty() && view.media.is_all_probed() && !view.volumes.all().any(is_left);
            return is_removed.then(|| Ok(Vec::new()));
        }
        let is_here =
            |volume: &&Volume| !volume.is_gone() && inventory.facts(volume.name()).is_some();
        names.extend(
            view.volumes
                .all()
                .filter(is_named)
                .filter(is_here)
                .map(|volume| volume.name().to_owned()),
        );
        view.media.add_what_is_above(&mut names);
        let is_mounted = |name: &String| {
            let is_foreign =
                |facts| inventory.mount_points(facts).any(|path| view.paths.holder(path).is_none());
            view.volumes.named(name).is_some_and(Volume::is_up)
                || inventory.facts(name).is_some_and(|facts| is_foreign(facts))
        };
        if names.iter().any(|name| awaited != Awaited::Mounted || is_mounted(name)) {
            return Some(Ok(status::of_devices(&names, &self.caller, view)));
        }
        let mut volumes =
            view.volumes.all().filter(|volume| is_named(volume) || names.contains(volume.name()));
        let is_circle =
            awaited == Awaited::Mounted && volumes.any(|volume| self.holds_up(volume, view));
        is_circle.then(|| Err(waits_for_itself()))
    }
}

fn waits_for_itself() -> Error {
    Error::new(ErrorKind::Busy, "this would wait for the very step that runs it")
        .with_cure("let the rule do it, or start the command with `setsid`")
}
