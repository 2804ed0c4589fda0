//! Running one command: through the daemon if there is one, and else by an automounter that lives just for it.

use std::path::Path;

use super::builder::Patience;
use super::{Builder, Running};
use crate::control::protocol::Request;
use crate::control::{Exchange, Handle};
use crate::device::Surroundings;
use crate::error::{ErrorKind, Result};
use crate::host::mountinfo;
use crate::journal::{self, Journal, default_state_dir};
use crate::lifecycle::Machine;
use crate::report::{Status, VolumeState};

/// A [`Handle`] that works with or without a daemon; it derefs to it. Call [`finish`](Self::finish) when you are done.
///
/// ```no_run
/// use automount_core::{Automounter, Config};
///
/// let session = Automounter::builder(Config::discover()?).session()?;
/// let outcome = session.eject("LABEL=BACKUP", false);
/// session.finish().and(outcome)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct Session {
    handle: Handle,
    /// Keeps the automounter from exiting between two requests.
    _greeting: Exchange,
    own: Option<Running>,
}

impl Builder {
    /// Joins the automounter that has the state directory, whose rules then apply. If there is none, starts one under
    /// the same lock and journal, which cleans up but takes only the devices that it is asked to.
    pub fn session(self) -> Result<Session> {
        let patience = Patience::new();
        let journal = loop {
            let Some(directory) = self.directory_to_lock() else { break None };
            match Session::join(self.state_dir.as_deref()) {
                Err(error) if error.kind() == ErrorKind::NotRunning => {}
                joined => return joined,
            }
            match Journal::lock(&directory) {
                Ok(journal) => break Some(journal),
                Err(refusal) => patience.wait(refusal)?,
            }
        };
        let automounter = self.assemble(journal, false)?;
        let greeting = automounter.handle.send(&Request::Hello {})?;
        Ok(Session {
            handle: automounter.handle(),
            _greeting: greeting,
            own: Some(automounter.spawn()?),
        })
    }
}

impl Session {
    /// Joins a running automounter as [`Handle::connect`] does, which needs no rules.
    pub fn join(state_dir: Option<&Path>) -> Result<Self> {
        Handle::greet(state_dir).map(|(handle, greeting, _)| Self {
            handle,
            _greeting: greeting,
            own: None,
        })
    }

    /// Whether the automounter is in this process.
    pub fn is_own(&self) -> bool {
        self.own.is_some()
    }

    /// If the automounter is in this process, waits until its steps are done. An error of its own, such as a source
    /// that would not start, comes out here.
    pub fn finish(self) -> Result<()> {
        let Self { _greeting: greeting, own, .. } = self;
        drop(greeting);
        own.map_or(Ok(()), |mut running| running.join())
    }
}

impl std::ops::Deref for Session {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.handle
    }
}

impl Status {
    /// Asks the automounter on `state_dir`, which is found as by [`Handle::connect`]. With none running, reads its
    /// journal, and changes nothing.
    pub fn read(state_dir: Option<&Path>) -> Result<Self> {
        match Session::join(state_dir).and_then(|session| session.status()) {
            Err(error) if error.kind() == ErrorKind::NotRunning => {
                Self::as_left_in(state_dir.unwrap_or(&default_state_dir()))
            }
            answer => answer,
        }
    }

    /// From the journal for its owner, and without the steps for anyone else.
    fn as_left_in(directory: &Path) -> Result<Self> {
        let mounts = mountinfo::read().unwrap_or_default();
        let error = match journal::read(directory) {
            Ok(stored) => {
                return Ok(Machine::status_of(
                    stored,
                    Surroundings { mounts, ..Surroundings::default() },
                ));
            }
            Err(error) => error,
        };
        let published = journal::published(directory).filter(|_| error.kind() == ErrorKind::Denied);
        let mut status = published.ok_or(error)?;
        for volume in &mut status.volumes {
            volume.mount_points.retain(|path| mounts.iter().any(|entry| entry.path == *path));
            if volume.state == VolumeState::Mounted && volume.mount_points.is_empty() {
                volume.state = VolumeState::Idle;
            }
        }
        Ok(status)
    }
}
