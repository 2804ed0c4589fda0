//! `unmount` and `eject`.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use automount_core::{Handle, Release, ReleaseResult};
use serde_json::json;

use super::Outcome;
use super::act::{by_hand, report};
use crate::args::Leave;
use crate::context::Context;
use crate::failure::{ACTION_FAILED, with_help};
use crate::show::progress::Flush;
use crate::show::{self, style};

pub fn run(context: &Context, Leave { device, force, .. }: &Leave, ejects: bool) -> Outcome {
    let name = device.as_ref().map(|device| match context.options.from {
        Some(_) => device.clone(),
        None => Handle::absolute_name(device),
    });
    let context = &Context { is_forced: *force && !ejects, ..context.outside_every_volume()? };
    match device.as_ref().zip(name) {
        Some((typed, name)) => one(context, typed, &name, *force, ejects),
        None => all(context, *force, ejects),
    }
}

fn progress(context: &Context) -> Option<Flush> {
    (!context.options.json && !context.options.quiet && !context.is_dry_run()).then(Flush::start)
}

fn one(context: &Context, typed: &Path, name: &Path, force: bool, ejects: bool) -> Outcome {
    let ((), events) = by_hand(context, |session| {
        let _progress = progress(context);
        if ejects { session.eject(name, force) } else { session.unmount(name, force) }
    })?;
    let state = if ejects { "safe to remove" } else { "unmounted" };
    report(context, &events, &[], &format!("{} is {state}.\n", show::path(typed)))
}

fn all(context: &Context, force: bool, ejects: bool) -> Outcome {
    let (releases, events) = by_hand(context, |session| {
        let mut bar = progress(context);
        let on_each = |release: &Release| {
            // The bar is cleared first, or it would be drawn over the line.
            bar.take();
            tell(context, release, ejects);
            bar = progress(context);
        };
        if ejects { session.eject_all(force, on_each) } else { session.unmount_all(force, on_each) }
    })?;
    let late_failures: Vec<_> =
        events.iter().filter(|event| event.level() == log::Level::Error).collect();
    let has_failed = |release: &Release| matches!(release.result, ReleaseResult::Failed(_));
    let is_ok = late_failures.is_empty() && !releases.iter().any(has_failed);
    if context.options.json {
        show::json(&json!({ "ok": is_ok, "dry_run": context.is_dry_run(), "drives": releases }))?;
    } else {
        late_failures.into_iter().try_for_each(show::event)?;
        if releases.is_empty() && !context.options.quiet {
            let verb = if ejects { "eject" } else { "unmount" };
            show::text(&format!("There is nothing to {verb}.\n"))?;
        }
    }
    Ok(if is_ok { ExitCode::SUCCESS } else { ACTION_FAILED.into() })
}

/// The other drives are still to be released even if nobody reads this.
fn tell(context: &Context, Release { devices, labels, result, .. }: &Release, ejects: bool) {
    let nodes: Vec<String> = devices.iter().map(|device| show::path(device)).collect();
    let labels: Vec<String> = labels.iter().map(|label| format!(" \"{label}\"")).collect();
    let name = nodes.join(" with ") + &labels.join(",");
    let done = if ejects { "ejected" } else { "unmounted" };
    let line = match result {
        ReleaseResult::Failed(error) => {
            let prefix = style::paint(style::BAD, "error:");
            let _ =
                writeln!(anstream::stderr(), "{prefix} {name} is not {done}: {}", with_help(error));
            return;
        }
        ReleaseResult::LeftAlone(why) => format!("{name} is left alone: {}.\n", why.cause()),
        _ if context.is_dry_run() => format!("{name} would be {done}.\n"),
        ReleaseResult::Ejected => format!("{name} is safe to remove.\n"),
        _ => format!("{name} is {done}.\n"),
    };
    if !context.options.json && !context.options.quiet {
        let _ = show::text(&line);
    }
}
