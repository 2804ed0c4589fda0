#![doc = include_str!("../README.md")]
#![deny(missing_docs)]
#![warn(missing_debug_implementations)]

// Each group of modules imports only from itself and from the groups above it.
mod error;
mod text;

#[cfg(feature = "dbus")]
mod bus;
mod host;
mod sys;

mod device;
mod import;

mod layer;
mod template;

mod rules;

mod plan;
mod report;

mod source;

mod config;

mod mounter;
mod runner;

mod desktop;

mod history;
mod journal;

mod lifecycle;

mod control;

mod driver;

mod inspect;

#[cfg(feature = "unstable-internals")]
#[doc(hidden)]
pub mod internals;

pub use config::{Config, ConfigError, Conversion, DropIn, Format};
pub use control::{Events, Handle, Hold, MountOptions, UnlockWith};
#[cfg(feature = "dbus")]
pub use desktop::open_folder;
pub use device::{Ancestor, Class, Device, DeviceBuilder};
pub use driver::{Automounter, Builder, Running, Session};
pub use error::{Error, ErrorKind, Result};
pub use history::{History, RunRecord, RunResult, Trigger};
pub use host::child::Cancel;
pub use host::keeper::Keeper;
pub use host::keys::Key;
pub use host::login::LoginSession;
pub use host::scope::Scope;
pub use host::writeback::unflushed_bytes;
pub use import::{Import, ImportEvent, ImportProgress, ImportSummary};
pub use inspect::{
    Explanation, Finding, Inspector, PlannedMount, PlannedRun, Severity, diagnose, other_config,
};
pub use lifecycle::Awaited;
#[cfg(feature = "dbus")]
pub use mounter::UdisksMounter;
pub use mounter::{DryRun, MockMounter, Mounted, Mounter, SystemMounter, UnmountRequest};
pub use plan::{Job, MountRequest, Notification};
pub use report::{
    Drive, Event, EventKind, Release, ReleaseResult, Status, StepResult, StepStatus, VolumeState,
    VolumeStatus,
};
pub use rules::{Decision, Hook, Mount, Rule, RuleSet, Settings, SourceKind, Step, Urgency, When};
pub use runner::{MockRunner, ProcessRunner, Runner};
pub use source::{DeviceSource, Feed, MockSource, Stale, SystemSource, Wake};
pub use sys::shrink_process;
pub use text::printable;

#[cfg(test)]
mod testing;
#[cfg(test)]
use testing::{hostile_label, seeded};
