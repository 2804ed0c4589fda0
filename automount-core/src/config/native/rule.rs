//! The actions and steps in TOML.

use std::path::Path;
use std::time::Duration;

use serde::Deserialize;

use super::Texts;
use super::step::{WrittenStep, command};
use super::value::{CURE_FOLLOWS, Many, NoTable, One, Text, Value, with};
use crate::error::{Error, Result};
use crate::rules::{
    Hook, KeySource, Matcher, Mount, Owner, Rule, When, parse_options, unlock_type,
};
use crate::template::Template;

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(super) struct RuleTable {
    /// What logs, `status` and {rule} call it.
    pub name: Option<One<Text>>,
    /// Which devices it is for.
    pub r#match: Option<One<Matcher>>,
    /// Whether, where and how to mount. True by default.
    mount: Option<Mounts>,
    /// Unlock an encrypted volume and go on with the cleartext one. `true` waits for `automountctl unlock`.
    unlock: Option<Unlock>,
    /// Assemble the RAID set or LVM group of this member and go on with what is in it.
    assemble: Option<bool>,
    /// Eject once every on_mount step has succeeded. "always" also ejects after a failure.
    eject: Option<One<When>>,
    /// Unmount and lock once every on_mount step has succeeded, and leave the disk attached. "always" also does so after a failure.
    unmount: Option<One<When>>,
    /// Run again this long after the last run began, while the volume stays plugged in.
    every: Option<One<Duration>>,
    /// Steps to run when it arrives.
    on_insert: Option<Many<WrittenStep>>,
    /// Steps to run once it is mounted.
    on_mount: Option<Many<WrittenStep>>,
    /// Steps to run before an orderly unmount.
    before_unmount: Option<Many<WrittenStep>>,
    /// Steps to run once it is unmounted.
    on_unmount: Option<Many<WrittenStep>>,
    /// Steps to run once the medium is gone.
    on_remove: Option<Many<WrittenStep>>,
    /// Steps to run when an action or a step has failed.
    on_error: Option<Many<WrittenStep>>,
    /// Steps to run once a run has succeeded and what it wrote is on disk, after any unmount or eject.
    on_success: Option<Many<WrittenStep>>,
}

impl RuleTable {
    pub(super) fn into_rule(self, name: String, mut warn: impl FnMut(String)) -> Rule {
        let mut rule = Rule::new(name)
            .assemble(self.assemble.unwrap_or(false))
            .eject_when(self.eject.map_or(When::Never, |One(when)| when))
            .unmount_when(self.unmount.map_or(When::Never, |One(when)| when))
            .every(self.every.map_or(Duration::ZERO, |One(interval)| interval));
        if let Some(Unlock(Some(Unlocking { key, type_name }))) = self.unlock {
            rule.unlock = Some(key);
            rule.unlock_type = type_name;
        }
        if let Some(Mounts(mounts)) = self.mount {
            rule = rule.mounts(mounts);
        }
        let lists = [
            self.on_insert,
            self.on_mount,
            self.before_unmount,
            self.on_unmount,
            self.on_remove,
            self.on_error,
            self.on_success,
        ];
        // A key command may hold a secret, so none of it is quoted.
        if matches!(&rule.unlock, Some(KeySource::Command(argv)) if argv.words().iter().any(is_in_home))
        {
            warn(
                "`~` and `$HOME` are not expanded in key_command; write the home directory in full"
                    .into(),
            );
        }
        for (hook, list) in Hook::ALL.into_iter().zip(lists) {
            for (number, WrittenStep { step, habits }) in
                (1..).zip(list.into_iter().flat_map(|list| list.items))
            {
                for habit in habits {
                    warn(format!("{hook} step {number}: {habit}"));
                }
                rule = rule.step(hook, step);
            }
        }
        rule
    }
}

fn is_in_home(word: &Template) -> bool {
    ["~/", "$HOME/"].iter().any(|home| word.fixed_directory().starts_with(home))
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
    /// The directory, absolute or relative to mount_root. "{name}" by default. Of a list, the first that is free.
    path: Option<Texts>,
    /// Mount options. They override the filesystem's defaults and the settings'.
    options: Option<Options>,
    /// The driver to use, which may be one that is not on the allow-list.
    fs_type: Option<One<Text>>,
    /// Who owns the files on FAT, exFAT, NTFS and discs, and may eject: "user" or "user:group".
    owner: Option<One<Owner>>,
    /// Run fsck first, and do not mount what it cannot repair.
    check: Option<bool>,
    /// Unmount it after this long unused, and mount it again at the next access. No step runs for either.
    idle: Option<One<Duration>>,
    /// Mount it at the first access, or for its steps. A fixed path is held while the drive is absent, and any access then fails.
    on_demand: Option<bool>,
    /// On a filesystem that stores owners, show `owner` as the owner of what belongs to the root directory's owner.
    remap: Option<bool>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(with = "Many<Mount>", inline))]
#[serde(try_from = "Many<Mount>")]
struct Mounts(Vec<Mount>);

impl TryFrom<Many<Mount>> for Mounts {
    type Error = String;

    fn try_from(Many { items, .. }: Many<Mount>) -> Result<Self, Self::Error> {
        match items.iter().find(|mount| mount.rests() && items.len() > 1) {
            Some(mount) => Err(format!(
                "{} works only in a rule with one mount{CURE_FOLLOWS}keep one, and make the other paths links to it",
                mount.rest_keys()
            )),
            None => Ok(Self(items)),
        }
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
            .check(table.check.unwrap_or(false))
            .remap(table.remap.unwrap_or(false))
            .on_demand(table.on_demand.unwrap_or(false))
            .idle(table.idle.map_or(Duration::ZERO, |One(idle)| idle))?;
        let paths = table.path.map(Texts::into_strings);
        if paths.as_ref().is_some_and(Vec::is_empty) {
            return Err(Error::invalid("`path` is an empty list")
                .with_cure("name a directory, or leave the key out"));
        }
        let mount = paths.iter().flatten().try_fold(mount, |mount, path| mount.or_path(path))?;
        let mount = with(mount, table.fs_type, Self::fs_type)?;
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
    /// Ask a person: through systemd's password agents for root, in a pinentry dialog for a user.
    ask: Option<bool>,
    /// Keep a right answer in the kernel's keyring for this long.
    remember: Option<One<Duration>>,
    /// "veracrypt" or "fvault2", which have no signature. LUKS and BitLocker need none.
    r#type: Option<One<Text>>,
}

#[derive(Deserialize)]
#[cfg_attr(
    test,
    derive(schemars::JsonSchema),
    schemars(with = "super::schema::BoolOr<UnlockTable>")
)]
#[serde(try_from = "Many<Unlocking>")]
struct Unlock(Option<Unlocking>);

struct Unlocking {
    key: KeySource,
    type_name: Option<&'static str>,
}

impl TryFrom<Many<Unlocking>> for Unlock {
    type Error = String;

    fn try_from(mut keys: Many<Unlocking>) -> Result<Self, Self::Error> {
        if keys.is_list {
            Err(format!("`unlock` takes one table, not a list{CURE_FOLLOWS}remove the brackets"))
        } else {
            Ok(Self(keys.items.pop()))
        }
    }
}

impl Value for Unlocking {
    const EXPECTED: &str = "{ key_file = \"…\" }, { key_command = \"…\" }, { ask = true }, or true to wait for `automountctl unlock`";
    const TAKES_TEXT: bool = false;
    const TAKES_TABLE: bool = true;
    type Table = UnlockTable;

    fn from_bool(unlocks: bool) -> Option<Vec<Self>> {
        Some(
            unlocks
                .then_some(Self { key: KeySource::Prompt, type_name: None })
                .into_iter()
                .collect(),
        )
    }

    fn from_table(table: UnlockTable) -> Result<Self> {
        let type_name = table.r#type.map(|One(Text(name))| unlock_type(&name)).transpose()?;
        let (asks, remember) = (table.ask == Some(true), table.remember.map(|One(time)| time));
        let key =
            match (table.key_file, table.key_command) {
                _ if remember.is_some() && !asks => {
                    Err(Error::invalid("`remember` is for a passphrase that is asked for")
                        .with_cure("add `ask = true`"))
                }
                (None, None) if asks => {
                    Ok(KeySource::Ask { remember: remember.filter(|time| !time.is_zero()) })
                }
                _ if asks => Err(Error::invalid("`ask` excludes `key_file` and `key_command`")
                    .with_cure("keep one")),
                (Some(One(Text(path))), None) => KeySource::file(Path::new(&path)),
                (None, Some(texts)) => command(texts).map(KeySource::Command),
                (None, None) => Ok(KeySource::Prompt),
                (Some(_), Some(_)) => {
                    Err(Error::invalid("`key_command` and `key_file` exclude each other")
                        .with_cure("keep one"))
                }
            };
        Ok(Self { key: key?, type_name })
    }
}

impl Value for When {
    const EXPECTED: &str = "true or false, or \"always\"";
    const CHOICES: &[&str] = &["always"];
    const TAKES_BOOL: bool = true;
    type Table = NoTable;

    fn from_text(text: &str) -> Result<Self> {
        (text == "always").then_some(Self::Always).ok_or_else(|| {
            Error::invalid(format!("`{text}` does not fit here"))
                .with_cure("write true or false, without quotes, or \"always\"")
        })
    }

    fn from_bool(on_success: bool) -> Option<Vec<Self>> {
        Some(vec![on_success.into()])
    }
}
