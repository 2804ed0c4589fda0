//! Where a volume is mounted, and who keeps it so. Nothing here needs root, so both mounters use it.

use std::path::Path;
use std::time::{Duration, Instant};

use super::UnmountRequest;
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::host::mountinfo::{self, MountEntry};
use crate::host::namespaces::{self, Namespace, propagates, seat};
use crate::host::processes;
use crate::host::writeback::{self, Turn};
use crate::text::shown;

const MOST_NAMED: usize = 16;
const STOP_THE_HOLDER: &str = "stop that, or unmount it there, and try again";

/// Whichever member a btrfs was mounted by, the table may name another.
fn is_mount_of(entry: &MountEntry, device: &Device) -> bool {
    let is_fellow_member = || {
        let members = Path::new("/sys/fs/btrfs").join(device.uuid()?).join("devices");
        members.join(entry.named_device()?.file_name()?).symlink_metadata().ok()
    };
    entry.is_of(device.number(), device.node())
        || (entry.fs_type == "btrfs" && is_fellow_member().is_some())
}

pub(super) fn is_on_top(device: &Device, mount_point: &Path) -> bool {
    mountinfo::read().is_ok_and(|table| {
        table.iter().any(|entry| {
            entry.path == mount_point && is_mount_of(entry, device) && !entry.is_covered(&table)
        })
    })
}

pub(super) fn require_no_swap(disk: &Device) -> Result<()> {
    let swap = crate::host::system_disks::swap_on(&mountinfo::read()?, disk.facts().disk_name());
    swap.map_or(Ok(()), |swap| {
        Err(Error::new(ErrorKind::Busy, format!("{} is in use as swap", shown(&swap)))
            .with_cure(format!("run `swapoff {}` and eject again", shown(&swap))))
    })
}

/// Tries again while the kernel says busy: udevd, a dying process or an exiting FUSE helper can hold a device for a moment.
pub(super) fn while_busy<T>(
    patience: Duration,
    mut attempt: impl FnMut() -> Result<T>,
) -> Result<T> {
    let deadline = Instant::now() + patience;
    loop {
        match attempt() {
            Err(error) if error.kind() == ErrorKind::Busy && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(25))
            }
            outcome => return outcome,
        }
    }
}

/// The mount that a request is about, in the table of that moment.
pub(super) struct Found {
    pub mount: MountEntry,
    table: Vec<MountEntry>,
}

impl Found {
    /// By its id, or else at `real_path`. `None` if it is not mounted, and an error if it is but cannot be reached.
    pub(super) fn new(request: &UnmountRequest, real_path: &Path) -> Result<Option<Self>> {
        let table = mountinfo::read()?;
        let own = || table.iter().filter(|entry| is_mount_of(entry, request.device()));
        let by_id = own().find(|entry| Some(entry.id) == request.mount_id());
        let path = by_id.map_or(real_path, |entry| &entry.path);
        let there: Vec<&MountEntry> = own().filter(|entry| entry.path == path).collect();
        match there.iter().find(|entry| !entry.is_covered(&table)) {
            Some(mount) => Ok(Some(Self { mount: (*mount).clone(), table })),
            None if there.is_empty() => Ok(None),
            None => Err(Error::new(
                ErrorKind::Busy,
                format!("something else is mounted over {}", shown(path)),
            )
            .with_cure("unmount that first")),
        }
    }

    /// Flushes, since unmounting keeps quiet about what it could not write, and then calls `unmount`. The outer error is
    /// that call's; the inner one says that it is unmounted, but that a write to it has failed at some time.
    pub(super) fn flush_and(&self, unmount: impl FnOnce() -> Result<()>) -> Result<Result<()>> {
        let turn = Turn::wait_for(&self.mount);
        let flushed = writeback::flush(&turn);
        unmount()?;
        let outcome = writeback::take_failure(&self.mount).map_or(flushed, Err);
        Ok(outcome.map_err(|error| {
            error.with_cure("it is unmounted, but data may be lost: check the drive")
        }))
    }

    /// The processes that have it open, and the mounts on it.
    pub(super) fn holders(&self) -> Vec<String> {
        let below = self.table.iter().filter(|entry| entry.parent == self.mount.id);
        let below = below.map(|entry| format!("the mount at {}", shown(&entry.path)));
        processes::holders(&self.mount.path).into_iter().chain(below).collect()
    }

    pub(super) fn busy(&self, holders: &[String]) -> Error {
        let who = match &holders[..holders.len().min(MOST_NAMED)] {
            [] => "the kernel (a loop device, swap or an NFS export)".into(),
            named => named.join(", "),
        };
        Error::new(
            ErrorKind::Busy,
            format!("{} is busy: it is in use by {who}", shown(&self.mount.path)),
        )
        .with_cure("close that and try again")
    }

    /// Fails if the filesystem would stay mounted in another namespace after the request has been carried out.
    pub(super) fn check_other_namespaces(&self, request: &UnmountRequest) -> Result<()> {
        let all = namespaces::others(&self.table);
        // Removing a directory also takes away what is mounted on it in any namespace.
        let removes_directory = request.directories().iter().any(|listed| listed == request.path());
        let mut holders = Vec::new();
        for namespace in &all {
            for copy in namespace.mounts.iter().filter(|entry| entry.number == self.mount.number) {
                let stays = match self.original_of(copy, namespace) {
                    None => true,
                    // It is for the check of that mount to judge.
                    Some(original) if original.id != self.mount.id => false,
                    Some(_) if namespace.is_using(copy) => true,
                    Some(_) => !removes_directory && !self.takes_away(copy, namespace, &all),
                };
                holders.extend(stays.then(|| namespace.describe(copy)));
            }
        }
        if holders.is_empty() {
            return Ok(());
        }
        Err(self.busy(&holders).with_cure(STOP_THE_HOLDER))
    }

    /// The mount of ours that is on the same directory. In a chroot, where what a mount is on may not show, its path has
    /// to do.
    fn original_of(&self, copy: &MountEntry, namespace: &Namespace) -> Option<&MountEntry> {
        let mut ours = self.table.iter().filter(|entry| entry.number == copy.number);
        ours.find(|own| match seat(own, &self.table).zip(seat(copy, &namespace.mounts)) {
            Some((own, theirs)) => own == theirs,
            None => {
                own.path.ends_with(copy.path.strip_prefix("/").unwrap_or(&copy.path))
                    || copy.path.ends_with(own.path.strip_prefix("/").unwrap_or(&own.path))
            }
        })
    }

    fn takes_away(&self, copy: &MountEntry, namespace: &Namespace, all: &[Namespace]) -> bool {
        let parents = self.mount.parent_in(&self.table).zip(copy.parent_in(&namespace.mounts));
        let (sender, receiver) = parents.unwrap_or((&self.mount, copy));
        propagates(sender, receiver, all)
    }
}

/// Fails while the disk, a partition or anything built on those is mounted in any namespace. An exclusive open of the
/// disk tells more surely, but needs root and names nobody.
pub(super) fn require_unmounted(disk: &Device) -> Result<()> {
    use crate::host::files::{attribute, block_directory, names_in};
    let (mut names, mut devices) = (vec![disk.kernel_name().to_owned()], Vec::new());
    while let Some(name) = names.pop() {
        let directory = block_directory(&name);
        names.extend(names_in(&directory).into_iter().filter(|part| part.starts_with(&name)));
        names.extend(names_in(&directory.join("holders")));
        let number = attribute::<String>(&directory, "dev");
        let number = number.as_deref().and_then(crate::host::parse_device_number);
        devices.extend(number.map(|number| (number, Path::new("/dev").join(name))));
    }
    let is_on_it =
        |entry: &&MountEntry| devices.iter().any(|(number, node)| entry.is_of(*number, node));
    let table = mountinfo::read()?;
    let here =
        table.iter().find(is_on_it).map(|entry| format!("the mount at {}", shown(&entry.path)));
    let elsewhere = || {
        let all = namespaces::others(&table);
        all.iter()
            .find_map(|namespace| Some(namespace.describe(namespace.mounts.iter().find(is_on_it)?)))
    };
    here.or_else(elsewhere).map_or(Ok(()), |holder| {
        Err(Error::new(
            ErrorKind::Busy,
            format!("{} is still in use by {holder}", shown(disk.node())),
        )
        .with_cure(STOP_THE_HOLDER))
    })
}
