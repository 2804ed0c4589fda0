//! Version 2 of the journal's format. A new field needs a default; any other change needs a new version.
//!
//! Hooks, classes, statuses and runs are stored as `--json` prints them, since that form is promised too.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::device::{Ancestor, Class, Facts};
use crate::history::RunRecord;
use crate::import::ImportSummary;
use crate::report::{StepStatus, VolumeStatus};
use crate::rules::Hook;
use crate::text::{BytePath, TextMap};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct State {
    pub volumes: Vec<Volume>,
    /// Only those of rules: a command ends with its connection.
    pub takedowns: Vec<Takedown>,
    pub hands_off: Vec<Medium>,
    pub images: Vec<Image>,
    /// Other programs' mounts of media that have gone.
    pub dead_mounts: Vec<BytePath>,
    /// The UUIDs of the volumes that went while they were being browsed.
    #[serde(default)]
    pub browsed: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub traps: Vec<Trap>,
    /// The last few volumes that have gone, the oldest first.
    pub past: Vec<Past>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Medium {
    pub disk: String,
    pub sequence: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Image {
    pub image: BytePath,
    pub medium: Option<Medium>,
    pub host: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Trap {
    pub path: BytePath,
    pub real_path: BytePath,
    pub trusted_prefix: BytePath,
    pub directories: Vec<BytePath>,
    pub is_held: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Past {
    pub status: VolumeStatus,
    pub owner: Option<u32>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Device {
    devpath: String,
    node: String,
    number: (u32, u32),
    diskseq: Option<u64>,
    fallback_sequence: u64,
    size: Option<u64>,
    read_only: bool,
    removable: bool,
    partition: Option<u32>,
    partitions_on_disk: usize,
    lower: Vec<String>,
    backing_file: Option<BytePath>,
    properties: TextMap,
    attributes: TextMap,
    ancestors: Vec<Ancestor>,
}

macro_rules! same_fields {
    ($($field:ident),*) => {
        impl From<&Facts> for Device {
            fn from(facts: &Facts) -> Self {
                Self { $($field: facts.$field.clone()),* }
            }
        }

        impl From<Device> for Facts {
            fn from(device: Device) -> Self {
                Self { $($field: device.$field),*, ..Self::default() }
            }
        }
    };
}

same_fields! {
    devpath, node, number, diskseq, fallback_sequence, size, read_only, removable, partition,
    partitions_on_disk, lower, backing_file, properties, attributes, ancestors
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Volume {
    pub id: u64,
    pub device: Device,
    pub class: Class,
    pub inserted_at: u64,
    pub beneath: Vec<u64>,
    pub rule: String,
    pub inherits: bool,
    pub owner: Option<u32>,
    pub presence: Presence,
    pub admission: Admission,
    pub goal: Goal,
    pub run: Option<Run>,
    pub pass: Option<Pass>,
    pub browsing: Option<Access>,
    pub mounts: Mounts,
    pub layer: Option<Layer>,
    pub steps: Steps,
    pub error: Option<String>,
    pub note: Option<String>,
    /// What it was waiting for, in words.
    pub waiting: Option<String>,
}

/// Enums whose variants carry nothing.
macro_rules! words {
    ($($name:ident { $($variant:ident),* })*) => {$(
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        pub(crate) enum $name { $($variant),* }
    )*};
}

words! {
    Presence { Here, Dormant, Gone }
    Admission { Unseen, Pending, Refused, Admitted, Opened }
    Why { NoRun, NotOurs, Unmounted, Finished, Ejected }
    Trigger { Insertion, Again, Timer, ByHand, Browse, OtherMount, Restore }
    Access { ReadOnly, Writable }
    Stage { New, Admit, Open, Check, Mount, Work, Leave, Report }
    Health { Sound, Failed, Unusable }
    Depth { Unmount, Clear, Eject }
    Leaving { Begun, Warned, Ready, Lowered }
    MountState { Reserved, Planned, Made, Seen, Resting, Lost }
    Announced { Own, Foreign }
    Role { Awaited, Detached, Leftover }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Goal {
    Up(Option<ChosenMount>),
    OnAccess,
    Down { takedown: u64, leaving: Leaving, mounts_before: usize, if_refused: Box<Goal> },
    LeftAlone(Why),
    Failed,
}

/// What root asked for in place of the rule's mount.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct ChosenMount {
    pub path: Option<String>,
    pub options: String,
    pub fs_type: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Run {
    pub trigger: Trigger,
    pub stage: Stage,
    pub health: Health,
    /// What comes back if this is a command's run and fails.
    pub displaced: Option<Trigger>,
    pub admission_before: Option<Admission>,
}

/// The latest run.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Pass {
    pub record: Box<RunRecord>,
    pub steps_before: u32,
    pub imports: Option<ImportSummary>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Mounts {
    pub own: Vec<Mount>,
    pub announced: Option<Announced>,
    pub mount_point: Option<BytePath>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Mount {
    pub path: BytePath,
    pub directories: Vec<BytePath>,
    pub state: MountState,
    #[serde(default)]
    pub writes: Writes,
    pub id: Option<u64>,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Writes {
    #[default]
    Unknown,
    Taken,
    Refused,
    Revoked,
    Halted,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Layer {
    Crypt(String),
    Array,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Steps {
    pub tag: String,
    pub count: u32,
    pub queue: Vec<(Hook, usize)>,
    pub scopes: Vec<Scope>,
    pub results: Vec<StepStatus>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Scope {
    pub number: u32,
    pub step: (Hook, usize),
    pub role: Role,
    pub uses_volume: bool,
    pub is_stopped: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Takedown {
    pub id: u64,
    /// The volume whose rule asked for it.
    pub volume: u64,
    pub depth: Depth,
    pub members: Vec<u64>,
    pub disks: Vec<String>,
    pub tasks: Vec<Task>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Task {
    Prepare(u64),
    Lower(u64),
    Flush,
    Eject(Box<Device>),
    Rescan,
}

impl State {
    pub(crate) fn highest_id(&self) -> u64 {
        let of_goal = |volume: &Volume| match volume.goal {
            Goal::Down { takedown, .. } => takedown.max(volume.id),
            _ => volume.id,
        };
        let takedowns = self.takedowns.iter().map(|takedown| takedown.id);
        self.volumes.iter().map(of_goal).chain(takedowns).max().unwrap_or(0)
    }

    /// A journal that parses may still be nonsense.
    pub(super) fn is_sound(&self) -> bool {
        let ids: BTreeSet<u64> = self.volumes.iter().map(|volume| volume.id).collect();
        let is_sound = |Volume { mounts, steps, .. }: &Volume| {
            let mut paths =
                mounts.own.iter().flat_map(|mount| mount.directories.iter().chain([&mount.path]));
            let mut indexes =
                steps.queue.iter().chain(steps.scopes.iter().map(|scope| &scope.step));
            paths.all(|path| path.is_absolute())
                && indexes.all(|(_, index)| *index < usize::MAX / 2)
                && steps.results.iter().all(|step| step.number > 0)
        };
        let mut of_traps =
            self.traps.iter().flat_map(|trap| trap.directories.iter().chain([&trap.path]));
        ids.len() == self.volumes.len()
            && of_traps.all(|path| path.is_absolute())
            && self.highest_id() < u64::MAX / 2
            && self.volumes.iter().all(is_sound)
    }

    /// After a reboot no mount, mapping or process is left, and the kernel counts its media from the start again. Only
    /// directories remain to be removed.
    pub(super) fn after_reboot(mut self) -> Self {
        for volume in &mut self.volumes {
            volume.presence = Presence::Gone;
            volume.admission = Admission::Unseen;
            if matches!(volume.goal, Goal::Down { .. }) {
                volume.goal = Goal::LeftAlone(Why::NoRun);
            }
            volume.run = None;
            volume.browsing = None;
            volume.layer = None;
            volume.mounts.announced = None;
            volume.mounts.own.iter_mut().for_each(|mount| mount.state = MountState::Lost);
            volume.steps.queue.clear();
            volume.steps.scopes.clear();
            // No device has this number, so nothing that is mounted there now is taken for ours.
            volume.device.number = (u32::MAX, 0);
            volume.device.node += " (before the reboot)";
            volume.device.properties.remove_where(|key| key == "ID_FS_TYPE");
        }
        Self { volumes: self.volumes, traps: self.traps, past: self.past, ..Self::default() }
    }

    pub(crate) fn mount_points(&self) -> impl Iterator<Item = &PathBuf> {
        self.volumes.iter().flat_map(|volume| &volume.mounts.own).map(|mount| &mount.path.0)
    }

    /// As if nothing had been done yet, except that attached images are still known as such.
    pub(crate) fn only_images(&self) -> Self {
        Self { images: self.images.clone(), ..Self::default() }
    }
}
