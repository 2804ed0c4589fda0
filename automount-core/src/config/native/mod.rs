//! Our own TOML: the top level of a file.

mod matching;
mod rule;
#[cfg(test)]
mod schema;
mod step;
mod value;

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use self::rule::{Options, RuleTable};
use self::value::{Many, One, Text, Value};
use super::diagnostic::Spot;
use super::{Draft, Fault, Source, nesting};
use crate::error::{Error, Result};
use crate::rules::{DEFAULT_RULE, Entry, Matcher, Owner, Settings, SourceKind};
use crate::text::suggestion;

/// The config of automountd and automountctl.
#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
struct File {
    /// What applies to every rule.
    settings: Option<SettingsTable>,
    /// Devices to leave alone. Checked first.
    #[cfg_attr(test, schemars(with = "Option<Vec<One<Matcher>>>"))]
    ignore: Option<Vec<Spanned<One<Matcher>>>>,
    /// The first rule that matches supplies everything.
    #[cfg_attr(test, schemars(with = "Option<Vec<RuleTable>>"))]
    rule: Option<Vec<Spanned<RuleTable>>>,
    /// The actions for what no rule matched. It takes neither `name` nor `match`.
    #[cfg_attr(test, schemars(with = "Option<RuleTable>"))]
    default: Option<Spanned<RuleTable>>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table of settings")]
struct SettingsTable {
    /// The directory that volumes are mounted in. "/media" by default.
    #[cfg_attr(test, schemars(with = "Option<String>"))]
    mount_root: Option<Spanned<One<Text>>>,
    /// Where news of devices comes from.
    source: Option<One<SourceKind>>,
    /// How often the poll source looks. "1s" by default.
    #[cfg_attr(test, schemars(with = "Option<One<Duration>>"))]
    poll_interval: Option<Spanned<One<Duration>>>,
    /// Who owns the files on FAT, exFAT, NTFS and discs, and may eject: "user" or "user:group".
    owner: Option<One<Owner>>,
    /// The group whose members may mount, unmount and eject.
    #[cfg_attr(test, schemars(with = "Option<String>"))]
    group: Option<Spanned<One<Text>>>,
    /// Mount options for every mount.
    #[cfg_attr(test, schemars(with = "Option<Options>"))]
    options: Option<Spanned<Options>>,
    /// Let internal disks reach every rule.
    include_system: Option<bool>,
    /// Log what would be done, and do nothing.
    dry_run: Option<bool>,
    /// Show desktop notifications: mounted, importing, safe to remove, failed and pulled out.
    notify: Option<bool>,
}

impl Value for SourceKind {
    const EXPECTED: &str = "a source in quotes";
    const CHOICES: &[&str] = &Self::NAMES;
    type Table = value::NoTable;

    fn from_text(text: &str) -> Result<Self> {
        text.parse()
    }
}

impl SettingsTable {
    /// Overrides what an earlier file set.
    fn apply(self, mut settings: Settings) -> Result<Settings, Fault> {
        if let Some(root) = self.mount_root {
            settings = settings.mount_root(&root.get_ref().0.0).spot(&root.span())?;
        }
        if let Some(interval) = self.poll_interval {
            settings = settings.poll_interval(interval.get_ref().0).spot(&interval.span())?;
        }
        if let Some(group) = self.group {
            settings = settings.group(&group.get_ref().0.0).spot(&group.span())?;
        }
        if let Some(options) = self.options {
            settings.options.clear();
            settings = settings.options(&options.get_ref().joined()).spot(&options.span())?;
        }
        settings.source = self.source.map_or(settings.source, |One(source)| source);
        settings.owner = self.owner.map(|One(owner)| owner).or(settings.owner);
        settings.include_system = self.include_system.unwrap_or(settings.include_system);
        settings.dry_run = self.dry_run.unwrap_or(settings.dry_run);
        settings.notify = self.notify.unwrap_or(settings.notify);
        Ok(settings)
    }
}

pub(super) fn parse(source: &Source<'_>, draft: &mut Draft) -> Result<(), Fault> {
    nesting::check(source.text)?;
    let document = toml::de::Deserializer::parse(source.text).map_err(|error| {
        let cure = "in TOML, text goes in quotes, a backslash in \"…\" is doubled, and each key is set once";
        Fault::syntax(source.text, error.span().unwrap_or(0..0), error.message(), cure)
    })?;
    let file = File::deserialize(document).map_err(|error| explain(source.text, &error))?;
    if let Some(table) = file.settings {
        draft.settings = table.apply(std::mem::take(&mut draft.settings))?;
    }
    for ignore in file.ignore.into_iter().flatten() {
        if ignore.get_ref().0.0.is_empty() {
            return Err(Fault::new(
                ignore.span(),
                "an empty [[ignore]] would ignore every device",
                "give it a match key, such as uuid",
            ));
        }
        draft.ignores.push(ignore.into_inner().0);
    }
    for table in file.rule.into_iter().flatten() {
        let (span, mut table) = (table.span(), table.into_inner());
        let name = table
            .name
            .take()
            .map_or_else(|| format!("rule-{}", draft.entries.len() + 1), |One(Text(name))| name);
        if name.is_empty() || name == DEFAULT_RULE || name.contains(char::is_control) {
            return Err(Fault::new(
                span,
                format!("a rule cannot be named `{name}`"),
                "choose another name; [default] is a table of its own",
            ));
        }
        let matcher = table.r#match.take().map(|One(matcher)| matcher).unwrap_or_else(|| {
            draft.warn(source, span.start, format!("rule `{name}` has no `match` and takes every external device; write `match = {{}}` if that is meant"));
            Matcher::default()
        });
        let warn = |warning| draft.warn(source, span.start, format!("rule `{name}`: {warning}"));
        let rule = Arc::new(table.into_rule(name.clone(), warn));
        draft.entries.push(Entry { matcher, rule, origin: source.origin(span.start) });
    }
    if let Some(table) = file.default {
        if table.get_ref().name.is_some() || table.get_ref().r#match.is_some() {
            return Err(Fault::new(
                table.span(),
                "[default] takes neither `name` nor `match`",
                "make it a [[rule]]",
            ));
        }
        let start = table.span().start;
        let warn = |warning| draft.warn(source, start, format!("[default]: {warning}"));
        draft.default = Some(table.into_inner().into_rule(DEFAULT_RULE.into(), warn));
    }
    Ok(())
}

fn has_key<Table: serde::de::DeserializeOwned>(key: &str) -> bool {
    let probe = serde::de::value::MapDeserializer::<_, serde::de::value::Error>::new(
        [(key, ())].into_iter(),
    );
    Table::deserialize(probe)
        .err()
        .is_none_or(|error| !error.to_string().starts_with("unknown field"))
}

/// Rewords serde's complaints in the terms of TOML, and adds the cure.
fn explain(text: &str, error: &toml::de::Error) -> Fault {
    let mut span = error.span().unwrap_or(0..0);
    let message = error.message();
    if let Some((key, known)) =
        message.strip_prefix("unknown field `").and_then(|rest| rest.rsplit_once("`, expected"))
    {
        let known: Vec<&str> = known.split('`').skip(1).step_by(2).collect();
        let is_match_key = known.contains(&"match") && has_key::<matching::MatchTable>(key);
        let cure = if is_match_key {
            format!("put it inside `match = {{ {key} = … }}`")
        } else if known.contains(&"settings") && has_key::<SettingsTable>(key) {
            "put it below a line `[settings]`".to_owned()
        } else {
            suggestion(key, &known)
        };
        return Fault::new(span, format!("unknown key `{key}`"), cure);
    }
    let error = match (
        message.split_once(value::CURE_FOLLOWS),
        message.strip_prefix("invalid type: ").and_then(|rest| rest.rsplit_once(", expected ")),
    ) {
        (Some((cause, cure)), _) => Error::invalid(cause).with_cure(cure),
        (_, Some(("map", "a sequence"))) => Error::invalid("this must be a list of tables")
            .with_cure("write [[rule]] and [[ignore]] with double brackets"),
        (_, Some((found, expected))) => {
            let found = found.replace("map", "a table").replace("sequence", "a list");
            let expected = expected
                .replace("a boolean", "true or false, without quotes")
                .replace("a map", "a table");
            Error::invalid(format!("{found} does not fit here"))
                .with_cure(format!("write {expected}"))
        }
        _ => Error::invalid(message),
    };
    // Narrow a whole value down to the word that the message quotes.
    let quoted = error.cause().split('`').nth(1).filter(|word| !word.is_empty());
    if let Some((start, word)) =
        quoted.and_then(|word| Some((text.get(span.clone())?.find(word)?, word)))
    {
        span = span.start + start..span.start + start + word.len();
    }
    Fault { span, error }
}

/// A list of texts, any of which may match.
type Texts = Many<Text>;
