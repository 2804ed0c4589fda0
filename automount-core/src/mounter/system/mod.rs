//! Root's mounter: system calls where there are some, and the usual tools for the rest.

mod attempt;
mod directory;
mod eject;
mod fence;
mod fuse;
mod layers;
mod mount;
mod unmount;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub(crate) use mount::missing_driver;

use super::{Mounted, Mounter, UnmountRequest};
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::files::{attribute, block_directory};
use crate::host::keys::Key;
use crate::host::mountinfo::{self, MountEntry};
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

/// Whichever member a btrfs was mounted by, the table may name another.
fn is_mount_of(entry: &MountEntry, device: &Device) -> bool {
    let is_fellow_member = || {
        let members = Path::new("/sys/fs/btrfs").join(device.uuid()?).join("devices");
        members.join(entry.named_device()?.file_name()?).symlink_metadata().ok()
    };
    entry.is_of(device.number(), device.node())
        || (entry.fs_type == "btrfs" && is_fellow_member().is_some())
}

pub(super) fn is_on_top(device: &Device, mount_point: &Path) -> bool {
    mountinfo::read().is_ok_and(|table| {
        table
            .iter()
            .rfind(|entry| entry.path == mount_point)
            .is_some_and(|entry| is_mount_of(entry, device))
    })
}

/// Tries again while the kernel says busy: udevd, a dying process or an exiting FUSE helper can hold a device for a moment.
fn while_busy<T>(patience: Duration, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + patience;
    loop {
        match attempt() {
            Err(error) if error.kind() == ErrorKind::Busy && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(25))
            }
            outcome => return outcome,
        }
    }
}

impl Mounter for SystemMounter {
    fn mount(&self, request: &MountRequest, cancel: &Cancel) -> Result<Mounted> {
        mount::mount(request, &self.staging, cancel)
    }

    fn unmount(&self, request: &UnmountRequest) -> Result<()> {
        unmount::unmount(request)
    }

    fn is_mounted(&self, device: &Device, mount_point: &Path) -> bool {
        is_on_top(device, mount_point) && is_same_medium(device)
    }

    fn check(&self, device: &Device, cancel: &Cancel) -> Result<()> {
        layers::check(device, cancel)
    }

    fn unlock(&self, device: &Device, name: &str, key: &Key) -> Result<()> {
        layers::unlock(device, name, key)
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
