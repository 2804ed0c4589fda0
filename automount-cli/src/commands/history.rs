//! `history`.

use std::process::ExitCode;
use std::time::Duration;

use automount_core::{Error, ErrorKind, History};

use super::Outcome;
use crate::context::Context;
use crate::failure::Failure;
use crate::show;

pub fn show(context: &Context, rule: Option<&str>, within: Option<Duration>, all: bool) -> Outcome {
    let mut history = History::read(context.data_dir())?;
    history.warnings().iter().for_each(|warning| log::warn!("{warning}"));
    if let Some(rule) = rule {
        history = history.of_rule(rule);
    }
    let printed = match (context.options.json, context.options.quiet && within.is_some()) {
        (true, _) => show::json(history.runs()),
        (false, false) => show::text(&show::history::all(&history, rule, all)),
        (false, true) => Ok(()),
    };
    // The verdict stands even if nobody reads the list to its end.
    if let Some(period) = within.filter(|period| !history.has_success_within(*period)) {
        let error = Error::new(ErrorKind::Failed, show::history::overdue(&history, rule, period));
        // Standard output has its one document already.
        return Ok(Failure::from(error).report(false));
    }
    printed?;
    Ok(ExitCode::SUCCESS)
}
