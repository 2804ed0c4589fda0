//! What the blocks of udisks-glue mean.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::glue_syntax::{self, Assignment, Block, Word};
use super::script::{PLAIN_SHELL, Script};
use super::{idle_rule, rule_name};
use crate::config::diagnostic::Spot;
use crate::config::{Draft, Fault, Source};
use crate::device::Device;
use crate::rules::{Condition, DEFAULT_RULE, Entry, Field, Hook, Matcher, Mount, Rule};
use crate::template::Variable;
use crate::text::{Glob, suggestion};

const TEXT_KEYS: [(&str, Field); 4] = [
    ("uuid", Field::Uuid),
    ("label", Field::Label),
    ("type", Field::FsType),
    ("usage", Field::Usage),
];
/// Their key, and ours.
const FLAG_KEYS: [(&str, &str); 10] = [
    ("removable", "removable"),
    ("read_only", "read_only"),
    ("readonly", "read_only"),
    ("partition", "partition"),
    ("partition_table", "partition_table"),
    ("optical", "optical"),
    ("optical_disc_closed", "optical_closed"),
    ("disc_closed", "optical_closed"),
    ("optical_disc_has_audio_tracks", "optical_audio"),
    ("optical_disc_has_audio_tracks_only", "optical_audio_only"),
];
const MOUNT_KEYS: [&str; 3] = ["automount", "automount_filesystem", "automount_options"];
const COMMAND_KEYS: [(&str, Hook); 4] = [
    ("post_insertion_command", Hook::OnInsert),
    ("post_mount_command", Hook::OnMount),
    ("post_unmount_command", Hook::OnUnmount),
    ("post_removal_command", Hook::OnRemove),
];

pub(in crate::config) fn parse(source: &Source<'_>, draft: &mut Draft) -> Result<(), Fault> {
    let mut filters: BTreeMap<String, Matcher> = BTreeMap::new();
    let mut matches: Vec<(Word, Rule)> = Vec::new();
    let mut positions: HashMap<String, usize> = HashMap::new();
    draft.default = Some(idle_rule(DEFAULT_RULE));
    for Block { kind, title, assignments } in glue_syntax::parse(source.text)? {
        match (kind.text.as_str(), title) {
            ("filter", Some(title)) => drop(filters.insert(title.text, filter(assignments)?)),
            ("match", Some(title)) => {
                let rule = actions(&rule_name(&title.text), assignments)?;
                // A repeated block replaces the earlier one in its place.
                let position = *positions.entry(title.text.clone()).or_insert(matches.len());
                matches.splice(position..matches.len().min(position + 1), [(title, rule)]);
            }
            ("default", None) => draft.default = Some(actions(DEFAULT_RULE, assignments)?),
            ("filter" | "match", None) => {
                return Err(Fault::new(
                    kind.span,
                    "this block has no name",
                    format!("write `{} NAME {{`", kind.text),
                ));
            }
            ("default", Some(title)) => {
                return Err(Fault::new(title.span, "`default` takes no name", "write `default {`"));
            }
            (other, _) => {
                return Err(Fault::new(
                    kind.span,
                    format!("unknown block `{other}`"),
                    suggestion(other, &["filter", "match", "default"]),
                ));
            }
        }
    }
    draft.ignores.push(Matcher(vec![Condition::flag("system", true).spot(&(0..0))?]));
    for (title, rule) in matches {
        let Some(matcher) = filters.get(&title.text).cloned() else {
            let near = crate::text::nearest(&title.text, filters.keys().map(String::as_str));
            let cure = near.map_or_else(
                || format!("add `filter {} {{ … }}`", title.text),
                |near| format!("did you mean `{near}`?"),
            );
            return Err(Fault::new(
                title.span,
                format!("there is no filter named `{}`", title.text),
                cure,
            ));
        };
        draft.entries.push(Entry {
            matcher,
            rule: Arc::new(rule),
            origin: source.origin(title.span.start),
        });
    }
    Ok(())
}

/// The values of each key, of which the last assignment wins.
struct Keys(HashMap<String, Vec<Word>>);

impl Keys {
    fn new(assignments: Vec<Assignment>, known: &[&str]) -> Result<Self, Fault> {
        let mut keys: HashMap<String, Vec<Word>> = HashMap::new();
        for Assignment { key, values, appends } in assignments {
            if !known.contains(&key.text.as_str()) {
                return Err(Fault::new(
                    key.span,
                    format!("unknown key `{}`", key.text),
                    suggestion(&key.text, known),
                ));
            }
            if key.text != "automount_options" && (appends || values.len() != 1) {
                return Err(Fault::new(
                    key.span,
                    format!("`{}` is not a list", key.text),
                    "give it one value with `=`",
                ));
            }
            let slot = keys.entry(key.text).or_default();
            if !appends {
                slot.clear();
            }
            slot.extend(values);
        }
        Ok(Self(keys))
    }

    fn all(&self, key: &str) -> &[Word] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    fn one(&self, key: &str) -> Option<&Word> {
        self.all(key).first()
    }
}

fn boolean(word: &Word) -> Result<bool, Fault> {
    match word.text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => Err(Fault::new(
            word.span.clone(),
            format!("`{}` is not a boolean", word.text),
            "write true or false",
        )),
    }
}

fn filter(assignments: Vec<Assignment>) -> Result<Matcher, Fault> {
    let known: Vec<&str> = TEXT_KEYS
        .iter()
        .map(|(key, _)| *key)
        .chain(FLAG_KEYS.iter().map(|(key, _)| *key))
        .collect();
    let keys = Keys::new(assignments, &known)?;
    let mut conditions = Vec::new();
    for (word, field) in
        TEXT_KEYS.into_iter().filter_map(|(key, field)| Some((keys.one(key)?, field)))
    {
        conditions.push(Condition::text(field, vec![Glob::quote(&word.text)]).spot(&word.span)?);
    }
    for (ours, _) in Device::FLAGS {
        let spellings = FLAG_KEYS
            .into_iter()
            .filter(|(_, key)| *key == ours)
            .filter_map(|(theirs, _)| keys.one(theirs));
        if let Some(word) = spellings.max_by_key(|word| word.span.start) {
            conditions.push(Condition::flag(ours, boolean(word)?).spot(&word.span)?);
        }
    }
    Ok(Matcher(conditions))
}

fn token(text: &str) -> Option<(Variable, usize)> {
    let tokens = [("%device_file", Variable::Device), ("%mount_point", Variable::MountPoint)];
    tokens
        .into_iter()
        .find(|(token, _)| text.starts_with(token))
        .map(|(token, variable)| (variable, token.len()))
}

fn actions(name: &str, assignments: Vec<Assignment>) -> Result<Rule, Fault> {
    let known: Vec<&str> = MOUNT_KEYS.into_iter().chain(COMMAND_KEYS.map(|(key, _)| key)).collect();
    let keys = Keys::new(assignments, &known)?;
    let mut mount = Mount::new();
    for word in keys.all("automount_options") {
        mount = mount.options(&word.text).spot(&word.span)?;
    }
    if let Some(word) = keys.one("automount_filesystem").filter(|word| !word.text.is_empty()) {
        mount = mount.fs_type(&word.text).spot(&word.span)?;
    }
    let mut rule =
        idle_rule(name).mounts(keys.one("automount").map_or(Ok(false), boolean)?.then_some(mount));
    for (word, hook) in
        COMMAND_KEYS.into_iter().filter_map(|(key, hook)| Some((keys.one(key)?, hook)))
    {
        rule = Script::parse(&word.text, token)
            .and_then(|script| script.add_to(rule, hook, PLAIN_SHELL))
            .spot(&word.span)?;
    }
    Ok(rule)
}
