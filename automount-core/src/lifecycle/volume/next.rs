//! What a volume does next, from its own state and a view of the rest.

use std::path::PathBuf;
use std::time::Duration;

use super::goal::{Admission, Why};
use super::mounts::{Announced, MountState, OwnMount, Writes};
use super::run::{Stage, Trigger};
use super::steps::{Role, Scope, StepRef};
use super::view::View;
use super::{Assignment, Layer, Operation, Presence, Reason, Volume};
use crate::error::Error;
use crate::history::RunRecord;
use crate::host::scope::Scope as ScopeName;
use crate::lifecycle::takedown::{Depth, Leaving};
use crate::lifecycle::{Question, VolumeId, Work};
use crate::mounter::UnmountRequest;
use crate::plan::{MountRequest, Target};

#[derive(Debug)]
pub(in crate::lifecycle) enum Next {
    Start(Move),
    Wait(Reason),
    Rest,
}

/// One change to a volume, with all that it needs to know of the rest.
#[derive(Debug)]
pub(in crate::lifecycle) enum Move {
    Operate(Operation, Box<Work>),
    Step(StepRef),
    /// Watch the scope at this index.
    Watch(usize),
    Reassign(Assignment),
    Fail(Error),
    /// Wait this long, for the run or the takedown.
    Pause(Duration),

    /// The kernel has the mount at this index at this path, with this id.
    Locate(usize, PathBuf, u64),
    /// The mount at this index takes writes, or no longer does.
    Writes(usize, Writes),
    /// The kernel does not have the mount at this index.
    Lose(usize),
    /// The other program's mount that the steps were given has gone.
    Vanish,
    /// Steps get this mount of another program's from now on.
    Follow(PathBuf),
    /// Fire `on_unmount`.
    EndMount,

    BeginRun(Trigger),
    /// Nothing keeps the run from beginning, with this record.
    Admit(Box<RunRecord>),
    Enter(Stage),
    Open(Layer, Box<Work>),
    Ask(Question),
    /// It is open already, and needs no key to be trusted.
    Opened,
    Reserve(Target, u32),
    Mount(Box<MountRequest>, Vec<PathBuf>),
    /// Have a trap at this path, which has this trusted prefix.
    SetTrap(PathBuf, PathBuf),
    /// Leave the mount in hand to the first access to this path.
    Defer(PathBuf),
    Rest(Box<UnmountRequest>),
    FailToWake(Error),
    /// Fire `on_mount`.
    Announce(Announced, PathBuf),
    /// End the run with nothing mounted, and say why if that is news.
    LeaveAlone(Why, Option<String>),
    EndRun(Option<String>),
    /// For the machine, since it spans volumes.
    TakeDown(Depth),
    /// For the machine too: run the rule again on these.
    Repeat(Vec<VolumeId>),

    /// Fire `before_unmount`.
    Warn,
    Reach(Leaving),
    /// Stop all scopes but this one.
    StopScopes(Option<ScopeName>),
    Refuse(Error),
    /// Its takedown has ended with a stop or a crash.
    Resume,

    /// An array goes on without this member.
    DropLayer,
    Reread,
    /// Fire `on_remove`.
    EndVisit,
    /// For the machine, since the volume ceases to be.
    Retire,
}

impl From<Move> for Next {
    fn from(next: Move) -> Self {
        Self::Start(next)
    }
}

impl From<Reason> for Next {
    fn from(reason: Reason) -> Self {
        Self::Wait(reason)
    }
}

pub(super) fn operate(operation: Operation, work: Work) -> Next {
    Move::Operate(operation, Box::new(work)).into()
}

impl Volume {
    pub(in crate::lifecycle) fn next(&self, view: &View<'_>) -> Next {
        if view.is_stopping {
            let is_ending = |scope: &Scope| {
                scope.work().is_some() && (scope.is_stopped() || scope.role() == Role::Awaited)
            };
            let is_busy = self.has_operation() || self.steps.scopes().any(is_ending);
            return if is_busy { Reason::Work.into() } else { Next::Rest };
        }
        if let Some(next) = self.steps.unwatched().map(Move::Watch).or_else(|| self.notice(view)) {
            return next.into();
        }
        // Nothing comes down, and nothing follows, until what we have stopped is dead.
        if self.has_operation() || self.steps.scopes().any(Scope::is_stopped) {
            return Reason::Work.into();
        }
        if let Presence::Gone(cleanup) = self.presence {
            return self.clean_up(cleanup, view);
        }
        if let Some(next) = self.clear_lost_mounts(view) {
            return next;
        }
        if let Some(next) = self.wake_or_rest(view) {
            return next;
        }
        if let Some(down) = self.down() {
            return self.come_down(down, view);
        }
        if let Some(next) = self.next_step() {
            return next;
        }
        if self.is_rule_stale && self.may_change_rule() {
            return Move::Reassign(view.assign(&self.placed(view), &self.beneath)).into();
        }
        match &self.run {
            Some(_) if self.presence == Presence::Dormant => Reason::Partition.into(),
            Some(run) => self.go_up(run, view),
            None if self.admission != Admission::Refused
                && !self.is_container()
                && self.new_foreign_mount(view).is_some() =>
            {
                Move::BeginRun(Trigger::OtherMount).into()
            }
            None => self.repeat(view),
        }
    }

    /// The device with its present mounts and claims.
    pub(in crate::lifecycle) fn placed(&self, view: &View<'_>) -> crate::device::Device {
        view.inventory().place(&self.facts).with_class(self.class)
    }

    /// `None` once the queue is empty.
    pub(super) fn next_step(&self) -> Option<Next> {
        if self.steps.awaited().next().is_some() {
            return Some(Reason::Work.into());
        }
        self.steps.queue().next().map(|step| Move::Step(step).into())
    }

    /// Steps that are under way finish by the rule that they began with.
    fn may_change_rule(&self) -> bool {
        self.stage()
            .is_none_or(|stage| stage == Stage::New || (stage < Stage::Work && !self.is_mounted()))
    }

    pub(super) fn new_foreign_mount(&self, view: &View<'_>) -> Option<PathBuf> {
        let is_open_to_it = !self.is_mounted() && self.presence == Presence::Here;
        is_open_to_it.then(|| view.foreign_mounts(&self.facts).into_iter().next()).flatten()
    }

    /// Where the kernel's table differs from what we believe.
    fn notice(&self, view: &View<'_>) -> Option<Move> {
        let is_unmounting = matches!(self.operation, Some((_, Operation::Unmount(..))));
        if self.is_gone() || is_unmounting || self.is_between_rests() {
            return None;
        }
        let is_mounting = self.has_operation()
            || (self.stage() == Some(Stage::Mount)
                && self.down().is_none()
                && self.mounts.attempt().is_some());
        let difference = |(index, mount): (usize, &OwnMount)| {
            let entry = mount.entry(&self.facts, view);
            match (mount.state, entry) {
                (MountState::Reserved | MountState::Planned, _) if is_mounting => None,
                (MountState::Lost, _) | (MountState::Made | MountState::Resting, None) => None,
                (MountState::Reserved, _) | (_, None) => Some(Move::Lose(index)),
                (_, Some(entry)) if mount.id == Some(entry.id) && mount.path == entry.path => {
                    let writes = mount.writes.as_shown(entry.is_read_only);
                    (mount.writes != writes).then_some(Move::Writes(index, writes))
                }
                (_, Some(entry)) => Some(Move::Locate(index, entry.path.clone(), entry.id)),
            }
        };
        let has_vanished = || {
            self.mounts.announced() == Some(Announced::Foreign)
                && !view
                    .foreign_mounts(&self.facts)
                    .iter()
                    .any(|path| Some(&**path) == self.mounts.mount_point())
        };
        let own = self.mounts.own().iter().enumerate().find_map(difference);
        own.or_else(|| has_vanished().then_some(Move::Vanish))
    }

    fn clear_lost_mounts(&self, view: &View<'_>) -> Option<Next> {
        if let Some(lost) = self.mounts.own().iter().find(|mount| mount.state == MountState::Lost) {
            return Some(self.unmount(lost, view));
        }
        if self.has_own_mounts() || self.mounts.announced() != Some(Announced::Own) {
            return None;
        }
        Some(
            view.foreign_mounts(&self.facts)
                .into_iter()
                .next()
                .map_or(Move::EndMount, Move::Follow)
                .into(),
        )
    }

    pub(super) fn unmount(&self, mount: &OwnMount, view: &View<'_>) -> Next {
        let operation =
            Operation::Unmount(mount.path.clone(), mount.entry(&self.facts, view).is_some());
        operate(operation, Work::Unmount(self.unmount_request(mount, view)))
    }

    pub(super) fn unmount_request(&self, mount: &OwnMount, view: &View<'_>) -> UnmountRequest {
        let gone_beneath = view.all_beneath(self).into_iter().filter(|lower| lower.is_gone());
        UnmountRequest {
            device: self.device(),
            path: mount.path.clone(),
            mount_id: mount.id,
            directories: mount.directories.clone(),
            is_gone: self.is_gone(),
            gone_beneath: gone_beneath.map(Volume::device).collect(),
        }
    }
}
