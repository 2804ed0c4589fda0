//! A runner that only remembers.

use std::ffi::OsString;
use std::io::Write;
use std::sync::{Arc, Mutex};

use super::Runner;
use crate::error::{Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::lock;
use crate::host::scope::Scope;
use crate::plan::{Job, Notification};

/// A [`Runner`] for tests, in which every job succeeds at once unless told otherwise. Clones share their state.
#[derive(Debug, Clone, Default)]
pub struct MockRunner(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    jobs: Vec<Job>,
    notifications: Vec<Notification>,
    failing: Vec<OsString>,
    hanging: Vec<OsString>,
}

impl MockRunner {
    /// One that has run nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes every job of this program fail.
    pub fn fail(&self, program: impl Into<OsString>) {
        lock(&self.0).failing.push(program.into());
    }

    /// Makes every job of this program run until it is cancelled.
    pub fn hang(&self, program: impl Into<OsString>) {
        lock(&self.0).hanging.push(program.into());
    }

    /// The jobs that have been started, in order.
    pub fn jobs(&self) -> Vec<Job> {
        lock(&self.0).jobs.clone()
    }

    /// The notifications that have been sent, in order.
    pub fn notifications(&self) -> Vec<Notification> {
        lock(&self.0).notifications.clone()
    }
}

impl Runner for MockRunner {
    fn run(&self, job: &Job, cancel: &Cancel, _: &mut dyn Write) -> Result<()> {
        let mut state = lock(&self.0);
        state.jobs.push(job.clone());
        let [fails, hangs] =
            [&state.failing, &state.hanging].map(|programs| programs.contains(&job.argv()[0]));
        drop(state);
        job.report_started();
        if hangs && cancel.wait(None) {
            return Err(Error::new(ErrorKind::Cancelled, format!("{} was killed", job.name())));
        }
        if fails {
            Err(Error::failed(format!("{} failed, as the mock was told", job.name())))
        } else {
            Ok(())
        }
    }

    fn notify(&self, notification: &Notification) -> Result<()> {
        lock(&self.0).notifications.push(notification.clone());
        Ok(())
    }

    fn is_empty(&self, _: &Scope) -> bool {
        true
    }

    fn wait_until_empty(&self, _: &Scope, _: &Cancel) {}
}
