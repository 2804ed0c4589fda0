//! Sharing a line of fstab with systemd, which mounts it too if the drive comes while the machine boots.

use std::path::Path;
use std::time::Duration;

use super::is_on_top;
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::tools::Tool;

const RETRY: Duration = Duration::from_millis(500);

/// Waits while systemd is about to mount the device's line. If it has done so, that mount is the one to use.
pub(super) fn let_systemd_go_first(device: &Device, cancel: &Cancel) -> Result<()> {
    let Some(target) = device.fstab_entry().filter(|_| device.mount_points().is_empty()) else {
        return Ok(());
    };
    while Path::new("/run/systemd/system").exists() && has_job(target) {
        if cancel.wait(Some(RETRY)) {
            return Err(Error::new(ErrorKind::Cancelled, "waiting for systemd was called off"));
        }
    }
    if is_on_top(device, target) {
        return Err(Error::new(ErrorKind::Locked, "another program has just mounted it by fstab"));
    }
    Ok(())
}

fn has_job(target: &Path) -> bool {
    let show =
        |tool: Tool| tool.args(["show", "--property=Job", "--value", "--"]).arg(target).run();
    Tool::new("systemctl").and_then(show).is_ok_and(|job| !job.trim().is_empty())
}
