//! Whether the config that a command has read is the one that mounts the drives.

use std::path::{Path, PathBuf};

use super::{Finding, Severity};
use crate::config::Config;
use crate::control::Handle;
use crate::host::accounts;
use crate::host::files::names_in;
use crate::text::shown;

const ROOTS_DIRECTORY: &str = "/etc/automount";

/// Says so if the daemon on `state_dir` follows another config than this one, as root's daemon does for an ordinary
/// user. With no daemon, it tells an ordinary user that root has a config too.
pub fn other_config(config: &Config, state_dir: Option<&Path>) -> Option<Finding> {
    let whose = if accounts::is_root() { "root's" } else { "your own" };
    let ours = format!("this command reads {whose} config ({})", listed(config.files()));
    let (message, cure) = match Handle::daemon_config(state_dir) {
        Some(daemon) => {
            let files: Vec<PathBuf> = daemon.config_files?.into_iter().map(|file| file.0).collect();
            let is_in_roots = files.iter().all(|file| file.starts_with(ROOTS_DIRECTORY));
            // A drop-in that the daemon has yet to read has a warning of its own.
            if real(&files) == real(config.files()) || daemon.config_changed && daemon.is_ours {
                return None;
            }
            let cure = match files.first() {
                Some(file) if !is_in_roots || daemon.is_ours => {
                    format!("to read that one, add `-c {}`", shell_words::quote(&shown(file)))
                }
                _ if daemon.is_ours => "restart the daemon without -c to have it read yours".into(),
                _ => "to read that one, use sudo".into(),
            };
            (format!("{ours}, but the running daemon has another ({})", listed(&files)), cure)
        }
        None if !accounts::is_root() && root_has_config() => (
            format!("{ours}, and root has another in {ROOTS_DIRECTORY}"),
            "to read that one, use sudo".into(),
        ),
        None => return None,
    };
    Some(Finding { check: "config", severity: Severity::Warning, message, cure: Some(cure) })
}

fn real(files: &[PathBuf]) -> Vec<PathBuf> {
    files.iter().map(|file| file.canonicalize().unwrap_or_else(|_| file.clone())).collect()
}

fn listed(files: &[PathBuf]) -> String {
    match files {
        [] => "no file, so it is empty".into(),
        [file] => shown(file),
        [first, rest @ ..] => format!("{} and {} more", shown(first), rest.len()),
    }
}

fn root_has_config() -> bool {
    let directory = Path::new(ROOTS_DIRECTORY);
    directory.join("config.toml").exists()
        || names_in(&directory.join("conf.d")).iter().any(|name| name.ends_with(".toml"))
}
