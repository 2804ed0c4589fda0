//! Running a step as a process.

use std::ffi::OsString;
use std::io::{self, PipeReader, Write};
use std::process::{Command, Stdio};

use super::user::act_as;
use super::{Runner, notify};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::child::{Cancel, Supervised, describe_exit};
use crate::host::mark::Mark;
use crate::host::scope::{self, Scope};
use crate::host::{cgroup, processes};
use crate::plan::{Job, Notification};
use crate::sys::{ChildSetup, prepare_child};
use crate::text::shown;

/// The [`Runner`] that starts real processes, each in a process group and a [`Scope`] of its own, in `/`, with no input
/// or terminal.
#[derive(Debug, Clone, Default)]
pub struct ProcessRunner {
    notification_helper: Vec<OsString>,
}

impl ProcessRunner {
    /// One that shows notifications to its own user itself, and to others through `automountctl` if that is installed.
    pub fn new() -> Self {
        Self::default()
    }

    /// Has every notification delivered by this command, run as the user who is to see it. The command passes its
    /// standard input to [`Notification::deliver_from`].
    #[must_use]
    pub fn notification_helper(mut self, argv: impl IntoIterator<Item: Into<OsString>>) -> Self {
        self.notification_helper = argv.into_iter().map(Into::into).collect();
        self
    }
}

impl Runner for ProcessRunner {
    fn run(&self, job: &Job, cancel: &Cancel, output: &mut dyn Write) -> Result<()> {
        let mut command = Command::new(&job.argv()[0]);
        command.args(&job.argv()[1..]).current_dir("/").stdin(Stdio::null());
        let credentials = act_as(&mut command, job.user())?;
        for name in job.removed_env() {
            command.env_remove(name);
        }
        command.envs(job.env());
        let mark = mark_of(job);
        command.envs(mark.as_ref().map(|mark| (Mark::VARIABLE, mark.to_string())));
        let mut pipes = Vec::new();
        if job.discards_output() {
            command.stdout(Stdio::null()).stderr(Stdio::null());
        } else {
            let (reader, writer) = io::pipe().cannot(|| "create a pipe")?;
            command.stdout(writer.try_clone().cannot(|| "create a pipe")?).stderr(writer);
            pipes.push(reader);
        }
        if cancel.is_cancelled() {
            return Err(Error::new(ErrorKind::Cancelled, format!("{} was called off", job.name())));
        }
        let (reserved, entrance) = mark.as_ref().and_then(cgroup::create).unzip();
        let cgroups = entrance.into_iter().collect();
        prepare_child(
            &mut command,
            ChildSetup { credentials, cgroups, dies_with_us: !job.is_detached() },
        );
        let spawned = command
            .spawn()
            .cannot(|| format!("start `{}` for {}", shown(&job.argv()[0]), job.name()));
        drop((command, reserved));
        let _tidy = mark.as_ref().map(cgroup::RemoveIfEmpty);
        let child = spawned
            .map_err(|error| error.with_cure("check that it is installed and executable"))?;
        job.report_started();
        // Number 0 would take the other jobs of the insertion with it.
        let scope = job.scope().filter(|scope| scope.number() > 0);
        let supervised =
            Supervised { child, name: job.name(), pipes, timeout: job.timeout(), cancel, scope };
        let (status, still_open) =
            supervised.wait(&mut |_, bytes| drop(output.write_all(bytes)))?;
        still_open.into_iter().for_each(discard);
        if job.ok_status().iter().any(|ok| status.code() == Some(i32::from(*ok))) {
            Ok(())
        } else {
            Err(Error::failed(format!("{} {}", job.name(), describe_exit(status))))
        }
    }

    fn notify(&self, notification: &Notification) -> Result<()> {
        notify::send(notification, &self.notification_helper)
    }

    fn notifier(&self) -> Option<Vec<OsString>> {
        notify::helper_or_installed(&self.notification_helper)
    }

    fn kill_strays(&self, tag: &str, was_cut_off: bool) {
        scope::kill_tagged(tag, was_cut_off);
    }

    fn wait_until_empty(&self, scope: &Scope, cancel: &Cancel) {
        scope::wait_until_empty(scope, cancel);
    }
}

fn mark_of(job: &Job) -> Option<Mark> {
    Some(Mark {
        tag: job.scope().map(Scope::tag).or(job.tag())?.to_owned(),
        session: processes::own_session(),
        number: job.scope().map_or(0, Scope::number),
        is_tagged: job.tag().is_some(),
    })
}

/// What a step has left in the background would die of SIGPIPE if we closed its output.
fn discard(mut pipe: PipeReader) {
    let _ = rustix::io::ioctl_fionbio(&pipe, false);
    let _ = std::thread::Builder::new()
        .name("discard".into())
        .spawn(move || io::copy(&mut pipe, &mut io::sink()));
}
