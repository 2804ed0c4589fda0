//! What the automounter tells others: events as they happen, and the status of each volume. Plain data.

mod arrange;
mod event;
mod status;

pub use arrange::Drive;
pub use event::{Event, EventKind};
pub use status::{Status, StepResult, StepStatus, VolumeState, VolumeStatus};
