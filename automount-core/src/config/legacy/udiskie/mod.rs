//! udiskie's config, in YAML, JSON or TOML.

mod attribute;
mod combine;
mod command;
mod document;
mod entry;
mod formula;
mod matching;
mod pattern;
mod program;
#[cfg(feature = "yaml")]
mod yaml;

use std::path::Path;
use std::sync::Arc;

use self::attribute::Level;
use self::combine::{Choice, Outcome};
use self::document::{MOST_VALUES, Node, Value};
use self::entry::{Case, Entry, cases};
use self::formula::{ALWAYS, Formula, NEVER, SYSTEM, Subject};
use self::program::Program;
use super::foreign::{Syntax, UDISKIE_SECTIONS};
use crate::config::diagnostic::Spot;
use crate::config::{Draft, Fault, Source};
use crate::rules::{self, DEFAULT_RULE, KeySource, Mount, Rule, parse_options};

pub(in crate::config) const DIFFERENCES: &str = "\
# udiskie takes the first match for each action, so each combination of its entries is a rule here.
# Loop devices and hidden partitions are mounted only by a rule that names them.
# An entry about an encrypted volume does not reach what another program unlocks from it.
";

pub(in crate::config) fn parse(
    source: &Source<'_>,
    syntax: Syntax,
    draft: &mut Draft,
) -> Result<(), Fault> {
    let document = match syntax {
        Syntax::Json => document::from_json(source),
        Syntax::Toml => document::from_toml(source.text),
        #[cfg(feature = "yaml")]
        Syntax::Yaml => yaml::parse(source.text),
        #[cfg(not(feature = "yaml"))]
        Syntax::Yaml => {
            Err(Fault::new(0..0, "this build cannot read YAML", "use `automountctl convert`"))
        }
    }?;
    if document.weight() > MOST_VALUES {
        return Err(document::too_many_values(0));
    }
    let root = document.table()?;
    for (key, node) in root {
        if !UDISKIE_SECTIONS.contains(&key.as_str()) {
            draft.warn(source, node.at, program::unknown(key, UDISKIE_SECTIONS));
        } else if ["quickmenu_actions", "notification_actions", "icon_names"]
            .contains(&key.as_str())
        {
            draft.warn(
                source,
                node.at,
                format!("`{key}` is left out: it is about udiskie's menus and buttons"),
            );
        }
    }
    let program = program::read(root, source, draft)?;
    let entries = entry::read(root, source, draft)?;
    add_rules(&entries, &program, source, draft)
}

fn add_rules(
    entries: &[Entry],
    program: &Program,
    source: &Source<'_>,
    draft: &mut Draft,
) -> Result<(), Fault> {
    let is_true = |node: &Node| Ok(node.is_true());
    let own_ignores = cases(entries, "ignore", is_true, |_| Vec::new())?;
    let automount =
        cases(entries, "automount", |node| Ok(Choice::Automount(node.is_true())), |_| Vec::new())?;
    let actions = [
        reach(&own_ignores, &automount),
        automount,
        cases(entries, "options", |node| options(node).map(Choice::Options), |_| Vec::new())?,
        unlock(entries, program.prompt.as_ref(), source, draft)?,
    ];
    let mut ignores = combine::ignores(&own_ignores);
    let (rules, default) = combine::rules(&actions, program.automount, &ignores)?;
    // Our default leaves alone what udiskie's built-in entries do, but a rule that pins a device would not.
    if rules.iter().any(|rule| rule.outcome.mounts && rule.when.may_pin()) {
        ignores = combine::ignores(&cases(entries, "ignore", is_true, built_in_ignores)?);
    }
    for ignore in ignores {
        let ignore = if ignore == ALWAYS { Formula::one_of(Subject::Link, &["*"]) } else { ignore };
        let at =
            own_ignores.iter().find(|case| ignore.implies(&case.when)).and_then(|case| case.at);
        let at = at.unwrap_or(0);
        draft.ignores.push(matching::matcher(&ignore).spot(&(at..at + 1))?);
    }
    warn_of_what_is_lost(
        entries,
        rules.iter().any(|rule| rule.outcome.unlock.is_some()),
        program,
        source,
        draft,
    );
    for (number, found) in (1..).zip(rules) {
        let at = found.places.first().copied().unwrap_or(0);
        let origins: Vec<String> = found.places.iter().map(|at| source.origin(*at)).collect();
        draft.entries.push(rules::Entry {
            matcher: matching::matcher(&found.when).spot(&(at..at + 1))?,
            rule: Arc::new(rule(&format!("rule-{number}"), found.outcome, program)),
            origin: if origins.is_empty() {
                "the password prompt".into()
            } else {
                origins.join(" and ")
            },
        });
    }
    draft.default = Some(rule(DEFAULT_RULE, default, program));
    Ok(())
}

fn built_in_ignores(level: Level) -> Vec<(Formula, bool)> {
    let hidden = if level == Level::Volume { attribute::hidden() } else { NEVER };
    let images = ["/var/lib/snapd/snaps/*", "/var/lib/extensions/*", "/var/lib/confexts/*"];
    vec![
        (attribute::internal_disk(level), true),
        (hidden, true),
        (Formula::one_of(Subject::BackingFile, &images), true),
    ]
}

/// `ignore: false` lets udiskie mount an internal disk, and `automount: true` is how people ask for a loop device.
fn reach(ignores: &[Case<bool>], automount: &[Case<Choice>]) -> Vec<Case<Choice>> {
    let mut found = Vec::new();
    let mut add = |when: Formula, at| found.push(Case { when, value: Choice::Reach, at });
    for Case { when, at, .. } in ignores.iter().filter(|case| !case.value) {
        if !when.needs_no_system_key() {
            add(when.clone().and(SYSTEM), *at);
        }
        if when.may_pin() {
            add(when.clone(), *at);
        }
    }
    for case in automount {
        if case.value == Choice::Automount(true) && case.when.may_pin() {
            add(case.when.clone(), case.at);
        }
    }
    found
}

fn options(node: &Node) -> Result<Vec<String>, Fault> {
    let mut options = Vec::new();
    for item in node.items().iter().filter(|item| !matches!(item.value, Value::Null)) {
        options.extend(parse_options(item.text()?).spot(&item.span())?);
    }
    Ok(options)
}

fn unlock(
    entries: &[Entry],
    prompt: Option<&KeySource>,
    source: &Source<'_>,
    draft: &mut Draft,
) -> Result<Vec<Case<Choice>>, Fault> {
    let key_file = |node: &Node| {
        let (written, path) = node.text().map(|text| (text, entry::expanded(text)))?;
        let key = KeySource::file(Path::new(&path)).ok();
        let warning = match (prompt, &key) {
            (None, _) => Some(
                "`keyfile` is left out: with `password_prompt` off, udiskie unlocks nothing".into(),
            ),
            (_, None) => Some("`keyfile` is left out: give it as an absolute path".into()),
            _ => (path != written).then(|| format!("`keyfile` is taken to be {path}")),
        };
        if let Some(warning) = warning {
            draft.warn(source, node.at, warning);
        }
        Ok(Choice::Unlock(key.or_else(|| prompt.cloned())))
    };
    let mut keys = cases(entries, "keyfile", key_file, |_| Vec::new())?;
    if prompt.is_none() {
        return Ok(Vec::new());
    }
    keys.push(Case { when: ALWAYS, value: Choice::Unlock(prompt.cloned()), at: None });
    // A rule that unlocks would refuse a plain volume with the same UUID, which udiskie mounts.
    Ok(keys
        .into_iter()
        .map(|case| Case { when: case.when.and(Formula::encrypted()), ..case })
        .collect())
}

fn warn_of_what_is_lost(
    entries: &[Entry],
    unlocks: bool,
    program: &Program,
    source: &Source<'_>,
    draft: &mut Draft,
) {
    if let Some(entry) = entries.iter().find(|entry| unlocks && entry.looks_inside()) {
        draft.warn(source, entry.at, "entries such as this are not compared with the filesystem inside an encrypted volume, which gets the rule that unlocked it");
    }
    for entry in entries {
        let is_by_hand = !entry.action("automount").map_or(program.automount, Node::is_true);
        if is_by_hand
            && ["options", "keyfile"].iter().any(|key| entry.action(key).is_some_and(Node::is_true))
        {
            draft.warn(source, entry.at, "`options` and `keyfile` are left out for what is not mounted automatically; give them to `automountctl mount` or `unlock`");
        }
    }
}

fn rule(name: &str, outcome: Outcome, program: &Program) -> Rule {
    let mount = Mount { options: outcome.options, ..Mount::new() };
    let mut rule = Rule::new(name).mounts(outcome.mounts.then_some(mount));
    rule.unlock = outcome.unlock;
    program.steps.iter().cloned().fold(rule, |rule, (hook, step)| rule.step(hook, step))
}
