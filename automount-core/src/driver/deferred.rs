//! What has to wait for a snapshot of the devices.

use std::sync::Arc;

use crate::lifecycle::{Caller, Command, RequestId, WorkId};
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
