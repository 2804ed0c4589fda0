//! What the machine has asked of the outside: actions to hand over, work under way, and timers.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::path::PathBuf;
use std::time::Duration;

use super::{Action, Now, RequestId, TakedownId, VolumeId, Work, WorkId};
use crate::error::Error;
use crate::history::RunRecord;
use crate::report::Event;

/// What a piece of work is for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Purpose {
    Scope(VolumeId),
    Operation(VolumeId),
    Question(VolumeId),
    Takedown(TakedownId),
    Attach(RequestId, PathBuf),
    /// A look at the devices, after which the image that the request has attached is known.
    Attached(RequestId, PathBuf),
    /// A new look at the disk of this name, now that its last medium is unmounted.
    Reread(String),
    Trap(PathBuf),
    /// The watch over what is mounted on this trap.
    Idleness(PathBuf),
    Record,
    Nothing,
}

/// How work is stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Signal {
    Terminate,
    Kill,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Outbox {
    now: Now,
    is_dry_run: bool,
    last_id: u64,
    actions: Vec<Action>,
    work: HashMap<WorkId, Purpose>,
    /// For the history, which gets them one at a time and in order. The first is being written.
    records: VecDeque<RunRecord>,
    timers: BTreeSet<(Duration, VolumeId)>,
    /// Failures that a request may yet ask about, with the kernel name of the device.
    failures: Vec<(String, Error)>,
    /// The kernel names of the volumes whose runs have just got to their steps.
    runs: Vec<String>,
}

impl Outbox {
    pub(super) fn new(is_dry_run: bool, last_id: u64) -> Self {
        Self { is_dry_run, last_id, ..Self::default() }
    }

    pub(super) fn set_time(&mut self, now: Now) {
        self.now = now;
    }

    pub(super) fn now(&self) -> Now {
        self.now
    }

    pub(super) fn is_dry_run(&self) -> bool {
        self.is_dry_run
    }

    pub(super) fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub(super) fn push(&mut self, action: Action) {
        self.actions.push(action);
    }

    pub(super) fn emit(&mut self, event: Event) {
        self.push(Action::Emit(Box::new(Event { dry_run: self.is_dry_run, ..event })));
    }

    pub(super) fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }

    pub(super) fn start(&mut self, purpose: Purpose, work: Work) -> WorkId {
        let id = self.new_id();
        self.work.insert(id, purpose);
        self.push(Action::Start(id, Box::new(work)));
        id
    }

    pub(super) fn stop(&mut self, work: WorkId, signal: Signal) {
        self.push(match signal {
            Signal::Terminate => Action::Cancel(work),
            Signal::Kill => Action::Kill(work),
        });
    }

    /// Politely, since whatever shows a question has to be told that it is over.
    pub(super) fn withdraw(&mut self, question: WorkId) {
        self.work.insert(question, Purpose::Nothing);
        self.stop(question, Signal::Terminate);
    }

    pub(super) fn purpose_of(&self, work: WorkId) -> Option<&Purpose> {
        self.work.get(&work)
    }

    pub(super) fn finish(&mut self, work: WorkId) -> Option<Purpose> {
        let purpose = self.work.remove(&work);
        if purpose == Some(Purpose::Record) {
            self.records.pop_front();
            self.write_first_record();
        }
        purpose
    }

    pub(super) fn record(&mut self, record: RunRecord) {
        self.records.push_back(record);
        if self.records.len() == 1 {
            self.write_first_record();
        }
    }

    fn write_first_record(&mut self) {
        if let Some(record) = self.records.front() {
            self.start(Purpose::Record, Work::Record(Box::new(record.clone())));
        }
    }

    pub(super) fn is_recording(&self) -> bool {
        !self.records.is_empty()
    }

    /// Whether all that is under way may go on for ever.
    pub(super) fn has_only_watches(&self) -> bool {
        self.work.values().all(|purpose| {
            matches!(purpose, Purpose::Scope(_) | Purpose::Question(_) | Purpose::Idleness(_))
        })
    }

    /// Returns when that will be.
    pub(super) fn wake_after(&mut self, delay: Duration, volume: VolumeId) -> Duration {
        let due = self.now.elapsed + delay;
        self.timers.insert((due, volume));
        due
    }

    pub(super) fn set_timer(&mut self, due: Duration, volume: VolumeId, is_on: bool) {
        if is_on {
            self.timers.insert((due, volume));
        } else {
            self.timers.remove(&(due, volume));
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Duration> {
        self.timers.first().map(|(due, _)| *due)
    }

    pub(super) fn pop_due(&mut self) -> Option<VolumeId> {
        self.next_deadline().filter(|due| *due <= self.now.elapsed)?;
        self.timers.pop_first().map(|(_, volume)| volume)
    }

    pub(super) fn note_failure(&mut self, name: &str, error: Error) {
        self.failures.push((name.to_owned(), error));
    }

    pub(super) fn note_run(&mut self, name: &str) {
        self.runs.push(name.to_owned());
    }

    pub(super) fn take_runs(&mut self) -> Vec<String> {
        std::mem::take(&mut self.runs)
    }

    pub(super) fn failures(&self) -> &[(String, Error)] {
        &self.failures
    }

    pub(super) fn forget_failures(&mut self) {
        self.failures.clear();
    }
}
