//! Unmounting what we mounted, and nothing else.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};

use super::directory::{open_parent, path_of, remove_if_empty};
use super::fence::Fence;
use crate::error::{Context, ErrorKind, Result};
use crate::host::writeback::{self, Turn};
use crate::mounter::UnmountRequest;
use crate::mounter::usage::{Found, while_busy};
use crate::text::shown;

/// For a process that is just exiting, or is between fork and exec with a descriptor of ours.
const PATIENCE: Duration = Duration::from_millis(500);

/// A mount, with a path to it that no rename or link can redirect.
struct Target {
    found: Found,
    by_descriptor: PathBuf,
    _parent: OwnedFd,
}

impl Target {
    fn find(request: &UnmountRequest) -> Result<Option<Self>> {
        let path = request.path();
        let real = match open_parent(path) {
            Err(Errno::NOENT | Errno::NOTDIR) => path.to_owned(),
            opened => {
                let (parent, name) = opened.cannot(|| format!("reach {}", shown(path)))?;
                let parent = std::fs::read_link(path_of(&parent));
                parent.cannot(|| format!("resolve {}", shown(path)))?.join(name)
            }
        };
        let Some(found) = Found::new(request, &real)? else { return Ok(None) };
        let now = &found.mount.path;
        let (parent, name) = open_parent(now).cannot(|| format!("reach {}", shown(now)))?;
        Ok(Some(Self { by_descriptor: path_of(&parent).join(name), _parent: parent, found }))
    }

    fn call(&self, flags: UnmountFlags) -> rustix::io::Result<()> {
        rustix::mount::unmount(&self.by_descriptor, flags | UnmountFlags::NOFOLLOW)
    }

    fn insist(&self, attempt: impl Fn() -> rustix::io::Result<()>) -> Result<()> {
        let attempt = || attempt().cannot(|| format!("unmount {}", shown(&self.found.mount.path)));
        while_busy(PATIENCE, attempt).map_err(|error| match error.kind() {
            ErrorKind::Busy => self.found.busy(&self.found.holders()),
            _ => error,
        })
    }

    /// `MNT_EXPIRE` fails as an unmount would, and else only marks the mount. On one that is marked already it would
    /// unmount, so the mark is cleared before and after, which any use of the mount does.
    fn probe(&self) -> rustix::io::Result<()> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let clear_mark = || rustix::fs::open(&self.by_descriptor, flags, Mode::empty()).map(drop);
        clear_mark()?;
        match self.call(UnmountFlags::EXPIRE) {
            Err(Errno::AGAIN) => clear_mark(),
            other => other,
        }
    }

    fn detach(&self, fence: &Fence) -> Result<()> {
        if fence.close() {
            // Whoever still holds it ends the filesystem later, with the fence open. A read-only one then writes nothing.
            let flags =
                MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
            let _ = rustix::mount::mount_remount(&self.by_descriptor, flags, "");
        }
        self.insist(|| self.call(UnmountFlags::DETACH))
    }
}

pub(super) fn check_unused(request: &UnmountRequest) -> Result<()> {
    let Some(target) = Target::find(request)?.filter(|_| !request.is_gone()) else { return Ok(()) };
    let turn = Turn::wait_for(&target.found.mount);
    target.insist(|| target.probe())?;
    drop(turn);
    target.found.check_other_namespaces(request)
}

pub(super) fn unmount(request: &UnmountRequest) -> Result<()> {
    let stack = request.gone_beneath().iter().chain([request.device()]);
    let fence = Fence::around(stack.filter(|_| request.is_gone()));
    let mut outcome = Ok(());
    if let Some(target) = Target::find(request)? {
        let mount = &target.found.mount;
        if request.is_gone() {
            target.detach(&fence)?;
            writeback::take_failure(mount);
        } else {
            outcome =
                target.found.flush_and(|| target.insist(|| target.call(UnmountFlags::empty())))?;
        }
        if has_moved_with_its_directory(request, &mount.path) {
            remove_if_empty(&mount.path);
        }
    }
    request.directories().iter().for_each(|directory| remove_if_empty(directory));
    outcome
}

/// After a rename of a parent the directory is still ours. After `mount --move` it is not, and ours is where it was.
fn has_moved_with_its_directory(request: &UnmountRequest, now: &Path) -> bool {
    let before = request.path();
    request.directories().iter().any(|listed| listed == before)
        && now.file_name() == before.file_name()
        && before.symlink_metadata().is_err()
}
