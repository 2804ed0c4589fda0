//! The actions and steps in TOML.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use serde::Deserialize;

use super::Texts;
use super::value::{CURE_FOLLOWS, Many, NoTable, One, Text, Value};
use crate::error::{Error, Result};
use crate::rules::{
    Deed, Hook, KeySource, Matcher, Mount, Owner, Rule, Step, Urgency, parse_options,
};
use crate::template::{Argv, Template};

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(super) struct RuleTable {
    /// What logs, `status` and {rule} call it.
    pub name: Option<One<Text>>,
    /// Which devices it is for.
    pub r#match: Option<One<Matcher>>,
    /// Whether, where and how to mount. True by default.
    mount: Option<Many<Mount>>,
    /// Unlock a LUKS volume and go on with the cleartext one. `true` waits for `automountctl unlock`.
    unlock: Option<Unlock>,
    /// Assemble the RAID set of this member and go on with the array.
    assemble: Option<bool>,
    /// Eject once every on_mount step has succeeded.
    eject: Option<bool>,
    /// Steps to run when it arrives.
    on_insert: Option<Many<Step>>,
    /// Steps to run once it is mounted.
    on_mount: Option<Many<Step>>,
    /// Steps to run before an orderly unmount.
    before_unmount: Option<Many<Step>>,
    /// Steps to run once it is unmounted.
    on_unmount: Option<Many<Step>>,
    /// Steps to run once the medium is gone.
    on_remove: Option<Many<Step>>,
    /// Steps to run when an action or a step has failed.
    on_error: Option<Many<Step>>,
}

impl RuleTable {
    pub(super) fn into_rule(self, name: String) -> Rule {
        let mut rule = Rule::new(name)
            .assemble(self.assemble.unwrap_or(false))
            .eject(self.eject.unwrap_or(false));
        rule.unlock = self.unlock.and_then(|Unlock(key)| key);
        if let Some(mounts) = self.mount {
            rule = rule.mounts(mounts.items);
        }
        let lists = [
            self.on_insert,
            self.on_mount,
            self.before_unmount,
            self.on_unmount,
            self.on_remove,
            self.on_error,
        ];
        let steps = Hook::ALL.into_iter().zip(lists).flat_map(|(hook, list)| {
            list.into_iter().flat_map(|list| list.items).map(move |step| (hook, step))
        });
        steps.fold(rule, |rule, (hook, step)| rule.step(hook, step))
    }
}

pub(super) struct OptionText(String);
pub(super) type Options = Many<OptionText>;

impl Value for OptionText {
    const EXPECTED: &str = "mount options such as [\"ro\", \"noatime\"]";
    type Table = NoTable;

    fn from_text(text: &str) -> Result<Self> {
        parse_options(text).map(|_| Self(text.to_owned()))
    }
}

impl Options {
    pub(super) fn joined(&self) -> String {
        self.items.iter().map(|OptionText(text)| text.as_str()).collect::<Vec<_>>().join(",")
    }
}

impl Value for Owner {
    const EXPECTED: &str = "\"user\" or \"user:group\"";
    const TAKES_NUMBER: bool = true;
    type Table = NoTable;

    fn from_text(text: &str) -> Result<Self> {
        Self::look_up(text)
    }
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct MountTable {
    /// The directory, absolute or relative to mount_root. "{name}" by default.
    path: Option<One<Text>>,
    /// Mount options. They override the filesystem's defaults and the settings'.
    options: Option<Options>,
    /// The driver to use, which may be one that is not on the allow-list.
    fs_type: Option<One<Text>>,
    /// Who owns the files on FAT, exFAT, NTFS and discs, and may eject: "user" or "user:group".
    owner: Option<One<Owner>>,
    /// Run fsck first, and do not mount what it cannot repair.
    check: Option<bool>,
}

/// Applies a builder's method if its key was given.
fn with<T>(built: T, text: Option<One<Text>>, method: fn(T, &str) -> Result<T>) -> Result<T> {
    match text {
        Some(One(Text(text))) => method(built, &text),
        None => Ok(built),
    }
}

impl Value for Mount {
    const EXPECTED: &str = "true, false, or a table such as { path = \"backup\" }";
    const TAKES_TEXT: bool = false;
    const TAKES_TABLE: bool = true;
    type Table = MountTable;

    fn from_bool(mounts: bool) -> Option<Vec<Self>> {
        Some(mounts.then(Self::new).into_iter().collect())
    }

    fn from_table(table: MountTable) -> Result<Self> {
        let mount = Self { owner: table.owner.map(|One(owner)| owner), ..Self::new() }
            .check(table.check.unwrap_or(false));
        let mount = with(with(mount, table.path, Self::path)?, table.fs_type, Self::fs_type)?;
        mount.options(&table.options.map(|options| options.joined()).unwrap_or_default())
    }
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct UnlockTable {
    /// A file that holds the key, readable by its owner alone.
    key_file: Option<One<Text>>,
    /// A command that prints the key.
    key_command: Option<Texts>,
}

#[derive(Deserialize)]
#[cfg_attr(
    test,
    derive(schemars::JsonSchema),
    schemars(with = "super::schema::BoolOr<UnlockTable>")
)]
#[serde(try_from = "Many<KeySource>")]
struct Unlock(Option<KeySource>);

impl TryFrom<Many<KeySource>> for Unlock {
    type Error = String;

    fn try_from(mut keys: Many<KeySource>) -> Result<Self, Self::Error> {
        if keys.is_list {
            Err(format!("`unlock` takes one table, not a list{CURE_FOLLOWS}remove the brackets"))
        } else {
            Ok(Self(keys.items.pop()))
        }
    }
}

fn command(texts: Texts) -> Result<Argv> {
    if texts.is_list {
        Argv::from_words(texts.into_strings())
    } else {
        Argv::split(&texts.into_strings().concat())
    }
}

impl Value for KeySource {
    const EXPECTED: &str = "{ key_file = \"…\" }, { key_command = \"…\" }, or true to be asked";
    const TAKES_TEXT: bool = false;
    const TAKES_TABLE: bool = true;
    type Table = UnlockTable;

    fn from_bool(unlocks: bool) -> Option<Vec<Self>> {
        Some(unlocks.then_some(Self::Prompt).into_iter().collect())
    }

    fn from_table(table: UnlockTable) -> Result<Self> {
        match (table.key_file, table.key_command) {
            (Some(One(Text(path))), None) => Self::file(Path::new(&path)),
            (None, Some(texts)) => command(texts).map(Self::Command),
            (None, None) => Ok(Self::Prompt),
            (Some(_), Some(_)) => {
                Err(Error::invalid("`key_command` and `key_file` exclude each other")
                    .with_cure("keep one"))
            }
        }
    }
}

impl Value for Urgency {
    const EXPECTED: &str = "an urgency in quotes";
    const CHOICES: &[&str] = &Self::NAMES;
    type Table = NoTable;

    fn from_text(text: &str) -> Result<Self> {
        text.parse()
    }
}

/// It has exactly one of `run`, `shell` and `notify`.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct StepTable {
    /// A command line, or a list of its words. No shell is involved.
    run: Option<Texts>,
    /// A script for /bin/sh, which gets values as $AUTOMOUNT_LABEL and its kin.
    shell: Option<One<Text>>,
    /// The text of a desktop notification.
    notify: Option<One<Text>>,
    /// The notification's headline.
    summary: Option<One<Text>>,
    /// The name or path of the notification's icon.
    icon: Option<One<Text>>,
    /// How insistent the notification is.
    urgency: Option<One<Urgency>>,
    /// Who runs the command or sees the notification.
    user: Option<One<Text>>,
    /// More environment variables. The values may hold placeholders.
    env: Option<BTreeMap<String, One<Text>>>,
    /// How long the command may run or the notification is shown, or "never".
    timeout: Option<One<Duration>>,
    /// False to go on without waiting for it.
    wait: Option<bool>,
    /// Go on with the next step even if this one fails.
    continue_on_error: Option<bool>,
    /// Skip the step unless this path exists on the volume.
    if_exists: Option<One<Text>>,
}

impl Value for Step {
    const EXPECTED: &str = "a command in quotes, or a table such as { run = \"…\" }";
    const TAKES_TABLE: bool = true;
    type Table = StepTable;

    fn from_text(line: &str) -> Result<Self> {
        Self::run(line)
    }

    fn from_table(table: StepTable) -> Result<Self> {
        let mut step = match (table.run, table.shell, table.notify) {
            (Some(texts), None, None) => Self::new(Deed::Run(command(texts)?)),
            (None, Some(One(Text(script))), None) => Self::shell(&script)?,
            (None, None, Some(One(Text(text)))) => Self::notify(&text)?,
            _ => {
                return Err(Error::invalid("a step has exactly one of run, shell and notify")
                    .with_cure("give each its own step"));
            }
        };
        if let Deed::Notify(notice) = &mut step.deed {
            let template = |text: Option<One<Text>>| {
                text.map(|One(Text(text))| Template::parse(&text)).transpose()
            };
            (notice.summary, notice.icon) = (template(table.summary)?, template(table.icon)?);
            notice.urgency = table.urgency.map(|One(urgency)| urgency).unwrap_or_default();
        } else if table.summary.is_some() || table.icon.is_some() || table.urgency.is_some() {
            return Err(Error::invalid("summary, icon and urgency belong to a notify step")
                .with_cure("remove them from this one"));
        }
        for (name, One(Text(value))) in table.env.into_iter().flatten() {
            step = step.env(&name, &value)?;
        }
        step.timeout = table.timeout.map(|One(timeout)| timeout);
        let step = with(with(step, table.user, Self::user)?, table.if_exists, Self::if_exists)?;
        Ok(step
            .wait(table.wait.unwrap_or(true))
            .continue_on_error(table.continue_on_error.unwrap_or(false)))
    }
}
