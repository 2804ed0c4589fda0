//! Where and how a rule mounts.

use std::path::{Component, Path};
use std::time::Duration;

use crate::error::{Error, Result};
use crate::host::accounts;
use crate::template::{Template, Variable};

/// One mount of a [`Rule`](super::Rule). By default it is at `{name}` under the mount root.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Mount {
    pub(crate) path: Option<Template>,
    /// The paths to try in turn if that one is taken.
    pub(crate) other_paths: Vec<Template>,
    pub(crate) options: Vec<String>,
    pub(crate) fs_type: Option<String>,
    pub(crate) owner: Option<Owner>,
    pub(crate) check: bool,
    pub(crate) remap: bool,
    pub(crate) idle: Option<Duration>,
    pub(crate) on_demand: bool,
}

impl Mount {
    /// A mount with nothing but defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the directory, absolute or relative to the mount root. It may hold placeholders.
    pub fn path(mut self, path: &str) -> Result<Self> {
        self.path = Some(Self::parse_path(path)?);
        self.other_paths.clear();
        Ok(self)
    }

    /// Adds a directory to use if those before it are taken. Only the last one may hold placeholders.
    pub fn or_path(mut self, path: &str) -> Result<Self> {
        match self.paths().last() {
            None => return self.path(path),
            Some(last) if last.literal().is_none() => {
                return Err(Error::invalid(format!(
                    "`{path}` would never be used, since `{last}` gets a suffix when it is taken"
                ))
                .with_cure("put the path with a placeholder last"));
            }
            Some(_) => self.other_paths.push(Self::parse_path(path)?),
        }
        Ok(self)
    }

    pub(crate) fn paths(&self) -> impl Iterator<Item = &Template> {
        self.path.iter().chain(&self.other_paths)
    }

    fn parse_path(path: &str) -> Result<Template> {
        let template = Template::parse(path)?;
        let too_early = |variable: &&Variable| {
            matches!(
                variable,
                Variable::Date
                    | Variable::Time
                    | Variable::Summary
                    | Variable::MountPoint
                    | Variable::Event
                    | Variable::Error
            )
        };
        if let Some(variable) = template.variables().find(too_early) {
            return Err(Error::invalid(format!(
                "`{{{variable}}}` has no value yet when the path is chosen"
            ))
            .with_cure("use {name}"));
        }
        if template.has_raw() {
            return Err(Error::invalid(
                "`:raw` in a path would let a medium choose where it is mounted",
            )
            .with_cure("leave it out"));
        }
        let mut components = Path::new(path).components();
        if components.clone().any(|part| part == Component::ParentDir)
            || !components.any(|part| matches!(part, Component::Normal(_)))
        {
            return Err(Error::invalid(format!(
                "the path `{path}` names no directory of its own, or holds `..`"
            ))
            .with_cure("give a name under the mount root, or an absolute path"));
        }
        Ok(template)
    }

    /// Adds options, separated by commas. They override the filesystem's defaults and the settings'.
    pub fn options(mut self, options: &str) -> Result<Self> {
        self.options.extend(parse_options(options)?);
        Ok(self)
    }

    /// Names the driver to use, which may be one that is not on the allow-list.
    pub fn fs_type(mut self, fs_type: &str) -> Result<Self> {
        let is_name = fs_type.starts_with(|c: char| c.is_ascii_alphanumeric())
            && fs_type.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_'));
        if !is_name {
            return Err(Error::invalid(format!("`{fs_type}` is not a filesystem type"))
                .with_cure("give one name, such as \"ext4\""));
        }
        self.fs_type = (fs_type != "auto").then(|| fs_type.to_owned());
        Ok(self)
    }

    /// Sets who owns the files if the filesystem does not say: `user` or `user:group`. That user may also eject it.
    pub fn owner(mut self, owner: &str) -> Result<Self> {
        self.owner = Some(Owner::look_up(owner)?);
        Ok(self)
    }

    /// Sets whether to run fsck first.
    #[must_use]
    pub fn check(mut self, check: bool) -> Self {
        self.check = check;
        self
    }

    /// Sets whether, on a filesystem that stores owners, the [owner](Self::owner) is shown as the owner of what belongs
    /// to the root directory's owner. Nothing on the disk changes.
    #[must_use]
    pub fn remap(mut self, remap: bool) -> Self {
        self.remap = remap;
        self
    }

    /// Has it unmounted after this long unused, and mounted again at the next access. Zero means never.
    ///
    /// Like [`on_demand`](Self::on_demand), it takes a daemon that runs as root, and a rule with only this mount.
    pub fn idle(mut self, idle: Duration) -> Result<Self> {
        // A 32-bit kernel counts no further than 24 days.
        const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);
        if !idle.is_zero() && !(Duration::from_secs(1)..=WEEK).contains(&idle) {
            return Err(Error::invalid("`idle` must lie between a second and a week")
                .with_cure("use \"10m\", say"));
        }
        self.idle = (!idle.is_zero()).then_some(idle);
        Ok(self)
    }

    /// Sets whether it is mounted only at the first access, or for its steps. A config's fixed path is then held even
    /// while the drive is absent, and any access to it fails.
    #[must_use]
    pub fn on_demand(mut self, on_demand: bool) -> Self {
        self.on_demand = on_demand;
        self
    }

    pub(crate) fn rests(&self) -> bool {
        self.idle.is_some() || self.on_demand
    }

    /// The keys that make it rest, for a message.
    pub(crate) fn rest_keys(&self) -> &'static str {
        match (self.idle, self.on_demand) {
            (Some(_), true) => "`idle` with `on_demand`",
            (Some(_), false) => "`idle`",
            (None, _) => "`on_demand`",
        }
    }

    pub(crate) fn rest_in_words(&self) -> String {
        let first = self.on_demand.then(|| "only at the first access, or for its steps".into());
        let again = self.idle.map(humantime::format_duration).map(|idle| {
            format!("unmounted after {idle} unused, and mounted again at the next access")
        });
        first.into_iter().chain(again).collect::<Vec<String>>().join("; ")
    }

    pub(crate) fn remap_lacks_owner() -> Error {
        Error::invalid("`remap` needs an `owner` to show the files as")
            .with_cure("add owner = \"USER\" to the mount, or to [settings]")
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Owner {
    pub text: String,
    pub uid: u32,
    pub gid: u32,
    /// A group that was named is meant to write too.
    pub names_group: bool,
}

impl Owner {
    pub(crate) fn look_up(text: &str) -> Result<Self> {
        let (user, group) =
            text.split_once(':').map_or((text, None), |(user, group)| (user, Some(group)));
        let user = accounts::user(user)?;
        let gid = group.map_or(Ok(user.gid.as_raw()), accounts::group)?;
        Ok(Self {
            text: text.to_owned(),
            uid: user.uid.as_raw(),
            gid,
            names_group: group.is_some(),
        })
    }
}

/// Splits at commas outside double quotes, which SELinux contexts use.
pub(crate) fn parse_options(text: &str) -> Result<Vec<String>> {
    if text.contains(['{', '}']) {
        return Err(Error::invalid(
            "a placeholder in mount options would let a medium choose them",
        )
        .with_cure("write fixed options"));
    }
    let mut is_quoted = false;
    let is_separator = |c: char| {
        is_quoted ^= c == '"';
        c == ',' && !is_quoted
    };
    let options: Vec<String> = text
        .split(is_separator)
        .map(str::trim)
        .filter(|option| !option.is_empty())
        .map(Into::into)
        .collect();
    if is_quoted || options.iter().any(|option| option.contains(char::is_control)) {
        return Err(Error::invalid("the mount options hold a control character or an open quote")
            .with_cure("remove it"));
    }
    let is_operation =
        |option: &&String| matches!(option.as_str(), "bind" | "rbind" | "move" | "remount");
    if let Some(operation) = options.iter().find(is_operation) {
        return Err(Error::invalid(format!("`{operation}` is not a way to mount a device"))
            .with_cure("run mount(8) in an on_mount step"));
    }
    Ok(options)
}
