//! What lies beneath a root that is an overlay. The table of mounts names its layers by the paths that they had in the
//! initramfs, which has since moved them elsewhere or left them out of sight.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::OnceLock;

use super::files::{block_directory, names_in};
use super::mountinfo::{self, MountEntry, containing};
use crate::sys;

/// The mounts that the initramfs made, since the table is in the order of mounting. `None` unless the root is an overlay.
pub(super) fn made_before_root(table: &[MountEntry]) -> Option<&[MountEntry]> {
    let root = containing(table, Path::new("/")).filter(|root| root.fs_type == "overlay")?;
    table.iter().position(|entry| entry == root).map(|position| &table[..position])
}

/// The kernel names of the devices that had a filesystem open when we started, and were in no mount that we could see.
///
/// Only the first call looks, since a drive that is being unmounted is in no table either.
pub(super) fn out_of_sight(devices_of: fn(&MountEntry) -> Vec<String>) -> Vec<String> {
    static FOUND: OnceLock<Vec<(String, Option<u64>)>> = OnceLock::new();
    let found = FOUND.get_or_init(|| {
        let mut names = names_in(Path::new("/sys/class/block"));
        // An image is on a filesystem, which is found in its place.
        names.retain(|name| !name.starts_with("loop") && is_open(name));
        // Read afterwards, so that it has what was being mounted meanwhile.
        let table = mountinfo::read().unwrap_or_default();
        let listed: Vec<String> = table.iter().flat_map(devices_of).collect();
        names.retain(|name| !listed.contains(name) && is_open(name));
        names.into_iter().map(|name| (name.clone(), inode(&name))).collect()
    });
    let is_still_there = |(name, then): &&(String, Option<u64>)| inode(name) == *then;
    found.iter().filter(is_still_there).map(|(name, _)| name.clone()).collect()
}

/// The next drive to get the name has another.
fn inode(name: &str) -> Option<u64> {
    block_directory(name).metadata().ok().map(|meta| meta.ino())
}

/// sysfs tells of ext4, f2fs, XFS, EROFS and btrfs, also in a kernel without quotas.
fn is_open(name: &str) -> bool {
    let is_below = |parent: &Path, between: &str| {
        names_in(parent).iter().any(|child| parent.join(child).join(between).join(name).exists())
    };
    is_below(Path::new("/sys/fs"), "")
        || is_below(Path::new("/sys/fs/btrfs"), "devices")
        || sys::has_superblock(&Path::new("/dev").join(name))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::mountinfo::parse;

    #[test]
    fn only_an_overlay_has_layers_and_they_were_mounted_before_it() {
        let table = |root: &str| {
            let lines = format!(
                "30 28 179:2 / /ro ro - ext4 /dev/mmcblk0p2 ro\n\
                 28 1 0:30 / / rw - {root} root rw,lowerdir=/mnt/lower\n\
                 21 28 8:1 / /media/STICK rw - vfat /dev/sda1 rw\n"
            );
            parse(lines.as_bytes())
        };
        let overlay = table("overlay");
        assert_eq!(made_before_root(&overlay), Some(&overlay[..1]));
        assert_eq!(made_before_root(&table("ext4")), None);
    }
}
