//! Running steps.

mod mock;
pub(crate) mod notify;
pub(crate) mod popup;
#[cfg(feature = "dbus")]
pub(crate) mod popup_server;
mod process;
#[cfg(test)]
mod tests;
mod user;

use std::ffi::OsString;
use std::io::Write;

pub use mock::MockRunner;
pub use process::ProcessRunner;

use crate::error::Result;
use crate::host::child::Cancel;
use crate::host::scope::{self, Scope};
use crate::mounter::DryRun;
use crate::plan::{Job, Notification};

/// Runs the commands of steps. Each call has a thread to itself. A runner that wraps another names it in
/// [`inner`](Self::inner), and all that it does not write itself is then passed on.
pub trait Runner: Send + Sync {
    /// Runs the job to its end, copying what it prints to `output`. Any exit status but 0 is an error.
    ///
    /// It must return soon after the job's time-out or `cancel`, with nothing of the job still running: a yanked volume is
    /// not detached before then.
    fn run(&self, job: &Job, cancel: &Cancel, output: &mut dyn Write) -> Result<()>;

    /// The runner that this one wraps, to which every method with a default then passes its call.
    fn inner(&self) -> Option<&dyn Runner> {
        None
    }

    /// Shows a notification. An error is logged and does not fail the sequence. By default it only logs.
    fn notify(&self, notification: &Notification) -> Result<()> {
        if let Some(inner) = self.inner() {
            return inner.notify(notification);
        }
        log::info!(
            "notification: {}: {}",
            notification.summary(),
            crate::text::printable(notification.body())
        );
        Ok(())
    }

    /// The [helper](ProcessRunner::notification_helper) that shows the notifications of
    /// [`Settings::notify`](crate::Settings::notify). By default there is none, and they are not shown.
    fn notifier(&self) -> Option<Vec<OsString>> {
        self.inner()?.notifier()
    }

    /// Kills whatever jobs with this [tag](Job::tag) have left running, even those of an earlier process. A
    /// daemon that one has started may stay, unless that job `was_cut_off` by a crash.
    fn kill_strays(&self, tag: &str, was_cut_off: bool) {
        if let Some(inner) = self.inner() {
            inner.kill_strays(tag, was_cut_off);
        }
    }

    /// Whether every process of a job has ended; asked after [`run`](Self::run) has returned. By default it looks among
    /// this machine's processes for those that a [`ProcessRunner`] has started.
    fn is_empty(&self, scope: &Scope) -> bool {
        self.inner().map_or_else(|| scope::is_empty(scope), |inner| inner.is_empty(scope))
    }

    /// Blocks until the scope is empty, even if it is that of an earlier process. Once cancelled, which it may be from the
    /// start, it ends the processes as [`Cancel`] describes.
    ///
    /// By default it does so for what a [`ProcessRunner`] has started, and if cancelled then calls
    /// [`kill_strays`](Self::kill_strays).
    fn wait_until_empty(&self, scope: &Scope, cancel: &Cancel) {
        if let Some(inner) = self.inner() {
            return inner.wait_until_empty(scope, cancel);
        }
        scope::wait_until_empty(scope, cancel);
        if cancel.is_cancelled() {
            self.kill_strays(scope.tag(), scope.was_cut_off());
        }
    }
}

impl Runner for DryRun {
    fn run(&self, _: &Job, _: &Cancel, _: &mut dyn Write) -> Result<()> {
        Ok(())
    }

    fn notify(&self, _: &Notification) -> Result<()> {
        Ok(())
    }

    fn is_empty(&self, _: &Scope) -> bool {
        true
    }

    fn wait_until_empty(&self, _: &Scope, _: &Cancel) {}
}
