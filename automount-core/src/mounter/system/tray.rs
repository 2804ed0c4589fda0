//! Leaving the eject button to us. udev would open the tray at once, even under a disc that we have mounted.
//!
//! A udev rule in `/run` drops that action while a file with the drive's name is in our state directory, and the control
//! socket beside it shows that someone is there to take over.

use std::fs;
use std::path::{Path, PathBuf};

use crate::device::Device;
use crate::error::{Context, Result};
use crate::host::tools::Tool;
use crate::source::udevd_is_running;
use crate::text::shown;

const RULES: &str = "/run/udev/rules.d";

fn marker(state_dir: &Path, device: &Device) -> PathBuf {
    state_dir.join(format!("disc-in-{}", device.kernel_name()))
}

pub(super) fn guard(state_dir: &Path, device: &Device) {
    if device.is_optical() && udevd_is_running() {
        write_rule(state_dir, device).unwrap_or_else(|error| {
            log::warn!(
                "the eject button of {} will not wait for the unmount: {error}",
                shown(device.node())
            );
        });
    }
}

fn write_rule(state_dir: &Path, device: &Device) -> Result<()> {
    let (marker, path) = (marker(state_dir, device), Path::new(RULES).join("61-automount.rules"));
    fs::write(&marker, "").cannot(|| format!("write {}", shown(&marker)))?;
    let rule = format!(
        "ENV{{DISK_EJECT_REQUEST}}==\"?*\", TEST==\"{0}/disc-in-%k\", TEST==\"{0}/control.sock\", RUN=\"/bin/true\"\n",
        shown(state_dir)
    );
    if fs::read_to_string(&path).is_ok_and(|written| written == rule) {
        return Ok(());
    }
    let written = fs::create_dir_all(RULES).and_then(|()| fs::write(&path, rule));
    written.cannot(|| format!("write {}", shown(&path)))?;
    Tool::new("udevadm")?.args(["control", "--reload"]).run().map(drop)
}

pub(super) fn release(state_dir: &Path, device: &Device) {
    if device.is_optical() {
        let _ = fs::remove_file(marker(state_dir, device));
    }
}
