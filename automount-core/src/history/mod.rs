//! The runs that have been, kept across reboots in the data directory.
//!
//! `history.jsonl` has a line for each record, and anyone may read it. Steps print what they work on, so their output is
//! kept apart in `history-output.jsonl`, which only its owner may read.

mod lines;
mod record;
mod write;

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use self::lines::Lines;
use self::record::Output;
pub(crate) use self::record::unix_seconds;
pub use self::record::{RunRecord, RunResult, Trigger};
pub(crate) use self::write::append;
use crate::error::{ErrorKind, Result};
use crate::host::accounts;
use crate::report::VolumeStatus;

const RUNS: &str = "history.jsonl";
const OUTPUT: &str = "history-output.jsonl";
const ROOTS_DIRECTORY: &str = "/var/lib/automount";

/// `/var/lib/automount` for root, and `$XDG_STATE_HOME/automount` for an ordinary user.
pub(crate) fn default_data_dir() -> PathBuf {
    let variable =
        |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let home = || {
        variable("HOME")
            .or_else(|| Some(accounts::user(&nix::unistd::geteuid().to_string()).ok()?.dir))
    };
    let own = || variable("XDG_STATE_HOME").or_else(|| Some(home()?.join(".local/state")));
    (!accounts::is_root())
        .then(own)
        .flatten()
        .map_or_else(|| ROOTS_DIRECTORY.into(), |state| state.join("automount"))
}

/// The past runs of rules that have steps, as `automountctl history` shows them.
///
/// ```no_run
/// use std::time::Duration;
///
/// let backups = automount_core::History::read(None)?.of_rule("backup");
/// if !backups.has_success_within(Duration::from_secs(7 * 24 * 3600)) {
///     eprintln!("no backup this week");
/// }
/// # Ok::<(), automount_core::Error>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct History {
    runs: Vec<RunRecord>,
    warnings: Vec<String>,
}

impl History {
    /// Reads what is in a data directory, which needs no daemon and changes nothing. With `None` that is this user's
    /// own history if there is one, and else root's.
    ///
    /// No history is an empty one. Damage is no error either: see [`warnings`](Self::warnings).
    pub fn read(data_dir: Option<&Path>) -> Result<Self> {
        let own_or_roots = || {
            Some(default_data_dir())
                .filter(|own| own.join(RUNS).exists())
                .unwrap_or_else(|| ROOTS_DIRECTORY.into())
        };
        let directory = data_dir.map_or_else(own_or_roots, Path::to_owned);
        let runs = Lines::<RunRecord>::read(&directory.join(RUNS))?;
        let mut warnings: Vec<String> = runs.damage().into_iter().collect();
        let mut runs: Vec<RunRecord> =
            runs.entries.into_iter().rev().map(|entry| entry.value).collect();
        match Lines::<Output>::read(&directory.join(OUTPUT)) {
            Ok(outputs) => {
                warnings.extend(outputs.damage());
                let mut by_id: HashMap<String, Output> = outputs
                    .entries
                    .into_iter()
                    .map(|entry| (entry.value.id.clone(), entry.value))
                    .collect();
                for run in &mut runs {
                    if let Some(output) = by_id.remove(&run.id) {
                        output.restore(run);
                    }
                }
            }
            Err(error) if error.kind() == ErrorKind::Denied => {}
            Err(error) => warnings.push(error.to_string()),
        }
        Ok(Self { runs, warnings })
    }

    /// Only the runs of the rule with this name.
    #[must_use]
    pub fn of_rule(mut self, rule: &str) -> Self {
        self.runs.retain(|run| run.rule == rule);
        self
    }

    /// The runs, newest first. That is the order in which they were recorded, even if the clock was wrong.
    pub fn runs(&self) -> &[RunRecord] {
        &self.runs
    }

    /// For each rule, the last run that succeeded on each volume, newest first.
    pub fn last_successes(&self) -> Vec<&RunRecord> {
        last_successes(&self.runs).collect()
    }

    /// The last run of the volume's rule that succeeded on it.
    pub fn last_success_on(&self, volume: &VolumeStatus) -> Option<&RunRecord> {
        let name = volume.uuid.as_deref().or(volume.label.as_deref());
        let wanted = (volume.rule.as_str(), name, volume.serial.as_deref());
        last_successes(&self.runs).find(|run| run.rule_and_volume() == wanted)
    }

    /// Whether a run has ended in success no longer ago than this.
    ///
    /// A success that a wrong clock has put further than that into the future does not count, or it would hide every
    /// failure until then.
    pub fn has_success_within(&self, period: Duration) -> bool {
        let now = SystemTime::now();
        let distance = |end| now.duration_since(end).unwrap_or_else(|ahead| ahead.duration());
        let successes = self.runs.iter().filter(|run| run.result == RunResult::Ok);
        successes.map(|run| run.finished.unwrap_or(run.started)).any(|end| distance(end) <= period)
    }

    /// What could not be read, with the cure. All the rest is in [`runs`](Self::runs).
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}

fn last_successes<'a>(
    newest_first: impl IntoIterator<Item = &'a RunRecord>,
) -> impl Iterator<Item = &'a RunRecord> {
    let mut seen = HashSet::new();
    newest_first
        .into_iter()
        .filter(move |run| run.result == RunResult::Ok && seen.insert(run.rule_and_volume()))
}

#[cfg(test)]
mod tests;
