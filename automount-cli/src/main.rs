//! `automountctl`: reads the arguments, calls the library, and prints.

mod args;
mod commands;
mod complete;
mod context;
mod failure;
mod logging;
mod show;
#[cfg(feature = "tray")]
mod tray;

use std::process::ExitCode;

use automount_core::{Import, Keeper, Notification};
use clap::Parser;

use crate::args::Cli;
use crate::context::Context;
use crate::failure::Failure;

fn main() -> ExitCode {
    if std::env::args_os().nth(1).is_some_and(|argument| argument == Notification::HELPER_FLAG) {
        return Notification::deliver_from(std::io::stdin())
            .map_or_else(|error| Failure::from(error).report(false), |()| ExitCode::SUCCESS);
    }
    if std::env::args_os().nth(1).is_some_and(|argument| argument == Import::HELPER_FLAG) {
        let json = std::env::args_os().nth(2).unwrap_or_default();
        return Import::run_as_helper(&json, std::io::stdout())
            .map_or_else(|error| Failure::from(error).report(false), |()| ExitCode::SUCCESS);
    }
    if std::env::args_os().nth(1).is_some_and(|argument| argument == complete::FLAG) {
        return complete::run(std::env::args_os().skip(2));
    }
    if std::env::args_os().nth(1).is_some_and(|argument| argument == Keeper::HELPER_FLAG) {
        // The daemon quotes what it prints.
        let outcome = Keeper::run(std::env::args_os().skip(2));
        return u8::from(outcome.inspect_err(|error| eprintln!("{error}")).is_err()).into();
    }
    let Cli { command, global } = Cli::parse();
    let json = global.json;
    logging::init(&global, &command);
    commands::run(command, Context::new(global)).unwrap_or_else(|failure| failure.report(json))
}
