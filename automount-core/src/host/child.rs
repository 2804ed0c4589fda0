//! Supervising one child process: its output, its time-out, and the killing of all that it has started.

use std::io::{self, PipeReader, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::process::{Child, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, PidfdFlags};

pub use super::cancel::Cancel;
use super::cancel::FALLBACK_TICK;
use super::family::{Family, Stop, Stopping};
use super::scope::Scope;
use super::wake::wait_readable;
use crate::error::{Context, Error, ErrorKind, Result};

/// A child that leads its own process group.
pub(crate) struct Supervised<'a> {
    pub child: Child,
    /// What to call it in messages.
    pub name: &'a str,
    pub pipes: Vec<PipeReader>,
    pub timeout: Option<Duration>,
    pub cancel: &'a Cancel,
    /// What else is stopped with its group and their descendants.
    pub scope: Option<&'a Scope>,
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
        let deadline = self.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let sleep = |pipes: &[Option<PipeReader>], exits: Option<&[OwnedFd]>, timeout| {
            let timeout =
                if exits.is_none() || waker.is_none() { Some(FALLBACK_TICK) } else { timeout };
            let open_pipes = pipes.iter().flatten().map(AsFd::as_fd);
            let exits = exits.into_iter().flatten().map(AsFd::as_fd);
            wait_readable(
                open_pipes.chain(exits).chain(waker.as_deref().map(AsFd::as_fd)),
                timeout,
            );
            if let Some(waker) = &waker {
                waker.clear();
            }
        };
        loop {
            let has_exited = self.has_exited(group);
            let is_flooding = drain(&mut pipes, sink);
            if has_exited {
                let status = self.child.wait().cannot(|| format!("wait for {}", self.name))?;
                return Ok((status, pipes.into_iter().flatten().collect()));
            }
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if self.cancel.is_cancelled() || left == Some(Duration::ZERO) {
                break;
            }
            if !is_flooding {
                sleep(&pipes, exit.as_ref().map(std::slice::from_ref), left);
            }
        }
        // The child is reaped last, so that its group's id cannot pass to a stranger.
        let error = self.why_stopped();
        let mut stop =
            Stop::new(self.name, Family::new(Some(group), self.scope.map(Scope::search)));
        while let Stopping::Wait(timeout) = stop.advance(self.cancel) {
            drain(&mut pipes, sink);
            sleep(&pipes, stop.family().exits().as_deref(), Some(timeout));
        }
        drain(&mut pipes, sink);
        self.reap();
        Err(error)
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

    /// One that is stuck in the kernel is left to a thread.
    fn reap(mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ =
                std::thread::Builder::new().name("reaper".into()).spawn(move || self.child.wait());
        }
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
