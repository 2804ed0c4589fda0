//! Resting: the volume is unmounted but keeps its path, where a trap has it mounted at the next access.
//!
//! To its steps, and to everything that asks whether it is in use, a resting volume counts as mounted.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::goal::Goal;
use super::mounts::{MountState, OwnMount};
use super::next::{Move, Next, operate};
use super::view::View;
use super::{Effects, Operation, Presence, Reason, Volume};
use crate::error::{Error, ErrorKind, Result};
use crate::lifecycle::{Done, Work};
use crate::plan::{MountRequest, Target};
use crate::report::EventKind;
use crate::rules::{Hook, Mount};
use crate::text::shown;

const WAKE_FAILED: &str = "it could not be mounted again";

/// What an access to a volume's path gets.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::lifecycle) enum WhenAccessed {
    GoOn,
    /// Only ever for the kernel, and never for a step, which may be the one that is asking.
    Wait,
    Refuse,
}

/// What a trap, or the lack of one, means for the mount in hand.
pub(super) enum Ground {
    /// Mount as usual, with this to say.
    Bare(Option<String>),
    /// Mount on the trap, which has the directories.
    Trap,
    NotYet(Next),
}

impl Volume {
    /// Its rule's mount, if that has `idle` or `on_demand` and is the one that it goes by.
    fn mount_that_rests(&self) -> Option<&Mount> {
        let is_rules = matches!(self.goal.own(), Goal::Up(None) | Goal::OnAccess);
        self.rule().mount_that_rests().filter(|_| is_rules)
    }

    fn resting_mount(&self) -> Option<&OwnMount> {
        self.mounts.own().first().filter(|mount| mount.state == MountState::Resting)
    }

    pub(in crate::lifecycle) fn resting_path(&self) -> Option<&Path> {
        self.resting_mount().map(|mount| mount.path.as_path())
    }

    pub(in crate::lifecycle) fn is_resting(&self) -> bool {
        self.resting_mount().is_some()
    }

    /// Whether its operation only puts it to rest or wakes it, which is no reason to refuse a command.
    pub(super) fn is_between_rests(&self) -> bool {
        matches!(self.operation, Some((_, Operation::Rest | Operation::Wake)))
    }

    pub(in crate::lifecycle) fn is_waking(&self) -> bool {
        self.is_resting() && !self.is_gone() && matches!(self.goal, Goal::Up(_))
    }

    /// Whether it is mounted there, may be at any moment, or has yet to remove the directory.
    pub(in crate::lifecycle) fn covers(&self, path: &Path) -> bool {
        let is_begun = |mount: &&OwnMount| {
            mount.is_made() || mount.state == MountState::Lost || self.has_operation()
        };
        self.mounts.own().iter().filter(is_begun).any(|mount| mount.path == path)
    }

    pub(in crate::lifecycle) fn when_accessed(&self) -> WhenAccessed {
        let is_mounting = matches!(self.operation, Some((_, Operation::Mount(_))));
        match self.operation {
            _ if self.presence != Presence::Here => WhenAccessed::Refuse,
            Some((_, Operation::Unmount(..))) => WhenAccessed::Refuse,
            _ if is_mounting || self.is_between_rests() => WhenAccessed::Wait,
            _ if self.waiting == Some(Reason::Trap) => WhenAccessed::Wait,
            Some((_, Operation::Flush)) if self.is_resting() => WhenAccessed::Wait,
            _ if self.mounts.made().next().is_some() => WhenAccessed::GoOn,
            _ => WhenAccessed::Refuse,
        }
    }

    /// Its rule's `idle`, while nothing of ours needs it mounted.
    pub(in crate::lifecycle) fn may_rest_after(&self, view: &View<'_>) -> Option<Duration> {
        let idle = self.mount_that_rests()?.idle?;
        let is_needed = self.run.is_some()
            || self.down().is_some()
            || self.is_working()
            || self.has_lost_writes()
            || self.steps.scopes().next().is_some()
            || !view.foreign_mounts(&self.facts).is_empty();
        let is_mounted = self.presence == Presence::Here && self.mounts.made().next().is_some();
        (view.is_daemon && is_mounted && !is_needed).then_some(idle)
    }

    /// `None` unless it is time to wake it or to put it to rest.
    pub(super) fn wake_or_rest(&self, view: &View<'_>) -> Option<Next> {
        let own = self.mounts.own().first()?;
        let trap = view.traps.at(&own.path);
        if own.state != MountState::Resting {
            let is_idle = trap?.is_idle() && self.may_rest_after(view).is_some();
            return is_idle.then(|| Move::Rest(Box::new(self.unmount_request(own, view))).into());
        }
        let is_unserved = trap.is_some_and(|trap| matches!(trap.outcome(), Some(Err(_))))
            || (self.wants_mounts() && self.rule().mount_that_rests().is_none());
        let is_wanted = match self.goal {
            Goal::Up(_) => true,
            Goal::OnAccess if view.is_held(&self.facts) && is_unserved => {
                return Some(Reason::Held.into());
            }
            Goal::OnAccess if view.is_held(&self.facts) => false,
            Goal::OnAccess => {
                trap.is_some_and(|trap| trap.is_accessed()) || (is_unserved && self.error.is_none())
            }
            _ => false,
        };
        let is_needed = is_wanted || self.steps.queue().any(|(hook, _)| hook.needs_mount());
        if !is_needed || self.presence != Presence::Here {
            return None;
        }
        if trap.is_some_and(|trap| trap.outcome().is_none()) {
            return Some(Reason::Trap.into());
        }
        Some(match self.request_to_wake(&own.path, view) {
            Ok(request) => operate(Operation::Wake, Work::Mount(request)),
            Err(error) => Move::FailToWake(error).into(),
        })
    }

    /// By the rule that it has now, at the path that it has kept.
    fn request_to_wake(&self, path: &Path, view: &View<'_>) -> Result<MountRequest> {
        let mount = self.rule().mounts.first().ok_or_else(|| {
            Error::new(ErrorKind::Refused, "its rule no longer mounts it")
                .with_cure("unmount it, or use `automountctl mount` after that")
        })?;
        let target = view.policy.fixed_target(path.to_owned());
        let mut request = view.policy.request(mount, &self.placed(view), &target, path.into())?;
        let fellows = view.inventory().fellow_members(&self.facts);
        request.fellow_members = fellows.map(|fellow| fellow.node.clone().into()).collect();
        Ok(request)
    }

    pub(super) fn ground(&self, target: &Target, path: &Path, view: &View<'_>) -> Ground {
        let mount = self.mount_that_rests();
        let without = |why: &dyn std::fmt::Display| {
            Ground::Bare(mount.map(|mount| format!("{} is not in force: {why}", mount.rest_keys())))
        };
        let Some(trap) = view.traps.at(path) else {
            return match mount {
                None => Ground::Bare(None),
                Some(mount) if view.is_dry_run => Ground::Bare(Some(mount.rest_in_words())),
                Some(_) if !view.is_daemon => without(&"that needs the daemon"),
                Some(_) => {
                    let prefix = target.trusted_prefix().to_owned();
                    Ground::NotYet(Move::SetTrap(path.to_owned(), prefix).into())
                }
            };
        };
        // One that has `on_mount` steps is mounted for those. `mount` mounts it now.
        let may_wait = mount.is_some_and(|mount| mount.on_demand)
            && view.is_daemon
            && self.rule().steps(Hook::OnMount).is_empty()
            && self.run.as_ref().is_some_and(|run| run.trigger().is_whole_rule());
        match trap.outcome() {
            None => Ground::NotYet(Reason::Trap.into()),
            Some(Err(error)) => without(error),
            Some(Ok(real_path)) if may_wait => Ground::NotYet(Move::Defer(real_path.into()).into()),
            Some(Ok(_)) => Ground::Trap,
        }
    }

    /// It starts out resting.
    pub(super) fn defer(&mut self, path: PathBuf, fx: &mut Effects<'_>) {
        let words = format!("it will be mounted at {} at the first access", shown(&path));
        self.mounts.locate(0, (path, None), self.id, fx.paths);
        self.mounts.rest();
        self.goal.set(Goal::OnAccess);
        fx.out.emit(self.event(EventKind::Note).saying(words));
    }

    /// The journal has it as resting first, so that a crash does not make this look like another program's unmount.
    pub(super) fn begin_to_rest(&mut self, work: Work, fx: &mut Effects<'_>) {
        self.mounts.rest();
        self.goal.set(Goal::OnAccess);
        self.operate(Operation::Rest, work, fx);
    }

    /// If it is still mounted, the kernel's table shows that next.
    pub(super) fn on_rested(&mut self, result: Result<Done>, fx: &mut Effects<'_>) {
        let Some(path) = self.resting_mount().map(|mount| mount.path.clone()) else { return };
        match result {
            Ok(_) => {
                fx.media.forget_mount(&path, &self.facts);
                let words = "it is idle, and will be mounted again at the next access";
                fx.out.emit(self.event(EventKind::Unmounted).at(path).saying(words));
            }
            Err(error) if error.kind() == ErrorKind::Busy || self.is_gone() => {}
            Err(error) => self.raise_alarm(error.during("it was to be unmounted as idle"), fx),
        }
    }

    pub(super) fn on_woken(&mut self, result: Result<Done>, fx: &mut Effects<'_>) {
        match result {
            Ok(Done::Mounted(mounted)) => {
                self.mounts.locate(0, (mounted.path.clone(), None), self.id, fx.paths);
                self.wake();
                self.error.take_if(|error| error.starts_with(WAKE_FAILED));
                fx.out
                    .emit(self.event(EventKind::Mounted).at(mounted.path).saying("it was resting"));
                if let Some(note) = mounted.note.filter(|note| self.note.as_ref() != Some(note)) {
                    fx.out.emit(self.event(EventKind::Note).saying(&note));
                    self.note = Some(note);
                }
            }
            _ if self.is_gone() || fx.is_stopping => {}
            other => {
                self.fail_to_wake(other.err().unwrap_or_else(|| Error::failed("no mount")), fx)
            }
        }
    }

    /// It goes on resting, so the next access tries again.
    pub(super) fn fail_to_wake(&mut self, error: Error, fx: &mut Effects<'_>) {
        if let Some(mount) = self.resting_mount() {
            fx.traps.answer(&mount.path, false, fx.out);
        }
        if matches!(self.goal.own(), Goal::Up(_)) {
            self.goal.set(Goal::OnAccess);
        }
        let error = error.during(WAKE_FAILED);
        if self.steps.drop_queued(Hook::needs_mount) {
            self.fail(error, fx);
        } else if self.error() == Some(&error.to_string()) {
            fx.out.note_failure(self.name(), error);
        } else {
            self.raise_alarm(error, fx);
        }
    }

    /// Has it mounted, if it rests.
    pub(in crate::lifecycle) fn wake(&mut self) {
        if matches!(self.goal.own(), Goal::OnAccess) {
            self.goal.set(Goal::Up(None));
        }
    }

    /// What `status` says of a resting volume.
    pub(super) fn resting_note(&self, view: &View<'_>) -> Option<String> {
        let path = shown(&self.resting_mount().filter(|_| self.presence == Presence::Here)?.path);
        Some(if !view.is_daemon || view.is_stopping {
            format!("an access to {path} fails until the daemon runs, or it is mounted by hand")
        } else if !self.wants_mounts() {
            format!("an access to {path} fails, because its rule no longer mounts it")
        } else if view.is_held(&self.facts) {
            format!("an access to {path} fails for now: {}", Reason::Held)
        } else {
            format!("it will be mounted at {path} at the next access")
        })
    }
}
