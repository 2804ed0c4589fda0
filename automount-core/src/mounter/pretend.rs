//! Mounters that touch nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::{Mounted, Mounter, UnmountRequest};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::host::child::Cancel;
use crate::host::keys::Key;
use crate::host::lock;
use crate::plan::MountRequest;

/// A [`Mounter`] and [`Runner`](crate::Runner) for which everything succeeds and nothing happens.
#[derive(Debug, Clone, Copy, Default)]
pub struct DryRun;

/// A [`Mounter`] for tests, which only remembers. Clones share their state.
#[derive(Debug, Clone, Default)]
pub struct MockMounter(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    mounts: BTreeMap<PathBuf, MountRequest>,
    ejected: Vec<PathBuf>,
    failing: BTreeSet<PathBuf>,
}

impl MockMounter {
    /// One with nothing mounted.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes every mount of this node fail.
    pub fn fail(&self, node: impl Into<PathBuf>) {
        lock(&self.0).failing.insert(node.into());
    }

    /// What is mounted now, by path.
    pub fn mounts(&self) -> Vec<MountRequest> {
        lock(&self.0).mounts.values().cloned().collect()
    }

    /// The nodes of the disks that have been ejected, in order.
    pub fn ejected(&self) -> Vec<PathBuf> {
        lock(&self.0).ejected.clone()
    }
}

macro_rules! everything_else_succeeds {
    () => {
        fn has_path(&self, _: &Path, _: &Path) -> Result<bool> {
            Ok(true)
        }

        fn check(&self, _: &Device, _: &Cancel) -> Result<()> {
            Ok(())
        }

        fn unlock(&self, _: &Device, _: &str, _: &Key) -> Result<()> {
            Ok(())
        }

        fn test_key(&self, _: &Device, _: &Key) -> Result<()> {
            Ok(())
        }

        fn lock(&self, _: &Device, _: &str, _: bool) -> Result<()> {
            Ok(())
        }

        fn assemble(&self, _: &[Device]) -> Result<()> {
            Ok(())
        }

        fn stop_array(&self, _: &Device) -> Result<()> {
            Ok(())
        }

        fn attach(&self, _: &Path, _: bool) -> Result<()> {
            Ok(())
        }
    };
}

impl Mounter for DryRun {
    fn mount(&self, request: &MountRequest, _: &Cancel) -> Result<Mounted> {
        Ok(Mounted::at(request.path()))
    }

    fn unmount(&self, _: &UnmountRequest) -> Result<()> {
        Ok(())
    }

    fn eject(&self, _: &Device) -> Result<()> {
        Ok(())
    }

    everything_else_succeeds!();
}

impl Mounter for MockMounter {
    fn mount(&self, request: &MountRequest, _: &Cancel) -> Result<Mounted> {
        let mut state = lock(&self.0);
        if state.failing.contains(request.device().node()) {
            return Err(Error::failed("the mock was told to fail"));
        }
        state.mounts.insert(request.path().to_owned(), request.clone());
        Ok(Mounted::at(request.path()))
    }

    fn unmount(&self, request: &UnmountRequest) -> Result<()> {
        lock(&self.0).mounts.remove(request.path());
        Ok(())
    }

    fn eject(&self, disk: &Device) -> Result<()> {
        lock(&self.0).ejected.push(disk.node().to_owned());
        Ok(())
    }

    everything_else_succeeds!();
}
