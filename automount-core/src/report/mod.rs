//! What the automounter tells others: events as they happen, and the status of each volume. Plain data.

mod arrange;
mod drives;
mod event;
mod present;
mod status;

pub use arrange::Drive;
pub(crate) use drives::{Candidate, Verdict};
pub use drives::{Release, ReleaseResult};
pub use event::{Event, EventKind};
pub use status::{Status, StepResult, StepStatus, VolumeState, VolumeStatus};
