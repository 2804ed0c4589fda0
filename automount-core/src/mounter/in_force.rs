//! How a mount has come out, which may not be how it was asked for.

use std::path::Path;

use rustix::fs::StatVfsMountFlags;

pub(super) fn is_read_only(mount_point: &Path) -> bool {
    rustix::fs::statvfs(mount_point)
        .is_ok_and(|status| status.f_flag.contains(StatVfsMountFlags::RDONLY))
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
