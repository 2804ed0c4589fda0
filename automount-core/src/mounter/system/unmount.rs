//! Unmounting what we mounted, and nothing else.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};

use super::directory::{open_parent, path_of, remove_if_empty};
use super::fence::Fence;
use super::{is_mount_of, while_busy};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::{mountinfo, processes};
use crate::mounter::UnmountRequest;
use crate::text::shown;

pub(super) fn unmount(request: &UnmountRequest) -> Result<()> {
    let path = request.path();
    let stack = request.gone_beneath.iter().chain([request.device()]);
    let fence = Fence::around(stack.filter(|_| request.is_gone()));
    let (parent, name) = match open_parent(path) {
        Err(Errno::NOENT | Errno::NOTDIR) => (None, path.as_os_str()),
        opened => opened
            .map(|(parent, name)| (Some(parent), name))
            .cannot(|| format!("reach {}", shown(path)))?,
    };
    let mut flushed = Ok(());
    if let Some(parent) = parent.as_ref().map(path_of) {
        let by_descriptor = parent.join(name);
        let real =
            std::fs::read_link(parent).cannot(|| format!("resolve {}", shown(path)))?.join(name);
        let table = mountinfo::read()?;
        let are_ours: Vec<bool> = table
            .iter()
            .filter(|entry| entry.path == real)
            .map(|entry| is_mount_of(entry, request.device()))
            .collect();
        match are_ours.last() {
            Some(true) if request.is_gone() => detach(&by_descriptor, path, &fence)?,
            Some(true) => {
                flushed = flush(&by_descriptor, path);
                while_busy(Duration::from_millis(500), || {
                    call(&by_descriptor, path, UnmountFlags::empty())
                })
                .map_err(|error| name_holders(error, &real, &table))?;
            }
            Some(false) if are_ours.contains(&true) => {
                return Err(Error::new(
                    ErrorKind::Busy,
                    format!("something else is mounted over {}", shown(path)),
                )
                .with_cure("unmount that first"));
            }
            _ => {}
        }
    }
    request.directories().iter().for_each(|directory| remove_if_empty(directory));
    flushed
}

fn detach(by_descriptor: &Path, path: &Path, fence: &Fence) -> Result<()> {
    if fence.close() {
        // Whoever still holds it ends the filesystem later, with the fence open. A read-only one then writes nothing.
        let flags =
            MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
        let _ = rustix::mount::mount_remount(by_descriptor, flags, "");
    }
    call(by_descriptor, path, UnmountFlags::DETACH)
}

fn call(by_descriptor: &Path, path: &Path, flags: UnmountFlags) -> Result<()> {
    rustix::mount::unmount(by_descriptor, flags | UnmountFlags::NOFOLLOW)
        .cannot(|| format!("unmount {}", shown(path)))
}

/// Unmounting flushes too, but keeps quiet about what it could not write.
fn flush(by_descriptor: &Path, path: &Path) -> Result<()> {
    let Ok(root) = File::open(by_descriptor) else { return Ok(()) };
    rustix::fs::syncfs(&root)
        .cannot(|| format!("write everything out to {}", shown(path)))
        .map_err(|error| error.with_cure("it is unmounted, but data may be lost: check the drive"))
}

fn name_holders(error: Error, mount_point: &Path, table: &[mountinfo::MountEntry]) -> Error {
    if error.kind() != ErrorKind::Busy {
        return error;
    }
    let below = table
        .iter()
        .filter(|entry| entry.path != mount_point && entry.path.starts_with(mount_point));
    let holders: Vec<String> = processes::holders(mount_point)
        .into_iter()
        .chain(below.map(|entry| format!("the mount at {}", shown(&entry.path))))
        .take(16)
        .collect();
    let who = if holders.is_empty() {
        "the kernel (a loop device, swap or an NFS export)".into()
    } else {
        holders.join(", ")
    };
    Error::new(ErrorKind::Busy, format!("{} is busy: it is in use by {who}", shown(mount_point)))
        .with_cure("close that and try again")
}
