//! What a volume can wait for. `status` prints these words.

use std::path::PathBuf;
use std::time::Duration;

use crate::lifecycle::VolumeId;
use crate::text::shown;

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(in crate::lifecycle) enum Reason {
    #[error("its own work is under way")]
    Work,
    #[error("its steps are running in the background")]
    Background,
    /// On the clock that never jumps.
    #[error("its next run is not due yet")]
    Timer(Duration),
    #[error("its next run is due, and the last one has yet to end")]
    LastRun,
    #[error("{0} has yet to end")]
    Step(String),
    #[error("the last visit of this volume, or to its mount point, has yet to end")]
    LastVisit(VolumeId),
    #[error("another volume of this drive is still at work")]
    Sibling(VolumeId),
    #[error("the drive is being unmounted")]
    Takedown,
    #[error("its path is being set up")]
    Trap,
    #[error("the drive has yet to be read")]
    Probe,
    #[error("automounting is held off, or another program has locked the disk")]
    Held,
    #[error("its rule may need {}, which is in fstab and has yet to be mounted", shown(.0))]
    Boot(PathBuf),
    #[error("no command has named it")]
    NotNamed,
    #[error("it is locked: run `automountctl unlock {0}`")]
    Key(String),
    /// A process that runs for one command awaits the answer, since nobody would take it later.
    #[error(
        "it is locked, and its passphrase is being asked for: answer in the dialog or with `systemd-tty-ask-password-agent`, or run `automountctl unlock {node}`"
    )]
    Answer { node: String, is_awaited: bool },
    /// In the mounter's words, or as the journal has it.
    #[error("{0}")]
    Members(String),
    #[error(
        "its rule has not accepted {0}, which it is opened from; `automountctl apply --again {0}` tries again"
    )]
    Beneath(String),
    #[error("{} is taken by another volume, so it is a mount point already; eject that one, or put {{name}} in the rule's `path`", shown(.0))]
    Path(PathBuf),
    #[error("a medium that was pulled out of this drive is still mounted at {}; unmount that", shown(.0))]
    DeadMount(PathBuf),
    #[error("its line in fstab says `{option}`, so its steps run after `mount {}`", shown(.0), option = .1)]
    Fstab(PathBuf, &'static str),
    #[error("its partition has gone from the table")]
    Partition,
    #[error("its mount or mapping cannot be removed yet")]
    Cleanup,
}

impl Reason {
    /// Whether the wait ends with no help from outside, so that a command waits along.
    pub(in crate::lifecycle) fn passes_by_itself(&self) -> bool {
        matches!(
            self,
            Self::Work
                | Self::Step(_)
                | Self::LastVisit(_)
                | Self::Sibling(_)
                | Self::Takedown
                | Self::Trap
                | Self::Probe
                | Self::Boot(_)
                | Self::Answer { is_awaited: true, .. }
        )
    }

    /// Whether nothing tells the volume that the wait is over, so that it has to look.
    pub(in crate::lifecycle) fn is_another_volume(&self) -> bool {
        !matches!(
            self,
            Self::Work
                | Self::Background
                | Self::Timer(_)
                | Self::NotNamed
                | Self::Key(_)
                | Self::Partition
                | Self::Cleanup
        )
    }

    /// Whether the log and `status` tell of it.
    pub(in crate::lifecycle) fn is_worth_telling(&self) -> bool {
        matches!(
            self,
            Self::Step(_)
                | Self::LastVisit(_)
                | Self::LastRun
                | Self::Held
                | Self::Boot(_)
                | Self::Key(_)
                | Self::Answer { .. }
                | Self::Members(_)
                | Self::Beneath(_)
                | Self::Path(_)
                | Self::DeadMount(_)
                | Self::Fstab(..)
        )
    }

    pub(in crate::lifecycle) fn volume(&self) -> Option<VolumeId> {
        if let Self::LastVisit(id) | Self::Sibling(id) = self { Some(*id) } else { None }
    }
}
