//! What lies beneath a root that is an overlay. The table of mounts names its layers by the paths that they had in the
//! initramfs, which has since moved them elsewhere or left them out of sight.

use std::path::Path;
use std::sync::OnceLock;

use super::files::{attribute, block_directory, names_in};
use super::mountinfo::{MountEntry, containing};
use crate::sys;

/// The mounts that the initramfs made, since the table is in the order of mounting. `None` unless the root is an overlay.
pub(super) fn made_before_root(table: &[MountEntry]) -> Option<&[MountEntry]> {
    let root = containing(table, Path::new("/")).filter(|root| root.fs_type == "overlay")?;
    table.iter().position(|entry| entry == root).map(|position| &table[..position])
}

/// The kernel names of the devices that had a filesystem open when we started, and that `is_listed` did not know.
///
/// Only the first call looks, since a drive that is being unmounted is in no table either.
pub(super) fn out_of_sight(is_listed: impl Fn(&str) -> bool) -> Vec<String> {
    static FOUND: OnceLock<Vec<(String, Option<u64>)>> = OnceLock::new();
    let found = FOUND.get_or_init(|| {
        // An image is on a filesystem, which is found in its place.
        let is_layer =
            |name: &String| !name.starts_with("loop") && !is_listed(name) && is_open(name);
        let names = names_in(Path::new("/sys/class/block")).into_iter().filter(is_layer);
        names.map(|name| (name.clone(), insertion(&name))).collect()
    });
    let is_still_there = |(name, then): &&(String, Option<u64>)| insertion(name) == *then;
    found.iter().filter(is_still_there).map(|(name, _)| name.clone()).collect()
}

fn insertion(name: &str) -> Option<u64> {
    let directory = block_directory(name);
    attribute(&directory, "diskseq").or_else(|| attribute(&directory, "../diskseq"))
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
