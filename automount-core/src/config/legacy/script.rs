//! Turns an older tool's shell command, with its tokens, into a step in which a medium's text is never syntax.

use super::shell_scan::{HOLE, Hole, Quote, scan};
use crate::config::nesting::DEEPEST;
use crate::error::{Error, Result};
use crate::rules::{Hook, Mount, Rule, Step};
use crate::template::{Template, Variable};

pub(super) const PLAIN_SHELL: &str = "/bin/sh";

/// Text in which each token has been replaced by a hole.
#[derive(Debug, Default)]
pub(super) struct Script {
    text: String,
    /// For each hole, what fills it and what stands in when that has no value.
    tokens: Vec<(Variable, &'static str)>,
}

impl Script {
    /// `token` says whether the text that it is given starts with one, and how long that is.
    pub(super) fn parse(
        text: &str,
        token: impl Fn(&str) -> Option<(Variable, usize)>,
    ) -> Result<Self> {
        let mut script = Self::default();
        let mut rest = text;
        while let Some(c) = rest.chars().next() {
            if c == HOLE {
                return Err(
                    Error::invalid("a command cannot hold a NUL character").with_cure("remove it")
                );
            }
            let found = token(rest);
            rest = &rest[found.as_ref().map_or(c.len_utf8(), |(_, length)| *length)..];
            script.text.push(if found.is_some() { HOLE } else { c });
            script.tokens.extend(found.map(|(variable, _)| (variable, "")));
        }
        Ok(script)
    }

    pub(super) fn with_argument(mut self, variable: Variable, if_missing: &'static str) -> Self {
        self.text = format!("{} {HOLE}", self.text.trim_end());
        self.tokens.push((variable, if_missing));
        self
    }

    pub(super) fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
    }

    fn placeholder(&self, index: usize, hook: Hook, is_reduced: bool) -> String {
        let (variable, if_missing) = &self.tokens[index];
        let form = if is_reduced && variable.is_from_medium() { ":plain" } else { "" };
        let is_certain = *variable == Variable::Device
            || (*variable == Variable::MountPoint
                && matches!(hook, Hook::OnMount | Hook::OnUnmount));
        if is_certain {
            format!("{{{variable}{form}}}")
        } else {
            format!("{{{variable}{form}|'{if_missing}'}}")
        }
    }

    /// The text as a template, for a notification.
    pub(super) fn to_template(&self, hook: Hook) -> String {
        fill(&self.text, Template::quote, |index, _, _| self.placeholder(index, hook, false))
    }

    /// Adds it as the UDisks tools ran it: not waited for.
    pub(super) fn add_to(&self, rule: Rule, hook: Hook, shell: &str) -> Result<Rule> {
        match self.as_mount().filter(|_| hook == Hook::OnInsert) {
            Some(mount) if rule.mounts.is_empty() => Ok(rule.mounts([mount?])),
            None if !self.is_blank() => Ok(rule.step(hook, self.to_step(hook, shell)?.wait(false))),
            _ => Ok(rule),
        }
    }

    /// The mount that it asks for, if it is nothing but `udisks --mount DEVICE` with options.
    fn as_mount(&self) -> Option<Result<Mount>> {
        let is_simple = !scan(self.text.trim())?.needs_shell
            && matches!(self.tokens.as_slice(), [(Variable::Device, _)]);
        let words = shell_words::split(&self.text).ok().filter(|_| is_simple)?;
        let (program, arguments) = words.split_first()?;
        let mut arguments = arguments
            .iter()
            .flat_map(|word| word.splitn(if word.starts_with("--") { 2 } else { 1 }, '='));
        let (mut mount, mut names_device) = (Ok(Mount::new()), false);
        while let Some(flag) = arguments.next() {
            let value = arguments.next()?;
            match flag {
                "--mount" => names_device = value.chars().eq([HOLE]),
                "--mount-options" => mount = mount.and_then(|mount| mount.options(value)),
                "--mount-fstype" => mount = mount.and_then(|mount| mount.fs_type(value)),
                _ => return None,
            }
        }
        (names_device && program.rsplit('/').next() == Some("udisks")).then_some(mount)
    }

    /// A plain `run` step where that does the same, else one for `shell`.
    pub(super) fn to_step(&self, hook: Hook, shell: &str) -> Result<Step> {
        let text = without_udisks(self.text.trim());
        let scanned = scan(&text).ok_or_else(|| {
            Error::invalid(format!(
                "this command is nested deeper than the limit of {DEEPEST} levels"
            ))
            .with_cure("move it to a script")
        })?;
        if !scanned.needs_shell && !scanned.holes.iter().any(|hole| hole.follows_backslash) {
            let line = fill(&text, Template::quote, |index, _, _| {
                self.placeholder(index, hook, scanned.holes[index].may_be_code)
            });
            if let Ok(step) = Step::run(&line) {
                return Ok(step);
            }
        }
        let mut environment = Vec::new();
        let script = fill(&text, str::to_owned, |index, before, after| {
            let (hole, (variable, if_missing)) = (scanned.holes[index], &self.tokens[index]);
            let is_reduced = hole.may_be_code && variable.is_from_medium();
            let name = variable
                .environment_name()
                .filter(|_| !is_reduced && if_missing.is_empty())
                .unwrap_or_else(|| {
                    let prefix = if is_reduced { "PLAIN" } else { "TOKEN" };
                    let name = format!(
                        "{prefix}_{}",
                        variable.to_string().replace('.', "_").to_uppercase()
                    );
                    environment.push((name.clone(), self.placeholder(index, hook, is_reduced)));
                    name
                });
            reference(&name, hole, before, after)
        });
        let by_argv = || Step::argv([shell, "-c", &script].map(Template::quote));
        let step = if shell == PLAIN_SHELL {
            Step::shell(&script).or_else(|_| by_argv())
        } else {
            by_argv()
        }?;
        environment.iter().try_fold(step, |step, (name, value)| step.env(name, value))
    }
}

/// Calls `hole` with its index, the output so far, and the text after it.
fn fill(
    text: &str,
    literal: fn(&str) -> String,
    mut hole: impl FnMut(usize, &mut String, &str) -> String,
) -> String {
    let mut pieces = text.split(HOLE);
    let mut out = literal(pieces.next().unwrap_or_default());
    for (index, piece) in pieces.enumerate() {
        let filling = hole(index, &mut out, piece);
        out += &filling;
        out += &literal(piece);
    }
    out
}

/// Expands the variable as exactly one piece of the word that the token stood in.
fn reference(name: &str, hole: Hole, before: &mut String, after: &str) -> String {
    if hole.follows_backslash {
        // Unquoted, it escaped the value's first character; quoted, it stood for itself.
        before.pop();
        before.push_str(if hole.quote == Quote::Double { r"\\" } else { "" });
    }
    match hole.quote {
        Quote::Bare => format!("\"${name}\""),
        Quote::Single => format!("'\"${name}\"'"),
        Quote::Double if after.starts_with(['"', ' ', '/']) => format!("${name}"),
        Quote::Double => format!("${{{name}}}"),
    }
}

/// UDisks 1 is long gone, so a script that calls it for what we can do calls us.
fn without_udisks(script: &str) -> String {
    let mut script = script.to_owned();
    for (theirs, ours) in [
        ("--mount ", "mount "),
        ("--unmount ", "unmount "),
        ("--eject ", "eject "),
        ("--detach ", "eject "),
    ] {
        for program in ["/usr/bin/udisks", "udisks"] {
            script =
                script.replace(&format!("{program} {theirs}"), &format!("automountctl {ours}"));
        }
    }
    if script.contains("automountctl mount ") {
        script =
            script.replace(" --mount-options", " --options").replace(" --mount-fstype", " --type");
    }
    script
}
