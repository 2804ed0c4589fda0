//! Telling running work to stop.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::lock;
use super::wake::{Waker, wait_readable};
use crate::error::Result;

/// How often to look for an exit on kernels before 5.3, which have no pidfd.
pub(super) const FALLBACK_TICK: Duration = Duration::from_millis(20);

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

    pub(super) fn is_urgent(&self) -> bool {
        self.level() == URGENT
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
    pub(super) fn waker(&self) -> Result<Arc<Waker>> {
        let mut slot = lock(&self.0.waker);
        let waker = match slot.take() {
            Some(waker) => waker,
            None => Arc::new(Waker::new()?),
        };
        Ok(Arc::clone(slot.insert(waker)))
    }
}
