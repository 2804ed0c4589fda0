//! One function for each command.

mod act;
mod configure;
mod history;
mod import;
mod jobs;
mod look;
mod release;
mod watch;

use std::process::ExitCode;

use automount_core::{Awaited, MountOptions};

use crate::args::Command;
use crate::context::Context;
use crate::failure::Failure;

pub type Outcome = Result<ExitCode, Failure>;

pub fn run(command: Command, mut context: Context) -> Outcome {
    if let Command::Check { file: Some(file) } | Command::Convert { file: Some(file) } = &command {
        context.options.config = Some(file.clone());
    }
    let context = &context;
    if let Command::Explain { .. } | Command::Check { .. } | Command::AddRule { .. } = command {
        context.warn_of_other_config();
    }
    match command {
        Command::Apply { devices, again } => jobs::apply(context, &devices, again),
        Command::Run { rule, if_present } => jobs::run(context, &rule, if_present),
        Command::Browse { name, write } => jobs::browse(context, &name, write),
        Command::List { all } => look::list(context, all),
        Command::Info { device } => look::info(context, &device),
        Command::Explain { device } => look::explain(context, device.as_deref()),
        Command::Check { .. } => configure::check(context),
        Command::Convert { .. } => configure::convert(context),
        Command::Mount { device, path, options, fs_type } => {
            let mut chosen = MountOptions::default();
            chosen.path = path
                .map(std::path::absolute)
                .transpose()?
                .map(|path| path.to_string_lossy().into_owned());
            (chosen.options, chosen.fs_type) = (options, fs_type);
            act::bring_up(context, |session| session.mount(&device, &chosen))
        }
        Command::Unmount(leave) => release::run(context, &leave, false),
        Command::Eject(leave) => release::run(context, &leave, true),
        Command::Unlock { device, key_file } => act::unlock(context, &device, key_file),
        Command::Attach { image, read_only } => {
            act::bring_up(context, |session| session.attach(&image, read_only))
        }
        Command::Import(args) => import::import(context, args),
        Command::Rescan => act::rescan(context),
        Command::Status => watch::status(context),
        Command::History { rule, within, all } => {
            history::show(context, rule.as_deref(), within, all)
        }
        Command::Monitor => watch::monitor(context),
        Command::Wait { device, mounted: true, timeout, .. } => {
            watch::wait(context, &device, Awaited::Mounted, timeout)
        }
        Command::Wait { device, removed: true, timeout, .. } => {
            watch::wait(context, &device, Awaited::Removed, timeout)
        }
        Command::Wait { device, timeout, .. } => {
            watch::wait(context, &device, Awaited::Present, timeout)
        }
        Command::Reload => configure::reload(context),
        Command::Inhibit { device, command } => act::inhibit(context, device.as_deref(), &command),
        Command::AddRule { device, name, output } => {
            configure::add_rule(context, &device, name.as_deref(), output)
        }
        Command::Record { devices, mask_serials } => look::record(context, &devices, mask_serials),
        Command::Doctor => look::doctor(context),
        #[cfg(feature = "tray")]
        Command::Tray => crate::tray::run(context),
        #[cfg(not(feature = "tray"))]
        Command::Tray => {
            use automount_core::{Error, ErrorKind};
            let error = Error::new(ErrorKind::Unsupported, "this build has no tray");
            Err(error.with_cure("build it with `make`, or with `--features tray`").into())
        }
    }
}

/// Prints the JSON under `--json`, nothing under `--quiet`, and else the text.
fn conclude(context: &Context, json: &serde_json::Value, text: &str) -> Outcome {
    if context.options.json {
        crate::show::json(json)?;
    } else if !context.options.quiet {
        crate::show::text(text)?;
    }
    Ok(ExitCode::SUCCESS)
}
