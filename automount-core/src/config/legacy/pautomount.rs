//! pautomount's JSON.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde_json::value::RawValue;

use super::idle_rule;
use super::script::{PLAIN_SHELL, Script};
use crate::config::diagnostic::Spot;
use crate::config::{Draft, Fault, Source, nesting};
use crate::rules::{
    Condition, DEFAULT_RULE, Entry, Field, Hook, LabelRegex, Matcher, Mount, Rule, Settings,
};
use crate::template::{Template, Variable};
use crate::text::{Glob, hex_unescape, nearest, parse_duration};

pub(super) const SECTIONS: &[&str] = &["globals", "exceptions", "rules", "default"];
const GLOBALS: &[&str] = &[
    "main_mount_dir",
    "default_mount_option",
    "logfile",
    "interval",
    "debug",
    "super_debug",
    "noexecute",
];
const RULE_KEYS: &[&str] =
    &["uuid", "label", "label_regex", "mount", "command", "script", "umount"];
const MOUNT_KEYS: &[&str] = &["mountpoint", "options"];

/// A JSON value that is parsed only once we know what to expect, so that it can still be pointed at.
#[derive(Clone, Copy)]
struct Node<'a> {
    source: &'a Source<'a>,
    json: &'a str,
}

type Object<'a> = BTreeMap<String, Node<'a>>;

impl<'a> Node<'a> {
    fn span(self) -> Range<usize> {
        self.source.span_of(self.json)
    }

    fn read<T: serde::Deserialize<'a>>(self, expected: &str) -> Result<T, Fault> {
        serde_json::from_str(self.json).map_err(|_| {
            Fault::new(self.span(), "this value does not fit here", format!("write {expected}"))
        })
    }

    fn text(self) -> Result<String, Fault> {
        self.read("text in double quotes")
    }

    fn boolean(self) -> Result<bool, Fault> {
        self.read("true or false")
            .or_else(|fault| self.read::<u8>("").map(|number| number != 0).map_err(|_| fault))
    }

    /// A lone value counts as a list of one.
    fn list(self) -> Result<Vec<Self>, Fault> {
        if !self.json.starts_with('[') {
            return Ok(vec![self]);
        }
        Ok(self
            .read::<Vec<&RawValue>>("a list")?
            .into_iter()
            .map(|raw| Self { json: raw.get(), ..self })
            .collect())
    }

    /// Unknown keys are comments to pautomount, so only a near miss is worth a word.
    fn object(self, known: &[&str], draft: &mut Draft) -> Result<Object<'a>, Fault> {
        let fields: BTreeMap<String, &RawValue> = self.read("an object in { }")?;
        let mut object = Object::new();
        for (key, raw) in fields.into_iter().filter(|(_, raw)| raw.get() != "null") {
            let node = Self { json: raw.get(), ..self };
            let near = nearest(&key, known.iter().copied())
                .filter(|near| *near != key && key != "comment");
            if let Some(near) = near {
                draft.warn(
                    self.source,
                    node.span().start,
                    format!("`{key}` is ignored; did you mean `{near}`?"),
                );
            }
            object.insert(key, node);
        }
        Ok(object)
    }
}

fn each<'a>(object: &Object<'a>, key: &str) -> Result<Vec<Node<'a>>, Fault> {
    object.get(key).map_or(Ok(Vec::new()), |node| node.list())
}

pub(in crate::config) fn parse(source: &Source<'_>, draft: &mut Draft) -> Result<(), Fault> {
    nesting::check(source.text)?;
    let text = if source.text.trim().is_empty() { "{}" } else { source.text };
    let root: &RawValue = serde_json::from_str(text).map_err(|error| syntax_fault(text, &error))?;
    let sections = Node { source, json: root.get() }.object(SECTIONS, draft)?;
    let globals = sections
        .get("globals")
        .map(|node| node.object(GLOBALS, draft))
        .transpose()?
        .unwrap_or_default();
    let usual_mount = read_globals(&globals, draft)?;
    draft.ignores = never_seen().spot(&(0..0))?;
    for node in each(&sections, "exceptions")? {
        let matcher = matcher(node, &node.object(RULE_KEYS, draft)?, draft)?;
        draft.ignores.extend(matcher);
    }
    for (index, node) in each(&sections, "rules")?.into_iter().enumerate() {
        let object = node.object(RULE_KEYS, draft)?;
        let rule = Arc::new(rule(&format!("rule-{}", index + 1), &object, &usual_mount, draft)?);
        let entry = matcher(node, &object, draft)?.map(|matcher| Entry {
            matcher,
            rule,
            origin: source.origin(node.span().start),
        });
        draft.entries.extend(entry);
    }
    let default = sections
        .get("default")
        .map(|node| node.object(RULE_KEYS, draft))
        .transpose()?
        .unwrap_or_default();
    draft.default = Some(rule(DEFAULT_RULE, &default, &usual_mount, draft)?);
    Ok(())
}

pub(super) fn syntax_fault(text: &str, error: &serde_json::Error) -> Fault {
    let line_start: usize =
        text.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
    let offset = line_start + error.column().saturating_sub(1);
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or(&message);
    Fault::syntax(
        text,
        offset..offset + 1,
        cause,
        "JSON takes double quotes, commas only between items, and no comments",
    )
}

/// pautomount saw only what has a UUID, and neither loop nor mapper devices.
fn never_seen() -> crate::Result<Vec<Matcher>> {
    Ok(vec![
        Matcher(vec![Condition::text(
            Field::Device,
            vec!["/dev/loop*".into(), "/dev/dm-*".into()],
        )?]),
        Matcher(vec![Condition::text(Field::Uuid, vec![String::new()])?]),
        Matcher(vec![Condition::flag("partition_table", true)?]),
    ])
}

/// Returns the mount that `"mount": true` stands for.
fn read_globals(globals: &Object<'_>, draft: &mut Draft) -> Result<Mount, Fault> {
    let flag = |key: &str| globals.get(key).map_or(Ok(false), |node| node.boolean());
    let mut settings = Settings {
        include_system: true,
        dry_run: flag("noexecute")?,
        poll_interval: Duration::from_secs(3),
        ..Settings::default()
    };
    if let Some(node) = globals.get("main_mount_dir") {
        settings = settings.mount_root(node.text()?).spot(&node.span())?;
    }
    if let Some(node) = globals.get("interval") {
        settings = parse_duration(node.json.trim_matches('"'))
            .and_then(|interval| settings.poll_interval(interval))
            .spot(&node.span())?;
    }
    if let Some(node) = globals.get("noexecute").filter(|_| settings.dry_run) {
        draft.warn(node.source, node.span().start, "`noexecute` is ON: this is a DRY RUN, and nothing is mounted or run until you remove it");
    }
    draft.settings = settings;
    draft.about.log_file =
        globals.get("logfile").map(|node| node.text()).transpose()?.map(Into::into);
    draft.about.wants_debug_log = flag("debug")? || flag("super_debug")?;
    match globals.get("default_mount_option") {
        Some(node) => Mount::new().options(&node.text()?).spot(&node.span()),
        None => Mount::new().options("rw").spot(&(0..0)),
    }
}

/// The keys are ORed. `None` for a rule that has none, which never matches.
fn matcher(
    node: Node<'_>,
    object: &Object<'_>,
    draft: &mut Draft,
) -> Result<Option<Matcher>, Fault> {
    let mut branches = Vec::new();
    for (key, node) in
        ["uuid", "label", "label_regex"].into_iter().filter_map(|key| Some((key, object.get(key)?)))
    {
        let text = node.text()?;
        // Labels were compared in udev's escaped form, so configs have `\x20` for a space.
        let condition = match key {
            "label_regex" => LabelRegex::new(&text)
                .and_then(|_| LabelRegex::new(&format!("^(?:{})", text.replace(r"\\x", r"\x"))))
                .map(|regex| Condition::LabelRegex(vec![regex])),
            _ if text.is_empty() => continue,
            "uuid" => Condition::text(Field::Uuid, vec![Glob::quote(&text)]),
            _ => Condition::text(
                Field::Label,
                vec![Glob::quote(&String::from_utf8_lossy(&hex_unescape(&text)))],
            ),
        };
        branches.push(Matcher(vec![condition.spot(&node.span())?]));
    }
    if branches.is_empty() {
        draft.warn(
            node.source,
            node.span().start,
            "this has no uuid, label or label_regex, so it never matches",
        );
    }
    Ok(if branches.len() > 1 {
        Some(Matcher(vec![Condition::Any(branches)]))
    } else {
        branches.pop()
    })
}

fn mount(node: Node<'_>, usual: &Mount, draft: &mut Draft) -> Result<Option<Mount>, Fault> {
    if !node.json.starts_with('{') {
        return Ok(node.boolean()?.then(|| usual.clone()));
    }
    let object = node.object(MOUNT_KEYS, draft)?;
    let mut mount = usual.clone();
    if let Some(options) = object.get("options") {
        mount = Mount::new().options(&options.text()?).spot(&options.span())?;
    }
    if let Some(path) = object.get("mountpoint") {
        mount = mount.path(&Template::quote(&path.text()?)).spot(&path.span())?;
    }
    Ok((!object.is_empty()).then_some(mount))
}

fn rule(
    name: &str,
    object: &Object<'_>,
    usual_mount: &Mount,
    draft: &mut Draft,
) -> Result<Rule, Fault> {
    let mut rule = idle_rule(name);
    for node in each(object, "mount")? {
        rule.mounts.extend(mount(node, usual_mount, draft)?);
    }
    let arrival = if rule.mounts.is_empty() { Hook::OnInsert } else { Hook::OnMount };
    for (key, hook) in [("command", arrival), ("script", arrival), ("umount", Hook::OnRemove)] {
        for node in each(object, key)? {
            let mut script = Script::parse(&node.text()?, |_| None).spot(&node.span())?;
            if script.is_blank() {
                continue;
            }
            if key == "script" {
                let arguments =
                    [Variable::Device, Variable::Uuid, Variable::MountPoint, Variable::Label];
                script = arguments
                    .into_iter()
                    .fold(script, |script, variable| script.with_argument(variable, "None"));
            }
            let step =
                script.to_step(hook, PLAIN_SHELL).spot(&node.span())?.continue_on_error(true);
            rule = rule
                .step(hook, if hook.is_arriving() { step } else { step.timeout(Duration::ZERO) });
        }
    }
    Ok(rule)
}
