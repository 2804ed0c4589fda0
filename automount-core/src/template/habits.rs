//! Finds what a shell would expand in a command that no shell will see, and variables that no step is given.
//!
//! Each is legal, so these are warnings. They stay quiet where quotes or the context show that the text is meant as it is.

use super::argv::{HOLE, not_filled_in};
use super::{Argv, Template, Variable, guard};
use crate::host::mark::Mark;
use crate::text::{excerpt, nearest};

const USE_A_SHELL: &str = "write the step as { shell = \"…\" }";
/// Only a shell has these.
const BUILTINS: [&str; 14] = [
    "cd", ".", "source", "export", "eval", "exec", "exit", "set", "umask", "ulimit", "if", "for",
    "while", "!",
];
/// The word after one of these is a pattern that the program matches itself.
const PATTERN_FLAGS: [&str; 17] = [
    "-name",
    "-iname",
    "-path",
    "-ipath",
    "-wholename",
    "-regex",
    "-iregex",
    "-e",
    "-x",
    "--exclude",
    "--iexclude",
    "--include",
    "--filter",
    "--pattern",
    "--glob",
    "--glob-archives",
    "--match-archives",
];
/// These take every operand for a file's name, so a wildcard there is a mistake even in quotes.
const FILE_TOOLS: [&str; 12] =
    ["cp", "mv", "rm", "ls", "cat", "ln", "chmod", "chown", "du", "install", "scp", "sha256sum"];

/// To these, `%d`, `%f` and `%l` mean something of their own.
const FORMATTERS: [&str; 7] = ["printf", "date", "stat", "find", "seq", "exiftool", "awk"];
const DEVMON: [(&str, Variable); 3] =
    [("%d", Variable::MountPoint), ("%f", Variable::Device), ("%l", Variable::Label)];

/// A word of a command.
struct Word<'a> {
    template: &'a Template,
    /// With a [`HOLE`] for each placeholder.
    text: String,
    /// The same, without the special characters that were quoted. `None` in a list of words, which has no quotes.
    bare: Option<String>,
}

impl Word<'_> {
    fn shown(&self) -> String {
        excerpt(&self.template.to_string(), 60).into_owned()
    }

    fn expansion(&self) -> Option<String> {
        let found = shell_expansion(self.bare.as_ref().unwrap_or(&self.text))?;
        Some(
            match found
                .strip_prefix("$AUTOMOUNT_")
                .and_then(|name| Variable::parse(&name.to_lowercase()).ok())
            {
                Some(variable) => format!(
                    "`{found}` is passed as it is, since `run` uses no shell; write {{{variable}}}"
                ),
                None if found == "`" => format!(
                    "the backquotes in {} run nothing, since `run` uses no shell; {USE_A_SHELL}",
                    self.shown()
                ),
                None if found == "${" && self.text.contains(HOLE) => format!(
                    "the `$` in `{}` is passed as it is; a placeholder needs none",
                    self.shown()
                ),
                None => format!(
                    "`{found}` is passed as it is, since `run` uses no shell; {USE_A_SHELL}, or put it in single quotes if that is meant"
                ),
            },
        )
    }

    fn wildcard(&self, program: &str, previous: &str) -> Option<String> {
        let is_remote = self.text.split('/').next().is_some_and(|start| start.contains(':'));
        if is_remote || self.text.starts_with('-') || PATTERN_FLAGS.contains(&previous) {
            return None;
        }
        let is_path = self.text.starts_with(['/', HOLE]);
        let takes_files = FILE_TOOLS.contains(&program) || (program == "rsync" && is_path);
        let cure = if takes_files {
            has_wildcard(&self.text).then_some("name the directory")?
        } else {
            has_wildcard(self.bare.as_ref()?)
                .then_some("quote it if the program matches it itself")?
        };
        Some(format!(
            "`{}` is not matched against files, since `run` uses no shell; {cure}, or {USE_A_SHELL}",
            self.shown()
        ))
    }

    fn devmon_placeholder(&self, program: &str, previous: &str) -> Option<String> {
        let text = &self.text;
        let is_format = FORMATTERS.contains(&program) || previous.contains("format");
        devmon_placeholder(text).filter(|_| !is_format && !text.contains("format=")).map(
            |(theirs, ours)| {
                format!(
                    "`{theirs}` is devmon's placeholder, and is passed as it is; write {{{ours}}}"
                )
            },
        )
    }

    /// A line that has one of these does not load at all.
    fn operator(&self) -> Option<String> {
        let is_operator =
            ["|", "||", "&&", "&", ">", ">>", "<", "2>", "2>&1"].contains(&self.text.as_str());
        (is_operator && self.bare.is_none()).then(|| {
            format!(
                "`{}` is passed as an argument, since `run` uses no shell; {USE_A_SHELL}",
                self.text
            )
        })
    }

    fn as_program(&self) -> Option<String> {
        if self
            .text
            .split_once('=')
            .is_some_and(|(name, _)| !name.is_empty() && name == name_at(name))
        {
            let name = name_at(&self.text);
            return Some(format!(
                "`{name}=…` is taken for a program; write env = {{ {name} = \"…\" }}"
            ));
        }
        (BUILTINS.contains(&self.text.as_str()) || self.text.starts_with('(')).then(|| {
            format!("`{}` needs a shell, and `run` uses none; {USE_A_SHELL}", self.shown())
        })
    }
}

impl Argv {
    /// `line` is what it was split from, if it was. `own` says whether the step sets a variable itself.
    pub(crate) fn shell_habits(
        &self,
        line: Option<&str>,
        own: &dyn Fn(&str) -> bool,
    ) -> Vec<String> {
        let mut bare = line.and_then(bare_words).map(Vec::into_iter);
        let words = self.words().iter().map(|template| Word {
            template,
            text: template.skeleton(),
            bare: bare.as_mut().and_then(Iterator::next),
        });
        let words: Vec<Word<'_>> = words.collect();
        let (program, scripts) =
            (guard::wrapped_program(self.words()), guard::code_in(self.words()));
        let mut found: Vec<String> = words[0].as_program().into_iter().collect();
        for (index, word) in words.iter().enumerate() {
            if scripts.iter().any(|script| std::ptr::eq(*script, word.template)) {
                found.extend(unknown_variables(&word.text, own));
                found.extend(devmon_in_script(&word.text));
                continue;
            }
            let previous = index.checked_sub(1).map_or("", |index| &words[index].text);
            let habit = word.template.tilde().or_else(|| word.expansion());
            found.extend(
                habit
                    .or_else(|| word.wildcard(program, previous))
                    .or_else(|| word.operator())
                    .or_else(|| word.devmon_placeholder(program, previous)),
            );
        }
        found
    }
}

impl Template {
    fn tilde(&self) -> Option<String> {
        let text = self.skeleton();
        let is_home = |path: &str| {
            let user = path.strip_prefix('~').and_then(|rest| rest.split('/').next());
            user.is_some_and(|user| {
                user.chars()
                    .all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || "_-".contains(c))
            })
        };
        (is_home(&text) || text.split_once('=').is_some_and(|(_, value)| value.starts_with("~/")))
            .then(|| {
                format!(
                    "the `~` in `{}` is not expanded; write the home directory in full",
                    excerpt(&self.to_string(), 60)
                )
            })
    }

    /// For a value that is no part of a command, such as one in `env`.
    pub(crate) fn shell_habit(&self) -> Option<String> {
        let variable = || {
            shell_expansion(&self.skeleton())
                .filter(|found| found.len() > 1 && !found.contains(char::is_lowercase))
        };
        self.tilde().or_else(|| {
            Some(format!(
                "`{}` is not expanded; write the value in full, or a placeholder",
                variable()?
            ))
        })
    }

    /// For a path, in which no program matches anything.
    pub(crate) fn wildcard_habit(&self) -> Option<String> {
        has_wildcard(&self.skeleton()).then(|| {
            format!(
                "`{}` is taken as a plain name, and not as a pattern",
                excerpt(&self.to_string(), 60)
            )
        })
    }
}

/// What a `shell` step expects and will not get. `own` says whether the step sets a variable itself.
pub(crate) fn script_habits(script: &str, own: &dyn Fn(&str) -> bool) -> Vec<String> {
    let is_written = |variable: &Variable| {
        let slot = format!("{{{variable}}}");
        script.match_indices(&slot).any(|(start, _)| !script[..start].ends_with('$'))
    };
    let placeholders = Variable::named().filter(Variable::is_of_run).filter(is_written);
    placeholders
        .map(|variable| not_filled_in(&variable).to_string())
        .chain(unknown_variables(script, own))
        .chain(devmon_in_script(script))
        .collect()
}

/// The first of devmon's placeholders, unless other `%` codes show that the text is a format, or it is part of a word.
fn devmon_placeholder(text: &str) -> Option<(&'static str, Variable)> {
    let is_joined = |c: char| c.is_alphanumeric() || c == '+';
    let at_percent = |(at, _): (usize, &str)| {
        let (theirs, ours) = DEVMON.into_iter().find(|(code, _)| text[at..].starts_with(code))?;
        let is_alone = !text[..at].ends_with(is_joined) && !text[at + 2..].starts_with(is_joined);
        is_alone.then_some((theirs, ours))
    };
    text.match_indices('%').map(at_percent).collect::<Option<Vec<_>>>()?.into_iter().next()
}

fn devmon_in_script(script: &str) -> Option<String> {
    let in_command = |command: &'_ str| {
        let mut words = command.split(|c: char| !c.is_ascii_alphanumeric());
        let is_format = words.any(|word| FORMATTERS.contains(&word) || word == "format");
        devmon_placeholder(command).filter(|_| !is_format && !command.contains("${"))
    };
    let (theirs, ours) = script.split(['\n', ';', '|', '&']).find_map(in_command)?;
    let variable = ours.environment_name()?;
    Some(format!("`{theirs}` is devmon's placeholder, and is not filled in; write \"${variable}\""))
}

fn unknown_variables(script: &str, own: &dyn Fn(&str) -> bool) -> Vec<String> {
    /// Each costs a search through the script.
    const MOST_LOOKED_AT: usize = 32;
    if !script.contains("AUTOMOUNT_") {
        return Vec::new();
    }
    let known: Vec<String> =
        Variable::named().filter_map(|variable| variable.environment_name()).collect();
    let used = script.split('$').skip(1).map(|rest| name_at(rest.trim_start_matches('{')));
    let unknown = used.filter(|name| {
        name.starts_with("AUTOMOUNT_")
            && *name != Mark::VARIABLE
            && !known.iter().any(|known| known == name)
    });
    let unknown: std::collections::BTreeSet<&str> = unknown.take(MOST_LOOKED_AT).collect();
    let warning = |name: &str| {
        let short = |name: &'_ str| name.trim_start_matches("AUTOMOUNT_").to_owned();
        let names: Vec<String> = known.iter().map(|name| short(name)).collect();
        let cure = match nearest(&short(name), names.iter().map(String::as_str)) {
            Some(near) => format!("did you mean `$AUTOMOUNT_{near}`?"),
            None => format!("a step gets AUTOMOUNT_ followed by one of {}", names.join(", ")),
        };
        format!("`${}` is unknown, and will be empty; {cure}", excerpt(name, 60))
    };
    unknown
        .into_iter()
        .filter(|name| !own(name) && !script.contains(&format!("{name}=")))
        .map(warning)
        .collect()
}

/// The name of a variable that the text starts with.
fn name_at(text: &str) -> &str {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next().unwrap_or_default()
}

/// The first `$NAME`, `$(`, `${` or backquote.
fn shell_expansion(text: &str) -> Option<String> {
    let after_dollar = |rest: &str| match rest.chars().next()? {
        '(' => Some("$(".to_owned()),
        '{' | HOLE => Some("${".to_owned()),
        c if c.is_ascii_alphabetic() || c == '_' => {
            Some(format!("${}", excerpt(name_at(rest), 60)))
        }
        _ => None,
    };
    text.split('$')
        .skip(1)
        .find_map(after_dollar)
        .or_else(|| (text.matches('`').count() > 1).then(|| "`".into()))
}

/// A `?` or a bracket alone is more often a sentence or a tag.
fn has_wildcard(text: &str) -> bool {
    let is_file_name = text.contains(['/', '.']) && !text.contains(' ');
    let has_class = text.split_once('[').is_some_and(|(_, rest)| rest.contains(']'));
    text.contains('*') || (is_file_name && (text.contains('?') || has_class))
}

/// The words of a line, with `%` for each special character that a shell would have left alone too.
fn bare_words(line: &str) -> Option<Vec<String>> {
    let (mut quote, mut is_escaped) = (None, false);
    let mask = |c: char| {
        let was_escaped = std::mem::take(&mut is_escaped);
        match (quote, c) {
            (_, '$' | '`') if was_escaped || quote == Some('\'') => return '%',
            (_, '*' | '?' | '[') if was_escaped || quote.is_some() => return '%',
            _ if was_escaped => {}
            (None | Some('"'), '\\') => is_escaped = true,
            (None, '"' | '\'') => quote = Some(c),
            (Some(open), _) if open == c => quote = None,
            _ => {}
        }
        c
    };
    shell_words::split(
        &Template::parse(line).ok()?.skeleton().chars().map(mask).collect::<String>(),
    )
    .ok()
}
