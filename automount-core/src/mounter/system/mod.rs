//! Root's mounter: system calls where there are some, and the usual tools for the rest.

mod attempt;
mod directory;
mod eject;
mod fence;
mod fsck;
mod fstab;
mod fuse;
mod image;
mod mount;
mod ntfs;
mod remap;
mod trap;
mod tray;
mod unmount;

use std::path::{Path, PathBuf};
use std::time::Duration;

pub(crate) use eject::require_idle;
pub(crate) use mount::missing_driver;
pub(crate) use trap::{Trap, TrapDirectory, is_trap};

use super::usage::{is_on_top, while_busy};
use super::{Mounted, Mounter, UnmountRequest};
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::host::child::Cancel;

use crate::host::keys::Key;
use crate::layer::{self, OpenRequest, is_same_medium};
use crate::plan::MountRequest;
use crate::text::shown;

/// udevd opens a device for a moment whenever it has changed.
const UDEV_PATIENCE: Duration = Duration::from_secs(3);

/// The [`Mounter`] for root: mount(2), FUSE helpers, `cryptsetup`, `mdadm`, `lvm`, `losetup` and the `fsck` tools.
#[derive(Debug, Clone)]
pub struct SystemMounter {
    staging: PathBuf,
    state_dir: PathBuf,
}

impl SystemMounter {
    /// `state_dir` is a directory that only root can write to, under which FUSE helpers may mount for a moment.
    pub fn new(state_dir: impl AsRef<Path>) -> Self {
        let state_dir = state_dir.as_ref();
        Self { staging: state_dir.join("staging"), state_dir: state_dir.to_owned() }
    }

    /// Clears what a crash left there. Only the holder of the state directory's lock may call this.
    pub(crate) fn sweep(&self) {
        fuse::sweep(&self.staging);
    }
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
        fstab::let_systemd_go_first(request.device(), cancel)?;
        mount::mount(request, &self.staging, cancel)
            .inspect(|_| tray::guard(&self.state_dir, request.device()))
    }

    fn unmount(&self, request: &UnmountRequest) -> Result<()> {
        unmount::unmount(request).inspect(|()| tray::release(&self.state_dir, request.device()))
    }

    fn can_mount_on_access(&self) -> bool {
        true
    }

    fn check_unused(&self, request: &UnmountRequest) -> Result<()> {
        unmount::check_unused(request)
    }

    fn is_mounted(&self, device: &Device, mount_point: &Path) -> bool {
        is_on_top(device, mount_point) && is_same_medium(device)
    }

    fn check(&self, device: &Device, cancel: &Cancel) -> Result<()> {
        fstab::let_systemd_go_first(device, cancel)?;
        fsck::check(device, cancel)
    }

    fn unlock(&self, device: &Device, name: &str, key: &Key) -> Result<()> {
        require_same_medium(device)?;
        layer::require_kind(device)?.open(&OpenRequest {
            device,
            fellows: &[],
            unlock: Some((name, key)),
        })
    }

    fn test_key(&self, device: &Device, key: &Key) -> Result<()> {
        require_same_medium(device)?;
        layer::require_kind(device)?.test_key(device, key)
    }

    fn lock(&self, device: &Device, name: &str, is_gone: bool) -> Result<()> {
        while_busy(UDEV_PATIENCE, || layer::lock(device, name, is_gone))
    }

    fn assemble(&self, members: &[Device]) -> Result<()> {
        members.iter().try_for_each(require_same_medium)?;
        let Some((device, fellows)) = members.split_last() else { return Ok(()) };
        layer::require_kind(device)?.open(&OpenRequest { device, fellows, unlock: None })
    }

    fn stop_array(&self, member: &Device) -> Result<()> {
        let kind = layer::require_kind(member)?;
        while_busy(UDEV_PATIENCE, || kind.close(member, "", layer::is_gone(member)))
    }

    fn attach(&self, image: &Path, read_only: bool) -> Result<()> {
        image::attach(image, read_only)
    }

    fn eject(&self, disk: &Device) -> Result<()> {
        eject::eject(disk)
    }
}
