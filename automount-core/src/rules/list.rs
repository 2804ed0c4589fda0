//! Ignores, then rules in order, then the default: the logic of a config, whatever its format.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use super::index::Index;
use super::pattern::{Field, Fit};
use super::{Condition, Decision, Matcher, Mount, Rule, RuleSet, Settings, impostor};
use crate::device::{Class, Device};
use crate::template::{Template, Variable};

#[derive(Debug, Clone)]
pub(crate) struct Entry {
    pub matcher: Matcher,
    pub rule: Arc<Rule>,
    /// `file:line`, for warnings.
    pub origin: String,
}

impl Entry {
    /// Stricter than the guard for any rule set: it also holds where something else in the `match` fits as well.
    fn is_impersonated_by(&self, device: &Device) -> bool {
        let mut names_uuid = false;
        if impostor::is_at_risk(&self.rule, device) {
            self.matcher.walk(&mut |condition| {
                names_uuid |= matches!(condition, Condition::Text(Field::Uuid, uuids) if device.uuid().is_some_and(|uuid| uuids.fit(uuid) == Some(Fit::Exact)));
            });
        }
        names_uuid
    }
}

#[derive(Debug, Clone)]
pub(crate) struct RuleList {
    pub settings: Settings,
    pub ignores: Vec<Matcher>,
    pub entries: Vec<Entry>,
    pub default: Arc<Rule>,
    ignore_index: Index,
    entry_index: Index,
}

impl RuleList {
    pub(crate) fn new(
        mut settings: Settings,
        ignores: Vec<Matcher>,
        entries: Vec<Entry>,
        default: Rule,
    ) -> Self {
        let mounts = entries.iter().flat_map(|entry| &entry.rule.mounts).chain(&default.mounts);
        let place = |path: &Template| -> PathBuf {
            settings.mount_root.join(path.fixed_directory()).components().collect()
        };
        let named: Vec<PathBuf> = mounts.clone().flat_map(Mount::paths).map(place).collect();
        let on_demand = mounts.filter(|mount| mount.on_demand).flat_map(Mount::paths);
        settings.held = on_demand.filter(|path| path.literal().is_some()).map(place).collect();
        settings.reserved =
            Arc::new(named.iter().flat_map(|path| path.ancestors()).map(Into::into).collect());
        let ignore_index = Index::new(ignores.iter());
        let entry_index = Index::new(entries.iter().map(|entry| &entry.matcher));
        Self { settings, ignores, entries, default: Arc::new(default), ignore_index, entry_index }
    }

    fn takes(&self, entry: &Entry, device: &Device) -> bool {
        entry.matcher.test(device).is_some_and(|reach| match device.class() {
            Class::External => true,
            Class::System => reach.system || self.settings.include_system,
            Class::Virtual => reach.r#virtual,
            Class::Hidden => reach.hidden,
        })
    }

    fn ignored_by(&self, device: &Device) -> Option<&Matcher> {
        self.ignore_index
            .first(device, |position| self.ignores[position].test(device).is_some())
            .map(|position| &self.ignores[position])
    }

    pub(crate) fn winner(&self, device: &Device) -> Option<usize> {
        self.entry_index.first(device, |position| self.takes(&self.entries[position], device))
    }

    /// What the index is tested and measured against.
    #[cfg(any(test, feature = "unstable-internals"))]
    pub(crate) fn winner_by_plain_loop(&self, device: &Device) -> Option<usize> {
        self.entries.iter().position(|entry| self.takes(entry, device))
    }

    pub(crate) fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.entries.iter().map(|entry| &*entry.rule).chain([&*self.default])
    }

    fn conditions(&self) -> Vec<&Condition> {
        let mut conditions = Vec::new();
        for matcher in self.ignores.iter().chain(self.entries.iter().map(|entry| &entry.matcher)) {
            matcher.walk(&mut |condition| conditions.push(condition));
        }
        conditions
    }
}

fn out_of_reach(device: &Device) -> &'static str {
    match device.class() {
        Class::External => "udev marks it UDISKS_AUTO=0, so only a rule reaches it",
        Class::System => {
            "it is a system device, which only an exact uuid, partuuid, serial or device, or system = true, reaches"
        }
        Class::Virtual => {
            "it is a virtual device, which only an exact uuid, partuuid or serial, or device or backing_file, reaches"
        }
        Class::Hidden => {
            "it is a hidden device, which only an exact uuid, partuuid or device reaches"
        }
    }
}

impl RuleSet for RuleList {
    fn decide(&self, device: &Device) -> Decision {
        if let Some(ignore) = self.ignored_by(device) {
            return Decision::ignore(format!("it is ignored: {}", ignore.reason(device)));
        }
        if let Some(entry) = self.winner(device).map(|position| &self.entries[position]) {
            if entry.is_impersonated_by(device) {
                return impostor::refusal(&entry.rule);
            }
            return Decision::apply(Arc::clone(&entry.rule), entry.matcher.reason(device)).pinned();
        }
        if device.hint_auto() || (device.class() == Class::System && self.settings.include_system) {
            Decision::apply(Arc::clone(&self.default), "no rule matches").pinned()
        } else {
            Decision::leave(out_of_reach(device))
        }
    }

    fn passed_over(&self, device: &Device) -> Vec<(String, String)> {
        let tried = if self.ignored_by(device).is_some() {
            0
        } else {
            self.winner(device).unwrap_or(self.entries.len())
        };
        let why = |matcher: &Matcher| match matcher.test(device) {
            Some(_) => format!("{}, but {}", matcher.reason(device), out_of_reach(device)),
            None => matcher.reason(device),
        };
        self.entries[..tried]
            .iter()
            .map(|entry| (entry.rule.name.clone(), why(&entry.matcher)))
            .collect()
    }

    fn rule_names(&self) -> Option<Vec<String>> {
        Some(self.rules().map(|rule| rule.name.clone()).collect())
    }

    fn settings(&self) -> Settings {
        self.settings.clone()
    }

    fn attributes(&self) -> Vec<String> {
        let mut names = BTreeSet::new();
        for condition in self.conditions() {
            match condition {
                Condition::Attribute(name, _) => names.extend([name]),
                Condition::Parent(parent) => {
                    names.extend(parent.attributes.iter().map(|(name, _)| name))
                }
                _ => {}
            }
        }
        let variables =
            self.rules().flat_map(Rule::templates).flat_map(|template| template.variables());
        names.extend(variables.filter_map(|variable| {
            if let Variable::Attribute(name) = variable { Some(name) } else { None }
        }));
        names.into_iter().cloned().collect()
    }

    fn needs_ancestors(&self) -> bool {
        self.conditions().iter().any(|condition| matches!(condition, Condition::Parent(_)))
    }
}
