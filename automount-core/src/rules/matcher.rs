//! The `match` table of a rule.

use std::fmt;

use super::pattern::{Field, Fit, LabelRegex, Patterns};
use crate::device::{Ancestor, Device, Flag};
use crate::error::{Error, Result};
use crate::text::{composed, printable};

/// Holds when all of its conditions do.
#[derive(Debug, Clone, Default)]
pub(crate) struct Matcher(pub Vec<Condition>);

#[derive(Debug, Clone)]
pub(crate) enum Condition {
    Text(Field, Patterns),
    LabelRegex(Vec<LabelRegex>),
    MinSize(u64),
    MaxSize(u64),
    Flag(Flag, bool),
    Property(String, Patterns),
    Attribute(String, Patterns),
    Parent(Box<Parent>),
    Not(Matcher),
    Any(Vec<Matcher>),
}

/// Conditions that must all hold on one ancestor.
#[derive(Debug, Clone)]
pub(crate) struct Parent {
    pub subsystem: Option<Patterns>,
    pub driver: Option<Patterns>,
    pub kernel: Option<Patterns>,
    pub attributes: Vec<(String, Patterns)>,
}

/// The classes, besides external, that a match is specific enough to reach.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Reach {
    pub system: bool,
    pub r#virtual: bool,
    pub hidden: bool,
}

impl Reach {
    fn or(self, other: Self) -> Self {
        Self {
            system: self.system || other.system,
            r#virtual: self.r#virtual || other.r#virtual,
            hidden: self.hidden || other.hidden,
        }
    }

    /// A wildcard names no one disk: `device = "/dev/sd*"` must not reach the system's.
    fn of(field: Field, fit: Fit) -> Self {
        let is_identity =
            fit == Fit::Exact && matches!(field, Field::Uuid | Field::Partuuid | Field::Device);
        let is_pinned = is_identity || (fit == Fit::Exact && field == Field::Serial);
        Self {
            system: is_pinned,
            r#virtual: is_pinned || matches!(field, Field::Device | Field::BackingFile),
            hidden: is_identity,
        }
    }
}

impl Matcher {
    pub(super) fn test(&self, device: &Device) -> Option<Reach> {
        self.0
            .iter()
            .try_fold(Reach::default(), |reach, condition| Some(reach.or(condition.test(device)?)))
    }

    /// What matched, or the first thing that did not.
    pub(super) fn reason(&self, device: &Device) -> String {
        match self.0.iter().find(|condition| condition.test(device).is_none()) {
            Some(failed) => failed.reason(device),
            None if self.0.is_empty() => "it matches everything".into(),
            None => self
                .0
                .iter()
                .map(|condition| condition.reason(device))
                .collect::<Vec<_>>()
                .join(" and "),
        }
    }

    /// Calls `visit` on every condition, however deep.
    pub(crate) fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Condition)) {
        for condition in &self.0 {
            visit(condition);
            match condition {
                Condition::Not(inner) => inner.walk(visit),
                Condition::Any(branches) => branches.iter().for_each(|branch| branch.walk(visit)),
                _ => {}
            }
        }
    }
}

impl Condition {
    pub(crate) fn text(field: Field, patterns: Vec<String>) -> Result<Self> {
        Ok(Self::Text(field, Patterns::new(patterns, field.ignores_case())?))
    }

    pub(crate) fn flag(key: &str, wanted: bool) -> Result<Self> {
        let flag = Device::FLAGS.into_iter().find(|(known, _)| *known == key);
        flag.map(|flag| Self::Flag(flag, wanted))
            .ok_or_else(|| Error::invalid(format!("unknown key `{key}`")))
    }

    fn test(&self, device: &Device) -> Option<Reach> {
        let holds = match self {
            Self::Text(field, patterns) => {
                let (mut best, mut has_value) = (None, false);
                field.any(device, &mut |value| {
                    has_value = true;
                    best = best.max(patterns.fit(value));
                    best == Some(Fit::Exact)
                });
                if let Some(fit) = best {
                    return Some(Reach::of(*field, fit));
                }
                !has_value && patterns.accepts(None)
            }
            Self::LabelRegex(regexes) => Field::Label.any(device, &mut |label| {
                regexes.iter().any(|regex| regex.0.is_match(&composed(label)))
            }),
            Self::MinSize(least) => device.size().is_some_and(|size| size >= *least),
            Self::MaxSize(most) => device.size().is_some_and(|size| size <= *most),
            Self::Flag((key, read), wanted) => {
                return (read(device) == *wanted)
                    .then_some(Reach { system: *key == "system" && *wanted, ..Reach::default() });
            }
            Self::Property(key, patterns) => patterns.accepts(device.property(key)),
            Self::Attribute(name, patterns) => patterns.accepts(device.attribute(name)),
            Self::Parent(parent) => {
                device.ancestors().iter().any(|ancestor| parent.accepts(ancestor))
            }
            Self::Not(inner) => inner.test(device).is_none(),
            Self::Any(branches) => {
                return branches.iter().filter_map(|branch| branch.test(device)).reduce(Reach::or);
            }
        };
        holds.then(Reach::default)
    }

    fn reason(&self, device: &Device) -> String {
        let holds = self.test(device).is_some();
        let compared =
            |key: &dyn fmt::Display, value: Option<&str>, patterns: &[String]| match value {
                Some(value) => format!(
                    "{key} {} {} {}",
                    printable(value),
                    if holds { "matches" } else { "does not match" },
                    patterns.join(" or ")
                ),
                None => format!("it has no {key}"),
            };
        let size = |relation: &str, opposite: &str, limit: u64| match device.size() {
            Some(size) => {
                format!("size {size} is {} {limit}", if holds { relation } else { opposite })
            }
            None => "its size is not known".to_owned(),
        };
        let value_of = |field: Field, fits: &dyn Fn(&str) -> bool| {
            let mut found = None;
            field.any(device, &mut |value| {
                found = (!holds || fits(value)).then(|| value.to_owned());
                found.is_some()
            });
            found
        };
        match self {
            Self::Text(field, patterns) => compared(
                &field.key(),
                value_of(*field, &|value| patterns.fit(value).is_some()).as_deref(),
                &patterns.sources,
            ),
            Self::LabelRegex(regexes) => {
                let sources: Vec<String> =
                    regexes.iter().map(|regex| format!("/{}/", regex.0)).collect();
                compared(&"label", value_of(Field::Label, &|_| true).as_deref(), &sources)
            }
            Self::MinSize(least) => size("at least", "below", *least),
            Self::MaxSize(most) => size("at most", "above", *most),
            Self::Flag((key, read), _) => format!("{key} is {}", read(device)),
            Self::Property(key, patterns) => {
                compared(&format_args!("property {key}"), device.property(key), &patterns.sources)
            }
            Self::Attribute(name, patterns) => compared(
                &format_args!("attribute {name}"),
                device.attribute(name),
                &patterns.sources,
            ),
            Self::Parent(parent) => {
                match device.ancestors().iter().find(|ancestor| parent.accepts(ancestor)) {
                    Some(ancestor) => {
                        format!("parent {} matches", printable(ancestor.kernel_name()))
                    }
                    None => "no parent matches".into(),
                }
            }
            Self::Not(inner) if holds => inner.reason(device),
            Self::Not(inner) => format!("`not` rules out that {}", inner.reason(device)),
            Self::Any(branches) => {
                match branches.iter().find(|branch| branch.test(device).is_some()) {
                    Some(branch) => branch.reason(device),
                    None => branches
                        .iter()
                        .map(|branch| branch.reason(device))
                        .collect::<Vec<_>>()
                        .join(", and "),
                }
            }
        }
    }
}

impl Parent {
    fn accepts(&self, ancestor: &Ancestor) -> bool {
        let own = [
            (&self.subsystem, ancestor.subsystem()),
            (&self.driver, ancestor.driver()),
            (&self.kernel, Some(ancestor.kernel_name())),
        ];
        own.into_iter().all(|(patterns, value)| {
            patterns.as_ref().is_none_or(|patterns| patterns.accepts(value))
        }) && self
            .attributes
            .iter()
            .all(|(name, patterns)| patterns.accepts(ancestor.attribute(name)))
    }
}
