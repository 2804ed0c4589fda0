//! A command as a list of templates, and the checks that keep a medium from becoming code.

use std::ffi::OsString;

use super::{Part, Slot, Template, Values, Variable};
use crate::error::{Error, Result};

/// Never empty.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Argv(Vec<Template>);

/// Stands in for a placeholder while a line is split. [`Template::parse`] lets no NUL through, so it is unambiguous.
const HOLE: char = '\0';

const USE_ENVIRONMENT: &str = "use a `shell` step with \"$AUTOMOUNT_LABEL\" and its kin, or pass the value as an argument after the script";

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
        let Some(program) = words.first().filter(|program| program.literal() != Some("")) else {
            return Err(Error::invalid("the command is empty")
                .with_cure("name a program, or remove the step"));
        };
        if let Some(variable) = program.variables().find(|variable| variable.is_from_medium()) {
            return Err(Error::invalid(format!(
                "`{{{variable}}}` in the program name would let a medium choose what runs"
            ))
            .with_cure("name a fixed program and pass the value as an argument"));
        }
        // Any word may be the interpreter, behind a wrapper such as sudo, env or nice.
        for (index, word) in words.iter().enumerate() {
            let Some(name) = word.literal().and_then(|path| path.rsplit('/').next()) else {
                continue;
            };
            let rest = &words[index + 1..];
            let is_unsafe = match name {
                "ssh" | "watch" => index == 0 && rest.iter().any(Template::can_carry_syntax),
                _ => script_of(name, rest).is_some_and(|script| script.literal().is_none()),
            };
            if is_unsafe {
                return Err(Error::invalid(format!(
                    "a placeholder inside the script of `{name}` would let a medium run commands"
                ))
                .with_cure(if name == "ssh" {
                    "use {name} or the `:plain` form, as in {label:plain}"
                } else {
                    USE_ENVIRONMENT
                }));
            }
        }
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
                || skeleton.contains(|c: char| c.is_whitespace() || "\"'\\#;|&<>".contains(c));
            let text =
                if needs_quotes { shell_words::quote(&skeleton).into_owned() } else { skeleton };
            Template::from_skeleton(&text, &mut word.slots()).to_string()
        };
        self.0.iter().map(quoted).collect::<Vec<_>>().join(" ")
    }

    /// Refuses a `shell` script that seems to expect placeholders, which would otherwise run with the braces in it.
    pub(crate) fn check_script(script: &str) -> Result<()> {
        for (start, _) in
            script.match_indices('{').filter(|(start, _)| !script[..*start].ends_with('$'))
        {
            let name = script[start + 1..].split(['}', '|', ':', '{']).next().unwrap_or_default();
            let is_candidate = name.len() < 64
                && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '.'));
            if let Some(variable) = is_candidate.then(|| Variable::parse(name).ok()).flatten() {
                let cure = match variable.environment_name() {
                    Some(name) => format!("write \"${name}\""),
                    None => {
                        format!("set env = {{ VALUE = \"{{{variable}}}\" }} and write \"$VALUE\"")
                    }
                };
                return Err(Error::invalid(format!(
                    "placeholders such as `{{{variable}}}` are not filled in inside `shell`"
                ))
                .with_cure(cure));
            }
        }
        Ok(())
    }
}

impl Template {
    fn skeleton(&self) -> String {
        self.0
            .iter()
            .map(|part| if let Part::Literal(text) = part { text.clone() } else { HOLE.into() })
            .collect()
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

/// The first shell operator outside quotes. An `&` inside a word, as in a URL, is not one.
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
            (None, '&') if rest[1..].chars().next().is_none_or(char::is_whitespace) => {
                return Some("&");
            }
            _ => {}
        }
    }
    None
}

/// The argument that `program` would run as code.
fn script_of<'a>(program: &str, arguments: &'a [Template]) -> Option<&'a Template> {
    let (letters, takes_operand) =
        match program.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.') {
            "sh" | "ash" | "bash" | "csh" | "dash" | "fish" | "ksh" | "mksh" | "rbash" | "tcsh"
            | "yash" | "zsh" => ("c", true),
            "su" | "runuser" | "sg" | "flock" | "script" | "python" => ("c", false),
            "perl" | "ruby" | "node" | "lua" => ("eE", false),
            "php" => ("r", false),
            "env" => {
                return arguments
                    .first()
                    .filter(|first| first.skeleton().starts_with("-S"))
                    .and_then(|first| value_of(first, &arguments[1..], 2));
            }
            "awk" | "gawk" | "mawk" => {
                return first_operand(arguments, &["-v", "-F", "-f"])
                    .filter(|_| !arguments.iter().any(|word| word.literal() == Some("-f")));
            }
            _ => return None,
        };
    let mut rest = arguments;
    while let Some((argument, after)) = rest.split_first() {
        let text = argument.skeleton();
        let flag_length = match text.strip_prefix('-') {
            Some(long)
                if ["-command", "-session-command", "-eval"]
                    .contains(&long.split('=').next().unwrap_or(long)) =>
            {
                Some(long.find('=').map_or(text.len(), |equals| equals + 1))
            }
            Some(short) => {
                let cluster =
                    short.split(|c: char| !c.is_ascii_alphabetic()).next().unwrap_or_default();
                cluster
                    .find(|c| letters.contains(c))
                    .map(|position| 2 + if takes_operand { cluster.len() - 1 } else { position })
            }
            // What follows a script file is the script's own business.
            None if text.contains(['/', '.'])
                && (takes_operand || letters != "c" || program.starts_with("python")) =>
            {
                return None;
            }
            None => None,
        };
        match flag_length {
            Some(length) if takes_operand && length == text.len() => {
                return first_operand(after, &["-o", "+o", "-O"]);
            }
            Some(length) => return value_of(argument, after, length),
            None => rest = after,
        }
    }
    None
}

/// A flag's value is in the same word if that is longer than the flag, and else in the next.
fn value_of<'a>(
    flag: &'a Template,
    after: &'a [Template],
    flag_length: usize,
) -> Option<&'a Template> {
    if flag.skeleton().len() > flag_length { Some(flag) } else { after.first() }
}

fn first_operand<'a>(arguments: &'a [Template], flags_with_value: &[&str]) -> Option<&'a Template> {
    let mut words = arguments.iter();
    loop {
        let word = words.next()?;
        match word.literal() {
            Some(flag) if flags_with_value.contains(&flag) => drop(words.next()),
            Some(flag) if flag.starts_with(['-', '+']) => {}
            _ => return Some(word),
        }
    }
}
