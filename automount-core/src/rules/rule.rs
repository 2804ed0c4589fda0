//! Everything that is done with a volume.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Mount, Step};
use crate::device::{Device, Facts, Kind};
use crate::error::{Error, Result};
use crate::layer::{self, Opening};
use crate::template::{Argv, Template};
use crate::text::{printable, shown};

/// The name of the rule for what no other matched.
pub(crate) const DEFAULT_RULE: &str = "default";

/// A moment in a volume's life at which steps run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Hook {
    /// It has arrived and nothing has been done with it yet.
    OnInsert,
    /// It has been mounted, by anyone.
    OnMount,
    /// We are about to unmount it in good order.
    BeforeUnmount,
    /// It has been unmounted, by anyone or by a yank.
    OnUnmount,
    /// The medium is gone.
    OnRemove,
    /// An action or a step has failed.
    OnError,
    /// A run has succeeded, and what it wrote is on disk. If the rule unmounts or ejects, that is done too.
    OnSuccess,
}

impl Hook {
    pub(crate) const ALL: [Self; 7] = [
        Self::OnInsert,
        Self::OnMount,
        Self::BeforeUnmount,
        Self::OnUnmount,
        Self::OnRemove,
        Self::OnError,
        Self::OnSuccess,
    ];

    /// The config key, such as `on_mount`.
    pub fn as_str(self) -> &'static str {
        [
            "on_insert",
            "on_mount",
            "before_unmount",
            "on_unmount",
            "on_remove",
            "on_error",
            "on_success",
        ][self as usize]
    }

    pub(crate) fn is_arriving(self) -> bool {
        matches!(self, Self::OnInsert | Self::OnMount)
    }

    /// Whether its steps work on the mounted volume.
    pub(crate) fn needs_mount(self) -> bool {
        matches!(self, Self::OnMount | Self::BeforeUnmount)
    }
}

impl fmt::Display for Hook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// After which runs a rule unmounts or ejects its volume. `true` and `false` convert to the second and the first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum When {
    /// After none.
    #[default]
    Never,
    /// Once its steps have succeeded.
    OnSuccess,
    /// Also after a failure, once `on_error` has run.
    Always,
}

impl From<bool> for When {
    fn from(on_success: bool) -> Self {
        if on_success { Self::OnSuccess } else { Self::Never }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum KeySource {
    File(PathBuf),
    Command(Argv),
    /// Waits for `automountctl unlock`.
    Prompt,
    /// Asks a person, and keeps a right answer for this long.
    Ask {
        remember: Option<Duration>,
    },
}

impl KeySource {
    pub(crate) fn file(path: &Path) -> Result<Self> {
        if !path.is_absolute() {
            return Err(Error::invalid(format!(
                "the key file `{}` is a relative path",
                shown(path)
            ))
            .with_cure("give an absolute one"));
        }
        Ok(Self::File(path.to_owned()))
    }
}

pub(crate) fn unlock_type(name: &str) -> Result<&'static str> {
    layer::type_names().find(|known| *known == name).ok_or_else(|| {
        let known = layer::type_names().collect::<Vec<_>>().join("\" or \"");
        Error::invalid(format!("`{}` is not a type to unlock", printable(name))).with_cure(format!(
            "write \"{known}\"; LUKS and BitLocker are recognised without `type`"
        ))
    })
}

/// What to do with a volume: the actions of a `[[rule]]`. A new one mounts and does nothing else.
///
/// ```
/// use automount_core::{Hook, Mount, Rule, Step};
///
/// let camera = Rule::new("camera")
///     .mounts([Mount::new().path("camera")?.options("ro")?])
///     .step(Hook::OnMount, Step::run("rsync -a {mount_point}/DCIM/ /srv/photos/")?)
///     .eject(true);
/// # Ok::<(), automount_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct Rule {
    pub(crate) name: String,
    pub(crate) mounts: Vec<Mount>,
    pub(crate) unlock: Option<KeySource>,
    /// What it takes a volume without a signature for.
    pub(crate) unlock_type: Option<&'static str>,
    pub(crate) assemble: bool,
    pub(crate) eject: When,
    pub(crate) unmount: When,
    /// Never zero, and safe to add to a clock.
    pub(crate) every: Option<Duration>,
    steps: [Vec<Step>; Hook::ALL.len()],
}

impl Rule {
    /// A rule with the name that logs and `{rule}` show.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            mounts: vec![Mount::new()],
            unlock: None,
            unlock_type: None,
            assemble: false,
            eject: When::Never,
            unmount: When::Never,
            every: None,
            steps: Default::default(),
        }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Replaces the mounts; with none, the rule does not mount.
    pub fn mounts(mut self, mounts: impl IntoIterator<Item = Mount>) -> Self {
        self.mounts = mounts.into_iter().collect();
        self
    }

    /// Adds a step after those that the hook already has.
    pub fn step(mut self, hook: Hook, step: Step) -> Self {
        let steps = &mut self.steps[hook as usize];
        // Most hooks have one step, and a plain push would make room for four.
        steps.reserve_exact(usize::from(steps.is_empty()));
        steps.push(step);
        self
    }

    /// Unlocks an encrypted volume with this key, and goes on with the cleartext volume.
    pub fn unlock_with_key_file(mut self, path: impl AsRef<Path>) -> Result<Self> {
        self.unlock = Some(KeySource::file(path.as_ref())?);
        Ok(self)
    }

    /// Unlocks an encrypted volume with what this command prints, and goes on with the cleartext volume.
    pub fn unlock_with_key_command(mut self, line: &str) -> Result<Self> {
        self.unlock = Some(KeySource::Command(Argv::split(line)?));
        Ok(self)
    }

    /// Asks a person for the passphrase, and keeps a right answer in the kernel's keyring for `remember`, unless that is zero.
    pub fn unlock_by_asking(mut self, remember: Duration) -> Self {
        self.unlock =
            Some(KeySource::Ask { remember: Some(remember).filter(|time| !time.is_zero()) });
        self
    }

    /// Names the encryption of a volume that has no signature: `veracrypt` or `fvault2`. The rule then takes no plain volume.
    pub fn unlock_type(mut self, name: &str) -> Result<Self> {
        self.unlock_type = Some(unlock_type(name)?);
        self.unlock.get_or_insert(KeySource::Prompt);
        Ok(self)
    }

    /// Sets whether to assemble the RAID set or LVM group of a member, and go on with what is in it.
    pub fn assemble(mut self, assemble: bool) -> Self {
        self.assemble = assemble;
        self
    }

    /// Sets whether to eject once every `on_mount` step has succeeded.
    pub fn eject(self, eject: bool) -> Self {
        self.eject_when(eject.into())
    }

    /// Sets after which runs to eject.
    pub fn eject_when(mut self, when: When) -> Self {
        self.eject = when;
        self
    }

    /// Sets after which runs to unmount and lock, leaving the disk attached for the next run.
    pub fn unmount_when(mut self, when: When) -> Self {
        self.unmount = when;
        self
    }

    /// Runs again this long after the last run began, while the volume stays plugged in. Zero means never.
    pub fn every(mut self, interval: Duration) -> Self {
        const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
        self.every = (!interval.is_zero()).then_some(interval.min(CENTURY));
        self
    }

    /// Whether it mounts a volume that fstab claims, by its line. The default leaves that alone.
    pub(crate) fn follows_fstab(&self) -> bool {
        self.name != DEFAULT_RULE
    }

    /// Its `type`, if the device has no signature of its own.
    fn type_for(&self, facts: &Facts) -> Option<&'static str> {
        let is_blank =
            || facts.has_medium() && !facts.has_content() && !facts.has_partition_table();
        // An unlocked volume that is yet to be formatted looks the same.
        self.unlock_type.filter(|_| is_blank() && facts.kind() != Kind::Crypt)
    }

    /// The device as the rule sees it: one without a signature holds what the rule names.
    pub(crate) fn identify(&self, mut device: Device) -> Device {
        if let Some(name) = self.type_for(device.facts()) {
            device.facts_mut().set("ID_FS_TYPE", name);
            device.facts_mut().set("ID_FS_USAGE", "crypto");
        }
        device
    }

    /// How the device would be opened, as the rule sees it.
    pub(crate) fn opening_of(&self, facts: &Facts) -> Option<Opening> {
        self.type_for(facts).map(|_| Opening::Unlock).or_else(|| layer::opening_of(facts))
    }

    /// Whether it unlocks or assembles this device.
    pub(crate) fn opens(&self, facts: &Facts) -> bool {
        match self.opening_of(facts) {
            Some(Opening::Unlock) => self.unlock.is_some(),
            Some(Opening::Assemble) => self.assemble,
            None => false,
        }
    }

    /// Its one mount, if that has `idle` or `on_demand`.
    pub(crate) fn mount_that_rests(&self) -> Option<&Mount> {
        self.mounts.first().filter(|mount| self.mounts.len() == 1 && mount.rests())
    }

    pub(crate) fn steps(&self, hook: Hook) -> &[Step] {
        &self.steps[hook as usize]
    }

    pub(crate) fn all_steps(&self) -> impl Iterator<Item = (Hook, &Step)> {
        Hook::ALL.into_iter().flat_map(|hook| self.steps(hook).iter().map(move |step| (hook, step)))
    }

    pub(crate) fn templates(&self) -> impl Iterator<Item = &Template> {
        let key_command =
            if let Some(KeySource::Command(argv)) = &self.unlock { argv.words() } else { &[] };
        let paths = self.mounts.iter().flat_map(Mount::paths);
        self.all_steps().flat_map(|(_, step)| step.templates()).chain(paths).chain(key_command)
    }
}
