//! Letting go of a whole disk.

use std::fs::{self, File};
use std::path::Path;

use super::{UDEV_PATIENCE, is_same_medium, while_busy};
use crate::device::{Device, Kind};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::accounts;
use crate::host::disk_lock::open_device;
use crate::host::files::{block_directory, names_in};
use crate::host::tools::Tool;
use crate::layer;
use crate::mounter::usage::{require_no_swap, require_unmounted};
use crate::sys::{Cdrom, cdrom, scsi_command};
use crate::text::shown;

const SYNCHRONIZE_CACHE: [u8; 10] = [0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const ALLOW_REMOVAL: [u8; 6] = [0x1e, 0, 0, 0, 0, 0];
const STOP_UNIT: [u8; 6] = [0x1b, 0, 0, 0, 0, 0];
const EJECT_MEDIUM: [u8; 6] = [0x1b, 0, 0, 0, 2, 0];

pub(super) fn eject(disk: &Device) -> Result<()> {
    if !is_same_medium(disk) {
        return Ok(());
    }
    require_no_swap(disk)?;
    let is_loop = disk.facts().kind() == Kind::Loop;
    // A loop device that has lost its image is only detached, which the kernel puts off until it is unused.
    let drive = if is_loop && !disk.has_medium() { None } else { Some(claim(disk)?) };
    let Some(drive) = drive.filter(|_| !is_loop) else {
        let is_attached = block_directory(disk.kernel_name()).join("loop").exists();
        return if is_attached {
            Tool::new("losetup")?.arg("--detach").arg(disk.node()).run().map(drop)
        } else {
            Ok(())
        };
    };
    if disk.is_optical() {
        return open_tray(disk, &drive);
    }
    let _ = scsi_command(&drive, SYNCHRONIZE_CACHE);
    // Nothing tells a stick from a card reader or a player, so whatever has a removable medium keeps its power.
    if disk.is_removable() {
        let ejected =
            scsi_command(&drive, ALLOW_REMOVAL).and_then(|()| scsi_command(&drive, EJECT_MEDIUM));
        ejected.unwrap_or_else(|error| {
            log::debug!("{} is flushed, but cannot eject its medium: {error}", shown(disk.node()))
        });
        drop(drive);
        // The kernel notices at the next open that the medium is gone.
        let _ = open_device(disk.node(), 0);
        return Ok(());
    }
    match disk.facts().power_switch() {
        Some(devpath) => power_off(disk, drive, devpath),
        None => {
            stop(disk, &drive);
            Ok(())
        }
    }
}

/// Parks the heads and stops the motor. What does not speak SCSI has neither.
fn stop(disk: &Device, drive: &File) {
    // Without this, a SCSI disk that is mounted again instead of being pulled answers only "not ready".
    let settings = block_directory(disk.kernel_name()).join("device/scsi_disk");
    for address in names_in(&settings) {
        let _ = fs::write(settings.join(address).join("allow_restart"), "1");
    }
    scsi_command(drive, STOP_UNIT).unwrap_or_else(|error| {
        log::debug!("{} is flushed, but cannot be stopped: {error}", shown(disk.node()))
    });
}

/// An exclusive open fails while anything is mounted from the disk or built on it, in any namespace.
fn open_alone(disk: &Device) -> Result<File> {
    while_busy(UDEV_PATIENCE, || open_device(disk.node(), nix::libc::O_EXCL)).map_err(|error| {
        match error.kind() {
            ErrorKind::Busy => require_unmounted(disk).err().unwrap_or_else(|| {
                Error::new(
                    ErrorKind::Busy,
                    format!(
                        "{} is still in use: by LVM, by a program, or by a mount in a container",
                        shown(disk.node())
                    ),
                )
                .with_cure("`lsblk` and `fuser` show what holds it")
            }),
            _ => error,
        }
    })
}

/// Finds the uses of a device that our table of mounts does not show.
pub(crate) fn require_idle(device: &Device) -> Result<()> {
    require_no_swap(device)?;
    if !accounts::is_root() || !is_same_medium(device) {
        return Ok(());
    }
    while_busy(UDEV_PATIENCE, || layer::require_unopened(device))?;
    open_alone(device).err().filter(|error| error.kind() == ErrorKind::Busy).map_or(Ok(()), Err)
}

fn claim(disk: &Device) -> Result<File> {
    let drive = open_alone(disk)?;
    if !disk.is_optical() && disk.has_medium() && !disk.is_read_only() {
        drive.sync_all().cannot(|| format!("flush {}", shown(disk.node())))?;
    }
    Ok(drive)
}

fn open_tray(disk: &Device, drive: &File) -> Result<()> {
    let _ = cdrom(drive, Cdrom::UnlockDoor);
    // The ioctl refuses while anyone else has the drive open, as udevd may; the SCSI commands do not.
    let by_scsi =
        |_| scsi_command(drive, ALLOW_REMOVAL).and_then(|()| scsi_command(drive, EJECT_MEDIUM));
    cdrom(drive, Cdrom::Eject)
        .map(drop)
        .or_else(by_scsi)
        .cannot(|| format!("open the tray of {}", shown(disk.node())))
}

fn power_off(disk: &Device, drive: File, devpath: &str) -> Result<()> {
    stop(disk, &drive);
    let switch = Path::new("/sys").join(devpath.trim_start_matches('/'));
    let is_sibling = |name: &String| {
        name != disk.kernel_name()
            && block_directory(name).canonicalize().is_ok_and(|path| path.starts_with(&switch))
    };
    // A dock has one switch for all of its disks, and one that is not mounted may still be wanted.
    if let Some(sibling) = names_in(Path::new("/sys/block")).into_iter().find(is_sibling) {
        log::info!(
            "{} is stopped but keeps its power, which it shares with /dev/{sibling}",
            shown(disk.node())
        );
        return Ok(());
    }
    drop(drive);
    fs::write(switch.join("remove"), "1")
        .cannot(|| format!("power off {}", shown(disk.node())))
        .map_err(|error| error.with_cure("it is flushed, and safe to unplug all the same"))
}
