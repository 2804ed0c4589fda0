//! How a mount has come out, which may not be how it was asked for.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{Access, StatVfsMountFlags};

use crate::plan::MountRequest;

pub(super) const DRIVER_REFUSES: &str = "its driver will not write to it; `dmesg` may say why";

/// `statvfs` has FAT read its whole table to count the free space, so it is asked only if `access` cannot tell.
pub(super) fn is_read_only(mount_point: &Path) -> bool {
    rustix::fs::access(mount_point, Access::WRITE_OK).is_err()
        && rustix::fs::statvfs(mount_point)
            .is_ok_and(|status| status.f_flag.contains(StatVfsMountFlags::RDONLY))
}

/// Why a mount that was meant to be writable is not. Some drivers decide that by themselves, and tell only the kernel's log.
pub(super) fn why_read_only(request: &MountRequest, mount_point: &Path) -> Option<String> {
    if request.options().iter().any(|option| option == "ro") || !is_read_only(mount_point) {
        return None;
    }
    let known =
        (request.fs_type() == "hfsplus").then(|| hfsplus_reason(request.device().node())).flatten();
    Some(format!("read-only, because {}", known.unwrap_or(DRIVER_REFUSES)))
}

/// From the volume header's attributes, in the order in which the driver looks at them.
fn hfsplus_reason(node: &Path) -> Option<&'static str> {
    const ATTRIBUTES_OFFSET: u64 = 1028;
    const UNMOUNTED: u32 = 1 << 8;
    const JOURNALED: u32 = 1 << 13;
    const LOCKED: u32 = 1 << 15;
    let mut bytes = [0; 4];
    File::open(node).ok()?.read_exact_at(&mut bytes, ATTRIBUTES_OFFSET).ok()?;
    let has = |attribute| u32::from_be_bytes(bytes) & attribute != 0;
    [
        (!has(UNMOUNTED), "it was not unmounted cleanly; `check = true` repairs that"),
        (has(LOCKED), "it was locked on a Mac"),
        (has(JOURNALED), "Linux does not write to journaled HFS+; turn the journal off on a Mac"),
    ]
    .into_iter()
    .find_map(|(holds, reason)| holds.then_some(reason))
}

/// The options of the mount and of its filesystem, as the kernel lists them.
#[cfg(feature = "dbus")]
pub(super) fn options(mount_point: &Path) -> Option<String> {
    use std::os::unix::ffi::OsStrExt;
    let table = std::fs::read("/proc/thread-self/mounts").ok()?;
    table.rsplit(|byte| *byte == b'\n').find_map(|line| {
        let mut fields = line.split(|byte| *byte == b' ');
        let (path, options) = (fields.nth(1)?, fields.nth(1)?);
        (*crate::text::octal_unescape(path) == *mount_point.as_os_str().as_bytes())
            .then(|| String::from_utf8_lossy(options).into_owned())
    })
}
