//! The commands that follow what the automounter does.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use automount_core::{Awaited, Config, Error, ErrorKind, Handle, History, Status};
use serde_json::json;

use super::{Outcome, conclude};
use crate::context::{Context, warn_of_old_config};
use crate::show;

pub fn status(context: &Context) -> Outcome {
    let status = Status::read(context.state_dir())?;
    warn_of_old_config(status.config_changed);
    if context.options.json {
        show::json(&status)
    } else {
        let history = History::read(context.data_dir()).inspect_err(|error| log::warn!("{error}"));
        show::text(&show::status::all(&status, &history.unwrap_or_default()))
    }?;
    Ok(ExitCode::SUCCESS)
}

pub fn monitor(context: &Context) -> Outcome {
    let events = Handle::connect(context.state_dir())?.subscribe()?;
    if !context.options.quiet {
        let _ = writeln!(std::io::stderr(), "Watching for events.");
    }
    for event in events {
        if context.options.json {
            show::text(&format!("{}\n", json!(event)))
        } else {
            show::event(&event)
        }?;
    }
    Err(Error::new(
        ErrorKind::NotRunning,
        "the daemon has stopped, or this reader fell too far behind",
    )
    .into())
}

pub fn wait(
    context: &Context,
    device: &Path,
    until: Awaited,
    timeout: Option<Duration>,
) -> Outcome {
    let by_daemon = (!context.is_dry_run()).then(|| {
        Handle::connect(context.state_dir()).and_then(|daemon| daemon.wait(device, until, timeout))
    });
    let volumes = match by_daemon.filter(|outcome| {
        !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotRunning)
    }) {
        Some(outcome) => outcome?,
        // A dry run holds no lock, so it does not keep a daemon from starting meanwhile.
        None => {
            let session = context.builder(Config::default())?.dry_run(true).session()?;
            let outcome = session.wait(device, until, timeout);
            session.finish().and(outcome)?
        }
    };
    let paths: String = volumes
        .iter()
        .flat_map(|volume| &volume.mount_points)
        .map(|path| show::path(path) + "\n")
        .collect();
    conclude(
        context,
        &json!({ "ok": true, "volumes": volumes }),
        if until == Awaited::Mounted { &paths } else { "" },
    )
}
