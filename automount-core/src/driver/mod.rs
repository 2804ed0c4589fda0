//! The thin part that makes the lifecycle real: it feeds the machine, writes the journal, and performs the actions.

mod boot;
mod builder;
mod deferred;
mod event_loop;
mod executor;
mod import_lines;
mod keys;
mod mailbox;
mod output;
mod requests;
mod session;
mod surroundings;
mod traps;
mod workers;

use std::thread::JoinHandle;

pub use builder::Builder;
pub(crate) use executor::{Executor, Listener};
pub use session::Session;
pub(crate) use surroundings::{Surveyor, policy_for};

use self::event_loop::EventLoop;
use crate::control::Handle;
use crate::error::{Context, Error, Result};

/// An automounter that is ready to run. It holds its state directory's lock, and has started no thread yet.
///
/// ```no_run
/// use automount_core::{Automounter, Config};
///
/// Automounter::builder(Config::discover()?).build()?.run()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Automounter {
    event_loop: EventLoop,
    handle: Handle,
}

impl std::fmt::Debug for Automounter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Automounter").finish_non_exhaustive()
    }
}

impl Automounter {
    /// Starts setting one up with these rules.
    pub fn builder(rules: impl crate::RuleSet + 'static) -> Builder {
        Builder::new(std::sync::Arc::new(rules))
    }

    /// The means to control it from other threads.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Handles devices on this thread until [`Handle::stop`].
    pub fn run(self) -> Result<()> {
        self.event_loop.run()
    }

    /// Handles devices on a thread of its own.
    pub fn spawn(self) -> Result<Running> {
        let handle = self.handle();
        let thread = std::thread::Builder::new()
            .name("automount".into())
            .spawn(|| self.run())
            .cannot(|| "start a thread")?;
        Ok(Running { handle, thread: Some(thread) })
    }
}

/// An automounter on its own thread. It derefs to its [`Handle`], and stops when it is dropped.
#[derive(Debug)]
#[must_use]
pub struct Running {
    handle: Handle,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Running {
    /// Stops it and waits for that, returning the error if it had already stopped with one.
    pub fn finish(mut self) -> Result<()> {
        self.handle.stop().and(self.join())
    }

    fn join(&mut self) -> Result<()> {
        self.thread.take().map_or(Ok(()), |thread| {
            thread
                .join()
                .unwrap_or_else(|_| Err(Error::failed("the automounter's thread panicked")))
        })
    }
}

impl std::ops::Deref for Running {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.handle
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.handle.stop().and(self.join());
    }
}
