//! What has to wait for a snapshot of the devices.

use std::sync::Arc;

use crate::lifecycle::{AskingStep, Caller, Command, RequestId, WorkId};
use crate::rules::RuleSet;

pub(super) enum Deferred {
    Finish(WorkId),
    Command(RequestId, Caller, Box<Command>),
    Status(RequestId, Caller),
    /// With whether they are to be ejected.
    Candidates(RequestId, bool),
    Acknowledge(RequestId),
    EndHold(RequestId),
    Rules(Option<RequestId>, Arc<dyn RuleSet>),
}

impl Deferred {
    /// Whether it is about to unmount or eject, for someone who is no step.
    pub(super) fn takes_down(&self) -> bool {
        match self {
            Self::Command(_, Caller { step: AskingStep::None, .. }, command) => {
                matches!(**command, Command::Unmount { .. } | Command::Eject { .. })
            }
            _ => matches!(self, Self::Candidates(..)),
        }
    }
}
