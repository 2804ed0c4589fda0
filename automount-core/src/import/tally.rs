//! What the threads of an import share: counters, problems, and whether to stop.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use super::{ImportEvent, ImportProgress, ImportSummary};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::lock;
use crate::text::printable;

const TICK: Duration = Duration::from_millis(500);
/// The rate is taken over this many ticks.
const RATE_TICKS: usize = 10;
/// Notes and problems beyond this many of each are only counted, so that a dying card does not flood a log.
const MOST_LINES: u64 = 100;

#[derive(Default)]
struct State {
    progress: ImportProgress,
    bytes_read: u64,
    notes: u64,
    problems: u64,
    first_problem: Option<Error>,
    stopped_by: Option<Error>,
}

pub(super) struct Tally<'a> {
    state: &'a Mutex<State>,
    cancel: &'a Cancel,
    events: Sender<ImportEvent>,
}

/// Runs `work` on a thread of its own, so that progress is reported even while a disk hangs.
pub(super) fn observed(
    cancel: &Cancel,
    mut observe: impl FnMut(ImportEvent),
    work: impl FnOnce(&Tally<'_>) -> Result<ImportSummary> + Send,
) -> Result<ImportSummary> {
    let state = &Mutex::new(State::default());
    let (events, received) = mpsc::channel();
    let mut samples = VecDeque::from([(Instant::now(), 0)]);
    let mut progress = || {
        let state = lock(state);
        let (since, read_then) = samples[0];
        samples.push_back((Instant::now(), state.bytes_read));
        samples.drain(..samples.len().saturating_sub(RATE_TICKS));
        let rate = (state.bytes_read - read_then) as f64 / since.elapsed().as_secs_f64();
        ImportEvent::Progress(ImportProgress { bytes_per_second: rate as u64, ..state.progress })
    };
    let summary = std::thread::scope(|scope| {
        let worker = std::thread::Builder::new()
            .spawn_scoped(scope, move || work(&Tally { state, cancel, events }))
            .cannot(|| "start a thread")?;
        let mut due = Instant::now() + TICK;
        loop {
            match received.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Ok(event) => observe(event),
                Err(RecvTimeoutError::Timeout) => {
                    observe(progress());
                    due = Instant::now() + TICK;
                }
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    observe(progress());
    observe(ImportEvent::Summary(summary));
    let mut state = lock(state);
    match (state.stopped_by.take(), state.first_problem.take()) {
        (Some(error), _) => Err(error),
        (None, Some(error)) if state.problems == 1 => Err(error),
        (None, Some(error)) => Err(error.during(format!("{} problems, the first", state.problems))),
        (None, None) => Ok(summary),
    }
}

impl Tally<'_> {
    pub(super) fn set_totals(&self, files: u64, bytes: u64) {
        let progress = &mut lock(self.state).progress;
        (progress.files_total, progress.bytes_total) = (files, bytes);
    }

    pub(super) fn advance(&self, files: u64, bytes: u64) {
        let progress = &mut lock(self.state).progress;
        progress.files_done += files;
        progress.bytes_done = progress.bytes_done.saturating_add(bytes);
    }

    /// Corrects the count once the plan is known.
    pub(super) fn set_done(&self, files: u64, bytes: u64) {
        let progress = &mut lock(self.state).progress;
        (progress.files_done, progress.bytes_done) = (files, bytes);
    }

    /// Counts towards the rate.
    pub(super) fn has_read(&self, bytes: u64) {
        lock(self.state).bytes_read += bytes;
    }

    pub(super) fn note(&self, text: String) {
        let mut state = lock(self.state);
        state.notes += 1;
        if state.notes <= MOST_LINES {
            let _ = self.events.send(ImportEvent::Note(printable(text)));
        }
    }

    /// The import goes on with the other files, and fails at its end.
    pub(super) fn problem(&self, error: Error) {
        if self.go_on().is_err() {
            // What fails from here on follows from the reason for stopping.
            return;
        }
        let mut state = lock(self.state);
        state.problems += 1;
        state.first_problem.get_or_insert_with(|| error.clone());
        if state.problems <= MOST_LINES {
            let _ = self.events.send(ImportEvent::Problem(error));
        }
    }

    /// No further file is begun, and nothing is removed.
    pub(super) fn stop(&self, error: Error) {
        lock(self.state).stopped_by.get_or_insert(error);
    }

    /// Fails once the import has been stopped or cancelled.
    pub(super) fn go_on(&self) -> Result<()> {
        if self.cancel.is_cancelled() {
            self.stop(Error::new(ErrorKind::Cancelled, "the import was cancelled"));
        }
        lock(self.state).stopped_by.clone().map_or(Ok(()), Err)
    }
}
