//! Which disks hold the running system.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::files::{attribute, attribute_bytes, block_directory, link_name, names_in};
use super::mountinfo::{MountEntry, containing, unescaped_path};
use super::root_layers;

/// From `/cdrom` on, they are where live systems, OpenWrt and Alpine keep their medium.
const SYSTEM_PATHS: [&str; 15] = [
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
    "/rom",
    "/.modloop",
];

/// Bounds the walk down stacks of overlays, loop devices and mappings, which could form a circle.
const DEEPEST_STACK: u8 = 12;

pub(crate) fn system_mounts(table: &[MountEntry]) -> impl Iterator<Item = &MountEntry> {
    table.iter().filter(|entry| SYSTEM_PATHS.iter().any(|path| entry.path.as_os_str() == *path))
}

/// The kernel names of the whole disks, and of everything stacked between, under the system's mounts and its swap.
/// Swap alone does not make a drive that is plugged in the system's.
pub(crate) fn find(table: &[MountEntry]) -> BTreeSet<String> {
    let mut walk = Walk { table, found: BTreeSet::new() };
    for entry in system_mounts(table) {
        walk.mount(entry, DEEPEST_STACK);
    }
    if let Some(layers) = root_layers::made_before_root(table) {
        layers.iter().for_each(|entry| walk.mount(entry, DEEPEST_STACK));
        for name in root_layers::out_of_sight(devices_of) {
            walk.device(&name, DEEPEST_STACK);
        }
    }
    let is_internal = |disk: &String| {
        names_in(&block_directory(disk).join("slaves")).is_empty() && !is_plugged_in(disk)
    };
    let stacks = swaps().into_iter().map(|swap| disks_under(table, &swap));
    walk.found.extend(stacks.filter(|stack| stack.iter().any(is_internal)).flatten());
    walk.found
}

/// The active swap, a partition or a file, that rests on the whole disk with this kernel name.
pub(crate) fn swap_on(table: &[MountEntry], disk: &str) -> Option<PathBuf> {
    swaps().into_iter().find(|swap| disks_under(table, swap).contains(disk))
}

fn swaps() -> Vec<PathBuf> {
    let swaps = fs::read("/proc/swaps").unwrap_or_default();
    let lines = swaps.split(|byte| *byte == b'\n').filter(|line| line.starts_with(b"/"));
    lines
        .map(|line| unescaped_path(line.split(u8::is_ascii_whitespace).next().unwrap_or(line)))
        .collect()
}

fn disks_under(table: &[MountEntry], path: &Path) -> BTreeSet<String> {
    let mut walk = Walk { table, found: BTreeSet::new() };
    walk.path(path, DEEPEST_STACK);
    walk.found
}

fn is_plugged_in(disk: &str) -> bool {
    let directory = block_directory(disk);
    let on_usb = |path: PathBuf| path.iter().any(|part| part.as_bytes().starts_with(b"usb"));
    attribute(&directory, "removable") == Some(1)
        || attribute::<String>(&directory, "device/type").is_some_and(|kind| kind == "SD")
        || directory.canonicalize().is_ok_and(on_usb)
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
        devices_of(entry).iter().for_each(|name| self.device(name, depth));
        if entry.fs_type == "overlay" {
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

/// The kernel names of the devices that it is mounted from.
fn devices_of(entry: &MountEntry) -> Vec<String> {
    let (major, minor) = entry.number;
    let Some(node) = entry.named_device() else {
        return Vec::from_iter(link_name(Path::new("/sys/dev/block"), &format!("{major}:{minor}")));
    };
    let named = node.strip_prefix("/dev").ok().and_then(Path::to_str).map(str::to_owned);
    named.into_iter().chain(btrfs_members(node)).collect()
}

fn btrfs_members(node: &Path) -> Vec<String> {
    let root = PathBuf::from("/sys/fs/btrfs");
    let mut filesystems =
        names_in(&root).into_iter().map(|uuid| names_in(&root.join(uuid).join("devices")));
    filesystems
        .find(|members| members.iter().any(|member| node.ends_with(member)))
        .unwrap_or_default()
}
