//! Keeping the machine's mounts, fstab and system disks current, at the cost of a poll and two stats when nothing changed.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};

use crate::device::Surroundings;
use crate::error::Result;
use crate::host::fstab::{Stamp, Tabs};
use crate::host::mountinfo::{MountEntry, MountWatch};
use crate::host::{accounts, system_disks, wake};
use crate::plan::MountPolicy;
use crate::rules::Settings;

pub(crate) fn policy_for(settings: Settings) -> MountPolicy {
    MountPolicy { plugdev: accounts::group("plugdev").ok(), settings }
}

pub(crate) struct Surveyor {
    watch: MountWatch,
    stamp: Stamp,
    current: Surroundings,
}

impl Surveyor {
    pub(crate) fn new() -> Result<Self> {
        let (mut watch, stamp) = (MountWatch::open()?, Tabs::stamp());
        let mounts = watch.read()?;
        let current = Surroundings {
            system_disks: Arc::new(system_disks::find(&mounts)),
            tabs: Arc::new(Tabs::read()),
            mounts,
        };
        Ok(Self { watch, stamp, current })
    }

    pub(crate) fn current(&self) -> Surroundings {
        self.current.clone()
    }

    pub(super) fn mounts(&self) -> &[MountEntry] {
        &self.current.mounts
    }

    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        self.watch.as_fd()
    }

    /// The new surroundings, if they differ. A poll that sees the table's signal also clears it, so the caller says
    /// whether its own did. Swap changes without a signal, which a `thorough` look catches.
    pub(super) fn refresh(&mut self, was_signalled: bool, thorough: bool) -> Option<Surroundings> {
        let mut signal = [PollFd::new(&self.watch, PollFlags::PRI)];
        wake::poll(&mut signal, Some(Duration::ZERO));
        let (has_new_mounts, stamp) =
            (was_signalled || !signal[0].revents().is_empty(), Tabs::stamp());
        if !has_new_mounts && !thorough && stamp == self.stamp {
            return None;
        }
        let mut next = self.current();
        if has_new_mounts {
            next.mounts = self.watch.read().inspect_err(|error| log::error!("{error}")).ok()?;
        }
        if std::mem::replace(&mut self.stamp, stamp) != stamp {
            next.tabs = Arc::new(Tabs::read());
        }
        if thorough
            || !system_disks::system_mounts(&next.mounts)
                .eq(system_disks::system_mounts(&self.current.mounts))
        {
            next.system_disks = Arc::new(system_disks::find(&next.mounts));
        }
        (next != self.current).then(|| {
            self.current = next;
            self.current()
        })
    }
}
