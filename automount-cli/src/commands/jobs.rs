//! The commands that run a rule's steps, or keep them from running: `apply`, `run` and `browse`.

use std::cell::RefCell;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use automount_core::{ErrorKind, Event};
use serde_json::json;

use super::{Outcome, act, conclude};
use crate::context::Context;
use crate::failure::{ACTION_FAILED, Failure};
use crate::show;

/// Prints events as they come, or keeps them for the JSON.
struct Transcript<'a> {
    context: &'a Context,
    events: Vec<Event>,
    output: Vec<String>,
    has_printed: bool,
}

impl<'a> Transcript<'a> {
    fn new(context: &'a Context) -> Self {
        Self { context, events: Vec::new(), output: Vec::new(), has_printed: false }
    }

    fn on_event(&mut self, event: &Event) {
        let options = &self.context.options;
        if options.json {
            self.events.push(event.clone());
        } else if event.level() <= if options.quiet { log::Level::Error } else { log::Level::Info }
        {
            // The steps go on even if nobody reads this.
            let _ = show::event(event);
            self.has_printed = true;
        }
    }

    fn on_output(&mut self, line: &str) {
        if self.context.options.json {
            self.output.push(line.to_owned());
        } else if !self.context.options.quiet {
            let _ = show::text(&format!("  | {line}\n"));
        }
    }
}

pub fn apply(context: &Context, devices: &[PathBuf], again: bool) -> Outcome {
    let mut transcript = Transcript::new(context);
    let outcome = context
        .in_session(|session| session.apply(devices, again, |event| transcript.on_event(event)));
    let Transcript { events, has_printed, .. } = transcript;
    match outcome {
        Err(Failure::Action(error)) if context.options.json && !events.is_empty() => {
            show::json(&json!({ "ok": false, "error": error, "events": events }))?;
            Ok(ACTION_FAILED.into())
        }
        Err(failure) => Err(failure),
        Ok(()) => conclude(
            context,
            &json!({ "ok": true, "events": events }),
            if has_printed { "" } else { "Nothing to do.\n" },
        ),
    }
}

pub fn run(context: &Context, rule: &str, if_present: bool) -> Outcome {
    let transcript = RefCell::new(Transcript::new(context));
    let outcome = context.in_session(|session| {
        session.run(
            rule,
            |event| transcript.borrow_mut().on_event(event),
            |line| transcript.borrow_mut().on_output(line),
        )
    });
    let Transcript { events, output, .. } = transcript.into_inner();
    let (volumes, text) = match outcome {
        Ok(volumes) => (volumes, String::new()),
        Err(Failure::Action(error)) if if_present && error.kind() == ErrorKind::Incomplete => {
            (Vec::new(), format!("Nothing to do: {}.\n", error.cause()))
        }
        Err(Failure::Action(error)) if context.options.json && !events.is_empty() => {
            show::json(
                &json!({ "ok": false, "error": error, "events": events, "output": output }),
            )?;
            return Ok(ACTION_FAILED.into());
        }
        Err(failure) => return Err(failure),
    };
    let json = json!({ "ok": true, "volumes": volumes, "events": events, "output": output });
    conclude(context, &json, &text)
}

/// Says what is waited for, unless the result is dropped soon.
fn tell_of_wait(name: &Path) -> Sender<()> {
    const PATIENCE: Duration = Duration::from_secs(1);
    let (over, is_over) = mpsc::channel();
    let text = format!("Waiting for {}. If its disk is not in, plug it in now.", show::path(name));
    std::thread::spawn(move || {
        if is_over.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
            let _ = writeln!(std::io::stderr(), "{text}");
        }
    });
    over
}

pub fn browse(context: &Context, name: &Path, writable: bool) -> Outcome {
    let (volumes, events) = act::by_hand(context, |session| {
        let mut waiting = (!context.options.quiet).then(|| tell_of_wait(name));
        session.browse_asking(name, writable, |device| {
            waiting.take();
            act::ask_for_passphrase(device)
        })
    })?;
    let status = act::report(context, &events, &volumes, "")?;
    // The path is what was asked for, so `--quiet` does not silence it.
    if !context.options.json && !context.is_dry_run() {
        let paths = volumes.iter().filter_map(|volume| volume.mount_points.first());
        show::text(&paths.map(|path| show::path(path) + "\n").collect::<String>())?;
    }
    Ok(status)
}
