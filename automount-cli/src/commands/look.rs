//! The commands that only look at devices.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use automount_core::{Class, Device, Handle, RuleSet, Settings, Severity};
use serde_json::json;

use super::Outcome;
use crate::context::{Context, warn_of_old_config, warn_of_record};
use crate::failure::ACTION_FAILED;
use crate::show;

/// These are asked for by name, so `--quiet` does not silence them.
fn print<T: serde::Serialize + ?Sized>(
    context: &Context,
    value: &T,
    as_text: impl FnOnce(&T) -> String,
) -> Outcome {
    if context.options.json { show::json(value) } else { show::text(&as_text(value)) }?;
    Ok(ExitCode::SUCCESS)
}

/// The kernel keeps some loop and memory devices in stock.
fn is_unused(device: &Device) -> bool {
    !device.has_medium() && matches!(device.class(), Class::Virtual | Class::Hidden)
}

pub fn list(context: &Context, all: bool) -> Outcome {
    let inspector = context.inspector(&Settings::default())?;
    let devices: Vec<&Device> =
        inspector.devices().iter().filter(|device| all || !is_unused(device)).collect();
    print(context, devices.as_slice(), show::devices::tree)
}

pub fn info(context: &Context, device: &Path) -> Outcome {
    let device = context.inspector(&Settings::default())?.find(device)?;
    print(context, &device, |device| show::devices::details(device, context.options.verbose > 0))
}

pub fn explain(context: &Context, only: Option<&Path>) -> Outcome {
    let config = context.config()?;
    if context.options.from.is_none() {
        warn_of_old_config(Handle::is_config_outdated(context.state_dir()));
    } else {
        warn_of_record();
    }
    let inspector = context.inspector(&config.settings())?;
    let only = only.map(|name| inspector.find(name)).transpose()?;
    let is_shown = |device: &Device| match &only {
        Some(only) => device.node() == only.node() || device.disk() == only.node(),
        None => context.options.json || !is_unused(device),
    };
    let explanations = inspector
        .explain(config)
        .into_iter()
        .zip(inspector.devices())
        .filter(|(_, device)| is_shown(device));
    print(
        context,
        explanations.map(|(explanation, _)| explanation).collect::<Vec<_>>().as_slice(),
        show::explain::all,
    )
}

pub fn record(context: &Context, names: &[PathBuf], mask_serials: bool) -> Outcome {
    let inspector = context.inspector(&Settings::default())?;
    let devices: Vec<Device> =
        names.iter().map(|name| inspector.find(name)).collect::<Result<_, _>>()?;
    let record = inspector.record(&devices, mask_serials);
    print(context, &json!({ "record": record }), |_| record.clone())
}

pub fn doctor(context: &Context) -> Outcome {
    let findings = automount_core::diagnose(context.load_config().as_ref(), context.state_dir());
    print(context, findings.as_slice(), show::status::findings)?;
    Ok(if findings.iter().any(|finding| finding.severity == Severity::Error) {
        ACTION_FAILED.into()
    } else {
        ExitCode::SUCCESS
    })
}
