//! Where and how a rule mounts.

use std::path::{Component, Path};

use crate::error::{Error, Result};
use crate::host::accounts;
use crate::template::{Template, Variable};

/// One mount of a [`Rule`](super::Rule). By default it is at `{name}` under the mount root.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Mount {
    pub(crate) path: Option<Template>,
    pub(crate) options: Vec<String>,
    pub(crate) fs_type: Option<String>,
    pub(crate) owner: Option<Owner>,
    pub(crate) check: bool,
}

impl Mount {
    /// A mount with nothing but defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the directory, absolute or relative to the mount root. It may hold placeholders.
    pub fn path(mut self, path: &str) -> Result<Self> {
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
        self.path = Some(template);
        Ok(self)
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
