//! The commands that are about the config.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use automount_core::{Conversion, DropIn, Error, ErrorKind, Handle, RuleSet};
use serde_json::json;

use super::{Outcome, conclude};
use crate::context::Context;
use crate::show;

pub fn check(context: &Context) -> Outcome {
    let config = context.load_config()?;
    let warnings = config.check();
    warnings.iter().filter(|_| !context.options.json).for_each(|warning| log::warn!("{warning}"));
    let files: Vec<String> = config.files().iter().map(|file| show::path(file)).collect();
    let count = |number: usize, noun: &str| {
        format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
    };
    let text = if files.is_empty() {
        let hint = if nix::unistd::geteuid().is_root() {
            ""
        } else {
            "Root's config is a different one; check that with sudo.\n"
        };
        format!("There is no config, so every external filesystem is mounted.\n{hint}")
    } else {
        format!(
            "{}: ok ({}, {}, {})\n",
            files.join(", "),
            config.format().as_str(),
            count(config.rule_count(), "rule"),
            count(warnings.len(), "warning")
        )
    };
    conclude(
        context,
        &json!({ "ok": true, "files": files, "format": config.format().as_str(), "rules": config.rule_count(), "warnings": warnings }),
        &text,
    )
}

pub fn convert(context: &Context) -> Outcome {
    let file = context.options.config.as_ref();
    let conversion = file.map_or_else(Conversion::discover, Conversion::load)?;
    let (toml, warnings) = (conversion.toml(), conversion.warnings());
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    if context.options.json {
        show::json(&json!({ "toml": toml, "warnings": warnings }))
    } else {
        show::text(toml)
    }?;
    Ok(ExitCode::SUCCESS)
}

pub fn reload(context: &Context) -> Outcome {
    if context.is_dry_run() {
        return check(context);
    }
    Handle::connect(context.state_dir())?.reload()?;
    conclude(context, &json!({ "ok": true }), "The new config is in force.\n")
}

pub fn add_rule(
    context: &Context,
    device: &Path,
    name: Option<&str>,
    output: Option<PathBuf>,
) -> Outcome {
    let config = context.config()?;
    let inspector = context.inspector(&config.settings())?;
    let device = inspector.find(device)?;
    let drop_in = DropIn::new(&device, inspector.devices(), name)?;
    if context.is_dry_run() {
        return conclude(
            context,
            &json!({ "ok": true, "rule": drop_in.name(), "toml": drop_in.text() }),
            drop_in.text(),
        );
    }
    let is_usual_place = output.is_none();
    if is_usual_place && context.options.config.is_some() {
        let error = Error::new(ErrorKind::Invalid, "drop-ins are not read along with --config");
        return Err(error.with_cure("print the rule with --dry-run and add it to that file, or name a file with --output").into());
    }
    let path = output.map_or_else(|| drop_in.usual_path(), Ok)?;
    drop_in.write(&path)?;
    let decision = context.load_config()?.decide(&inspector.find(drop_in.device())?);
    if is_usual_place && decision.rule().is_none_or(|rule| rule.name() != drop_in.name()) {
        let winner = decision.rule().map_or_else(
            || "it will not apply".into(),
            |rule| format!("rule `{}` comes first", rule.name()),
        );
        log::warn!("{winner}: {}", decision.reason());
    }
    let text = format!(
        "Wrote {}.\nEdit it, then run `automountctl reload`. It applies from the next insertion.\n",
        show::path(&path)
    );
    conclude(
        context,
        &json!({ "ok": true, "rule": drop_in.name(), "file": show::path(&path), "toml": drop_in.text() }),
        &text,
    )
}
