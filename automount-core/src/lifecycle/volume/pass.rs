//! What is remembered of a volume's latest run, for its placeholders, the history and the next run.

use std::time::Duration;

use crate::history::{self, RunRecord};
use crate::import::ImportSummary;
use crate::journal::v2;
use crate::lifecycle::Now;

#[derive(Debug, Clone)]
pub(in crate::lifecycle) struct Pass {
    /// As it is when the run begins, with the steps of the volume beneath.
    record: Box<RunRecord>,
    /// How many steps the volume had started before.
    steps_before: u32,
    imports: Option<ImportSummary>,
    /// A moment on the clock that never jumps, and how long ago it had begun by then.
    age: (Duration, Duration),
}

impl Pass {
    pub(super) fn new(record: RunRecord, steps_before: u32, now: Now) -> Self {
        Self {
            record: Box::new(record),
            steps_before,
            imports: None,
            age: (now.elapsed, Duration::ZERO),
        }
    }

    pub(super) fn record(&self) -> &RunRecord {
        &self.record
    }

    pub(super) fn steps_before(&self) -> u32 {
        self.steps_before
    }

    pub(super) fn started(&self) -> u64 {
        history::unix_seconds(self.record.started)
    }

    pub(super) fn summary(&self) -> Option<String> {
        self.imports.map(|imports| imports.to_string())
    }

    pub(super) fn add_import(&mut self, summary: ImportSummary) {
        self.imports = Some(self.imports.unwrap_or_default().plus(summary));
    }

    pub(super) fn next_due(&self, every: Duration) -> Duration {
        self.age.0 + every.saturating_sub(self.age.1)
    }

    /// Only across a restart does the wall clock count. If that has gone back, no time has passed.
    pub(super) fn resume(&mut self, now: Now) {
        self.age =
            (now.elapsed, Duration::from_secs(now.unix_seconds.saturating_sub(self.started())));
    }

    pub(super) fn store(&self) -> v2::Pass {
        v2::Pass {
            record: self.record.clone(),
            steps_before: self.steps_before,
            imports: self.imports,
        }
    }

    pub(super) fn load(v2::Pass { record, steps_before, imports }: v2::Pass) -> Self {
        Self { record, steps_before, imports, age: Default::default() }
    }
}
