//! A volume's steps: those that are queued, the scopes of those that have processes, and their results.

use std::collections::VecDeque;
use std::time::Duration;

use crate::host::scope::Scope as ScopeName;
use crate::import::ImportProgress;
use crate::journal::v2;
use crate::lifecycle::outbox::{Outbox, Purpose, Signal};
use crate::lifecycle::{VolumeId, Work, WorkId};
use crate::report::{StepResult, StepStatus};
use crate::rules::Hook;

/// A volume that others mount and unmount all day must not grow without end.
const MOST_RESULTS: usize = 64;
/// The number that stands for all of a volume's steps.
const EVERY_STEP: u32 = 0;

/// A hook, and an index into its steps.
pub(in crate::lifecycle) type StepRef = (Hook, usize);

pub(super) fn step_name((hook, index): StepRef) -> String {
    format!("{hook} step {}", index + 1)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// The next step waits for it.
    Awaited,
    /// It has `wait = false`, and has started.
    Detached,
    /// The step has ended or its result is lost, and something that it started may still run.
    Leftover,
}

mirror!(Role: Awaited, Detached, Leftover);

/// The processes of one step. It lasts exactly as long as they do.
#[derive(Debug, Clone)]
pub(in crate::lifecycle) struct Scope {
    name: ScopeName,
    step: StepRef,
    role: Role,
    /// It could mistake an empty directory for the volume, or has the device in use.
    uses_volume: bool,
    started: Duration,
    /// The step itself or the watch over what it left; `None` until that watch has begun.
    work: Option<WorkId>,
    signal: Option<Signal>,
}

impl Scope {
    pub(super) fn step(&self) -> StepRef {
        self.step
    }

    pub(super) fn role(&self) -> Role {
        self.role
    }

    pub(super) fn uses_volume(&self) -> bool {
        self.uses_volume
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.signal.is_some()
    }

    /// Whether an arriving step is known to have left these processes behind.
    pub(super) fn is_left_at_work(&self) -> bool {
        self.role == Role::Leftover
            && self.step.0.is_arriving()
            && self.name.number != EVERY_STEP
            && !self.is_stopped()
    }

    pub(super) fn work(&self) -> Option<WorkId> {
        self.work
    }

    pub(super) fn is(&self, name: Option<&ScopeName>) -> bool {
        name.is_some_and(|name| (&name.tag, name.number) == (&self.name.tag, self.name.number))
    }

    pub(super) fn milliseconds(&self, now: Duration) -> u64 {
        u64::try_from(now.saturating_sub(self.started).as_millis()).unwrap_or(u64::MAX)
    }

    /// In words that go before "is running".
    pub(super) fn describe(&self) -> String {
        match self.role {
            Role::Leftover => format!("what {} has left running", step_name(self.step)),
            _ => step_name(self.step),
        }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Steps {
    /// Marks the processes of this insertion.
    tag: String,
    count: u32,
    queue: VecDeque<StepRef>,
    scopes: Vec<Scope>,
    results: Vec<StepStatus>,
}

impl Steps {
    pub(super) fn new(tag: String) -> Self {
        Self { tag, count: 0, queue: VecDeque::new(), scopes: Vec::new(), results: Vec::new() }
    }

    pub(super) fn queue(&self) -> impl Iterator<Item = StepRef> {
        self.queue.iter().copied()
    }

    pub(super) fn scopes(&self) -> impl Iterator<Item = &Scope> {
        self.scopes.iter()
    }

    pub(super) fn awaited(&self) -> impl Iterator<Item = &Scope> {
        self.scopes().filter(|scope| scope.role == Role::Awaited)
    }

    pub(super) fn is_busy(&self) -> bool {
        !self.queue.is_empty() || self.awaited().next().is_some()
    }

    /// With how long each running step has taken so far.
    pub(super) fn results(&self, now: Duration) -> Vec<StepStatus> {
        let mut results = self.results.clone();
        for result in results.iter_mut().filter(|result| result.result == StepResult::Running) {
            let scope = self.scopes().find(|scope| scope.step == (result.hook, result.number - 1));
            result.duration_ms = scope.map_or(0, |scope| scope.milliseconds(now));
        }
        results
    }

    /// How many steps have started.
    pub(super) fn count(&self) -> u32 {
        self.count
    }

    pub(super) fn results_since(&self, count: u32, now: Duration) -> Vec<StepStatus> {
        let mut results = self.results(now);
        results.split_off(results.len().saturating_sub(self.count.saturating_sub(count) as usize))
    }

    pub(super) fn note_progress(
        &mut self,
        step: StepRef,
        progress: ImportProgress,
    ) -> Option<StepStatus> {
        let status = self.running_mut(step)?;
        status.progress = Some(progress);
        Some(status.clone())
    }

    fn running_mut(&mut self, (hook, index): StepRef) -> Option<&mut StepStatus> {
        let running = (hook, index + 1, StepResult::Running);
        self.results
            .iter_mut()
            .find(|result| (result.hook, result.number, result.result) == running)
    }

    pub(super) fn has_results(&self) -> bool {
        !self.results.is_empty()
    }

    /// `on_error` goes before anything else.
    pub(super) fn enqueue(&mut self, hook: Hook, count: usize) {
        let steps = (0..count).map(|index| (hook, index));
        if hook == Hook::OnError {
            steps.rev().for_each(|step| self.queue.push_front(step));
        } else {
            self.queue.extend(steps);
        }
    }

    /// Says whether there were any.
    pub(super) fn drop_queued(&mut self, is_dropped: impl Fn(Hook) -> bool) -> bool {
        let before = self.queue.len();
        self.queue.retain(|(hook, _)| !is_dropped(*hook));
        self.queue.len() < before
    }

    /// The rest of this sequence goes; a later one of the same hook starts from its first step and stays.
    pub(super) fn drop_sequence(&mut self, (hook, index): StepRef) {
        let mut next = (hook, index + 1);
        while self.dequeue(next) {
            next.1 += 1;
        }
    }

    pub(super) fn dequeue(&mut self, step: StepRef) -> bool {
        let first = self.queue.iter().position(|(hook, _)| *hook == step.0);
        first.filter(|at| self.queue[*at] == step).and_then(|at| self.queue.remove(at)).is_some()
    }

    fn scope(&self, number: u32, step: StepRef, role: Role, uses_volume: bool) -> Scope {
        // Another tag keeps the leaving steps out of a sweep over all that uses the volume.
        let tag = if uses_volume { self.tag.clone() } else { format!("{}-after", self.tag) };
        let name = ScopeName { tag, number, was_cut_off: false };
        Scope { name, step, role, uses_volume, started: Duration::ZERO, work: None, signal: None }
    }

    /// `start` is given the new scope's name.
    pub(super) fn begin(
        &mut self,
        status: StepStatus,
        uses_volume: bool,
        now: Duration,
        start: impl FnOnce(ScopeName) -> WorkId,
    ) {
        self.count = self.count.checked_add(1).unwrap_or(1);
        let step = (status.hook, status.number - 1);
        let scope = self.scope(self.count, step, Role::Awaited, uses_volume);
        self.scopes.push(Scope { work: Some(start(scope.name.clone())), started: now, ..scope });
        if self.results.len() >= MOST_RESULTS {
            self.results.remove(0);
        }
        self.results.push(status);
    }

    pub(super) fn detach(&mut self, work: WorkId) {
        let is_it = |scope: &&mut Scope| scope.work == Some(work) && scope.role == Role::Awaited;
        if let Some(scope) = self.scopes.iter_mut().find(is_it) {
            scope.role = Role::Detached;
        }
    }

    pub(super) fn scope_of(&self, work: WorkId) -> Option<&Scope> {
        self.scopes().find(|scope| scope.work == Some(work))
    }

    pub(super) fn finish(&mut self, work: WorkId, left_running: bool) {
        self.scopes.retain(|scope| scope.work != Some(work) || left_running);
        if let Some(scope) = self.scopes.iter_mut().find(|scope| scope.work == Some(work)) {
            scope.role = Role::Leftover;
            scope.work = None;
        }
    }

    /// The step's work has ended because we are stopping, which is no verdict on the step.
    pub(super) fn unwatch(&mut self, work: WorkId) {
        if let Some(scope) = self.scopes.iter_mut().find(|scope| scope.work == Some(work)) {
            scope.work = None;
        }
    }

    /// Returns it with the step's name.
    pub(super) fn record(&mut self, mut status: StepStatus) -> StepStatus {
        if let Some(result) = self.running_mut((status.hook, status.number - 1)) {
            status.name = result.name.take();
            result.clone_from(&status);
        }
        status
    }

    pub(super) fn stop(
        &mut self,
        which: impl Fn(&Scope) -> bool,
        signal: Signal,
        out: &mut Outbox,
    ) {
        for scope in self.scopes.iter_mut().filter(|scope| which(scope)) {
            scope.signal = scope.signal.max(Some(signal));
            if let Some(work) = scope.work {
                out.stop(work, signal);
            }
        }
    }

    /// A runner of an embedder's cannot tell us what its jobs have left, so it is asked to kill by tag as well.
    pub(super) fn sweep(&mut self) {
        let is_sweeping = self.scopes().any(|scope| scope.name.number == EVERY_STEP);
        if self.has_results() && !is_sweeping {
            let scope = self.scope(EVERY_STEP, (Hook::OnMount, 0), Role::Leftover, true);
            self.scopes.push(Scope { signal: Some(Signal::Kill), ..scope });
        }
    }

    /// The first scope that nothing watches yet. A sweep lets steps that were asked politely have their time.
    pub(super) fn unwatched(&self) -> Option<usize> {
        let is_polite = self.scopes().any(|scope| scope.signal == Some(Signal::Terminate));
        self.scopes().position(|scope| {
            scope.work.is_none() && !(is_polite && scope.signal == Some(Signal::Kill))
        })
    }

    pub(super) fn watch(&mut self, index: usize, volume: VolumeId, out: &mut Outbox) {
        let scope = &mut self.scopes[index];
        let work = out.start(Purpose::Scope(volume), Work::Watch(scope.name.clone()));
        scope.work = Some(work);
        if let Some(signal) = scope.signal {
            out.stop(work, signal);
        }
    }

    /// After a restart no step's result can be learnt. Returns the scopes as they were, and has those that were awaited
    /// killed whole, since they may have been cut off in the middle of anything.
    pub(super) fn lose_results(&mut self) -> Vec<Scope> {
        let earlier = self.scopes().filter(|scope| scope.role != Role::Leftover).cloned().collect();
        for scope in &mut self.scopes {
            if std::mem::replace(&mut scope.role, Role::Leftover) == Role::Awaited {
                scope.name.was_cut_off = true;
                scope.signal = Some(Signal::Kill);
            }
        }
        earlier
    }

    pub(super) fn store(&self) -> v2::Steps {
        let scope = |scope: &Scope| v2::Scope {
            number: scope.name.number,
            step: scope.step,
            role: scope.role.into(),
            uses_volume: scope.uses_volume,
            is_stopped: scope.is_stopped(),
        };
        v2::Steps {
            tag: self.tag.clone(),
            count: self.count,
            queue: self.queue().collect(),
            scopes: self.scopes().map(scope).collect(),
            results: self
                .results
                .iter()
                .map(|step| StepStatus { progress: None, ..step.clone() })
                .collect(),
        }
    }

    pub(super) fn load(stored: v2::Steps) -> Self {
        let v2::Steps { tag, count, queue, scopes, results } = stored;
        let steps = Self { tag, count, queue: queue.into(), scopes: Vec::new(), results };
        let scope = |stored: v2::Scope| Scope {
            signal: stored.is_stopped.then_some(Signal::Kill),
            ..steps.scope(stored.number, stored.step, stored.role.into(), stored.uses_volume)
        };
        Self { scopes: scopes.into_iter().map(scope).collect(), ..steps }
    }
}
