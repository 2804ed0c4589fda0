//! Sharing a line of fstab with systemd, which mounts it too if the drive comes while the machine boots.

use std::time::Duration;

use super::is_on_top;
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::fstab::is_being_mounted;

const RETRY: Duration = Duration::from_millis(500);

/// Waits while systemd is about to mount the device's line. If it has done so, that mount is the one to use.
pub(super) fn let_systemd_go_first(device: &Device, cancel: &Cancel) -> Result<()> {
    let Some(target) = device.fstab_entry().filter(|_| device.mount_points().is_empty()) else {
        return Ok(());
    };
    while is_being_mounted(target) {
        if cancel.wait(Some(RETRY)) {
            return Err(Error::new(ErrorKind::Cancelled, "waiting for systemd was called off"));
        }
    }
    if is_on_top(device, target) {
        return Err(Error::new(ErrorKind::Locked, "another program has just mounted it by fstab"));
    }
    Ok(())
}
