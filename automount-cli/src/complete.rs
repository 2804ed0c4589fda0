//! `automountctl --complete WORD…` prints the devices or rules that can follow those words, one on each line.
//!
//! The completion scripts call it. Status 1 means that no device or rule belongs there.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::process::ExitCode;

use automount_core::{Class, Device, Handle, RuleSet, Settings};
use clap::{CommandFactory, FromArgMatches};

use crate::args::{Cli, Global};
use crate::context::Context;
use crate::show;

pub const FLAG: &str = "--complete";
/// Stands for the word that is being typed. No real argument can hold this character.
const CURSOR: &str = "\0";

pub fn run(words: impl Iterator<Item = OsString>) -> ExitCode {
    let Some((command, kind, context)) = position(words) else { return ExitCode::FAILURE };
    let mut names = BTreeSet::new();
    if kind.contains("RULE") {
        names.extend(rules(&context));
    }
    if kind.contains("DEVICE") {
        names.extend(devices(&context, &command));
    }
    let _ = show::text(&names.into_iter().map(|name| name + "\n").collect::<String>());
    ExitCode::SUCCESS
}

/// The command, the name that its help gives the next argument, and the options so far.
fn position(words: impl Iterator<Item = OsString>) -> Option<(String, String, Context)> {
    let mut cli = Cli::command().ignore_errors(true).no_binary_name(true);
    let matches = cli.try_get_matches_from_mut(words.chain([CURSOR.into()])).ok()?;
    let (command, given) = matches.subcommand()?;
    let argument = cli.find_subcommand(command)?.get_positionals().find(|argument| {
        let mut values = given.get_raw(argument.get_id().as_str()).into_iter().flatten();
        values.any(|value| value == OsStr::new(CURSOR))
    })?;
    let kind = argument.get_value_names()?.first()?.to_string();
    let context = Context::new(Global::from_arg_matches(given).ok()?);
    (kind.contains("RULE") || kind.contains("DEVICE")).then(|| (command.to_owned(), kind, context))
}

/// The daemon's come first: the shell of someone who types `sudo automountctl` does not run as root.
fn rules(context: &Context) -> Vec<String> {
    let of_daemon = || Handle::rule_names(context.state_dir());
    let of_config = || context.load_config().ok()?.rule_names();
    let names = if context.is_dry_run() { of_config() } else { of_daemon().or_else(of_config) };
    names.into_iter().flatten().filter(|name| !name.contains(char::is_control)).collect()
}

fn devices(context: &Context, command: &str) -> Vec<String> {
    let Ok(inspector) = context.inspector(&Settings::default()) else { return Vec::new() };
    let fits = |device: &&Device| {
        let is_mounted = !device.mount_points().is_empty();
        match command {
            "info" | "explain" | "record" | "add-rule" => device.has_medium(),
            _ if device.is_system() || device.class() == Class::Hidden => false,
            "eject" => device.has_medium() || device.is_optical(),
            "unmount" => is_mounted,
            "mount" => !is_mounted && device.usage() == Some("filesystem"),
            "unlock" => device.usage() == Some("crypto"),
            _ => device.has_medium(),
        }
    };
    inspector.devices().iter().filter(fits).flat_map(|device| inspector.names_of(device)).collect()
}
