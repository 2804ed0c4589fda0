//! From a rule and a device to the exact mount and the exact command. No I/O.

pub(crate) mod filesystems;
mod fstab;
mod helper;
mod job;
mod mount;
pub(crate) mod options;

pub(crate) use helper::import_helper;
pub(crate) use job::{Errand, PlannedStep, StartSignal};
pub use job::{Job, Notification};
pub use mount::MountRequest;
pub(crate) use mount::{MountPolicy, Target};
