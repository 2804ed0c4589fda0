//! From a device to a decision, with the reason. No I/O once a rule has been built.

mod import;
mod import_builder;
mod impostor;
mod index;
mod list;
mod matcher;
mod mount;
mod pattern;
mod rule;
mod settings;
mod step;

use std::sync::Arc;

pub(crate) use import::ImportStep;
pub(crate) use impostor::{decide, needs_encryption};
pub(crate) use list::{Entry, RuleList};
pub(crate) use matcher::{Condition, Matcher, Parent};
pub use mount::Mount;
pub(crate) use mount::{Owner, parse_options};
pub(crate) use pattern::{Field, LabelRegex, Patterns};
pub(crate) use rule::{DEFAULT_RULE, KeySource, unlock_type};
pub use rule::{Hook, Rule, When};
pub use settings::{Settings, SourceKind};
pub(crate) use step::{Deed, Notice};
pub use step::{Step, Urgency};

use crate::device::Device;

/// Decides what happens to each device.
///
/// [`Config`](crate::Config) implements it, and so does any `Fn(&Device) -> Decision`. It is called on the event loop,
/// so it must not block.
///
/// No decision mounts swap, a RAID member, a partitioned disk, or what is mounted or in fstab; and only a
/// [pinned](Decision::pinned) one reaches a device that is not [external](crate::Class::External). Nor does
/// a rule that unlocks reach an unencrypted volume by its UUID; to find that out, such a volume is also asked about
/// under another UUID.
pub trait RuleSet: Send + Sync {
    /// The rule for this device, or none.
    fn decide(&self, device: &Device) -> Decision;

    /// The rules that were tried before the decision, each as its name and why it lost.
    fn passed_over(&self, _device: &Device) -> Vec<(String, String)> {
        Vec::new()
    }

    /// The names of all rules, if they are known beforehand. `run` and `browse` then refuse any other.
    fn rule_names(&self) -> Option<Vec<String>> {
        None
    }

    /// Whether what the rules were read from has changed since. `status` and commands then say so.
    fn is_outdated(&self) -> bool {
        false
    }

    /// The files that the rules were read from, if that is known. A command that has read others then says so.
    fn config_files(&self) -> Option<Vec<std::path::PathBuf>> {
        None
    }

    /// What applies to every rule.
    fn settings(&self) -> Settings {
        Settings::default()
    }

    /// The sysfs attributes to read for each device before it is decided.
    fn attributes(&self) -> Vec<String> {
        Vec::new()
    }

    /// Whether to read each device's [ancestors](Device::ancestors) too.
    fn needs_ancestors(&self) -> bool {
        false
    }
}

impl<F: Fn(&Device) -> Decision + Send + Sync> RuleSet for F {
    fn decide(&self, device: &Device) -> Decision {
        self(device)
    }
}

/// A [`RuleSet`]'s answer.
#[derive(Debug, Clone)]
#[must_use]
pub struct Decision {
    rule: Option<Arc<Rule>>,
    reason: String,
    pub(crate) is_pinned: bool,
    pub(crate) is_ignored: bool,
}

impl Decision {
    /// Handles the device by `rule`.
    pub fn apply(rule: impl Into<Arc<Rule>>, reason: impl Into<String>) -> Self {
        Self { rule: Some(rule.into()), ..Self::leave(reason) }
    }

    /// Leaves the device alone.
    pub fn leave(reason: impl Into<String>) -> Self {
        Self { rule: None, reason: reason.into(), is_pinned: false, is_ignored: false }
    }

    /// Leaves the device alone, and keeps the default rule from whatever someone unlocks or assembles from it.
    pub fn ignore(reason: impl Into<String>) -> Self {
        Self { is_ignored: true, ..Self::leave(reason) }
    }

    /// States that this very device is meant, even if it is a system, virtual or hidden one.
    pub fn pinned(mut self) -> Self {
        self.is_pinned = true;
        self
    }

    /// The rule, unless the device is left alone.
    pub fn rule(&self) -> Option<&Rule> {
        self.rule.as_deref()
    }

    /// Whether it is [pinned](Self::pinned).
    pub fn is_pinned(&self) -> bool {
        self.is_pinned
    }

    /// Whether it is to [ignore](Self::ignore) the device.
    pub fn is_ignored(&self) -> bool {
        self.is_ignored
    }

    /// Why.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    pub(crate) fn shared_rule(&self) -> Option<Arc<Rule>> {
        self.rule.clone()
    }
}

#[cfg(test)]
mod tests;
