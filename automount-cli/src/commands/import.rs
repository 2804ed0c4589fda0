//! `import`, by hand.

use automount_core::{Cancel, Import, ImportEvent, ImportSummary};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::{Outcome, conclude};
use crate::args::ImportArgs;
use crate::context::Context;
use crate::failure::Failure;
use crate::show;

pub fn import(context: &Context, args: ImportArgs) -> Outcome {
    let is_dry_run = context.is_dry_run();
    let mut import = Import::new(args.source).remove_source(args.remove_source).dry_run(is_dry_run);
    import = args.destinations.into_iter().fold(import, Import::to);
    import = args.include.into_iter().fold(import, Import::include);
    import = args.exclude.into_iter().fold(import, Import::exclude);
    import = args.by_date.into_iter().fold(import, Import::by_date);

    let is_silent = context.options.quiet || context.options.json;
    let bar = if is_silent { ProgressBar::hidden() } else { progress_bar() };
    let (mut summary, mut problems) = (None, Vec::new());
    let result = import.run_with(&Cancel::new(), |event| match event {
        ImportEvent::Progress(progress) => {
            bar.set_message(progress.to_string());
            bar.set_length(progress.bytes_total.max(1));
            bar.set_position(progress.bytes_done);
        }
        ImportEvent::Note(note) if !is_silent => {
            let _ = bar.suspend(|| show::text(&format!("{note}\n")));
        }
        ImportEvent::Problem(problem) => {
            bar.suspend(|| log::warn!("{}", problem.cause()));
            problems.push(problem);
        }
        ImportEvent::Summary(done) => summary = Some(done),
        _ => {}
    });
    bar.finish_and_clear();

    let mut document = json!({ "ok": result.is_ok(), "dry_run": is_dry_run, "summary": summary });
    document["problems"] = json!(problems);
    let words = |summary: ImportSummary| {
        format!("{}{summary}\n", if is_dry_run { "dry run: " } else { "" })
    };
    let text = summary.map(words).unwrap_or_default();
    match result {
        Ok(_) => conclude(context, &document, &text),
        Err(error) => {
            document["error"] = json!(error);
            // A closed pipe must not turn the failure into a success.
            let _ = conclude(context, &document, &text);
            Ok(Failure::from(error).report(false))
        }
    }
}

/// Drawn only on a terminal.
fn progress_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {msg}");
    ProgressBar::new(1).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}
