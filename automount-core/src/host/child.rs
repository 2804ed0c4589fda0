//! Supervising one child process: its output, its time-out, and the killing of its process group.

use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::process::{Child, ExitStatus};
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::process::{Pid, PidfdFlags, Signal};

use super::family::Family;
use super::lock;
use super::wake::{Waker, wait_readable};
use crate::error::{Context, Error, ErrorKind, Result};

/// How long a child has after SIGTERM, and how long we wait after SIGKILL.
const GRACE: Duration = Duration::from_secs(5);
/// How often to look for the exit on kernels before 5.3, which have no pidfd.
const FALLBACK_TICK: Duration = Duration::from_millis(20);

/// Tells running work to stop. Clones share one state.
#[derive(Debug, Clone, Default)]
pub struct Cancel(Arc<CancelState>);

#[derive(Debug, Default)]
struct CancelState {
    level: AtomicU8,
    waker: Mutex<Option<Arc<Waker>>>,
}

const POLITE: u8 = 1;
const URGENT: u8 = 2;

impl Cancel {
    /// One that has not been cancelled.
    pub fn new() -> Self {
        Self::default()
    }

    /// Asks the work to stop: a process gets SIGTERM, and SIGKILL five seconds later.
    pub fn cancel(&self) {
        self.raise(POLITE);
    }

    /// Stops the work at once, as after a yank: a process gets SIGKILL.
    pub fn kill(&self) {
        self.raise(URGENT);
    }

    /// Whether the work should stop.
    pub fn is_cancelled(&self) -> bool {
        self.level() > 0
    }

    /// Sleeps until cancelled or for `timeout`, and says whether cancelled.
    pub fn wait(&self, timeout: Option<Duration>) -> bool {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let waker = self.waker().ok();
        while !self.is_cancelled() && deadline.is_none_or(|deadline| Instant::now() < deadline) {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            wait_readable(
                waker.as_deref().map(AsFd::as_fd),
                if waker.is_some() { left } else { Some(FALLBACK_TICK) },
            );
        }
        self.is_cancelled()
    }

    fn level(&self) -> u8 {
        self.0.level.load(Ordering::SeqCst)
    }

    fn raise(&self, level: u8) {
        self.0.level.fetch_max(level, Ordering::SeqCst);
        if let Some(waker) = &*lock(&self.0.waker) {
            waker.wake();
        }
    }

    /// Made on first use, since most work never sleeps on it.
    fn waker(&self) -> Result<Arc<Waker>> {
        let mut slot = lock(&self.0.waker);
        let waker = match slot.take() {
            Some(waker) => waker,
            None => Arc::new(Waker::new()?),
        };
        Ok(Arc::clone(slot.insert(waker)))
    }
}

/// A child that leads its own process group.
pub(crate) struct Supervised<'a> {
    pub child: Child,
    /// What to call it in messages.
    pub name: &'a str,
    pub pipes: Vec<PipeReader>,
    pub timeout: Option<Duration>,
    pub cancel: &'a Cancel,
}

/// Takes the index of the pipe and what came out of it.
pub(crate) type Sink<'a> = &'a mut dyn FnMut(usize, &[u8]);

impl Supervised<'_> {
    /// Waits for the child's exit. Also returns the pipes that something it left running still holds.
    pub(crate) fn wait(mut self, sink: Sink<'_>) -> Result<(ExitStatus, Vec<PipeReader>)> {
        let mut pipes: Vec<Option<PipeReader>> =
            std::mem::take(&mut self.pipes).into_iter().map(Some).collect();
        for pipe in pipes.iter().flatten() {
            let _ = rustix::io::ioctl_fionbio(pipe, true);
        }
        let group = Pid::from_child(&self.child);
        let exit = rustix::process::pidfd_open(group, PidfdFlags::empty()).ok();
        let waker = self.cancel.waker().ok();
        let mut deadline = self.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let mut stopping: Option<Error> = None;
        let mut is_killed = false;
        let mut family = Family::of(group);
        loop {
            let has_exited = self.has_exited(group);
            let flooding = drain(&mut pipes, sink);
            if has_exited {
                if stopping.is_some() {
                    family.signal(Signal::KILL);
                }
                let status = self.child.wait().cannot(|| format!("wait for {}", self.name))?;
                return stopping
                    .map_or_else(|| Ok((status, pipes.into_iter().flatten().collect())), Err);
            }
            let is_late = deadline.is_some_and(|deadline| deadline <= Instant::now());
            if is_late && is_killed {
                return Err(self.abandon(stopping));
            }
            let is_urgent = self.cancel.level() == URGENT;
            if !is_killed
                && (is_late || is_urgent || (self.cancel.is_cancelled() && stopping.is_none()))
            {
                is_killed = is_urgent || stopping.is_some();
                if is_killed && !is_urgent {
                    log::warn!(
                        "{} ignored SIGTERM for {}s and gets SIGKILL",
                        self.name,
                        GRACE.as_secs()
                    );
                }
                family.signal(if is_killed { Signal::KILL } else { Signal::TERM });
                stopping = stopping.or_else(|| Some(self.why_stopped()));
                deadline = Some(Instant::now() + GRACE);
            }
            let mut sleep =
                deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if exit.is_none() || waker.is_none() {
                sleep = Some(FALLBACK_TICK);
            }
            if !flooding {
                let open_pipes = pipes.iter().flatten().map(AsFd::as_fd);
                wait_readable(
                    open_pipes
                        .chain(exit.as_ref().map(AsFd::as_fd))
                        .chain(waker.as_deref().map(AsFd::as_fd)),
                    sleep,
                );
            }
            waker.iter().for_each(|waker| waker.clear());
        }
    }

    fn has_exited(&self, pid: Pid) -> bool {
        use rustix::process::{WaitId, WaitIdOptions as Options, waitid};
        !matches!(
            waitid(WaitId::Pid(pid), Options::EXITED | Options::NOHANG | Options::NOWAIT),
            Ok(None)
        )
    }

    fn why_stopped(&self) -> Error {
        match self.timeout.filter(|_| !self.cancel.is_cancelled()) {
            Some(timeout) => Error::new(
                ErrorKind::TimedOut,
                format!("{} timed out after {}", self.name, humantime::format_duration(timeout)),
            ),
            None => Error::new(ErrorKind::Cancelled, format!("{} was killed", self.name)),
        }
    }

    /// A process that is stuck in the kernel runs no more of its own code once killed, so it is safe to go on.
    fn abandon(mut self, stopping: Option<Error>) -> Error {
        log::warn!(
            "{} (process {}) is stuck in the kernel even after SIGKILL; going on without it",
            self.name,
            self.child.id()
        );
        let error = stopping.unwrap_or_else(|| self.why_stopped());
        let _ = std::thread::Builder::new().name("reaper".into()).spawn(move || self.child.wait());
        error
    }
}

/// Reads what is waiting, but no more than a pipe can hold, so that a flood cannot put off a time-out.
fn drain(pipes: &mut [Option<PipeReader>], sink: Sink<'_>) -> bool {
    let mut buffer = [0; 8192];
    let mut has_more = false;
    for (index, slot) in pipes.iter_mut().enumerate() {
        for turns_left in (0..16).rev() {
            match slot.as_mut().map(|pipe| pipe.read(&mut buffer)) {
                Some(Ok(length @ 1..)) => {
                    sink(index, &buffer[..length]);
                    has_more |= turns_left == 0;
                    continue;
                }
                Some(Err(error))
                    if matches!(
                        error.kind(),
                        io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                    ) => {}
                _ => *slot = None,
            }
            break;
        }
    }
    has_more
}

/// "exited with status 3" or "was killed by signal 9".
pub(crate) fn describe_exit(status: ExitStatus) -> String {
    use std::os::unix::process::ExitStatusExt;
    match status.code() {
        Some(code) => format!("exited with status {code}"),
        None => format!("was killed by signal {}", status.signal().unwrap_or_default()),
    }
}
