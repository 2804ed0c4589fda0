//! Root's mounter: system calls where there are some, and the usual tools for the rest.

mod attempt;
mod directory;
mod eject;
mod fence;
mod fsck;
mod fuse;
mod layers;
mod mount;
mod ntfs;
mod unmount;

use std::path::{Path, PathBuf};

pub(crate) use mount::missing_driver;

use super::usage::{is_on_top, while_busy};
use super::{Mounted, Mounter, UnmountRequest};
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::files::{attribute, block_directory};
use crate::host::keys::Key;
use crate::plan::MountRequest;
use crate::text::shown;

/// The [`Mounter`] for root: mount(2), FUSE helpers, `cryptsetup`, `mdadm`, `losetup` and the `fsck` tools.
#[derive(Debug, Clone)]
pub struct SystemMounter {
    staging: PathBuf,
}

impl SystemMounter {
    /// `state_dir` is a directory that only root can write to, under which FUSE helpers may mount for a moment.
    pub fn new(state_dir: impl AsRef<Path>) -> Self {
        Self { staging: state_dir.as_ref().join("staging") }
    }

    /// Clears what a crash left there. Only the holder of the state directory's lock may call this.
    pub(crate) fn sweep(&self) {
        fuse::sweep(&self.staging);
    }
}

/// Names and numbers are reused at once, so whatever acts on a node first makes sure that it is still the same medium.
fn is_same_medium(device: &Device) -> bool {
    let now: Option<u64> = attribute(&block_directory(device.facts().disk_name()), "diskseq");
    device.diskseq().is_none() || now == device.diskseq()
}

fn require_same_medium(device: &Device) -> Result<()> {
    if is_same_medium(device) {
        Ok(())
    } else {
        Err(Error::new(
            ErrorKind::Cancelled,
            format!("the medium in {} has gone", shown(device.node())),
        ))
    }
}

impl Mounter for SystemMounter {
    fn mount(&self, request: &MountRequest, cancel: &Cancel) -> Result<Mounted> {
        crate::host::writeback::forget_failure(request.device().number());
        mount::mount(request, &self.staging, cancel)
    }

    fn unmount(&self, request: &UnmountRequest) -> Result<()> {
        unmount::unmount(request)
    }

    fn check_unused(&self, request: &UnmountRequest) -> Result<()> {
        unmount::check_unused(request)
    }

    fn is_mounted(&self, device: &Device, mount_point: &Path) -> bool {
        is_on_top(device, mount_point) && is_same_medium(device)
    }

    fn check(&self, device: &Device, cancel: &Cancel) -> Result<()> {
        fsck::check(device, cancel)
    }

    fn unlock(&self, device: &Device, name: &str, key: &Key) -> Result<()> {
        layers::unlock(device, name, key)
    }

    fn test_key(&self, device: &Device, key: &Key) -> Result<()> {
        layers::test_key(device, key)
    }

    fn lock(&self, _: &Device, name: &str, is_gone: bool) -> Result<()> {
        layers::lock(name, is_gone)
    }

    fn assemble(&self, members: &[Device]) -> Result<()> {
        layers::assemble(members)
    }

    fn stop_array(&self, member: &Device) -> Result<()> {
        layers::stop_array(member)
    }

    fn attach(&self, image: &Path, read_only: bool) -> Result<()> {
        layers::attach(image, read_only)
    }

    fn eject(&self, disk: &Device) -> Result<()> {
        eject::eject(disk)
    }
}
