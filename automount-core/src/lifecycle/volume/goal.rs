//! Where a volume is headed, and how far its rule trusts it.

use std::time::Duration;

use crate::error::Error;
use crate::host::scope::Scope;
use crate::lifecycle::TakedownId;
use crate::lifecycle::takedown::Leaving;
use crate::rules::Mount;

#[derive(Debug, Clone)]
pub(in crate::lifecycle) enum Goal {
    /// Opened or mounted as its rule says, or with this mount in place of the rule's.
    Up(Option<Mount>),
    /// It rests, and is mounted when something leads over its path or a step needs it.
    OnAccess,
    Down(Down),
    LeftAlone(Why),
    /// It could not be brought up.
    Failed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::lifecycle) enum Why {
    /// No run has begun.
    NoRun,
    /// Another program has mounted it, or fstab claims it.
    NotOurs,
    /// Someone has unmounted it, or something else on its medium.
    Unmounted,
    /// Its rule has taken it down.
    Finished,
    Ejected,
}

/// A volume's part in a takedown.
#[derive(Debug, Clone)]
pub(in crate::lifecycle) struct Down {
    takedown: TakedownId,
    is_forced: bool,
    /// The scope of the step that has asked for it, which is never stopped for its sake.
    asker: Option<Scope>,
    leaving: Leaving,
    /// When to stop waiting for steps that `before_unmount` may have told to end.
    deadline: Option<Duration>,
    refusal: Option<Error>,
    mounts_before: usize,
    if_refused: Box<Goal>,
}

impl Down {
    pub(super) fn new(
        takedown: TakedownId,
        is_forced: bool,
        asker: Option<Scope>,
        mounts_before: usize,
        if_refused: Goal,
    ) -> Self {
        let (leaving, if_refused) = (Leaving::Begun, Box::new(if_refused));
        Self {
            takedown,
            is_forced,
            asker,
            leaving,
            deadline: None,
            refusal: None,
            mounts_before,
            if_refused,
        }
    }

    pub(super) fn asker(&self) -> Option<&Scope> {
        self.asker.as_ref()
    }

    pub(super) fn is_forced(&self) -> bool {
        self.is_forced
    }

    pub(in crate::lifecycle) fn takedown(&self) -> TakedownId {
        self.takedown
    }

    pub(in crate::lifecycle) fn leaving(&self) -> Leaving {
        self.leaving
    }

    pub(in crate::lifecycle) fn progress(&self) -> Result<Leaving, Error> {
        self.refusal.clone().map_or(Ok(self.leaving), Err)
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        self.deadline
    }

    pub(super) fn mounts_before(&self) -> usize {
        self.mounts_before
    }

    pub(super) fn reach(&mut self, leaving: Leaving) {
        self.leaving = self.leaving.max(leaving);
    }

    pub(super) fn wait_until(&mut self, deadline: Duration) {
        self.deadline = Some(deadline);
    }

    pub(super) fn refuse(&mut self, error: Error) {
        self.refusal.get_or_insert(error);
    }
}

impl Goal {
    pub(super) fn down(&self) -> Option<&Down> {
        if let Self::Down(down) = self { Some(down) } else { None }
    }

    pub(super) fn down_mut(&mut self) -> Option<&mut Down> {
        if let Self::Down(down) = self { Some(down) } else { None }
    }

    /// Mounted or opened, now or at the next access.
    pub(super) fn is_up(&self) -> bool {
        matches!(self, Self::Up(_) | Self::OnAccess)
    }

    /// The goal that it has apart from any takedown.
    pub(super) fn own(&self) -> &Self {
        self.down().map_or(self, |down| &down.if_refused)
    }

    /// During a takedown, this takes effect only if that is refused.
    pub(super) fn set(&mut self, goal: Self) {
        match self {
            Self::Down(down) => *down.if_refused = goal,
            _ => *self = goal,
        }
    }
}

/// What is known for a volume's rule to go by. No step runs on a volume that has not got far enough.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::lifecycle) enum Admission {
    /// No hook has fired, so `on_remove` is not owed.
    Unseen,
    /// `on_insert` has yet to succeed.
    Pending,
    /// `on_insert` has failed. Only root can go past that.
    Refused,
    Admitted,
    /// It has been assembled, or the key has opened it.
    Opened,
}

/// How `browse` has a volume mounted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::lifecycle) enum Access {
    ReadOnly,
    Writable,
}
