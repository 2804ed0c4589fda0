//! The commands that change something.

use std::ffi::OsString;
use std::io::{IsTerminal, Read};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use automount_core::{Error, ErrorKind, Event, Key, Session, UnlockWith, VolumeStatus, printable};
use serde_json::json;

use super::{Outcome, conclude};
use crate::context::Context;
use crate::failure::{ACTION_FAILED, Failure};
use crate::show;

pub fn rescan(context: &Context) -> Outcome {
    context.in_session(|session| {
        if session.is_own() { session.apply(&[], false, |_| {}) } else { session.rescan() }
    })?;
    conclude(context, &json!({ "ok": true }), "")
}

/// Runs a request by hand. A dry run has nothing to show for itself but its events, so those are printed.
pub(super) fn by_hand<T>(
    context: &Context,
    request: impl FnOnce(&Session) -> automount_core::Result<T>,
) -> Result<(T, Vec<Event>), Failure> {
    let (value, events) = context.in_session(|session| {
        let events = session.is_own().then(|| session.subscribe()).transpose()?;
        Ok((request(session)?, events))
    })?;
    Ok((value, events.into_iter().flatten().collect()))
}

/// What a dry run would do, or else `done` after any failure that came too late to fail the request.
pub(super) fn report(
    context: &Context,
    events: &[Event],
    volumes: &[VolumeStatus],
    done: &str,
) -> Outcome {
    let is_dry_run = events.iter().any(|event| event.dry_run);
    let late_failure = events.iter().any(|event| event.level() == log::Level::Error);
    for event in events.iter().filter(|event| {
        !context.options.json
            && event.level() <= if is_dry_run { log::Level::Info } else { log::Level::Warn }
    }) {
        show::event(event)?;
    }
    conclude(
        context,
        &json!({ "ok": !late_failure, "volumes": volumes }),
        if is_dry_run { "" } else { done },
    )?;
    Ok(if late_failure { ACTION_FAILED.into() } else { ExitCode::SUCCESS })
}

pub fn bring_up(
    context: &Context,
    request: impl FnOnce(&Session) -> automount_core::Result<Vec<VolumeStatus>>,
) -> Outcome {
    let (volumes, events) = by_hand(context, request)?;
    report(context, &events, &volumes, &show::status::mounted(&volumes))
}

pub fn unlock(context: &Context, device: &Path, key_file: Option<PathBuf>) -> Outcome {
    bring_up(context, |session| {
        match session.unlock(device, key_file.map_or(UnlockWith::Rule, UnlockWith::KeyFile)) {
            Err(error) if error.kind() == ErrorKind::Incomplete => {
                session.unlock(device, UnlockWith::Key(ask_for_passphrase(device)?))
            }
            outcome => outcome,
        }
    })
}

pub(super) fn ask_for_passphrase(device: &Path) -> automount_core::Result<Key> {
    const LONGEST: u64 = 8192;
    let mut line = Vec::new();
    let read = if std::io::stdin().is_terminal() {
        rpassword::prompt_password(format!("Passphrase for {}: ", show::path(device)))
            .map(|text| line = text.into_bytes())
    } else {
        std::io::stdin().take(LONGEST).read_to_end(&mut line).map(drop)
    };
    let key = Key::from_line(line);
    if read.is_err() || key.bytes().is_empty() {
        return Err(Error::new(ErrorKind::Invalid, "no passphrase was given")
            .with_cure("type one, pipe it in, or use --key-file"));
    }
    Ok(key)
}

pub fn inhibit(context: &Context, device: Option<&Path>, command: &[OsString]) -> Outcome {
    const KILLED_BY_SIGNAL: i32 = 128;
    let session = context.session()?;
    let outcome = session.inhibit(device).and_then(|hold| match command.split_first() {
        Some((program, arguments)) if !context.is_dry_run() => {
            hold.run(program, arguments).map(Some)
        }
        _ => Ok(None),
    });
    let Some(status) = session.finish().and(outcome)? else {
        let words: Vec<String> =
            command.iter().map(|word| printable(word.as_encoded_bytes())).collect();
        return conclude(
            context,
            &json!({ "ok": true }),
            &format!("would hold automounting off and run: {}\n", words.join(" ")),
        );
    };
    let code = status.code().or_else(|| status.signal().map(|signal| KILLED_BY_SIGNAL + signal));
    Ok(code.and_then(|code| u8::try_from(code).ok()).unwrap_or(ACTION_FAILED).into())
}
