//! A thread for each piece of work, so that nothing waits behind anything else.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use crate::error::{Context, Result};
use crate::host::lock;

type Task = Box<dyn FnOnce() + Send>;

/// One thread is kept asleep, so that a mount need not wait for one to be made.
#[derive(Default)]
pub(super) struct Workers(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    signal: Condvar,
}

#[derive(Default)]
struct State {
    has_spare: bool,
    /// At most the one task that the spare has been woken for.
    handed_over: VecDeque<Task>,
    is_closed: bool,
}

impl Workers {
    pub(super) fn run(&self, task: impl FnOnce() + Send + 'static) -> Result<()> {
        let mut state = lock(&self.0.state);
        if std::mem::take(&mut state.has_spare) {
            state.handed_over.push_back(Box::new(task));
            drop(state);
            self.0.signal.notify_one();
            return Ok(());
        }
        drop(state);
        let shared = Arc::clone(&self.0);
        let work = move || {
            task();
            while let Some(task) = shared.wait_as_spare() {
                task();
            }
        };
        std::thread::Builder::new()
            .name("worker".into())
            .spawn(work)
            .map(drop)
            .cannot(|| "start a thread")
    }
}

impl Shared {
    fn wait_as_spare(&self) -> Option<Task> {
        let mut state = lock(&self.state);
        if std::mem::replace(&mut state.has_spare, true) {
            return None;
        }
        let mut state = self
            .signal
            .wait_while(state, |state| state.handed_over.is_empty() && !state.is_closed)
            .unwrap_or_else(PoisonError::into_inner);
        state.handed_over.pop_front()
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        lock(&self.0.state).is_closed = true;
        self.0.signal.notify_all();
    }
}
