//! What goes into the machine, and what comes out.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::device::{Device, Facts, Surroundings};
use crate::error::{Error, ErrorKind, Result};
use crate::history::RunRecord;
use crate::host::keys::Key;
use crate::host::scope::Scope;
use crate::import::HelperLine;
use crate::mounter::{Mounted, UnmountRequest};
use crate::plan::{Job, MountPolicy, MountRequest, PlannedStep};
use crate::report::{Event, VolumeStatus};
use crate::rules::{Mount, RuleSet};
use crate::source::Stale;

pub(crate) type WorkId = u64;
pub(crate) type RequestId = u64;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Now {
    /// On a clock that never jumps.
    pub elapsed: Duration,
    pub unix_seconds: u64,
}

pub(crate) enum Input {
    Snapshot(Vec<Arc<Facts>>),
    Device(Arc<Facts>),
    /// A kernel name.
    Removed(String),
    /// The eject button of the drive with this kernel name.
    Button(String),
    /// The filesystem on the device with this kernel name takes no more writes.
    Halted(String),
    Surroundings(Surroundings),
    Rules(Arc<dyn RuleSet>, MountPolicy),
    /// A step that is not waited for is under way.
    Started(WorkId),
    /// What an import has said of itself.
    Import(WorkId, HelperLine),
    Finished(WorkId, Outcome),
    /// A process waits at the trap with this path.
    Access(PathBuf),
    /// The trap with this path has lost its keeper, or has been unmounted.
    KeeperEnded(PathBuf),
    Command(RequestId, Caller, Command),
    /// An `inhibit` from before our start still runs. It lasts until it is withdrawn.
    Inhibited(RequestId),
    /// The mount points in fstab that the system has yet to mount at boot.
    AwaitedMounts(Vec<PathBuf>),
    /// The caller has gone, or its hold is over.
    Withdrawn(RequestId),
    /// Ends every batch of inputs. Whatever waits for something else is looked at only then, so that a crowd of volumes
    /// costs once for each batch and not once for each input.
    Tick,
    Stop,
}

/// The journal must be written before any of these is carried out.
#[derive(Debug, Clone)]
pub(crate) enum Action {
    Start(WorkId, Box<Work>),
    /// With SIGTERM first.
    Cancel(WorkId),
    Kill(WorkId),
    Emit(Box<Event>),
    /// A line for the log alone, about a device that no rule has taken.
    Log(String),
    /// A failure that is no volume's.
    LogError(String),
    /// Lets the access that waits at this trap go on, or fails it.
    Answer {
        path: PathBuf,
        is_mounted: bool,
    },
    Reply(RequestId, Result<Vec<VolumeStatus>>),
}

#[derive(Debug, Clone)]
pub(crate) enum Work {
    Step {
        planned: PlannedStep,
        /// What its output is tagged with in the log.
        label: String,
        rule: String,
        /// It must not run unless this is still mounted there.
        needs_mount: Option<(Device, PathBuf)>,
    },
    /// Finishes once the scope is empty. Cancelling it stops what is in there.
    Watch(Scope),
    /// Finds out which directories a mount on this path would have to make.
    Survey(PathBuf),
    Check(Device),
    Mount(MountRequest),
    /// Fails if one of these unmounts would, and changes nothing.
    CheckUnused(Vec<UnmountRequest>),
    /// Fails if the device, which we do not see mounted, is in use all the same.
    CheckIdle(Device),
    Unmount(UnmountRequest),
    /// Unmounts, unless it is in use in any namespace.
    Rest(UnmountRequest),
    /// Takes over the trap that is at the path, or sets one. Its result is the path with every link resolved.
    SetTrap {
        path: PathBuf,
        trusted_prefix: PathBuf,
    },
    RemoveTrap {
        path: PathBuf,
        directories: Vec<PathBuf>,
    },
    /// Finishes once what is mounted on this trap has been unused for so long.
    AwaitIdle(PathBuf, Duration),
    Unlock {
        device: Device,
        name: String,
        key: KeyFrom,
    },
    TestKey(Device, KeyFrom),
    /// Asks a person for a passphrase.
    Ask(Question),
    Lock {
        device: Device,
        name: String,
        is_gone: bool,
    },
    Assemble(Vec<Device>),
    StopArray(Device),
    Attach {
        image: PathBuf,
        read_only: bool,
    },
    /// Writes out what steps have written to any local filesystem.
    Flush,
    Eject(Device),
    /// Adds to the history.
    Record(Box<RunRecord>),
    /// Finishes after a fresh snapshot has come in.
    Rescan(Stale),
}

#[derive(Debug, Clone)]
pub(crate) enum KeyFrom {
    File(PathBuf),
    Command(Job),
    Caller(Key),
    Answer { key: Key, was_remembered: bool, memory: Option<Memory> },
}

#[derive(Debug, Clone)]
pub(crate) struct Question {
    /// What to call the volume.
    pub name: String,
    pub is_retry: bool,
    /// Whether a remembered answer will do.
    pub may_recall: bool,
    pub memory: Option<Memory>,
}

/// Under which name, and for how long, an answer is kept in the kernel's keyring.
#[derive(Debug, Clone)]
pub(crate) struct Memory {
    pub name: String,
    pub time: Duration,
}

#[derive(Debug)]
pub(crate) struct Outcome {
    pub result: Result<Done>,
    /// A step's last lines.
    pub output: Vec<String>,
    /// The step has ended, and its scope is not empty.
    pub left_running: bool,
}

impl From<Result<Done>> for Outcome {
    fn from(result: Result<Done>) -> Self {
        Self { result, output: Vec::new(), left_running: false }
    }
}

#[derive(Debug)]
pub(crate) enum Done {
    Plainly,
    Skipped,
    /// A mapping goes only once a program has let go of it.
    Deferred,
    Mounted(Mounted),
    Answered(KeyFrom),
    /// The deepest first.
    Missing(Vec<PathBuf>),
}

/// Who is asking, as the kernel tells it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Caller {
    pub uid: u32,
    pub groups: Vec<u32>,
    /// Root, or the user that we run as.
    pub is_admin: bool,
    pub step: AskingStep,
}

/// The step that a request comes from, by its scope.
#[derive(Debug, Clone, Default)]
pub(crate) enum AskingStep {
    #[default]
    None,
    Alone(Scope),
    /// It has other processes, which do not wait for the answer.
    WithCompany(Scope),
}

impl AskingStep {
    pub(super) fn scope(&self) -> Option<&Scope> {
        match self {
            Self::None => None,
            Self::Alone(scope) | Self::WithCompany(scope) => Some(scope),
        }
    }
}

impl Caller {
    pub(crate) const ADMIN: Self =
        Self { uid: 0, groups: Vec::new(), is_admin: true, step: AskingStep::None };
}

/// Devices are named as a [`Selector`](crate::device::Selector) reads them.
#[derive(Debug, Clone)]
pub(crate) enum Command {
    Apply {
        devices: Vec<PathBuf>,
        again: bool,
    },
    Run {
        rule: String,
    },
    /// `name` is a rule's or a device's.
    Browse {
        name: PathBuf,
        writable: bool,
    },
    Mount {
        device: PathBuf,
        custom: Option<Mount>,
    },
    Unlock {
        device: PathBuf,
        key: Option<KeyFrom>,
    },
    Attach {
        image: PathBuf,
        read_only: bool,
    },
    Unmount {
        device: PathBuf,
        force: bool,
    },
    Eject {
        device: PathBuf,
        force: bool,
    },
    /// Lasts until it is withdrawn.
    Inhibit {
        device: Option<PathBuf>,
    },
    Wait {
        device: PathBuf,
        until: Awaited,
    },
}

pub(crate) fn only_root(what: &str) -> Error {
    Error::new(ErrorKind::Denied, format!("only root may {what}")).with_cure("use sudo")
}

impl Command {
    pub(super) fn devices(&self) -> &[PathBuf] {
        match self {
            Self::Apply { devices, .. } => devices,
            Self::Mount { device, .. }
            | Self::Unlock { device, .. }
            | Self::Unmount { device, .. }
            | Self::Eject { device, .. } => std::slice::from_ref(device),
            Self::Inhibit { device } => device.as_slice(),
            Self::Attach { .. } | Self::Wait { .. } | Self::Run { .. } | Self::Browse { .. } => &[],
        }
    }

    /// What in it is root's alone, whichever device it names.
    pub(crate) fn privilege(&self) -> Option<&'static str> {
        match self {
            Self::Apply { .. } | Self::Run { .. } => Some("apply the rules"),
            Self::Browse { .. } => Some("hold a rule off"),
            Self::Mount { custom: Some(_), .. } => Some("choose a path, a type or options"),
            Self::Unlock { .. } => Some("unlock a volume"),
            Self::Attach { .. } => Some("attach an image"),
            Self::Inhibit { .. } => Some("hold automounting off"),
            Self::Unmount { force: true, .. } | Self::Eject { force: true, .. } => {
                Some("stop a running step")
            }
            Self::Mount { .. } | Self::Unmount { .. } | Self::Eject { .. } | Self::Wait { .. } => {
                None
            }
        }
    }
}

/// What [`Handle::wait`](crate::Handle::wait) waits for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Awaited {
    /// The device is there, with a medium.
    #[default]
    Present,
    /// It, or something on it, is mounted.
    Mounted,
    /// It is gone, and has been cleaned up after.
    Removed,
}
