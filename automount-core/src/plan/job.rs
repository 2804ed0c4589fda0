//! A step with its placeholders filled in.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::helper;
use crate::error::{Error, Result};
use crate::host::scope::Scope;
use crate::import::Import;
use crate::rules::{Deed, Hook, Notice, Step, Urgency};
use crate::template::{Template, Values};
use crate::text::{printable, shown};

const LEAVING_TIMEOUT: Duration = Duration::from_secs(60);

/// A command for a [`Runner`](crate::Runner) to run.
#[derive(Debug, Clone, Default)]
pub struct Job {
    pub(crate) name: String,
    pub(crate) argv: Vec<OsString>,
    pub(crate) user: Option<String>,
    pub(crate) env: Vec<(String, Option<OsString>)>,
    pub(crate) timeout: Option<Duration>,
    /// Empty means 0 alone.
    pub(crate) ok_status: Box<[u8]>,
    /// Shared by all that is to be killed if the volume is yanked.
    pub(crate) tag: Option<String>,
    pub(crate) scope: Option<Scope>,
    /// It runs the import helper, whose output holds lines of progress.
    pub(crate) is_import: bool,
    pub(crate) is_detached: bool,
    pub(crate) discards_output: bool,
    pub(crate) on_start: StartSignal,
}

#[derive(Clone, Default)]
pub(crate) struct StartSignal(pub Option<Arc<dyn Fn() + Send + Sync>>);

impl fmt::Debug for StartSignal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("StartSignal")
    }
}

impl Job {
    /// What to call it in messages, such as `on_mount step 2`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The program and its arguments. Never empty.
    pub fn argv(&self) -> &[OsString] {
        &self.argv
    }

    /// The name or number of the user to run as.
    pub fn user(&self) -> Option<&str> {
        self.user.as_deref()
    }

    /// The variables to set: the `AUTOMOUNT_…` ones, then the step's own.
    pub fn env(&self) -> impl Iterator<Item = (&str, &OsStr)> {
        self.env.iter().filter_map(|(name, value)| Some((name.as_str(), value.as_deref()?)))
    }

    /// The variables that it must not inherit: the `AUTOMOUNT_…` ones that have no value for this volume.
    pub fn removed_env(&self) -> impl Iterator<Item = &str> {
        self.env.iter().filter(|(_, value)| value.is_none()).map(|(name, _)| name.as_str())
    }

    /// Whether it may outlive the automounter, as a step with `wait = false` may.
    pub fn is_detached(&self) -> bool {
        self.is_detached
    }

    /// Whether the automounter will not be there to read its output, so that a pipe would kill it.
    pub fn discards_output(&self) -> bool {
        self.discards_output
    }

    /// Puts words in front of the command, such as those that start a sandbox. For a runner that wraps another.
    #[must_use]
    pub fn with_prefix(mut self, words: impl IntoIterator<Item: Into<OsString>>) -> Self {
        self.argv.splice(..0, words.into_iter().map(Into::into));
        self
    }

    /// Sets a variable.
    #[must_use]
    pub fn with_env(mut self, name: impl Into<String>, value: impl Into<OsString>) -> Self {
        self.env.push((name.into(), Some(value.into())));
        self
    }

    /// Sets the user; `None` is the automounter's own, for a sandbox that changes the user itself.
    #[must_use]
    pub fn with_user(mut self, user: Option<&str>) -> Self {
        self.user = user.map(Into::into);
        self
    }

    /// How long it may run.
    pub fn timeout(&self) -> Option<Duration> {
        self.timeout
    }

    /// The exit statuses that count as success.
    pub fn ok_status(&self) -> &[u8] {
        if self.ok_status.is_empty() { &[0] } else { &self.ok_status }
    }

    /// Names the insertion that the job belongs to, if what it starts is to be killed at a yank.
    pub fn tag(&self) -> Option<&str> {
        self.tag.as_deref()
    }

    /// Names all that the job starts, for [`Runner::is_empty`](crate::Runner::is_empty) to be asked about.
    pub fn scope(&self) -> Option<&Scope> {
        self.scope.as_ref()
    }

    /// For a runner to call once the command is under way. A step with `wait = false` holds up the next one until then.
    pub fn report_started(&self) {
        self.on_start.0.iter().for_each(|signal| signal());
    }

    pub(crate) fn import(&self) -> Option<Import> {
        self.is_import.then(|| helper::import_in(&self.argv)).flatten()
    }

    /// The command as one could type it, or an import in words.
    pub(crate) fn line(&self) -> String {
        self.import().map_or_else(
            || shell_words::join(self.argv.iter().map(shown)),
            |import| import.to_string(),
        )
    }
}

/// A desktop notification for a [`Runner`](crate::Runner) to deliver. Its texts are plain, not markup.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Notification {
    summary: String,
    body: String,
    icon: String,
    timeout_ms: Option<u64>,
    urgency: Urgency,
    user: Option<String>,
}

impl Notification {
    /// The headline.
    pub fn summary(&self) -> &str {
        &self.summary
    }

    /// The text.
    pub fn body(&self) -> &str {
        &self.body
    }

    /// The name or path of the icon.
    pub fn icon(&self) -> &str {
        &self.icon
    }

    /// How long to show it: zero for ever, `None` as the server sees fit.
    pub fn timeout(&self) -> Option<Duration> {
        self.timeout_ms.map(Duration::from_millis)
    }

    /// How insistent it is.
    pub fn urgency(&self) -> Urgency {
        self.urgency
    }

    /// Who is to see it; `None` for whoever is logged in.
    pub fn user(&self) -> Option<&str> {
        self.user.as_deref()
    }

    fn new(notice: &Notice, step: &Step, values: &Values<'_>) -> Result<Self> {
        let text = |template: &Template| -> Result<String> {
            let lines: Vec<String> = template
                .expand(values)?
                .as_encoded_bytes()
                .split(|byte| *byte == b'\n')
                .map(printable)
                .collect();
            Ok(lines.join("\n"))
        };
        let usual_icon = values.device.hint_icon().unwrap_or(if values.device.is_optical() {
            "media-optical"
        } else {
            "drive-removable-media"
        });
        Ok(Self {
            summary: notice.summary.as_ref().map_or_else(|| Ok(values.device.name()), text)?,
            body: text(&notice.body)?,
            icon: notice.icon.as_ref().map_or_else(|| Ok(usual_icon.to_owned()), text)?,
            timeout_ms: step
                .timeout
                .map(|timeout| u64::try_from(timeout.as_millis()).unwrap_or(u64::MAX)),
            urgency: notice.urgency,
            user: step.user.clone(),
        })
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Errand {
    Run(Job),
    Notify(Notification),
}

#[derive(Debug, Clone)]
pub(crate) struct PlannedStep {
    /// A hole in a step that `if_exists` skips is no failure, so the error waits until then.
    pub errand: Result<Errand>,
    /// The mount point, and the path on it that must exist.
    pub if_exists: Option<(PathBuf, PathBuf)>,
}

impl PlannedStep {
    pub(crate) fn new(step: &Step, hook: Hook, values: &Values<'_>) -> Self {
        let values = &Values { event: Some(hook.as_str()), ..*values };
        let condition = |path: &Template| {
            let mount_point = values.mount_point.ok_or_else(|| {
                Error::failed("`if_exists` needs a mounted volume")
                    .with_cure("use it in on_mount or before_unmount")
            })?;
            Ok((mount_point.to_owned(), Path::new(&path.expand(values)?).to_owned()))
        };
        match step.if_exists.as_ref().map(condition).transpose() {
            Ok(if_exists) => Self { errand: Self::errand(step, hook, values), if_exists },
            Err(error) => Self { errand: Err(error), if_exists: None },
        }
    }

    fn errand(step: &Step, hook: Hook, values: &Values<'_>) -> Result<Errand> {
        let argv = match &step.deed {
            Deed::Notify(notice) => {
                return Notification::new(notice, step, values).map(Errand::Notify);
            }
            Deed::Run(argv) => argv.expand(values)?,
            Deed::Shell(script) => vec!["/bin/sh".into(), "-c".into(), script.into()],
            Deed::Import(import) => {
                // The other lists get the last mount point, where another volume may be by now.
                let mount_point =
                    values.mount_point.filter(|_| hook.needs_mount()).ok_or_else(|| {
                        Error::failed("an import needs a mounted volume")
                            .with_cure("move it to on_mount")
                    })?;
                helper::command(&import.fill(mount_point, values)?)?
            }
        };
        let mut env = values.environment();
        for (name, value) in &step.env {
            env.push((name.clone(), Some(value.expand(values)?)));
        }
        let usual_timeout = (step.wait && !hook.is_arriving()).then_some(LEAVING_TIMEOUT);
        let timeout = step.timeout.or(usual_timeout).filter(|timeout| !timeout.is_zero());
        Ok(Errand::Run(Job {
            argv,
            user: step.user.clone(),
            env,
            timeout,
            ok_status: step.ok_status.as_slice().into(),
            is_import: step.is_import(),
            is_detached: !step.wait,
            ..Job::default()
        }))
    }
}
