//! The entries of `device_config` and of its two forerunners, and the list of cases that they make for one action.

use std::path::Path;

use super::attribute::{self, Comparison, Level};
use super::document::{Node, Table, Value};
use super::formula::{ALWAYS, Formula, NEVER, PARTITION};
use crate::config::{Draft, Fault, Source, locate};
use crate::host::accounts;
use crate::text::{excerpt, nearest, shown};

const ACTIONS: [&str; 5] = ["ignore", "automount", "options", "keyfile", "skip"];
const MOST_ENTRIES: usize = 256;

pub(super) struct Entry {
    pub at: usize,
    keys: Table,
    /// At each level, the volumes that it is sure to match, and those that it may.
    surely: [Formula; 2],
    possibly: [Formula; 2],
}

/// A volume gets the value of the first case whose formula holds.
#[derive(Clone)]
pub(super) struct Case<T> {
    pub when: Formula,
    pub value: T,
    /// Where the file says so.
    pub at: Option<usize>,
}

pub(super) fn read(
    root: &Table,
    source: &Source<'_>,
    draft: &mut Draft,
) -> Result<Vec<Entry>, Fault> {
    let mut entries = Vec::new();
    for (section, implied) in [
        ("device_config", None),
        ("mount_options", Some(("options", Value::Null))),
        ("ignore_device", Some(("ignore", Value::Bool(true)))),
    ] {
        let Some(list) = root.get(section).filter(|list| list.is_true()) else { continue };
        let Value::List(items) = &list.value else {
            return Err(list.misfit("a list of entries; in YAML, each starts with `- `"));
        };
        for item in items {
            let Value::Table(keys) = &item.value else {
                return Err(item.misfit("an entry such as `id_type: vfat` with `ignore: true`"));
            };
            if entries.len() == MOST_ENTRIES {
                let cause = format!("there are more entries than the limit of {MOST_ENTRIES}");
                return Err(Fault::new(item.span(), cause, "give one entry a list of values"));
            }
            let mut keys = keys.clone();
            if let Some((action, value)) = implied.clone() {
                keys.entry(action.into()).or_insert(Node { at: item.at, value });
            }
            let mut warn = |at, warning: String| draft.warn(source, at, warning);
            entries.push(Entry::new(item.at, keys, &mut warn));
        }
    }
    Ok(entries)
}

impl Entry {
    fn new(at: usize, keys: Table, warn: &mut impl FnMut(usize, String)) -> Self {
        let (mut surely, mut possibly) = ([ALWAYS, ALWAYS], [ALWAYS, ALWAYS]);
        for (name, node) in &keys {
            if ACTIONS.contains(&name.as_str()) {
                if matches!(name.as_str(), "ignore" | "automount")
                    && node.text().is_ok()
                    && node.is_true()
                {
                    warn(
                        node.at,
                        format!(
                            "`{name}` is text, which udiskie takes for true whatever it says; write true or false, without quotes"
                        ),
                    );
                }
                continue;
            }
            let mut is_exact = true;
            for level in [Level::Volume, Level::Disk] {
                let (mut sure, mut possible) = (Vec::new(), Vec::new());
                for wanted in node.items() {
                    match attribute::compare(name, wanted, level) {
                        Comparison::Exact(formula) => {
                            sure.push(formula.clone());
                            possible.push(formula);
                        }
                        Comparison::AtMost(formula) => {
                            is_exact = false;
                            possible.push(formula);
                        }
                    }
                }
                let index = level as usize;
                surely[index] = surely[index].clone().and(Formula::any(sure));
                possibly[index] = possibly[index].clone().and(Formula::any(possible));
            }
            if !is_exact {
                warn(node.at, cannot_compare(name));
            } else if let Some(remark) =
                node.items().iter().find_map(|one| attribute::remark(name, one))
            {
                warn(node.at, format!("`{name}` {remark}"));
            }
        }
        if !ACTIONS.iter().any(|action| keys.contains_key(*action)) {
            warn(at, format!("this entry has none of {}, so it does nothing", ACTIONS.join(", ")));
        }
        Self { at, keys, surely, possibly }
    }

    pub(super) fn action(&self, name: &str) -> Option<&Node> {
        self.keys.get(name)
    }

    /// Where we cannot tell whether it matches, the volume is left unmounted.
    fn matches(&self, level: Level, action: &str) -> &Formula {
        let holds_back = match (action, self.action(action)) {
            ("ignore", Some(node)) => node.is_true(),
            ("automount", Some(node)) => !node.is_true(),
            _ => false,
        };
        &(if holds_back { &self.possibly } else { &self.surely })[level as usize]
    }

    fn skips(&self, action: &str) -> bool {
        self.action("skip").is_some_and(|skip| match &skip.value {
            Value::Bool(value) => *value,
            Value::Number(number) => *number == 1.0,
            Value::Text(text) => text == "all" || text == action,
            _ => false,
        })
    }

    /// Whether it may tell the volume inside an encrypted one from others, and does something with it.
    pub(super) fn looks_inside(&self) -> bool {
        let inside = attribute::cleartext_filesystem();
        let own = &self.possibly[Level::Volume as usize];
        self.action("keyfile").is_none() && *own != ALWAYS && !own.excludes(&inside)
    }
}

fn cannot_compare(name: &str) -> String {
    let shown = excerpt(name, 60);
    let why = if attribute::names().any(|known| known == name) {
        format!("`{shown}` cannot be compared in this way here")
    } else {
        let near = nearest(name, attribute::names().chain(ACTIONS));
        let guess = near.map(|near| format!(" (did you mean `{near}`?)")).unwrap_or_default();
        format!("udiskie does not know `{shown}`{guess} and drops it")
    };
    format!(
        "{why}; so this entry ignores or stops the mounting of all that its other keys match, if it says to, and does nothing else"
    )
}

/// The cases for one action, in the order in which udiskie tries them. `built_in` gives those that follow the user's.
pub(super) fn cases<T: Clone + PartialEq>(
    entries: &[Entry],
    action: &str,
    mut value_of: impl FnMut(&Node) -> Result<T, Fault>,
    built_in: impl Fn(Level) -> Vec<(Formula, T)>,
) -> Result<Vec<Case<T>>, Fault> {
    let values = entries.iter().map(|entry| entry.action(action).map(&mut value_of).transpose());
    let values: Vec<Option<T>> = values.collect::<Result<_, _>>()?;
    let mut cases = Vec::new();
    for (level, mut reached) in [(Level::Volume, ALWAYS), (Level::Disk, PARTITION)] {
        for (entry, value) in entries.iter().zip(&values) {
            let matches = entry.matches(level, action).clone();
            if let Some(value) = value.clone() {
                add(
                    &mut cases,
                    Case { when: reached.clone().and(matches), value, at: Some(entry.at) },
                );
            } else if entry.skips(action) {
                reached = reached.and(matches.negated());
            }
        }
        for (when, value) in built_in(level) {
            add(&mut cases, Case { when: reached.clone().and(when), value, at: None });
        }
    }
    Ok(cases)
}

fn add<T: PartialEq>(cases: &mut Vec<Case<T>>, case: Case<T>) {
    if case.when == NEVER || cases.iter().any(|earlier| case.when.implies(&earlier.when)) {
        return;
    }
    // It may move up past the cases that it cannot take a volume from, to join its twin from the other level.
    for earlier in cases.iter_mut().rev() {
        if earlier.value == case.value {
            if let Some(joined) = earlier.when.joined(&case.when) {
                earlier.when = joined;
                return;
            }
        } else if !earlier.when.excludes(&case.when) {
            break;
        }
    }
    cases.push(case);
}

/// With `~` and variables filled in as udiskie does, which leaves the unknown ones.
pub(super) fn expanded(path: &str) -> String {
    let variable = |rest: &str| {
        let (name, after) = match rest.strip_prefix('{') {
            Some(inner) => inner.split_once('}')?,
            None => rest.split_at(
                rest.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(rest.len()),
            ),
        };
        Some(std::env::var(name).ok()? + after)
    };
    let mut parts = path.split('$');
    let mut path = parts.next().unwrap_or_default().to_owned();
    path.extend(parts.map(|rest| variable(rest).unwrap_or_else(|| format!("${rest}"))));
    let in_home = path.strip_prefix('~').and_then(|rest| {
        let (user, below) = rest.split_once('/')?;
        let home = if user.is_empty() { locate::home()? } else { accounts::user(user).ok()?.dir };
        Some(shown(Path::new(&home).join(below)))
    });
    in_home.unwrap_or(path)
}
