//! One thing that a rule runs.

use std::collections::BTreeMap;
use std::path::{Component, Path};
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ImportStep;
use crate::error::{Error, Result};
use crate::host::accounts;
use crate::template::{Argv, Template};
use crate::text::{excerpt, suggestion};

/// A command, an import or a notification, checked when it is built.
///
/// ```
/// use automount_core::Step;
///
/// let import = Step::run("rsync -a {mount_point}/DCIM/ /srv/photos/{uuid}/")?.if_exists("DCIM")?;
/// assert!(Step::run("sh -c 'echo {label}'").is_err());
/// # Ok::<(), automount_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Step {
    pub(crate) deed: Deed,
    pub(crate) name: Option<String>,
    /// Empty means 0 alone.
    pub(crate) ok_status: Vec<u8>,
    pub(crate) user: Option<String>,
    pub(crate) env: BTreeMap<String, Template>,
    /// Zero means none.
    pub(crate) timeout: Option<Duration>,
    pub(crate) wait: bool,
    pub(crate) continue_on_error: bool,
    pub(crate) if_exists: Option<Template>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Deed {
    Run(Argv),
    Shell(String),
    Notify(Notice),
    Import(Box<ImportStep>),
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Notice {
    pub body: Template,
    pub summary: Option<Template>,
    pub icon: Option<Template>,
    pub urgency: Urgency,
}

/// How insistent a notification is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Urgency {
    /// May be shown quietly.
    Low,
    /// The usual.
    #[default]
    Normal,
    /// Stays until it is dismissed.
    Critical,
}

impl Urgency {
    pub(crate) const NAMES: [&str; 3] = ["low", "normal", "critical"];
}

impl FromStr for Urgency {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let found = Self::NAMES
            .iter()
            .position(|name| *name == text)
            .map(|index| [Self::Low, Self::Normal, Self::Critical][index]);
        found.ok_or_else(|| {
            Error::invalid(format!("unknown urgency `{text}`"))
                .with_cure(suggestion(text, &Self::NAMES))
        })
    }
}

impl Step {
    pub(crate) fn new(deed: Deed) -> Self {
        Self {
            deed,
            name: None,
            ok_status: Vec::new(),
            user: None,
            env: BTreeMap::new(),
            timeout: None,
            wait: true,
            continue_on_error: false,
            if_exists: None,
        }
    }

    /// A command line. It is split into words now, and placeholders are filled in inside single words; no shell runs.
    pub fn run(line: &str) -> Result<Self> {
        Ok(Self::new(Deed::Run(Argv::split(line)?)))
    }

    /// A command that is already split into words, which may hold placeholders.
    pub fn argv(words: impl IntoIterator<Item: AsRef<str>>) -> Result<Self> {
        Ok(Self::new(Deed::Run(Argv::from_words(words)?)))
    }

    /// A script for `/bin/sh`. Values reach it only as `$AUTOMOUNT_LABEL` and its kin.
    pub fn shell(script: &str) -> Result<Self> {
        Argv::check_script(script)?;
        if script.trim().is_empty() || script.contains('\0') {
            return Err(Error::invalid("the script is empty or holds a NUL character")
                .with_cure("write a script, or remove the step"));
        }
        Ok(Self::new(Deed::Shell(script.to_owned())))
    }

    /// A desktop notification. The text may hold placeholders.
    pub fn notify(text: &str) -> Result<Self> {
        Ok(Self::new(Deed::Notify(Notice { body: Template::parse(text)?, ..Notice::default() })))
    }

    /// Sets what the log, `status` and `history` call it.
    pub fn name(mut self, name: &str) -> Result<Self> {
        if name.trim().is_empty() || name.chars().count() > 64 || name.contains(char::is_control) {
            return Err(Error::invalid(format!("a step cannot be named `{}`", excerpt(name, 70)))
                .with_cure("give it a name of up to 64 characters, such as \"backup\""));
        }
        self.name = Some(name.to_owned());
        Ok(self)
    }

    /// Sets the exit statuses that count as success, in place of 0.
    pub fn ok_status(mut self, statuses: impl IntoIterator<Item = u8>) -> Result<Self> {
        if !matches!(self.deed, Deed::Run(_) | Deed::Shell(_)) {
            return Err(Error::invalid("`ok_status` belongs to a run or shell step")
                .with_cure("remove it from this one"));
        }
        self.ok_status = statuses.into_iter().collect();
        if self.ok_status.is_empty() {
            return Err(Error::invalid("`ok_status` is empty, so the step could never succeed")
                .with_cure("list the statuses, as in [0, 1]"));
        }
        Ok(self)
    }

    /// Runs as this user, with that user's groups and home.
    pub fn user(mut self, user: &str) -> Result<Self> {
        accounts::user(user)?;
        self.user = Some(user.to_owned());
        Ok(self)
    }

    /// Sets an environment variable. The value may hold placeholders.
    pub fn env(mut self, name: &str, value: &str) -> Result<Self> {
        if name.is_empty() || name.contains(['=', '\0']) {
            return Err(Error::invalid(format!("`{name}` cannot name an environment variable"))
                .with_cure("use letters, digits and `_`"));
        }
        let value = Template::parse(value)?;
        let chooses_code = matches!(name, "PATH" | "ENV" | "BASH_ENV") || name.starts_with("LD_");
        if chooses_code && value.variables().any(|variable| variable.is_from_medium()) {
            return Err(Error::invalid(format!(
                "a value from the medium in {name} would let it choose what runs"
            ))
            .with_cure("use a fixed value"));
        }
        self.env.insert(name.to_owned(), value);
        Ok(self)
    }

    /// Sets how long it may run, or how long a notification is shown. Zero means for ever.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Sets whether the next step waits for this one, as it does by default.
    #[must_use]
    pub fn wait(mut self, wait: bool) -> Self {
        self.wait = wait;
        self
    }

    /// Sets whether the sequence goes on after this step has failed.
    #[must_use]
    pub fn continue_on_error(mut self, go_on: bool) -> Self {
        self.continue_on_error = go_on;
        self
    }

    /// Skips the step unless this path exists on the volume.
    pub fn if_exists(mut self, path: &str) -> Result<Self> {
        let template =
            Template::parse(path.trim_start_matches("{mount_point}").trim_start_matches('/'))?;
        if template.literal() == Some("")
            || template.has_raw()
            || Path::new(path).components().any(|part| part == Component::ParentDir)
        {
            return Err(Error::invalid(format!("`{path}` is not a path on the volume"))
                .with_cure("give one such as \"DCIM\", without `..` or `:raw`"));
        }
        self.if_exists = Some(template);
        Ok(self)
    }

    pub(crate) fn is_import(&self) -> bool {
        matches!(self.deed, Deed::Import(_))
    }

    pub(crate) fn templates(&self) -> Vec<&Template> {
        let own: Vec<&Template> = match &self.deed {
            Deed::Run(argv) => argv.words().iter().collect(),
            Deed::Shell(_) => Vec::new(),
            Deed::Import(import) => import.paths.iter().chain(&import.to).collect(),
            Deed::Notify(notice) => {
                [&notice.body].into_iter().chain(&notice.summary).chain(&notice.icon).collect()
            }
        };
        own.into_iter().chain(self.env.values()).chain(&self.if_exists).collect()
    }
}
