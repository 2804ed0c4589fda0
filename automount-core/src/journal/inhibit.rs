//! The file that every `inhibit` of all devices keeps locked, so that it outlasts the automounter that granted it.

use std::fs::{File, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

const FILE: &str = "inhibit.lock";

/// Held until dropped. Whoever may not inhibit cannot open the file either.
#[derive(Debug)]
pub(crate) struct InhibitLock(File);

impl InhibitLock {
    pub(crate) fn take(state_dir: &Path) -> Option<Self> {
        let file = File::open(state_dir.join(FILE)).ok()?;
        file.lock_shared().ok().map(|()| Self(file))
    }

    /// For the holder of the journal: `Some` if anyone has the lock.
    pub(crate) fn find(state_dir: &Path) -> Option<Self> {
        let file = File::options().create(true).append(true).mode(0o600).open(state_dir.join(FILE));
        file.ok().filter(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock))).map(Self)
    }

    pub(crate) fn wait_until_free(self) {
        while self.0.lock().is_err_and(|error| error.kind() == std::io::ErrorKind::Interrupted) {}
    }
}

impl Drop for InhibitLock {
    /// A child between fork and exec shares the descriptor, so closing it would not be enough.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}
