//! Showing a filesystem with one owner in place of another, through an idmapped mount.

use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::CWD;
use rustix::io::Errno;
use rustix::mount::{OpenTreeFlags, open_tree};

use crate::error::{Context, Error, ErrorKind, Result};
use crate::sys;

/// An id map in which the two ids change places. Every other id is listed as itself, since the kernel refuses one that
/// is left out; and it takes no map in which two ids become one.
fn swapping(stored: u32, shown: u32) -> String {
    let (low, high) = (stored.min(shown), stored.max(shown));
    let ranges = [
        (0, 0, low),
        (low, high, 1),
        (low.saturating_add(1), low.saturating_add(1), (high - low).saturating_sub(1)),
        (high, low, u32::from(low != high)),
        (high.saturating_add(1), high.saturating_add(1), (u32::MAX - high).saturating_sub(1)),
    ];
    let lines = ranges.into_iter().filter(|(.., count)| *count > 0);
    lines.map(|(from, to, count)| format!("{from} {to} {count}\n")).collect()
}

/// A copy of the mount, attached nowhere, in which what belongs to its root directory's owner is `uid`'s and `gid`'s.
/// `None` if it is theirs already.
pub(super) fn remapped(
    mount_point: &Path,
    fs_type: &str,
    (uid, gid): (u32, u32),
) -> Result<Option<OwnedFd>> {
    let root = rustix::fs::stat(mount_point).cannot(|| "look at its root directory for `remap`")?;
    if (root.st_uid, root.st_gid) == (uid, gid) {
        return Ok(None);
    }
    let ids = sys::user_namespace(&swapping(root.st_uid, uid), &swapping(root.st_gid, gid))
        .cannot(|| "make the user namespace that `remap` needs")
        .map_err(|error| {
            error.with_cure("see that user.max_user_namespaces is not 0, or remove `remap`")
        })?;
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    let copy = open_tree(CWD, mount_point, flags)
        .and_then(|copy| sys::map_ids(&copy, &ids).map(|()| Some(copy)));
    let unsupported = |why: String| {
        Error::new(ErrorKind::Unsupported, format!("`remap` needs an idmapped mount, and {why}"))
            .with_cure("use a newer kernel, or remove `remap` and use chown")
    };
    match copy {
        Err(Errno::NOSYS) => Err(unsupported("Linux has those only since 5.12".into())),
        Err(Errno::INVAL) => Err(unsupported(format!("this kernel has none for {fs_type}"))),
        other => other.cannot(|| "make the idmapped mount for `remap`"),
    }
}

#[cfg(test)]
mod tests {
    use super::swapping;

    #[test]
    fn every_id_is_in_the_map_once() {
        assert_eq!(swapping(0, 1000), "0 1000 1\n1 1 999\n1000 0 1\n1001 1001 4294966294\n");
        assert_eq!(swapping(8, 7), "0 0 7\n7 8 1\n8 7 1\n9 9 4294967286\n");
        assert_eq!(swapping(0, 0), "0 0 1\n1 1 4294967294\n");
        assert_eq!(swapping(u32::MAX - 1, 0), "0 4294967294 1\n1 1 4294967293\n4294967294 0 1\n");
    }
}
