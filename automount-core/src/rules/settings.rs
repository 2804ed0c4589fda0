//! What applies to every rule.

use std::collections::HashSet;
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use super::{Owner, parse_options};
use crate::error::{Error, Result};
use crate::host::accounts;
use crate::text::{shown, suggestion};

/// Where news of devices comes from.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SourceKind {
    /// udev's events if udevd is running, else the kernel's, else polling.
    #[default]
    Auto,
    /// udev's events, through libudev.
    Udev,
    /// The kernel's events, with `blkid` to read each medium.
    Kernel,
    /// A look at sysfs now and then, with `blkid` to read each new medium.
    Poll,
}

impl SourceKind {
    pub(crate) const NAMES: [&str; 4] = ["auto", "udev", "kernel", "poll"];
}

impl FromStr for SourceKind {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut kinds =
            Self::NAMES.into_iter().zip([Self::Auto, Self::Udev, Self::Kernel, Self::Poll]);
        let found = kinds.find(|(name, _)| *name == text).map(|(_, kind)| kind);
        found.ok_or_else(|| {
            Error::invalid(format!("unknown source `{text}`"))
                .with_cure(suggestion(text, &Self::NAMES))
        })
    }
}

/// The `[settings]` of a config, or of a [`RuleSet`](super::RuleSet) of your own.
#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub(crate) mount_root: PathBuf,
    pub(crate) source: SourceKind,
    pub(crate) poll_interval: Duration,
    pub(crate) owner: Option<Owner>,
    pub(crate) options: Vec<String>,
    pub(crate) include_system: bool,
    pub(crate) dry_run: bool,
    pub(crate) notify: bool,
    /// The name and id of the group that may unmount and eject.
    pub(crate) group: Option<(String, u32)>,
    /// The directories that rules name outright, with their parents. No medium gets one by its label.
    pub(crate) reserved: Arc<HashSet<PathBuf>>,
    /// The fixed paths of the rules with `on_demand`.
    pub(crate) held: Vec<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            mount_root: "/media".into(),
            source: SourceKind::Auto,
            poll_interval: Duration::from_secs(1),
            owner: None,
            options: Vec::new(),
            include_system: false,
            dry_run: false,
            notify: false,
            group: None,
            reserved: Arc::default(),
            held: Vec::new(),
        }
    }
}

impl Settings {
    /// Sets the directory that volumes are mounted in; `/media` by default.
    pub fn mount_root(mut self, directory: impl AsRef<Path>) -> Result<Self> {
        let directory = directory.as_ref();
        if !directory.is_absolute()
            || directory.components().any(|part| part == Component::ParentDir)
        {
            return Err(Error::invalid(format!(
                "the mount root `{}` is relative or holds `..`",
                shown(directory)
            ))
            .with_cure("give an absolute path, such as \"/media\""));
        }
        self.mount_root = directory.components().collect();
        Ok(self)
    }

    /// Sets who owns the files on FAT, exFAT, NTFS and discs: `user` or `user:group`.
    pub fn owner(mut self, owner: &str) -> Result<Self> {
        self.owner = Some(Owner::look_up(owner)?);
        Ok(self)
    }

    /// Adds options for every mount, separated by commas.
    pub fn options(mut self, options: &str) -> Result<Self> {
        let options = parse_options(options)?;
        if let Some(option) =
            options.iter().find(|option| matches!(option.as_str(), "suid" | "dev"))
        {
            return Err(Error::invalid(format!(
                "`{option}` for every medium would let any stick give away root"
            ))
            .with_cure(
                "put it in the `mount.options` of the rule for the one drive that needs it",
            ));
        }
        self.options.extend(options);
        Ok(self)
    }

    /// Sets the group whose members may mount, unmount and eject through the control socket.
    pub fn group(mut self, group: &str) -> Result<Self> {
        self.group = Some((group.to_owned(), accounts::group(group)?));
        Ok(self)
    }

    /// Sets whether those who are logged in get a desktop notification when a drive is mounted, is being imported from,
    /// is safe to remove, fails or is pulled out. The runner needs a [`notifier`](crate::Runner::notifier) for that.
    #[must_use]
    pub fn notify(mut self, notify: bool) -> Self {
        self.notify = notify;
        self
    }

    pub(crate) fn poll_interval(mut self, interval: Duration) -> Result<Self> {
        if interval < Duration::from_millis(10) {
            return Err(Error::invalid("a poll interval below 10ms would keep a processor busy")
                .with_cure("use \"1s\", say"));
        }
        self.poll_interval = interval;
        Ok(self)
    }
}
