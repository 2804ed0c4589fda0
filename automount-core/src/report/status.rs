//! How each volume is doing. The journal stores these too, so a new field needs a default.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::import::ImportProgress;
use crate::rules::Hook;
use crate::text::{byte_paths, printable};

/// What `status --json` prints.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Whether a daemon is watching for devices.
    pub daemon: bool,
    /// Whether automounting is held off for every device.
    pub inhibited: bool,
    /// Whether the daemon's config has been edited since it was read.
    #[serde(default)]
    pub config_changed: bool,
    /// The volumes that a rule has taken, then the last few that have gone, the latest first.
    pub volumes: Vec<VolumeStatus>,
}

/// Where a volume is in its life.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum VolumeState {
    /// An action or a step is under way.
    Working,
    /// It needs a key or other members, or is held off.
    Waiting,
    /// It is mounted, and its steps are done.
    Mounted,
    /// An action or a step has failed. It may be mounted all the same.
    Failed,
    /// It has been ejected.
    Ejected,
    /// It has gone without being ejected.
    Removed,
    /// It is not mounted, and will be at the next access to its path.
    Resting = 7,
    /// It is there and not mounted, and nothing more is planned. Also any state that this release does not know.
    #[serde(other)]
    Idle = 6,
}

impl fmt::Display for VolumeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(
            ["working", "waiting", "mounted", "failed", "ejected", "removed", "idle", "resting"]
                [*self as usize],
        )
    }
}

/// One volume in a [`Status`]. Text from the medium has been made [`printable`](crate::printable).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VolumeStatus {
    /// The device's node.
    pub device: PathBuf,
    /// Its label.
    pub label: Option<String>,
    /// Its UUID.
    pub uuid: Option<String>,
    /// The drive's serial number.
    #[serde(default)]
    pub serial: Option<String>,
    /// The node of its whole disk.
    #[serde(default)]
    pub disk: PathBuf,
    /// The nodes of what it is unlocked or assembled from.
    #[serde(default)]
    pub beneath: Vec<PathBuf>,
    /// The type of its content.
    pub fs_type: Option<String>,
    /// The name of its rule.
    pub rule: String,
    /// Where it is in its life.
    pub state: VolumeState,
    /// Where it is mounted.
    #[serde(with = "byte_paths")]
    pub mount_points: Vec<PathBuf>,
    /// Whether the kernel has the first of those read-only.
    #[serde(default)]
    pub read_only: bool,
    /// The latest failure.
    pub error: Option<String>,
    /// What it waits for, why it is not mounted or is read-only, or that it was yanked.
    pub note: Option<String>,
    /// When it arrived, in seconds since 1970.
    pub inserted_at: u64,
    /// When its rule's `every` runs it next, in seconds since 1970.
    #[serde(default)]
    pub next_run: Option<u64>,
    /// Its latest steps, oldest first. Empty for a caller who may not eject it.
    pub steps: Vec<StepStatus>,
}

/// How a step went.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StepResult {
    /// It has not ended yet.
    Running,
    /// It succeeded.
    Ok,
    /// Its `if_exists` path is not on the volume.
    Skipped,
    /// It ran out of time.
    TimedOut,
    /// We killed it, as after a yank.
    Killed,
    /// A crash or a stop cut it off. It is not run again.
    Interrupted,
    /// It was not waited for, and the process that started it has ended, so its result is unknown.
    Detached,
    /// It failed or could not start. Also any result that this release does not know.
    #[serde(other)]
    Failed,
}

/// One run of one step.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StepStatus {
    /// The list that it is in.
    #[serde(rename = "event")]
    pub hook: Hook,
    /// Its place in that list, from 1.
    pub number: usize,
    /// The name that the config gives it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// How it went.
    pub result: StepResult,
    /// How long it ran, or has been running.
    pub duration_ms: u64,
    /// The last lines that it printed, if it did not succeed.
    pub output: Vec<String>,
    /// How far a running import is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub progress: Option<ImportProgress>,
}

impl StepStatus {
    pub(crate) fn new(hook: Hook, number: usize, result: StepResult) -> Self {
        Self {
            hook,
            number,
            result,
            duration_ms: 0,
            output: Vec::new(),
            name: None,
            progress: None,
        }
    }

    /// Which step it is, such as `on_mount step 2` or `on_mount step 2 (borg)`.
    pub fn title(&self) -> String {
        let name = self.name.as_ref().map(|name| format!(" ({})", printable(name)));
        format!("{} step {}{}", self.hook, self.number, name.unwrap_or_default())
    }

    /// The result and duration in words, such as `ok after 2s 150ms`.
    pub fn summary(&self) -> String {
        let rounded = if self.duration_ms < 60_000 {
            self.duration_ms
        } else {
            self.duration_ms / 1000 * 1000
        };
        let duration = humantime::format_duration(Duration::from_millis(rounded.max(1)));
        match self.result {
            StepResult::Running => match self.progress {
                Some(progress) => format!("running for {duration}: {progress}"),
                None => format!("running for {duration}"),
            },
            StepResult::Ok => format!("ok after {duration}"),
            StepResult::Skipped => "skipped, since its if_exists path is not there".into(),
            StepResult::TimedOut => format!("timed out after {duration}"),
            StepResult::Killed => format!("killed after {duration}"),
            StepResult::Interrupted => "interrupted".into(),
            StepResult::Detached => "started, and not waited for".into(),
            StepResult::Failed => format!("failed after {duration}"),
        }
    }
}
