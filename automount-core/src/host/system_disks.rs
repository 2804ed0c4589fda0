//! Which disks hold the running system.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::files::{attribute_bytes, block_directory, link_name, names_in};
use super::mountinfo::{MountEntry, containing, unescaped_path};

/// The last four are where live systems keep their medium.
const SYSTEM_PATHS: [&str; 13] = [
    "/",
    "/boot",
    "/boot/efi",
    "/boot/firmware",
    "/efi",
    "/etc",
    "/home",
    "/usr",
    "/var",
    "/cdrom",
    "/run/archiso/bootmnt",
    "/run/initramfs/live",
    "/run/live/medium",
];

/// Bounds the walk down stacks of overlays, loop devices and mappings, which could form a circle.
const DEEPEST_STACK: u8 = 12;

pub(crate) fn system_mounts(table: &[MountEntry]) -> impl Iterator<Item = &MountEntry> {
    table.iter().filter(|entry| SYSTEM_PATHS.iter().any(|path| entry.path.as_os_str() == *path))
}

/// The kernel names of the whole disks, and of everything stacked between, under the system's mounts and its swap.
pub(crate) fn find(table: &[MountEntry]) -> BTreeSet<String> {
    let mut walk = Walk { table, found: BTreeSet::new() };
    for entry in system_mounts(table) {
        walk.mount(entry, DEEPEST_STACK);
    }
    let swaps = fs::read("/proc/swaps").unwrap_or_default();
    for line in swaps.split(|byte| *byte == b'\n').filter(|line| line.starts_with(b"/")) {
        walk.path(
            &unescaped_path(line.split(u8::is_ascii_whitespace).next().unwrap_or(line)),
            DEEPEST_STACK,
        );
    }
    walk.found
}

struct Walk<'a> {
    table: &'a [MountEntry],
    found: BTreeSet<String>,
}

impl Walk<'_> {
    fn path(&mut self, path: &Path, depth: u8) {
        if let Some(name) = path.strip_prefix("/dev").ok().and_then(Path::to_str) {
            self.device(name, depth);
        } else if let Some(entry) = containing(self.table, path) {
            self.mount(entry, depth);
        }
    }

    fn mount(&mut self, entry: &MountEntry, depth: u8) {
        let Some(depth) = depth.checked_sub(1) else { return };
        let (major, minor) = entry.number;
        if let Some(name) = link_name(Path::new("/sys/dev/block"), &format!("{major}:{minor}")) {
            self.device(&name, depth);
        } else if entry.fs_type == "overlay" {
            let layers = entry.options.split(',').filter_map(|option| option.split_once("dir="));
            for layer in layers.flat_map(|(_, paths)| paths.split(':')) {
                // The paths are as the initramfs saw them, where the new root was still below /root.
                let layer = unescaped_path(layer.as_bytes());
                let mut holders = [
                    Some(layer.clone()),
                    layer.strip_prefix("/root").ok().map(|rest| Path::new("/").join(rest)),
                ]
                .into_iter()
                .filter_map(|path| containing(self.table, &path?));
                if let Some(holder) = holders.find(|holder| *holder != entry) {
                    self.mount(holder, depth);
                }
            }
        } else if let Some(node) = entry.named_device() {
            self.path(node, depth);
            for member in btrfs_members(node) {
                self.device(&member, depth);
            }
        }
    }

    fn device(&mut self, name: &str, depth: u8) {
        let Some(depth) = depth.checked_sub(1) else { return };
        let Ok(mut directory) = block_directory(name).canonicalize() else { return };
        if directory.join("partition").exists() {
            directory.pop();
        }
        self.found.extend(directory.file_name().and_then(OsStr::to_str).map(str::to_owned));
        for lower in names_in(&directory.join("slaves")) {
            self.device(&lower, depth);
        }
        if let Some(image) = attribute_bytes(&directory, "loop/backing_file") {
            self.path(Path::new(OsStr::from_bytes(&image)), depth);
        }
    }
}

fn btrfs_members(node: &Path) -> Vec<String> {
    let root = PathBuf::from("/sys/fs/btrfs");
    let mut filesystems =
        names_in(&root).into_iter().map(|uuid| names_in(&root.join(uuid).join("devices")));
    filesystems
        .find(|members| members.iter().any(|member| node.ends_with(member)))
        .unwrap_or_default()
}
