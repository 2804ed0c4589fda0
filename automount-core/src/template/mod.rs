//! Text with placeholders: parsed once at load, filled in later, never scanned again.

mod argv;
mod guard;
mod habits;
mod local_time;
mod values;

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;

pub(crate) use argv::Argv;
pub(crate) use habits::script_habits;
pub(crate) use values::{Values, Variable, is_udisks_property};

use crate::error::{Error, Result};
use crate::text::{self, excerpt};

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Template(Vec<Part>);

#[derive(Debug, Clone, PartialEq)]
enum Part {
    Literal(String),
    Slot(Slot),
}

/// `{label|uuid|'none'}`
#[derive(Debug, Clone, PartialEq)]
struct Slot {
    choices: Vec<(Variable, Form)>,
    fallback: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Form {
    Safe,
    Raw,
    /// Only the characters of `{name}` and `/`.
    Plain,
}

impl Template {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let mut template = Self::default();
        let mut rest = text;
        while let Some(brace) = rest.find(['{', '}']) {
            template.push_literal(&rest[..brace]);
            rest = &rest[brace..];
            if rest.starts_with("{{") || rest.starts_with("}}") {
                template.push_literal(&rest[..1]);
                rest = &rest[2..];
                continue;
            }
            let Some((slot, after)) =
                rest.strip_prefix('{').and_then(|inside| inside.split_once('}'))
            else {
                return Err(Error::invalid(format!("unmatched brace at `{}`", excerpt(rest, 20)))
                    .with_cure(LITERAL_BRACES));
            };
            template.push(Part::Slot(Slot::parse(slot)?));
            rest = after;
        }
        template.push_literal(rest);
        if text.contains('\0') {
            return Err(Error::invalid("a NUL character cannot be passed to a program")
                .with_cure("remove it"));
        }
        Ok(template)
    }

    /// Source text that stands for exactly `text`.
    pub(crate) fn quote(text: &str) -> String {
        text.replace('{', "{{").replace('}', "}}")
    }

    /// Most templates have one part, and a plain push would make room for four.
    fn push(&mut self, part: Part) {
        self.0.reserve_exact(usize::from(self.0.is_empty()));
        self.0.push(part);
    }

    fn push_literal(&mut self, text: &str) {
        match self.0.last_mut() {
            Some(Part::Literal(last)) => last.push_str(text),
            _ if text.is_empty() => {}
            _ => self.push(Part::Literal(text.to_owned())),
        }
    }

    /// The text, if it has no placeholder.
    pub(crate) fn literal(&self) -> Option<&str> {
        match self.0.as_slice() {
            [] => Some(""),
            [Part::Literal(text)] => Some(text),
            _ => None,
        }
    }

    /// As a path, the part of it that is the same for every medium.
    pub(crate) fn fixed_directory(&self) -> &str {
        match self.0.as_slice() {
            [Part::Literal(all)] => all,
            [Part::Literal(start), ..] => start.rfind('/').map_or("", |slash| &start[..=slash]),
            _ => "",
        }
    }

    fn slots(&self) -> impl Iterator<Item = &Slot> {
        self.0.iter().filter_map(|part| if let Part::Slot(slot) = part { Some(slot) } else { None })
    }

    fn choices(&self) -> impl Iterator<Item = &(Variable, Form)> {
        self.slots().flat_map(|slot| &slot.choices)
    }

    pub(crate) fn variables(&self) -> impl Iterator<Item = &Variable> {
        self.choices().map(|(variable, _)| variable)
    }

    /// Whether filling it in fails when `variable` has no value.
    pub(crate) fn needs(&self, variable: &Variable) -> bool {
        self.slots().any(|slot| {
            slot.fallback.is_none() && slot.choices.iter().all(|(choice, _)| choice == variable)
        })
    }

    pub(crate) fn has_raw(&self) -> bool {
        self.choices().any(|(_, form)| *form == Form::Raw)
    }

    /// Whether a medium can put characters in it that mean something to a shell.
    fn can_carry_syntax(&self) -> bool {
        self.choices().any(|(variable, form)| {
            variable.is_from_medium() && *variable != Variable::Name && *form != Form::Plain
        })
    }

    pub(crate) fn expand(&self, values: &Values<'_>) -> Result<OsString> {
        let mut out = Vec::new();
        for part in &self.0 {
            match part {
                Part::Literal(text) => out.extend_from_slice(text.as_bytes()),
                Part::Slot(slot) => out.extend(slot.fill(values)?),
            }
        }
        Ok(OsString::from_vec(out))
    }
}

const LITERAL_BRACES: &str = "write `{{` and `}}` for literal braces";

impl Slot {
    fn parse(text: &str) -> Result<Self> {
        let (names, fallback) = match text.split_once('\'') {
            None => (text, None),
            Some((names, quoted)) => {
                match (names.trim_end().strip_suffix('|'), quoted.trim_end().strip_suffix('\'')) {
                    (Some(names), Some(fallback)) => (names, Some(fallback.to_owned())),
                    _ => {
                        return Err(Error::invalid(format!(
                            "`{{{}}}` is not a placeholder",
                            excerpt(text, 40)
                        ))
                        .with_cure(format!(
                            "a fallback comes last, as in {{label|'none'}}; {LITERAL_BRACES}"
                        )));
                    }
                }
            }
        };
        let choice = |text: &str| {
            let (name, form) = match text.trim().rsplit_once(':') {
                None => (text.trim(), Form::Safe),
                Some((name, "raw")) => (name, Form::Raw),
                Some((name, "plain")) => (name, Form::Plain),
                Some((_, other)) => {
                    return Err(Error::invalid(format!("unknown form `:{other}`"))
                        .with_cure(text::suggestion(other, &["raw", "plain"])));
                }
            };
            Ok((Variable::parse(name)?, form))
        };
        Ok(Self { choices: names.split('|').map(choice).collect::<Result<_>>()?, fallback })
    }

    fn fill(&self, values: &Values<'_>) -> Result<Vec<u8>> {
        let value = self.choices.iter().find_map(|(variable, form)| match form {
            Form::Safe => values.safe(variable),
            Form::Raw => values.raw(variable),
            Form::Plain => values.safe(variable).map(|value| text::plain(&value).into_bytes()),
        });
        match value.or_else(|| Some(self.fallback.clone()?.into_bytes())) {
            Some(value) if value.contains(&0) => {
                Err(Error::failed(format!("{self} holds a NUL byte, which no argument can"))
                    .with_cure("leave out `:raw`"))
            }
            Some(value) => Ok(value),
            None => {
                let with_fallback = Self { fallback: Some("none".into()), ..self.clone() };
                Err(Error::failed(format!("{self} has no value here"))
                    .with_cure(format!("give it a fallback, as in {with_fallback}")))
            }
        }
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let choice = |(variable, form): &(Variable, Form)| match form {
            Form::Safe => variable.to_string(),
            Form::Raw => format!("{variable}:raw"),
            Form::Plain => format!("{variable}:plain"),
        };
        let fallback = self.fallback.iter().map(|text| format!("'{text}'"));
        write!(
            f,
            "{{{}}}",
            self.choices.iter().map(choice).chain(fallback).collect::<Vec<_>>().join("|")
        )
    }
}

/// Source text that parses back to the same template.
impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|part| match part {
            Part::Literal(text) => f.write_str(&Self::quote(text)),
            Part::Slot(slot) => slot.fmt(f),
        })
    }
}

#[cfg(test)]
mod tests;
