//! The advisory lock on a whole disk that udevd reads under and that formatters write under.

use std::fs::{File, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::error::{Context, Error, ErrorKind, Result};
use crate::text::shown;

/// Without `O_NONBLOCK`, opening an optical drive closes its tray, and an empty reader cannot be opened at all.
pub(crate) fn open_device(node: &Path, extra_flags: i32) -> Result<File> {
    File::options()
        .read(true)
        .custom_flags(nix::libc::O_NONBLOCK | extra_flags)
        .open(node)
        .cannot(|| format!("open {}", shown(node)))
}

/// Held until dropped.
#[derive(Debug)]
pub(crate) struct DiskLock(pub File);

impl DiskLock {
    pub(crate) fn shared(disk: &Path) -> Result<Self> {
        let file = open_device(disk, 0)?;
        match file.try_lock_shared() {
            Err(TryLockError::WouldBlock) => Err(Error::new(
                ErrorKind::Locked,
                format!("another program has locked {}", shown(disk)),
            )),
            _ => Ok(Self(file)),
        }
    }

    /// Waits for readers such as udevd to finish.
    pub(crate) fn exclusive(disk: &Path) -> Result<Self> {
        let file = open_device(disk, 0)?;
        file.lock().cannot(|| format!("lock {}", shown(disk)))?;
        Ok(Self(file))
    }
}

impl Drop for DiskLock {
    /// A child between fork and exec shares the descriptor, so closing it would not be enough.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}
