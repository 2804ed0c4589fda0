//! Something that has happened to a volume.

use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{StepResult, StepStatus};
use crate::device::Device;
use crate::text::{byte_paths, printable, shown};

/// What happened.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EventKind {
    /// A volume has arrived, and a rule has taken it.
    Inserted,
    /// It waits for a key, for other members, or for a lock to go.
    Waiting,
    /// It has been unlocked.
    Unlocked,
    /// Its array has been started, or its LVM volumes.
    Assembled,
    /// An image has been attached as this device.
    Attached,
    /// Its filesystem has passed the check.
    Checked,
    /// It has been mounted, by anyone.
    Mounted,
    /// A step is starting.
    StepStarted,
    /// A step has ended, well or not.
    StepFinished,
    /// It has been unmounted, by anyone.
    Unmounted,
    /// It has been locked again.
    Locked,
    /// Its array has been stopped, or its LVM volumes.
    Stopped,
    /// The disk is safe to remove.
    Ejected,
    /// It was pulled out while in use.
    Yanked,
    /// It is gone, and has been cleaned up after.
    Removed,
    /// An action or a step has failed.
    Failed,
    /// Anything else that is worth knowing, and any kind that this release does not know. An import's progress is one,
    /// with its [`step`](Event::step).
    #[serde(other)]
    Note,
}

/// One event. It prints as a line for a log, and serializes as `monitor --json` shows it.
///
/// Except in a dry run, it never holds a step's arguments or output.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// What happened.
    #[serde(rename = "event")]
    pub kind: EventKind,
    /// The device's node.
    pub device: PathBuf,
    /// Its label, made [`printable`].
    pub label: Option<String>,
    /// Its UUID.
    pub uuid: Option<String>,
    /// The name of its rule.
    pub rule: Option<String>,
    /// The mount point that the event is about.
    #[serde(with = "byte_paths", default)]
    pub mount_point: Option<PathBuf>,
    /// The step that the event is about.
    pub step: Option<StepStatus>,
    /// More about it, such as the error or the mount options.
    pub message: Option<String>,
    /// Whether it only would have happened.
    pub dry_run: bool,
}

impl Event {
    pub(crate) fn new(kind: EventKind, device: &Device, rule: Option<&str>) -> Self {
        Self {
            kind,
            device: device.node().to_owned(),
            label: device.label().map(printable),
            uuid: device.uuid().map(printable),
            rule: rule.map(printable),
            mount_point: None,
            step: None,
            message: None,
            dry_run: false,
        }
    }

    pub(crate) fn saying(mut self, message: impl fmt::Display) -> Self {
        self.message = Some(printable(message.to_string()));
        self
    }

    pub(crate) fn at(mut self, mount_point: impl Into<PathBuf>) -> Self {
        self.mount_point = Some(mount_point.into());
        self
    }

    /// The level at which the library logs it, under the target `automount::event`.
    pub fn level(&self) -> log::Level {
        let result = self.step.as_ref().map(|step| step.result);
        match self.kind {
            EventKind::Failed => log::Level::Error,
            EventKind::Yanked => log::Level::Warn,
            EventKind::Note if result == Some(StepResult::Running) => log::Level::Debug,
            EventKind::StepFinished if self.dry_run && result == Some(StepResult::Ok) => {
                log::Level::Trace
            }
            EventKind::StepFinished
                if !matches!(result, Some(StepResult::Ok | StepResult::Skipped)) =>
            {
                log::Level::Warn
            }
            _ => log::Level::Info,
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", shown(&self.device))?;
        // Every disk that is unlocked in turn becomes the same node, so a result needs more.
        let is_mapping = self.device.to_string_lossy().starts_with("/dev/dm-");
        if let Some(name) = self.label.as_ref().or(self.uuid.as_ref())
            && is_mapping
            && matches!(self.kind, EventKind::StepFinished | EventKind::Failed)
        {
            write!(f, " \"{name}\"")?;
        }
        self.rule.iter().try_for_each(|rule| write!(f, " [{rule}]"))?;
        let tense =
            |done: &'static str, planned: &'static str| if self.dry_run { planned } else { done };
        let path = self.mount_point.as_ref().map(shown).unwrap_or_default();
        let step = self.step.as_ref().map(StepStatus::title).unwrap_or_default();
        let what = match self.kind {
            // The message names what is not an array.
            EventKind::Assembled if self.message.is_some() => {
                tense("assembled", "would assemble").into()
            }
            EventKind::Stopped if self.message.is_some() => tense("stopped", "would stop").into(),
            EventKind::Inserted => self
                .label
                .as_ref()
                .or(self.uuid.as_ref())
                .map_or_else(|| "inserted".into(), |name| format!("inserted \"{name}\"")),
            EventKind::Waiting => "waiting".into(),
            EventKind::Unlocked => {
                tense("unlocked", "would unlock, and go on with the cleartext volume").into()
            }
            EventKind::Assembled => {
                tense("assembled", "would assemble, and go on with the array").into()
            }
            EventKind::Attached => "attached".into(),
            EventKind::Checked => tense("checked", "would check").into(),
            EventKind::Mounted => format!("{} at {path}", tense("mounted", "would mount")),
            EventKind::StepStarted => format!("{} {step}", tense("running", "would run")),
            EventKind::StepFinished => format!(
                "{step}: {}",
                self.step.as_ref().map(StepStatus::summary).unwrap_or_default()
            ),
            EventKind::Unmounted => format!("{} {path}", tense("unmounted", "would unmount")),
            EventKind::Locked => tense("locked", "would lock").into(),
            EventKind::Stopped => tense("stopped its array", "would stop its array").into(),
            EventKind::Ejected => tense("ejected, safe to remove", "would eject").into(),
            EventKind::Yanked => "unsafe removal".into(),
            EventKind::Removed => "removed".into(),
            EventKind::Failed => "failed".into(),
            EventKind::Note if self.step.is_some() => step,
            EventKind::Note => "note".into(),
        };
        write!(f, ": {what}")?;
        self.message.iter().try_for_each(|message| write!(f, ": {message}"))
    }
}
