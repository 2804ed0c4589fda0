//! Running steps.

mod mock;
mod notify;
mod process;
mod user;

use std::io::Write;

pub use mock::MockRunner;
pub use process::ProcessRunner;

use crate::error::Result;
use crate::host::child::Cancel;
use crate::mounter::DryRun;
use crate::plan::{Job, Notification};

/// Runs the commands of steps. Each call has a thread to itself.
pub trait Runner: Send + Sync {
    /// Runs the job to its end, copying what it prints to `output`. Any exit status but 0 is an error.
    ///
    /// It must return soon after the job's time-out or `cancel`, with nothing of the job still running: a yanked volume is
    /// not detached before then.
    fn run(&self, job: &Job, cancel: &Cancel, output: &mut dyn Write) -> Result<()>;

    /// Shows a notification. An error is logged and does not fail the sequence. By default it only logs.
    fn notify(&self, notification: &Notification) -> Result<()> {
        log::info!(
            "notification: {}: {}",
            notification.summary(),
            crate::text::printable(notification.body())
        );
        Ok(())
    }

    /// Kills whatever jobs with this [tag](Job::tag) have left running, even those of an earlier process. A
    /// daemon that one has started may stay, unless that job `was_cut_off` by a crash.
    fn kill_strays(&self, _tag: &str, _was_cut_off: bool) {}
}

impl Runner for DryRun {
    fn run(&self, _: &Job, _: &Cancel, _: &mut dyn Write) -> Result<()> {
        Ok(())
    }

    fn notify(&self, _: &Notification) -> Result<()> {
        Ok(())
    }
}
