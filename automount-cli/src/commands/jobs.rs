//! The commands that run a rule's steps, or keep them from running: `apply`, `run` and `browse`.

use std::cell::RefCell;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use automount_core::{ErrorKind, Event, Session};
use serde_json::json;

use super::{Outcome, act, conclude};
use crate::args::Global;
use crate::context::Context;
use crate::failure::{ACTION_FAILED, Failure};
use crate::show;

/// Prints events and output as they come, or keeps them for the JSON.
struct Transcript<'a> {
    options: &'a Global,
    events: Vec<Event>,
    output: Vec<String>,
    has_printed: bool,
}

impl<'a> Transcript<'a> {
    fn new(context: &'a Context) -> Self {
        Self {
            options: &context.options,
            events: Vec::new(),
            output: Vec::new(),
            has_printed: false,
        }
    }

    fn on_event(&mut self, event: &Event) {
        let level = if self.options.quiet { log::Level::Error } else { log::Level::Info };
        if !self.options.json && event.level() <= level {
            // The steps go on even if nobody reads this.
            let _ = show::event(event);
            self.has_printed = true;
        }
        // A long import tells of its progress many thousand times.
        if event.level() != log::Level::Debug {
            self.events.push(event.clone());
        }
    }

    fn on_output(&mut self, line: &str) {
        if self.options.json {
            self.output.push(line.to_owned());
        } else if !self.options.quiet {
            let _ = show::text(&format!("  | {line}\n"));
        }
    }

    /// For when the output was not shown as it came.
    fn recall_failed_steps(&mut self, session: &Session) {
        let Ok(status) = session.status() else { return };
        for event in &self.events {
            let lines = status.output_of(event);
            if self.options.json {
                self.output.extend_from_slice(lines);
            } else if !lines.is_empty() {
                let lines: String = lines.iter().map(|line| format!("\n  | {line}")).collect();
                let _ = writeln!(std::io::stderr(), "{event}. Its last output:{lines}");
            }
        }
    }

    /// A failure's JSON has the events too, if it came to any.
    fn fail(self, failure: Failure) -> Outcome {
        let Self { options, events, output, .. } = self;
        match failure {
            Failure::Action(error) if options.json && !events.is_empty() => {
                show::json(
                    &json!({ "ok": false, "error": error, "events": events, "output": output }),
                )?;
                Ok(ACTION_FAILED.into())
            }
            failure => Err(failure),
        }
    }
}

pub fn apply(context: &Context, devices: &[PathBuf], again: bool) -> Outcome {
    let mut transcript = Transcript::new(context);
    let outcome = context.in_session(|session| {
        let outcome = session.apply(devices, again, |event| transcript.on_event(event));
        // An automounter of our own logs the output here.
        let was_shown = session.is_own() && !context.options.quiet && !context.options.json;
        if outcome.is_err() && !was_shown {
            transcript.recall_failed_steps(session);
        }
        outcome
    });
    match outcome {
        Err(failure) => transcript.fail(failure),
        Ok(()) => conclude(
            context,
            &json!({ "ok": true, "events": transcript.events }),
            if transcript.has_printed { "" } else { "Nothing to do.\n" },
        ),
    }
}

pub fn run(context: &Context, rule: &str, if_present: bool) -> Outcome {
    let transcript = RefCell::new(Transcript::new(context));
    let outcome = context.in_session(|session| {
        let outcome = session.run(
            rule,
            |event| transcript.borrow_mut().on_event(event),
            |line| transcript.borrow_mut().on_output(line),
        );
        if outcome.is_err() && context.options.quiet && !context.options.json {
            transcript.borrow_mut().recall_failed_steps(session);
        }
        outcome
    });
    let transcript = transcript.into_inner();
    let (volumes, text) = match outcome {
        Ok(volumes) => (volumes, String::new()),
        Err(Failure::Action(error)) if if_present && error.kind() == ErrorKind::Incomplete => {
            (Vec::new(), format!("Nothing to do: {}.\n", error.cause()))
        }
        Err(failure) => return transcript.fail(failure),
    };
    let Transcript { events, output, .. } = transcript;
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
