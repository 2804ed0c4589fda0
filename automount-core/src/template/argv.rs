//! A command as a list of templates.

use std::ffi::OsString;

use super::{Part, Slot, Template, Values, Variable, guard};
use crate::error::{Error, Result};

/// Never empty.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Argv(Vec<Template>);

/// Stands in for a placeholder while a line is split. [`Template::parse`] lets no NUL through, so it is unambiguous.
pub(super) const HOLE: char = '\0';

impl Argv {
    /// Splits as a shell would. Quotes inside a placeholder belong to the placeholder.
    pub(crate) fn split(line: &str) -> Result<Self> {
        let template = Template::parse(line)?;
        let skeleton = template.skeleton();
        if let Some(operator) = bare_operator(&skeleton) {
            return Err(Error::invalid(format!(
                "`{operator}` needs a shell, and `run` does not use one"
            ))
            .with_cure(
                "write the step as { shell = \"…\" }, or quote it to pass it as an argument",
            ));
        }
        let words = shell_words::split(&skeleton).map_err(|_| {
            Error::invalid("a quote in this command is never closed")
                .with_cure("close it, or escape it with a backslash")
        })?;
        let mut slots = template.slots();
        Self::new(words.iter().map(|word| Template::from_skeleton(word, &mut slots)).collect())
    }

    pub(crate) fn from_words(words: impl IntoIterator<Item: AsRef<str>>) -> Result<Self> {
        Self::new(
            words.into_iter().map(|word| Template::parse(word.as_ref())).collect::<Result<_>>()?,
        )
    }

    fn new(words: Vec<Template>) -> Result<Self> {
        if words.first().is_none_or(|program| program.literal() == Some("")) {
            return Err(Error::invalid("the command is empty")
                .with_cure("name a program, or remove the step"));
        }
        guard::check(&words)?;
        Ok(Self(words))
    }

    pub(crate) fn words(&self) -> &[Template] {
        &self.0
    }

    pub(crate) fn expand(&self, values: &Values<'_>) -> Result<Vec<OsString>> {
        self.0.iter().map(|word| word.expand(values)).collect()
    }

    /// One line that splits back into the same words.
    pub(crate) fn line(&self) -> String {
        let quoted = |word: &Template| {
            let skeleton = word.skeleton();
            let needs_quotes = skeleton.is_empty()
                || skeleton.contains(|c: char| c.is_whitespace() || "\"'\\#;|&<>$`*?[".contains(c));
            let text =
                if needs_quotes { shell_words::quote(&skeleton).into_owned() } else { skeleton };
            Template::from_skeleton(&text, &mut word.slots()).to_string()
        };
        self.0.iter().map(quoted).collect::<Vec<_>>().join(" ")
    }

    /// Refuses a `shell` script that seems to expect placeholders, which would otherwise run with the braces in it.
    ///
    /// The run's placeholders only get a warning, since scripts such as `jq '{date: .d}'` are older than they are.
    pub(crate) fn check_script(script: &str) -> Result<()> {
        placeholders_in(script)
            .find(|variable| !variable.is_of_run())
            .map_or(Ok(()), |variable| Err(not_filled_in(&variable)))
    }
}

/// What looks like a placeholder in a script.
fn placeholders_in(script: &str) -> impl Iterator<Item = Variable> {
    script.match_indices('{').filter(|(start, _)| !script[..*start].ends_with('$')).filter_map(
        |(start, _)| {
            let name = script[start + 1..].split(['}', '|', ':', '{']).next().unwrap_or_default();
            let is_candidate = name.len() < 64
                && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '.'));
            is_candidate.then(|| Variable::parse(name).ok()).flatten()
        },
    )
}

pub(super) fn not_filled_in(variable: &Variable) -> Error {
    let cure = match variable.environment_name() {
        Some(name) => format!("write \"${name}\""),
        None => format!("set env = {{ VALUE = \"{{{variable}}}\" }} and write \"$VALUE\""),
    };
    Error::invalid(format!(
        "placeholders such as `{{{variable}}}` are not filled in inside `shell`"
    ))
    .with_cure(cure)
}

impl Template {
    pub(super) fn skeleton(&self) -> String {
        self.0
            .iter()
            .map(|part| if let Part::Literal(text) = part { text.clone() } else { HOLE.into() })
            .collect()
    }

    /// With `value` for every placeholder.
    pub(crate) fn with_holes_as(&self, value: &str) -> String {
        self.skeleton().replace(HOLE, value)
    }

    fn from_skeleton<'a>(skeleton: &str, slots: &mut impl Iterator<Item = &'a Slot>) -> Self {
        let mut template = Self::default();
        for (index, literal) in skeleton.split(HOLE).enumerate() {
            if index > 0 {
                template.0.extend(slots.next().cloned().map(Part::Slot));
            }
            template.push_literal(literal);
        }
        template
    }
}

/// The first shell operator or comment outside quotes. An `&` or `#` inside a word, as in a URL, is neither.
fn bare_operator(line: &str) -> Option<&str> {
    let mut quote = None;
    let mut chars = line.char_indices();
    while let Some((index, c)) = chars.next() {
        let rest = &line[index..];
        match (quote, c) {
            (None | Some('"'), '\\') => drop(chars.next()),
            (None, '"' | '\'') => quote = Some(c),
            (Some(open), _) if open == c => quote = None,
            (None, _) if ["&&", "||", ">>"].iter().any(|operator| rest.starts_with(operator)) => {
                return Some(&rest[..2]);
            }
            (None, ';' | '|' | '<' | '>') => return Some(&rest[..1]),
            (None, '#') if line[..index].chars().next_back().is_none_or(char::is_whitespace) => {
                return Some("#");
            }
            (None, '&') if rest[1..].chars().next().is_none_or(char::is_whitespace) => {
                return Some("&");
            }
            _ => {}
        }
    }
    None
}
