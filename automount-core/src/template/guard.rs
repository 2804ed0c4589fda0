//! Refuses a command in which a medium would choose the program or write part of a script.
//!
//! It knows the usual interpreters and wrappers. It catches mistakes; it cannot know what every program does with its
//! arguments.

use super::Template;
use crate::error::{Error, Result};

/// Programs that run the rest of their arguments as a command, with how many operands come before that.
const WRAPPERS: [(&str, usize); 17] = [
    ("chroot", 1),
    ("chrt", 1),
    ("doas", 0),
    ("env", 0),
    ("flock", 1),
    ("ionice", 0),
    ("nice", 0),
    ("nohup", 0),
    ("runuser", 0),
    ("setpriv", 0),
    ("setsid", 0),
    ("stdbuf", 0),
    ("sudo", 0),
    ("systemd-inhibit", 0),
    ("systemd-run", 0),
    ("taskset", 1),
    ("timeout", 1),
];
const WRAPPER_FLAGS_WITH_VALUE: [&str; 16] = [
    "-u", "-g", "-c", "-C", "-D", "-k", "-s", "-w", "-p", "-n", "--user", "--group", "--unit",
    "--uid", "--reuid", "--regid",
];
/// They join their arguments and hand them to a shell.
const JOINERS: [&str; 5] = ["ssh", "watch", "sg", "tmux", "parallel"];

fn program_name(word: &Template) -> Option<&str> {
    word.literal()?.rsplit('/').next()
}

pub(super) fn check(words: &[Template]) -> Result<()> {
    let in_script = |name: &str, cure: &str| {
        Err(Error::invalid(format!(
            "a placeholder inside the script of `{name}` would let a medium run commands"
        ))
        .with_cure(cure))
    };
    // Any word may be an interpreter, behind a wrapper that we do not know.
    for (index, name) in
        words.iter().enumerate().filter_map(|(index, word)| Some((index, program_name(word)?)))
    {
        if scripts_of(name, &words[index + 1..]).iter().any(|script| script.literal().is_none()) {
            return in_script(
                name,
                "use a `shell` step with \"$AUTOMOUNT_LABEL\" and its kin, or pass the value as an argument after the script",
            );
        }
    }
    let Some((program, arguments)) = without_wrappers(words).split_first() else { return Ok(()) };
    if let Some(variable) = program.variables().find(|variable| variable.is_from_medium()) {
        return Err(Error::invalid(format!(
            "`{{{variable}}}` in the program name would let a medium choose what runs"
        ))
        .with_cure("name a fixed program and pass the value as an argument"));
    }
    match program_name(program).filter(|name| JOINERS.contains(name)) {
        Some(name) if arguments.iter().any(Template::can_carry_syntax) => {
            in_script(name, "use {name} or the `:plain` form, as in {label:plain}")
        }
        _ => Ok(()),
    }
}

/// The name of the program that does the work, behind `sudo`, `nice` and their kin.
pub(super) fn wrapped_program(words: &[Template]) -> &str {
    without_wrappers(words).first().and_then(program_name).unwrap_or_default()
}

/// The words that a shell or another interpreter will read.
pub(super) fn code_in(words: &[Template]) -> Vec<&Template> {
    if JOINERS.contains(&wrapped_program(words)) {
        return without_wrappers(words)[1..].iter().collect();
    }
    let of_program = |(index, word)| Some(scripts_of(program_name(word)?, &words[index + 1..]));
    words.iter().enumerate().filter_map(of_program).flatten().collect()
}

fn without_wrappers(mut words: &[Template]) -> &[Template] {
    while let Some((wrapper, operands)) = words
        .first()
        .and_then(program_name)
        .and_then(|name| WRAPPERS.into_iter().find(|(wrapper, _)| *wrapper == name))
    {
        let mut operands_left = operands;
        words = &words[1..];
        while let Some(text) = words.first().map(Template::skeleton) {
            let takes_value = WRAPPER_FLAGS_WITH_VALUE.contains(&text.as_str())
                && !(text == "-n" && matches!(wrapper, "sudo" | "doas" | "flock"));
            if !text.starts_with('-') && !text.contains('=') {
                let Some(left) = operands_left.checked_sub(1) else { break };
                operands_left = left;
            }
            words = words.get(1 + usize::from(takes_value)..).unwrap_or_default();
        }
    }
    words
}

/// The arguments that `program` would run as code.
fn scripts_of<'a>(program: &str, arguments: &'a [Template]) -> Vec<&'a Template> {
    let (letters, is_shell) = match program
        .trim_end_matches(|c: char| c.is_ascii_digit() || c == '.')
    {
        "sh" | "ash" | "bash" | "csh" | "dash" | "fish" | "ksh" | "mksh" | "rbash" | "tcsh"
        | "yash" | "zsh" => ("c", true),
        "su" | "runuser" | "sg" | "flock" | "script" | "python" => ("c", false),
        "perl" | "ruby" | "node" | "lua" => ("eE", false),
        "php" => ("r", false),
        "env" => {
            let split_flag = arguments.first().filter(|first| first.skeleton().starts_with("-S"));
            return split_flag
                .and_then(|flag| value_of(flag, &arguments[1..], 2))
                .into_iter()
                .collect();
        }
        "awk" | "gawk" | "mawk" if !arguments.iter().any(|word| word.literal() == Some("-f")) => {
            return first_operand(arguments, &["-v", "-F"]).into_iter().collect();
        }
        _ => return Vec::new(),
    };
    let runs_script_files = is_shell || letters != "c" || program.starts_with("python");
    let mut scripts = Vec::new();
    let mut may_be_value = false;
    for (index, argument) in arguments.iter().enumerate() {
        let (text, after) = (argument.skeleton(), &arguments[index + 1..]);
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
                    .map(|position| 2 + if is_shell { cluster.len() - 1 } else { position })
            }
            // What follows a script file is the script's own business.
            None if runs_script_files && !may_be_value && text.contains(['/', '.']) => {
                scripts.extend(
                    Some(argument)
                        .filter(|file| file.variables().any(|variable| variable.is_from_medium())),
                );
                break;
            }
            None => None,
        };
        match flag_length {
            Some(length) if is_shell && length == text.len() => {
                return first_operand(after, &["-o", "+o", "-O"]).into_iter().collect();
            }
            Some(length) => scripts.extend(value_of(argument, after, length)),
            None => {}
        }
        may_be_value = (text.starts_with("--") && !text.contains('='))
            || matches!(text.as_str(), "-I" | "-r" | "-W")
            || flag_length == Some(text.len());
    }
    scripts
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
