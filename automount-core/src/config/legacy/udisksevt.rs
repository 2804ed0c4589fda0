//! The lines of udisksevt.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::idle_rule;
use super::script::Script;
use crate::config::diagnostic::Spot;
use crate::config::{Draft, Fault, Source, locate};
use crate::error::{Error, Result};
use crate::rules::{Condition, DEFAULT_RULE, Deed, Entry, Field, Hook, Matcher, Notice, Step};
use crate::template::{Template, Variable, is_udisks_property};
use crate::text::{nearest, suggestion};

const TRIGGERS: [(&str, Hook); 4] = [
    ("added", Hook::OnInsert),
    ("mounted", Hook::OnMount),
    ("unmounted", Hook::OnUnmount),
    ("removed", Hook::OnRemove),
];
pub(super) const SETTINGS: [&str; 3] =
    ["shell-command", "default-notification-icon", "start-udisks-daemon"];
/// The starts of UDisks 1 property names. One that we lack has an empty value, as a missing one always had.
const PROPERTY_FAMILIES: [&str; 8] =
    ["Device", "Drive", "Id", "Linux", "Luks", "Native", "OpticalDisc", "Partition"];

fn variable(name: &str) -> Option<Variable> {
    Some(match name {
        "DEVICE" | "DeviceFile" | "DeviceFilePresentation" => Variable::Device,
        "MOUNTPATH" | "DeviceMountPaths" => Variable::MountPoint,
        "LABEL" | "IdLabel" => Variable::Label,
        "IdUuid" => Variable::Uuid,
        "IdType" => Variable::FsType,
        "DeviceSize" | "PartitionSize" => Variable::Size,
        "DriveVendor" => Variable::Vendor,
        "DriveModel" => Variable::Model,
        "DriveSerial" => Variable::Serial,
        "PartitionLabel" => Variable::Partlabel,
        "PartitionUuid" => Variable::Partuuid,
        _ if is_udisks_property(name) => Variable::Udisks(name.to_owned()),
        _ if PROPERTY_FAMILIES.iter().any(|family| {
            name.strip_prefix(family).is_some_and(|rest| rest.starts_with(char::is_uppercase))
        }) =>
        {
            Variable::Property(name.to_owned())
        }
        _ => return None,
    })
}

/// Only a known name between two dollars is a token; `$HOME/$USER` is the shell's.
fn token(text: &str) -> Option<(Variable, usize)> {
    let after = text.strip_prefix('$')?;
    let length = after.bytes().take_while(u8::is_ascii_alphanumeric).count();
    Some((variable(&after[..length]).filter(|_| after[length..].starts_with('$'))?, length + 2))
}

fn with_home(text: &str) -> String {
    if text.contains("$HOME$") {
        text.replace("$HOME$", &locate::home().unwrap_or_default().to_string_lossy())
    } else {
        text.to_owned()
    }
}

fn first_word(line: &str) -> (&str, &str) {
    let (word, rest) = line.split_at(line.find([' ', '\t']).unwrap_or(line.len()));
    (word, rest.trim_start())
}

pub(in crate::config) fn parse(source: &Source<'_>, draft: &mut Draft) -> Result<(), Fault> {
    let lines = || {
        source
            .text
            .lines()
            .map(|line| line.trim_matches([' ', '\t']))
            .filter(|line| !line.is_empty() && !line.starts_with('#'))
    };
    let mut settings: HashMap<&str, String> = HashMap::new();
    for (_, assignment) in lines().map(first_word).filter(|(word, _)| *word == "set") {
        let (name, value) = read_setting(source, assignment)?;
        if let Some(near) = nearest(name, SETTINGS).filter(|near| *near != name) {
            draft.warn(
                source,
                source.span_of(name).start,
                format!("`{name}` is ignored; did you mean `{near}`?"),
            );
        }
        settings.insert(name, value);
    }
    let shell = settings.get("shell-command").map_or("/bin/bash", String::as_str);
    let usual_icon = settings.get("default-notification-icon").map(String::as_str);
    let mut rule = idle_rule("udisksevt");
    let mut section: Option<Option<Hook>> = None;
    for line in lines() {
        let span = source.span_of(line);
        match (first_word(line), section) {
            (("set", _), _) => {}
            (("on", trigger), _) => section = Some(read_trigger(source, trigger, draft)?),
            (("run" | "notify", _), None) => {
                return Err(Fault::new(
                    span,
                    "this command is in no section",
                    "put `on added:` or `on mounted:` above it",
                ));
            }
            (("run" | "notify", _), Some(None)) => {}
            (("run", command), Some(Some(hook))) => {
                check_quotes(source, command)?;
                rule = Script::parse(&with_home(command), token)
                    .and_then(|script| script.add_to(rule, hook, shell))
                    .spot(&span)?;
            }
            (("notify", arguments), Some(Some(hook))) => {
                rule = rule.step(
                    hook,
                    notification(&words(source, arguments)?, hook, usual_icon).spot(&span)?,
                )
            }
            ((other, _), _) => {
                let cure = suggestion(other, &["set", "on", "run", "notify"]);
                return Err(Fault::syntax(
                    source.text,
                    source.span_of(other),
                    format!("unknown command `{other}`"),
                    cure,
                ));
            }
        }
    }
    let conditions = [
        Condition::text(Field::Usage, vec!["filesystem".into()]),
        Condition::flag("partition_table", false),
    ];
    let matcher = Matcher(conditions.into_iter().collect::<Result<_>>().spot(&(0..0))?);
    draft.entries.push(Entry { matcher, rule: Arc::new(rule), origin: source.origin(0) });
    draft.default = Some(idle_rule(DEFAULT_RULE));
    Ok(())
}

fn read_setting<'a>(source: &Source<'_>, assignment: &'a str) -> Result<(&'a str, String), Fault> {
    let malformed = || {
        Fault::new(
            source.span_of(assignment),
            "this setting is malformed",
            "write `set NAME = \"text\"`, or a number, yes or no",
        )
    };
    let (name, value) = assignment.split_once('=').ok_or_else(malformed)?;
    let [value] = <[String; 1]>::try_from(words(source, value)?).map_err(|_| malformed())?;
    Ok((name.trim(), value))
}

fn read_trigger(
    source: &Source<'_>,
    trigger: &str,
    draft: &mut Draft,
) -> Result<Option<Hook>, Fault> {
    let span = source.span_of(trigger);
    let name = trigger
        .strip_suffix(':')
        .ok_or_else(|| {
            Fault::syntax(
                source.text,
                span.clone(),
                "a section's name must end in `:`",
                "write `on added:`",
            )
        })?
        .trim();
    let hook = TRIGGERS.into_iter().find(|(known, _)| *known == name).map(|(_, hook)| hook);
    if hook.is_none() {
        draft.warn(
            source,
            span.start,
            format!(
                "the section `{name}` never fires; {}",
                suggestion(name, &TRIGGERS.map(|(name, _)| name))
            ),
        );
    }
    Ok(hook)
}

/// To a shell a typographic quote is a letter, so the command would run, with other arguments than it seems to have.
fn check_quotes(source: &Source<'_>, command: &str) -> Result<(), Fault> {
    let mut open = None;
    for (index, c) in command.char_indices() {
        match (open, c) {
            (None, '"' | '\'') => open = Some(c),
            (Some(quote), _) if quote == c => open = None,
            (None, _) => Fault::odd_character((source.span_of(command).start + index, c))
                .map_or(Ok(()), Err)?,
            _ => {}
        }
    }
    Ok(())
}

/// Bare words and texts in double quotes.
fn words(source: &Source<'_>, line: &str) -> Result<Vec<String>, Fault> {
    let mut words = Vec::new();
    let mut rest = line.trim_start_matches([' ', '\t']);
    while !rest.is_empty() {
        let Some(quoted) = rest.strip_prefix('"') else {
            let (word, after) = first_word(rest);
            check_quotes(source, word)?;
            words.push(word.to_owned());
            rest = after;
            continue;
        };
        let (mut word, mut chars) = (String::new(), quoted.chars());
        loop {
            match chars.next() {
                None => {
                    return Err(Fault::syntax(
                        source.text,
                        source.span_of(rest),
                        "this quote is never closed",
                        "end the text with \"",
                    ));
                }
                Some('"') => break,
                Some('\\') if chars.as_str().starts_with(['"', '\\']) => word.extend(chars.next()),
                Some(c) => word.push(c),
            }
        }
        words.push(word);
        rest = chars.as_str().trim_start_matches([' ', '\t']);
    }
    Ok(words)
}

fn notification(words: &[String], hook: Hook, usual_icon: Option<&str>) -> Result<Step> {
    let usage = |cause: &str| {
        Error::invalid(cause).with_cure(
            "write: notify \"Body\" [\"Summary\" [\"icon\" [milliseconds [low|normal|critical]]]]",
        )
    };
    if !(1..=5).contains(&words.len()) {
        return Err(usage("notify takes one to five values"));
    }
    let word = |index: usize| words.get(index).map(String::as_str);
    let template =
        |text: &str| Template::parse(&Script::parse(&with_home(text), token)?.to_template(hook));
    let mut step = Step::new(Deed::Notify(Notice {
        body: template(&words[0])?,
        summary: word(1).map(template).transpose()?,
        icon: word(2).filter(|icon| *icon != "default").or(usual_icon).map(template).transpose()?,
        urgency: word(4).map(str::parse).transpose()?.unwrap_or_default(),
    }));
    let milliseconds: i32 = word(3)
        .map_or(Ok(-1), str::parse)
        .map_err(|_| usage("the time-out is not a whole number"))?;
    step.timeout = u64::try_from(milliseconds).ok().map(Duration::from_millis);
    Ok(step)
}
