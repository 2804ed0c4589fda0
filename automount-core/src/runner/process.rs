//! Running a step as a process.

use std::ffi::OsString;
use std::io::{self, PipeReader, Write};
use std::process::{Command, Stdio};

use super::user::act_as;
use super::{Runner, notify};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::child::{Cancel, Supervised, describe_exit};
use crate::host::{family, processes};
use crate::plan::{Job, Notification};
use crate::sys::{ChildSetup, prepare_child};
use crate::text::shown;

/// The [`Runner`] that starts real processes, each in a process group of its own, in `/`, with no input or terminal.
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
        let mut command = Command::new(&job.argv[0]);
        command.args(&job.argv[1..]).current_dir("/").stdin(Stdio::null());
        let credentials = act_as(&mut command, job.user())?;
        for (name, value) in &job.env {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        command.envs(job.tag().map(|tag| (processes::MARK, processes::mark(tag))));
        let mut pipes = Vec::new();
        if job.discards_output {
            command.stdout(Stdio::null()).stderr(Stdio::null());
        } else {
            let (reader, writer) = io::pipe().cannot(|| "create a pipe")?;
            command.stdout(writer.try_clone().cannot(|| "create a pipe")?).stderr(writer);
            pipes.push(reader);
        }
        prepare_child(
            &mut command,
            ChildSetup { credentials, dies_with_us: !job.is_detached, ..ChildSetup::default() },
        );
        if cancel.is_cancelled() {
            return Err(Error::new(ErrorKind::Cancelled, format!("{} was called off", job.name)));
        }
        let spawned =
            command.spawn().cannot(|| format!("start `{}` for {}", shown(&job.argv[0]), job.name));
        let child = spawned
            .map_err(|error| error.with_cure("check that it is installed and executable"))?;
        drop(command);
        job.report_started();
        let supervised = Supervised { child, name: &job.name, pipes, timeout: job.timeout, cancel };
        let (status, still_open) =
            supervised.wait(&mut |_, bytes| drop(output.write_all(bytes)))?;
        still_open.into_iter().for_each(discard);
        if status.success() {
            Ok(())
        } else {
            Err(Error::failed(format!("{} {}", job.name, describe_exit(status))))
        }
    }

    fn notify(&self, notification: &Notification) -> Result<()> {
        notify::send(notification, &self.notification_helper)
    }

    fn kill_strays(&self, tag: &str, was_cut_off: bool) {
        // One of them may have been starting another while we looked.
        for _ in 0..3 {
            match family::kill_marked(tag, was_cut_off) {
                0 => break,
                groups => log::debug!("killed {groups} process groups that steps had left running"),
            }
        }
    }
}

/// What a step has left in the background would die of SIGPIPE if we closed its output.
fn discard(mut pipe: PipeReader) {
    let _ = rustix::io::ioctl_fionbio(&pipe, false);
    let _ = std::thread::Builder::new()
        .name("discard".into())
        .spawn(move || io::copy(&mut pipe, &mut io::sink()));
}
