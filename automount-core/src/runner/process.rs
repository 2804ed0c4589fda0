//! Running a step as a process.

use std::ffi::OsString;
use std::io::{self, PipeReader, Write};
use std::process::{Command, Stdio};

use super::{Runner, notify};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::child::{Cancel, Supervised, describe_exit};
use crate::host::{accounts, family, processes, tools};
use crate::plan::{Job, Notification};
use crate::sys::{ChildSetup, Credentials, prepare_child};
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

/// Gives the command the environment of that user, and returns who it has to become, if it is someone else.
pub(super) fn act_as(command: &mut Command, user: Option<&str>) -> Result<Option<Credentials>> {
    let own_uid = nix::unistd::geteuid();
    let account = accounts::user(user.unwrap_or(&own_uid.to_string()))?;
    let is_someone_else = account.uid != own_uid;
    if is_someone_else && !own_uid.is_root() {
        return Err(Error::new(
            ErrorKind::Denied,
            format!("only root can run a step as {}", account.name),
        )
        .with_cure("remove `user` from the step"));
    }
    if is_someone_else {
        let locale = std::env::vars_os().filter(|(name, _)| {
            name == "LANG" || name == "TZ" || name.as_encoded_bytes().starts_with(b"LC_")
        });
        command.env_clear().envs(locale).env("PATH", tools::SEARCH_PATH);
    } else {
        command
            .env_remove("NOTIFY_SOCKET")
            .env_remove(processes::MARK)
            .env("PATH", tools::step_search_path());
    }
    let runtime = accounts::runtime_directory(account.uid.as_raw());
    let bus = runtime
        .as_ref()
        .map(|directory| directory.join("bus"))
        .filter(|bus| bus.exists())
        .map(|bus| format!("unix:path={}", bus.display()));
    let personal: [(&str, Option<OsString>); 6] = [
        ("HOME", Some(account.dir.clone().into())),
        ("USER", Some(account.name.clone().into())),
        ("LOGNAME", Some(account.name.clone().into())),
        ("SHELL", Some(account.shell.clone().into())),
        ("XDG_RUNTIME_DIR", runtime.map(Into::into)),
        ("DBUS_SESSION_BUS_ADDRESS", bus.map(Into::into)),
    ];
    command.envs(
        personal
            .into_iter()
            .filter(|(name, _)| is_someone_else || std::env::var_os(name).is_none())
            .filter_map(|(name, value)| Some((name, value?))),
    );
    Ok(is_someone_else.then(|| accounts::credentials(&account)))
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
        if job.ok_status().iter().any(|ok| status.code() == Some(i32::from(*ok))) {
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
