//! The traps that this process answers for. Each has a thread that waits for its keeper.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::error::{Context, Error, Result};
use crate::host::child::Cancel;
use crate::host::lock;
use crate::mounter::{Trap, TrapDirectory, is_trap};

pub(crate) enum TrapNews {
    Access,
    KeeperEnded,
}

type Listener = Arc<dyn Fn(PathBuf, TrapNews) + Send + Sync>;

pub(crate) struct Traps {
    directory: TrapDirectory,
    /// By the path that was asked for.
    set: Mutex<HashMap<PathBuf, Arc<Trap>>>,
    listener: Listener,
}

impl Traps {
    pub(super) fn new(
        state_dir: &Path,
        listener: impl Fn(PathBuf, TrapNews) + Send + Sync + 'static,
    ) -> Self {
        let (directory, listener) = (TrapDirectory::new(state_dir), Arc::new(listener));
        Self { directory, set: Mutex::default(), listener }
    }

    /// By the path that was asked for, or by where that has led.
    fn at(&self, path: &Path) -> Option<Arc<Trap>> {
        let set = lock(&self.set);
        set.get(path).or_else(|| set.values().find(|trap| trap.path() == path)).cloned()
    }

    /// Returns the path with every link resolved.
    pub(super) fn set(&self, path: &Path, trusted_prefix: &Path) -> Result<PathBuf> {
        // It holds the pipe open until another keeper does.
        let earlier = self.at(path).filter(|_| is_trap(path));
        if let Some(trap) = earlier.as_ref().filter(|trap| trap.has_keeper()) {
            return Ok(trap.path().to_owned());
        }
        if earlier.is_none() {
            self.forget(path);
        }
        let trap = Arc::new(self.directory.set(path, trusted_prefix, earlier.as_deref())?);
        lock(&self.set).insert(path.to_owned(), Arc::clone(&trap));
        let (real_path, path, listener) =
            (trap.path().to_owned(), path.to_owned(), Arc::clone(&self.listener));
        let listen = move || {
            while trap.next_access() {
                listener(path.clone(), TrapNews::Access);
            }
            let child = trap.take_child();
            drop(trap);
            listener(path, TrapNews::KeeperEnded);
            let _ = child.map(|mut child| child.wait());
        };
        std::thread::Builder::new()
            .name("trap".into())
            .spawn(listen)
            .cannot(|| "start a thread")?;
        Ok(real_path)
    }

    pub(super) fn remove(&self, path: &Path, directories: &[PathBuf]) -> Result<()> {
        self.directory.remove(path, directories)?;
        self.forget(path);
        Ok(())
    }

    /// The trap may live on where we cannot find it, if a directory above it was renamed. Nobody must wait for us there.
    fn forget(&self, path: &Path) {
        lock(&self.set).remove(path).inspect(|trap| trap.hang_up());
    }

    pub(super) fn root_at(&self, path: &Path) -> Option<Arc<OwnedFd>> {
        self.at(path).map(|trap| trap.root())
    }

    pub(super) fn answer(&self, path: &Path, is_mounted: bool) {
        self.at(path).inspect(|trap| trap.answer(is_mounted));
    }

    pub(super) fn wait_until_idle(
        &self,
        path: &Path,
        idle: Duration,
        cancel: &Cancel,
    ) -> Result<()> {
        let trap = self.at(path).ok_or_else(|| Error::failed("its path is no longer held"))?;
        trap.wait_until_idle(idle, cancel).inspect_err(|error| {
            if !cancel.is_cancelled() {
                log::error!("{error}");
            }
        })
    }

    /// Leaves every trap to its keeper.
    pub(super) fn hang_up(&self) {
        lock(&self.set).drain().for_each(|(_, trap)| trap.hang_up());
    }
}
