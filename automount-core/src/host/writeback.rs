//! Getting what has been written onto the disks.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Condvar, Mutex, PoisonError};

use rustix::fs::{CWD, FileType, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};

use super::files::{attribute, attribute_bytes, block_directory, link_name, names_in};
use super::mountinfo::{self, MountEntry};
use super::{DeviceNumber, lock};
use crate::error::{Context, Error, Result};
use crate::text::shown;

/// Local filesystems that show no block device in the table of mounts.
const WITHOUT_DEVICE: [&str; 6] = ["btrfs", "bcachefs", "zfs", "ubifs", "jffs2", "overlay"];
const IN_MEMORY: [&str; 4] = ["tmpfs", "ramfs", "rootfs", "devtmpfs"];
const DEEPEST_STACK: usize = 16;

/// The bytes that the kernel has yet to write, to all drives together, which it does not tell apart. For showing
/// progress while [`Handle::eject`](crate::Handle::eject) runs.
pub fn unflushed_bytes() -> u64 {
    let kibibytes = |line: &str| {
        line.strip_prefix("Dirty:")
            .or_else(|| line.strip_prefix("Writeback:"))?
            .split_whitespace()
            .next()?
            .parse::<u64>()
            .ok()
    };
    std::fs::read_to_string("/proc/meminfo")
        .unwrap_or_default()
        .lines()
        .filter_map(kibibytes)
        .sum::<u64>()
        << 10
}

/// The filesystems whose [`Turn`] is taken.
static TAKEN: Mutex<BTreeSet<DeviceNumber>> = Mutex::new(BTreeSet::new());
static GIVEN_BACK: Condvar = Condvar::new();
/// The kernel reports a failed write only once, so it is kept for when the filesystem is unmounted.
static FAILURES: Mutex<BTreeMap<DeviceNumber, (u64, Error)>> = Mutex::new(BTreeMap::new());

/// The sole right among our threads to have a filesystem open, so that a flush never makes an unmount fail as busy.
pub(crate) struct Turn(DeviceNumber);

impl Turn {
    pub(crate) fn wait_for(mount: &MountEntry) -> Self {
        let taken = GIVEN_BACK.wait_while(lock(&TAKEN), |taken| taken.contains(&mount.number));
        taken.unwrap_or_else(PoisonError::into_inner).insert(mount.number);
        Self(mount.number)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        lock(&TAKEN).remove(&self.0);
        GIVEN_BACK.notify_all();
    }
}

/// Flushes every writable local filesystem, one at a time. Unlike `sync`, it never waits for a server.
pub(crate) fn flush_local() -> Result<()> {
    let table = mountinfo::read()?;
    let mut outcome = Ok(());
    for number in flush_order(&table) {
        let Some(first) = table.iter().find(|entry| entry.number == number) else { continue };
        let turn = Turn::wait_for(first);
        outcome = outcome.and(flush(&turn).map_err(|error| {
            error.with_cure("data may be lost: check that drive, and unmount it if it is dead")
        }));
    }
    outcome
}

/// What is on a loop device comes before the filesystem that holds its image.
fn flush_order(table: &[MountEntry]) -> Vec<DeviceNumber> {
    let writable = table.iter().filter(|entry| !entry.is_read_only && is_on_disk(entry));
    let by_number: BTreeMap<_, _> = writable.map(|entry| (entry.number, entry)).collect();
    let order: BTreeSet<_> = by_number
        .into_iter()
        .filter_map(|(number, entry)| Some((Reverse(height(entry, table, 0)?), number)))
        .collect();
    order.into_iter().map(|(_, number)| number).collect()
}

fn is_on_disk(entry: &MountEntry) -> bool {
    entry.number.0 != 0 || WITHOUT_DEVICE.contains(&entry.fs_type.as_str())
}

fn is_local(entry: &MountEntry) -> bool {
    is_on_disk(entry) || IN_MEMORY.contains(&entry.fs_type.as_str())
}

fn device_name(entry: &MountEntry) -> Option<String> {
    match entry.number {
        (0, _) => Some(entry.named_device()?.file_name()?.to_str()?.to_owned()),
        (major, minor) => link_name(Path::new("/sys/dev/block"), &format!("{major}:{minor}")),
    }
}

/// How many filesystems lie beneath it. `None` if it, or one of those, is not local.
fn height(entry: &MountEntry, table: &[MountEntry], depth: usize) -> Option<usize> {
    let images =
        device_name(entry).filter(|_| depth < DEEPEST_STACK).map(|name| images_beneath(&name));
    let holders = images.iter().flatten().filter_map(|image| mountinfo::containing(table, image));
    let mut beneath = holders.map(|holder| height(holder, table, depth + 1));
    let own = is_local(entry).then_some(usize::from(entry.fs_type == "overlay") * DEEPEST_STACK)?;
    beneath.try_fold(own, |most, height| Some(most.max(height? + 1)))
}

/// The files behind the loop devices that a block device is, or is built on.
fn images_beneath(name: &str) -> Vec<PathBuf> {
    use std::os::unix::ffi::OsStringExt;
    let own = block_directory(name);
    let disk = if own.join("partition").exists() { own.join("..") } else { own };
    let image = attribute_bytes(&disk, "loop/backing_file").map(std::ffi::OsString::from_vec);
    let lower = names_in(&disk.join("slaves")).into_iter().flat_map(|lower| images_beneath(&lower));
    lower.chain(image.map(Into::into)).collect()
}

/// Flushes the filesystem whose turn it is. It is no error if that has been unmounted.
pub(crate) fn flush(turn: &Turn) -> Result<()> {
    let table = mountinfo::read()?;
    let mounts: Vec<&MountEntry> =
        table.iter().filter(|entry| entry.number == turn.0 && is_on_disk(entry)).collect();
    let Some(first) = mounts.first() else { return Ok(()) };
    let root =
        mounts.iter().find_map(|entry| open_by_path(entry, &table)).or_else(|| open_btrfs(first));
    let outcome = match root {
        Some(root) => sync(&root),
        None => sync_by_device(first),
    };
    let Err(error) = outcome.cannot(|| format!("write everything out to {}", shown(&first.path)))
    else {
        return Ok(());
    };
    if !mountinfo::read()?.iter().any(|entry| entry.number == turn.0) {
        return Ok(());
    }
    lock(&FAILURES).insert(turn.0, (first.id, error.clone()));
    Err(error)
}

/// The error of any [`flush`] of a mount that has now been unmounted.
pub(crate) fn take_failure(mount: &MountEntry) -> Option<Error> {
    let mut failures = lock(&FAILURES);
    failures.get(&mount.number).filter(|(id, _)| *id == mount.id)?;
    failures.remove(&mount.number).map(|(_, error)| error)
}

/// For when a device is mounted afresh: if another program unmounted it, its last failure is still on record.
pub(crate) fn forget_failure(device: DeviceNumber) {
    lock(&FAILURES).remove(&device);
}

/// On FAT and through FUSE, `syncfs` stops short of the drive's cache, and `fsync` does not.
fn sync(root: &OwnedFd) -> std::io::Result<()> {
    rustix::fs::syncfs(root)?;
    match rustix::fs::fsync(root) {
        Err(errno @ (Errno::IO | Errno::NOSPC | Errno::DQUOT)) => Err(errno.into()),
        _ => Ok(()),
    }
}

/// Where the path leads through a mount that is not local, it is followed only as far as the kernel has it cached.
fn open_by_path(entry: &MountEntry, table: &[MountEntry]) -> Option<OwnedFd> {
    if entry.is_covered(table) {
        return None;
    }
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let mut on_the_way = entry.ancestors(table).filter(|lower| lower.path != entry.path);
    let place = if on_the_way.all(is_local) {
        rustix::fs::open(&entry.path, flags, Mode::empty())
    } else {
        rustix::fs::openat2(CWD, &entry.path, flags, Mode::empty(), ResolveFlags::CACHED)
    };
    let place = place.ok()?;
    let number = place.as_raw_fd().to_string();
    let info: String = attribute(Path::new("/proc/self/fdinfo"), &number)?;
    let id: u64 =
        info.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim().parse().ok()?;
    // A single file can be mounted too, and opening a device or a pipe has effects.
    let is_plain =
        |kind| matches!(FileType::from_raw_mode(kind), FileType::Directory | FileType::RegularFile);
    if id != entry.id || !is_plain(rustix::fs::fstat(&place).ok()?.st_mode) {
        return None;
    }
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    rustix::fs::open(format!("/proc/self/fd/{number}"), flags, Mode::empty()).ok()
}

/// A btrfs does not answer to its device, but mounting it again, attached nowhere, leads to the same filesystem.
fn open_btrfs(entry: &MountEntry) -> Option<OwnedFd> {
    let source = entry.named_device().filter(|_| entry.fs_type == "btrfs")?;
    let context = mount::fsopen("btrfs", FsOpenFlags::FSOPEN_CLOEXEC).ok()?;
    mount::fsconfig_set_string(&context, "source", source).ok()?;
    mount::fsconfig_set_flag(&context, "ro").ok()?;
    mount::fsconfig_create(&context).ok()?;
    let root =
        mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty()).ok()?;
    rustix::fs::openat(&root, ".", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok()
}

/// For a filesystem that no path leads to, or none that we may take. Then no step has one either, so if its device is
/// closed to us as well, that is no error.
fn sync_by_device(entry: &MountEntry) -> std::io::Result<()> {
    use std::os::unix::fs::MetadataExt;
    let is_its = |device: &std::fs::File| {
        device
            .metadata()
            .is_ok_and(|meta| meta.rdev() == rustix::fs::makedev(entry.number.0, entry.number.1))
    };
    let node = device_name(entry).map(|name| Path::new("/dev").join(name.replace('!', "/")));
    match node.and_then(|node| super::disk_lock::open_device(&node, 0).ok()).filter(is_its) {
        Some(device) if crate::sys::flush_mounted_device(&device).is_ok() => device.sync_all(),
        _ => {
            log::debug!("{} is out of our reach, and is not flushed", shown(&entry.path));
            Ok(())
        }
    }
}
