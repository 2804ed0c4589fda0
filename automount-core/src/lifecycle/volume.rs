//! All that is remembered about one insertion of one volume. The journal stores this, so a new field needs a default.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{KeyFrom, WorkId};
use crate::device::{Class, Device, Facts};
use crate::error::Result;
use crate::plan::Target;
use crate::report::StepStatus;
use crate::rules::{Hook, Mount, Rule};
use crate::text::byte_paths;

pub(super) type VolumeId = u64;

/// Stands for the rule of a volume that is handled only by hand.
pub(super) const NO_RULE: &str = "by hand";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Presence {
    Here,
    /// The partition has gone but its medium has not, as while a partition table is read again.
    Dormant,
    Gone,
}

/// What its arrival does next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Stage {
    Insert,
    Open,
    Check,
    Mount,
    Eject,
    Done,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum MountState {
    /// About to be made, and after a crash possibly made.
    Planned,
    Made,
    /// Made, and seen in the kernel's table, so that missing from there means unmounted.
    Seen,
    /// Only its directories are left.
    Lost,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct OwnMount {
    #[serde(with = "byte_paths")]
    pub path: PathBuf,
    /// Those that are ours to remove, the deepest first.
    #[serde(with = "byte_paths")]
    pub directories: Vec<PathBuf>,
    pub state: MountState,
}

/// What we have built on the volume, or are about to.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Layer {
    /// The mapping's name.
    Crypt(String),
    Array,
}

/// A hook, and an index into its steps.
pub(super) type StepRef = (Hook, usize);

/// What a departure has told the volume to do.
#[derive(Debug)]
pub(super) enum Order {
    Unmount {
        force: bool,
        /// Others' mounts that are still to go.
        foreign: Vec<PathBuf>,
    },
    Close {
        /// The layer is another program's, and stays so if it will not close.
        is_adopted: bool,
    },
    Finished(Result<()>),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Volume {
    pub id: VolumeId,
    #[serde(rename = "device")]
    pub facts: Arc<Facts>,
    pub class: Class,
    #[serde(rename = "rule")]
    pub rule_name: String,
    /// Its rule came from the encrypted volume or RAID member beneath it.
    pub inherits: bool,
    /// The volumes that it is built on.
    pub beneath: Vec<VolumeId>,
    /// Marks the processes of its steps.
    pub tag: String,
    pub inserted_at: u64,
    pub presence: Presence,
    pub stage: Stage,
    /// Its `on_remove` steps have yet to be queued.
    pub owes_removal: bool,
    pub was_ejected: bool,
    /// It is being mounted by hand: holds do not apply, and the rule does not eject it.
    pub is_by_hand: bool,
    /// How many of the rule's mounts have been made.
    pub mounts_made: usize,
    pub mounts: Vec<OwnMount>,
    pub layer: Option<Layer>,
    /// `on_mount` has fired, so `on_unmount` is owed.
    pub is_announced: bool,
    /// `before_unmount` has fired for the unmount in hand.
    pub said_farewell: bool,
    /// The latest one, even if it is no longer mounted.
    #[serde(with = "byte_paths")]
    pub mount_point: Option<PathBuf>,
    pub queue: VecDeque<StepRef>,
    /// The step that the queue waits for.
    pub running: Option<StepRef>,
    /// Its steps may have left processes behind.
    pub may_have_strays: bool,
    pub results: Vec<StepStatus>,
    pub error: Option<String>,
    pub note: Option<String>,
    /// The user who may eject it.
    pub owner: Option<u32>,
    /// Found again by its rules after a restart.
    #[serde(skip, default = "idle_rule")]
    pub rule: Arc<Rule>,
    #[serde(skip)]
    pub live: Live,
}

/// What does not outlive the process.
#[derive(Debug, Default)]
pub(super) struct Live {
    /// A reload came while it was busy.
    pub rule_is_stale: bool,
    /// The one action under way.
    pub operation: Option<WorkId>,
    /// Every step under way, waited for or not.
    pub steps: Vec<LiveStep>,
    pub order: Option<Order>,
    /// It is part of a departure.
    pub is_departing: bool,
    /// It is waiting for something that no event of ours brings about.
    pub is_waiting: bool,
    pub custom_mount: Option<Mount>,
    pub key: Option<KeyFrom>,
    /// The mount in hand: its directory, and the suffix to try.
    pub attempt: Option<(Target, u32)>,
    pub not_before: Option<Duration>,
    /// When to stop waiting for partitions that were never announced.
    pub eject_deadline: Option<Duration>,
    /// When to stop waiting for steps that keep it from being unmounted.
    pub unmount_deadline: Option<Duration>,
    pub failed_cleanups: u32,
    pub must_kill_strays: bool,
    /// A step was running when the last process ended.
    pub was_cut_off: bool,
    /// It could not be mounted, so what we built beneath it is of no use and has yet to come down.
    pub must_retreat: bool,
    pub has_retreated: bool,
    /// It was mounted from a card, which keeps the next card in that reader from being read properly.
    pub blocks_rereading: bool,
}

#[derive(Debug)]
pub(super) struct LiveStep {
    pub work: WorkId,
    pub step: StepRef,
    pub started: Duration,
    pub is_awaited: bool,
    pub is_killed: bool,
    pub continues_on_error: bool,
    pub expects_unmount: bool,
}

/// For a volume that no rule takes, or none any longer.
pub(super) fn idle_rule() -> Arc<Rule> {
    Arc::new(Rule::new(NO_RULE).mounts([]))
}

impl Volume {
    pub(super) fn new(
        id: VolumeId,
        device: &Device,
        rule: Arc<Rule>,
        tag: String,
        inserted_at: u64,
    ) -> Self {
        Self {
            id,
            facts: Arc::clone(device.facts()),
            class: device.class(),
            rule_name: rule.name.clone(),
            inherits: false,
            beneath: Vec::new(),
            tag,
            inserted_at,
            presence: Presence::Here,
            stage: Stage::Done,
            owes_removal: false,
            was_ejected: false,
            is_by_hand: false,
            mounts_made: 0,
            mounts: Vec::new(),
            layer: None,
            is_announced: false,
            said_farewell: false,
            mount_point: None,
            queue: VecDeque::new(),
            running: None,
            may_have_strays: false,
            results: Vec::new(),
            error: None,
            note: None,
            owner: None,
            rule,
            live: Live::default(),
        }
    }

    pub(super) fn name(&self) -> &str {
        self.facts.kernel_name()
    }

    pub(super) fn device(&self) -> Device {
        Device::new(Arc::clone(&self.facts)).with_class(self.class)
    }

    pub(super) fn is_gone(&self) -> bool {
        self.presence == Presence::Gone
    }

    pub(super) fn made_mounts(&self) -> impl Iterator<Item = &OwnMount> {
        self.mounts
            .iter()
            .filter(|mount| matches!(mount.state, MountState::Made | MountState::Seen))
    }

    /// Whether anything is under way or queued that others have to wait for.
    pub(super) fn is_working(&self) -> bool {
        self.live.operation.is_some() || self.running.is_some() || !self.queue.is_empty()
    }

    pub(super) fn enqueue(&mut self, hook: Hook) {
        // The volume beneath has already had the steps that are about the medium.
        if !(self.inherits && matches!(hook, Hook::OnInsert | Hook::OnRemove)) {
            self.queue.extend((0..self.rule.steps(hook).len()).map(|index| (hook, index)));
        }
    }

    pub(super) fn restart_at(&mut self, stage: Stage) {
        (self.stage, self.error, self.note, self.was_ejected, self.is_by_hand) =
            (stage, None, None, false, false);
        (self.live.must_retreat, self.live.has_retreated) = (false, false);
        (self.mounts_made, self.live.attempt, self.live.is_waiting, self.live.eject_deadline) =
            (0, None, false, None);
    }
}
