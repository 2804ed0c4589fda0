//! Choosing the implementations, and taking the state directory.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::event_loop::{EventLoop, Loader, LoopState};
use super::mailbox::{Inbox, Message};
use super::traps::Traps;
use super::{Automounter, Executor, Surveyor, policy_for};
use crate::control::Handle;
use crate::control::server::Server;
use crate::error::{Error, ErrorKind, Result};
use crate::history::default_data_dir;
use crate::host::accounts;
use crate::journal::{self, Journal, Stored, default_state_dir};
use crate::lifecycle::{Machine, Mode};
use crate::mounter::{DryRun, Mounter, SystemMounter};
use crate::rules::RuleSet;
use crate::runner::{ProcessRunner, Runner};
use crate::source::{DeviceSource, Feed, SystemSource, Wanted};

/// How long the lock may be held by a process that does not answer: one that is starting, or dying inside a mount.
const SILENT_HOLDER_PATIENCE: Duration = Duration::from_secs(15);
pub(super) const LOCK_RETRY: Duration = Duration::from_millis(20);

/// Sets up an [`Automounter`].
///
/// Whatever you leave out is the real thing: this machine's devices, the system's mounter for root and UDisks2's for
/// anyone else, real processes, and the usual state directory. With a source that is not [live](DeviceSource::is_live),
/// whatever you leave out does nothing.
#[must_use]
pub struct Builder {
    rules: Arc<dyn RuleSet>,
    loader: Option<Loader>,
    source: Option<Box<dyn DeviceSource>>,
    mounter: Option<Arc<dyn Mounter>>,
    runner: Option<Arc<dyn Runner>>,
    pub(super) state_dir: Option<PathBuf>,
    data_dir: Option<PathBuf>,
    dry_run: bool,
}

impl std::fmt::Debug for Builder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Builder")
            .field("state_dir", &self.state_dir)
            .field("data_dir", &self.data_dir)
            .field("dry_run", &self.dry_run)
            .finish_non_exhaustive()
    }
}

impl Builder {
    pub(super) fn new(rules: Arc<dyn RuleSet>) -> Self {
        Self {
            rules,
            loader: None,
            source: None,
            mounter: None,
            runner: None,
            state_dir: None,
            data_dir: None,
            dry_run: false,
        }
    }

    /// Sets where devices come from.
    pub fn source(mut self, source: impl DeviceSource + 'static) -> Self {
        self.source = Some(Box::new(source));
        self
    }

    /// Sets what mounts.
    pub fn mounter(mut self, mounter: impl Mounter + 'static) -> Self {
        self.mounter = Some(Arc::new(mounter));
        self
    }

    /// Sets what runs the steps.
    pub fn runner(mut self, runner: impl Runner + 'static) -> Self {
        self.runner = Some(Arc::new(runner));
        self
    }

    /// Sets the directory of the lock, the journal and the control socket. One automounter at a time can have it.
    pub fn state_dir(mut self, directory: impl Into<PathBuf>) -> Self {
        self.state_dir = Some(directory.into());
        self
    }

    /// Sets the directory of the [`History`](crate::History). Without it, a state directory that was set serves for both.
    pub fn data_dir(mut self, directory: impl Into<PathBuf>) -> Self {
        self.data_dir = Some(directory.into());
        self
    }

    /// Only reports what would be done, whatever the mounter and the runner. The journal is read and not written.
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.dry_run = dry_run;
        self
    }

    /// Sets how [`Handle::reload`] gets new rules.
    pub fn reload_with<R: RuleSet + 'static>(
        mut self,
        load: impl Fn() -> Result<R> + Send + Sync + 'static,
    ) -> Self {
        self.loader =
            Some(Arc::new(move || load().map(|rules| Arc::new(rules) as Arc<dyn RuleSet>)));
        self
    }

    fn is_live(&self) -> bool {
        self.source.as_ref().is_none_or(|source| source.is_live())
    }

    fn is_dry_run(&self) -> bool {
        self.dry_run
            || self.rules.settings().dry_run
            || (!self.is_live() && self.mounter.is_none() && self.runner.is_none())
    }

    fn directory(&self) -> Option<PathBuf> {
        self.state_dir.clone().or_else(|| self.is_live().then(default_state_dir))
    }

    /// The state directory, if it is to be locked and written to.
    pub(super) fn directory_to_lock(&self) -> Option<PathBuf> {
        self.directory().filter(|_| !self.is_dry_run())
    }

    /// Where runs are to be recorded, if anywhere.
    fn history_directory(&self) -> Option<PathBuf> {
        let named = self.data_dir.clone().or_else(|| self.state_dir.clone());
        named.or_else(|| self.is_live().then(default_data_dir)).filter(|_| !self.is_dry_run())
    }

    /// An automounter that takes every device until it is stopped.
    ///
    /// Fails with [`ErrorKind::AlreadyRunning`] if a daemon has the state directory; waits if only a command has.
    pub fn build(self) -> Result<Automounter> {
        let journal = self.directory_to_lock().as_deref().map(wait_for_lock).transpose()?;
        self.assemble(journal, true)
    }

    pub(super) fn assemble(self, journal: Option<Journal>, is_daemon: bool) -> Result<Automounter> {
        let (is_live, is_dry_run, settings) =
            (self.is_live(), self.is_dry_run(), self.rules.settings());
        let (directory, history) = (self.directory(), self.history_directory().map(Arc::new));
        let stored = match (&journal, &directory) {
            (Some(journal), _) => journal.load()?,
            (None, Some(directory)) if is_live => journal::read(directory).unwrap_or_default(),
            (None, _) => Stored::default(),
        };
        let server = match directory.as_deref().filter(|_| journal.is_some()).map(Server::listen) {
            Some(Ok(server)) => server,
            Some(Err(error)) => {
                log::error!("{error}; going on without a control socket");
                Server::default()
            }
            None => Server::default(),
        };
        let mut executor = match directory.as_deref().filter(|_| is_live) {
            _ if is_dry_run => Executor::dry_run(is_live),
            live_directory => Executor {
                mounter: self.mounter.map_or_else(|| usual_mounter(live_directory), Ok)?,
                runner: self.runner.unwrap_or_else(|| {
                    if is_live { Arc::new(ProcessRunner::new()) } else { Arc::new(DryRun) }
                }),
                is_dry_run,
                history,
                ..Executor::dry_run(is_live)
            },
        };
        let inbox = Inbox::new()?;
        if let Some(directory) = directory.filter(|_| executor.mounter.can_mount_on_access()) {
            let mailbox = Arc::clone(&inbox.0);
            let listener = move |path, news| mailbox.post(Message::Trap(path, news));
            executor.traps = Some(Arc::new(Traps::new(&directory, listener)));
        }
        let mailbox = Arc::clone(&inbox.0);
        let feed = Feed::new(move |news| mailbox.post(Message::News(news)))?;
        {
            let mut orders = feed.orders();
            (orders.wanted, orders.is_one_shot, orders.is_dry_run) =
                (Wanted::by(&*self.rules), !is_daemon, is_dry_run);
        }
        let nonce =
            std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), std::process::id());
        let handle = Handle::local(Arc::clone(&inbox.0) as _, is_live);
        let event_loop = EventLoop {
            machine: Machine::new(
                self.rules,
                policy_for(settings.clone()),
                Mode { is_daemon, is_dry_run, nonce },
                stored,
            ),
            source: Some(
                self.source
                    .unwrap_or_else(|| Box::new(SystemSource::from_settings(&settings, None))),
            ),
            surveyor: is_live.then(Surveyor::new).transpose()?,
            loader: self.loader,
            state: LoopState::default(),
            is_daemon,
            settings,
            executor,
            feed,
            inbox,
            server,
            journal,
        };
        Ok(Automounter { event_loop, handle })
    }
}

fn usual_mounter(state_dir: Option<&Path>) -> Result<Arc<dyn Mounter>> {
    match state_dir {
        None => Ok(Arc::new(DryRun)),
        Some(directory) if accounts::is_root() => {
            let mounter =
                SystemMounter::new(std::path::absolute(directory).as_deref().unwrap_or(directory));
            mounter.sweep();
            Ok(Arc::new(mounter))
        }
        #[cfg(feature = "dbus")]
        Some(_) => Ok(Arc::new(crate::mounter::UdisksMounter::new())),
        #[cfg(not(feature = "dbus"))]
        Some(_) => Err(Error::new(
            ErrorKind::Denied,
            "only root can mount, since this build has no UDisks2",
        )
        .with_cure("run as root")),
    }
}

/// Gives up once a holder of the lock has not answered for too long.
pub(super) struct Patience(Instant);

impl Patience {
    pub(super) fn new() -> Self {
        Self(Instant::now())
    }

    pub(super) fn wait(&self, refusal: Error) -> Result<()> {
        if refusal.kind() != ErrorKind::AlreadyRunning || self.0.elapsed() > SILENT_HOLDER_PATIENCE
        {
            return Err(refusal);
        }
        std::thread::sleep(LOCK_RETRY);
        Ok(())
    }
}

fn wait_for_lock(directory: &Path) -> Result<Journal> {
    let (mut patience, mut has_said_so) = (Patience::new(), false);
    loop {
        let refusal = match Journal::lock(directory) {
            Ok(journal) => return Ok(journal),
            Err(refusal) => refusal,
        };
        match Handle::greet(Some(directory)).map(|(.., is_daemon)| is_daemon) {
            Ok(true) => return Err(refusal),
            Ok(false) => {
                if !std::mem::replace(&mut has_said_so, true) {
                    log::info!("waiting for an automountctl that is at work to finish");
                }
                patience = Patience::new();
                std::thread::sleep(10 * LOCK_RETRY);
            }
            Err(_) => patience.wait(refusal)?,
        }
    }
}
