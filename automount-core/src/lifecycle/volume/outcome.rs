//! What a volume makes of the results of its work.

use std::path::Path;
use std::time::Duration;

use super::goal::{Admission, Goal, Why};
use super::mounts::MountState;
use super::run::{Health, Pause, Stage, Trigger};
use super::steps::{Role, Scope, StepRef};
use super::{Cleanup, Effects, Layer, Operation, Presence, Volume};
use crate::error::{Error, ErrorKind, Result};
use crate::host::scope::Scope as ScopeName;
use crate::import::HelperLine;
use crate::layer::{self, LayerKind};
use crate::lifecycle::outbox::Signal;
use crate::lifecycle::takedown::Leaving;
use crate::lifecycle::{Done, Outcome, Work, WorkId};
use crate::report::{Event, EventKind, StepResult, StepStatus};
use crate::rules::Hook;
use crate::source::Stale;

const LOCK_RETRY: Duration = Duration::from_millis(250);
const CLEANUP_RETRY: Duration = Duration::from_secs(2);
/// After this many, only a change to the mounts or the devices brings another.
const MOST_TIMED_CLEANUPS: u32 = 10;
/// Someone who has taken this many of a name's suffixes on disk is doing it on purpose.
const MOST_SUFFIXES_REFUSED: u32 = 1000;

const STILL_OPEN: &str =
    "a program still has files of it open; its mapping is removed as soon as they are closed";

impl Volume {
    pub(in crate::lifecycle) fn on_operation(
        &mut self,
        result: Result<Done>,
        fx: &mut Effects<'_>,
    ) {
        let Some((_, operation)) = self.operation.take() else { return };
        match (operation, result) {
            (Operation::Rescan, _) => {}
            (Operation::Open, Ok(_)) => {
                let is_array = self.layer == Some(Layer::Array);
                fx.out.emit(self.layer_event(if is_array {
                    EventKind::Assembled
                } else {
                    EventKind::Unlocked
                }));
                self.on_open(fx);
                self.operate(Operation::Rescan, Work::Rescan(Stale::default()), fx);
            }
            (Operation::Open, Err(error)) => {
                // A member that waits is held by an array that has not started, which has to be stopped all the same.
                self.layer.take_if(|layer| {
                    *layer != Layer::Array || error.kind() == ErrorKind::Unsupported
                });
                if self.asks_again(&error) {
                    fx.out.emit(self.event(EventKind::Note).saying(error.cause()));
                } else {
                    self.on_setback(error, fx);
                }
            }
            (Operation::TestKey, Ok(_)) => self.on_open(fx),
            (Operation::TestKey, Err(error)) => {
                self.on_setback(error.during("another program has opened it"), fx)
            }
            (Operation::Check, Ok(_)) => {
                fx.out.emit(self.event(EventKind::Checked));
                if self.stage() == Some(Stage::Check) {
                    self.enter(Stage::Mount, fx);
                }
            }
            (Operation::Survey, Ok(Done::Missing(directories))) => self.mounts.plan(directories),
            (Operation::Mount(summary), Ok(Done::Mounted(mounted))) => {
                let index = self.mounts.own().len().saturating_sub(1);
                self.mounts.locate(index, (mounted.path.clone(), None), self.id, fx.paths);
                let in_force = |options: String| {
                    format!("{} with {options}", summary.split(' ').next().unwrap_or_default())
                };
                let summary = mounted.options.map(in_force).unwrap_or(summary);
                fx.out.emit(self.event(EventKind::Mounted).at(mounted.path).saying(summary));
                let notes = self.note.take().into_iter().chain(mounted.note);
                self.note = notes.reduce(|notes, note| format!("{notes}; {note}"));
                if let Some(note) = &self.note {
                    fx.out.emit(self.event(EventKind::Note).saying(note));
                }
            }
            (Operation::Survey | Operation::Mount(_), result) => {
                self.on_mount_failed(
                    result.err().unwrap_or_else(|| Error::failed("nothing was mounted")),
                    fx,
                );
            }
            (Operation::Rest, result) => self.on_rested(result, fx),
            (Operation::Wake, result) => self.on_woken(result, fx),
            (Operation::Check, Err(error)) => self.on_setback(error, fx),
            (Operation::Flush, Ok(_))
                if self.has_earned_success() && self.down().is_none() && !self.is_gone() =>
            {
                self.enter(Stage::Report, fx)
            }
            (Operation::Flush, Ok(_)) => {}
            (Operation::Flush, Err(error)) => self.fail(error, fx),
            (Operation::CheckUnused, Ok(_)) => self.reach(Leaving::Ready),
            (Operation::Unmount(path, was_listed), result) => {
                self.on_unmounted(&path, was_listed, result, fx)
            }
            (Operation::Close(layer), Ok(done)) => {
                self.layer = None;
                fx.out.emit(match (done, layer) {
                    (Done::Deferred, _) if self.is_gone() => {
                        self.event(EventKind::Note).saying(STILL_OPEN)
                    }
                    (_, Layer::Array) => self.layer_event(EventKind::Stopped),
                    (_, Layer::Crypt(_)) => self.layer_event(EventKind::Locked),
                });
                self.reach(Leaving::Lowered);
            }
            (Operation::CheckUnused | Operation::Close(_), Err(error)) => {
                self.on_not_lowered(error, fx)
            }
        }
    }

    fn layer_event(&self, kind: EventKind) -> Event {
        let product = layer::kind_of(&self.facts).and_then(LayerKind::product);
        product.into_iter().fold(self.event(kind), Event::saying)
    }

    fn on_mount_failed(&mut self, error: Error, fx: &mut Effects<'_>) {
        let tries_next_name = self.mounts.attempt().is_some_and(|(target, number)| {
            let has_more = *number < fx.paths.lowest_suffix(target) + MOST_SUFFIXES_REFUSED;
            error.kind() == ErrorKind::PathTaken
                && (target.if_taken.is_some() || (target.is_generated && has_more))
        });
        if tries_next_name && self.mounts.attempt().is_some_and(|(_, number)| *number == 1) {
            let words = format!("it gets another name, because {error}");
            fx.out.emit(self.event(EventKind::Note).saying(words));
        }
        self.mounts.give_up(tries_next_name, fx.paths);
        self.note = None;
        if error.kind() == ErrorKind::Incomplete
            && self.facts.property("ID_FS_TYPE") != Some("btrfs")
        {
            self.goal.set(Goal::LeftAlone(Why::NotOurs));
            self.end_run(Some(format!("not mounted: {error}")), fx);
        } else if !tries_next_name {
            if self.stage() == Some(Stage::Mount) && !self.has_own_mounts() {
                self.enter(Stage::Check, fx);
            }
            self.on_setback(error, fx);
        }
    }

    /// A failure of the check, the mount or the opening. A lock and missing members are only reasons to wait.
    fn on_setback(&mut self, error: Error, fx: &mut Effects<'_>) {
        // It is tried again if the partition comes back, at the next start, or if the takedown is refused.
        let is_called_off =
            self.presence != Presence::Here || fx.is_stopping || self.goal.down().is_some();
        let Some(run) = self.run.as_mut().filter(|run| run.stage() < Stage::Work && !is_called_off)
        else {
            return;
        };
        match error.kind() {
            _ if run.trigger() == Trigger::ByHand => self.fail(error, fx),
            // Whoever holds the lock may be formatting the disk, so it is read again before the next try.
            ErrorKind::Locked => {
                run.hold(Pause::Until(fx.out.wake_after(LOCK_RETRY, self.id)));
                fx.out.emit(self.event(EventKind::Waiting).saying(&error));
                self.operate(
                    Operation::Rescan,
                    Work::Rescan(Stale::disk(self.facts.disk_name())),
                    fx,
                );
            }
            ErrorKind::Incomplete => run.hold(Pause::Members(error.to_string())),
            _ => self.fail(error, fx),
        }
    }

    fn on_unmounted(
        &mut self,
        path: &Path,
        was_listed: bool,
        result: Result<Done>,
        fx: &mut Effects<'_>,
    ) {
        if let Err(error) = result {
            let table = &fx.media.inventory().surroundings().mounts;
            let is_listed =
                table.iter().any(|entry| entry.path == path && self.facts.may_be(entry));
            let is_lost = self
                .mounts
                .own()
                .iter()
                .any(|own| own.path == path && own.state == MountState::Lost);
            if is_lost && !self.is_gone() {
                self.report(error, fx);
            } else {
                self.on_not_lowered(error, fx);
                // The last data may have failed to reach a volume that was unmounted all the same.
                if self.is_gone() || is_listed || !was_listed {
                    return;
                }
            }
        }
        if matches!(
            self.mounts.remove(path, self.id, fx.paths),
            None | Some(MountState::Made | MountState::Seen)
        ) {
            fx.media.forget_mount(path, &self.facts);
            fx.out.emit(self.event(EventKind::Unmounted).at(path));
        }
    }

    fn on_not_lowered(&mut self, error: Error, fx: &mut Effects<'_>) {
        let Presence::Gone(cleanup) = self.presence else { return self.refuse(error) };
        let failures = cleanup.failures.saturating_add(1);
        let next_try = (failures < MOST_TIMED_CLEANUPS)
            .then(|| fx.out.wake_after(CLEANUP_RETRY * failures, self.id));
        self.presence = Presence::Gone(Cleanup { failures, next_try, ..cleanup });
        if failures == 1 {
            self.report(error.during("cleaning up will be tried again"), fx);
        }
    }

    /// Ends the run's rise and its steps, and runs `on_error`.
    pub(super) fn fail(&mut self, error: Error, fx: &mut Effects<'_>) {
        self.steps.drop_queued(|hook| hook.is_arriving() || hook == Hook::OnSuccess);
        let stage = self.stage().unwrap_or(Stage::Work);
        if stage == Stage::Admit && self.admission < Admission::Admitted {
            self.admission = Admission::Refused;
        }
        let is_up =
            self.is_announced() || (self.has_layer() && self.admission == Admission::Opened);
        if stage < Stage::Work && !is_up {
            self.goal.set(Goal::Failed);
        }
        let rests_on_our_work = self.mounts.made().next().is_some()
            || fx.media.inventory().is_requested(&self.facts.medium());
        let is_unusable =
            matches!(stage, Stage::Check | Stage::Mount) && !is_up && rests_on_our_work;
        if let Some(run) = &mut self.run {
            run.spoil(if is_unusable { Health::Unusable } else { Health::Failed });
            run.enter(stage.max(Stage::Work));
        }
        self.raise_alarm(error, fx);
    }

    /// Reports a failure, and runs `on_error` before anything else if it is the first since the last run began.
    pub(super) fn raise_alarm(&mut self, error: Error, fx: &mut Effects<'_>) {
        if self.error.is_none() {
            self.enqueue(Hook::OnError);
        }
        self.report(error, fx);
    }

    fn report(&mut self, error: Error, fx: &mut Effects<'_>) {
        fx.out.emit(self.event(EventKind::Failed).saying(&error));
        self.error = Some(error.to_string());
        fx.out.note_failure(self.name(), error.during(&self.facts.node));
    }

    /// Stops all that could work on the volume but the `spared` scope, down to what finished steps have left in the
    /// background. A run that this cuts short has failed, for the reason `why`.
    pub(super) fn stop_steps(
        &mut self,
        signal: Signal,
        spared: Option<&ScopeName>,
        why: &str,
        fx: &mut Effects<'_>,
    ) {
        let is_stopped = |scope: &Scope| scope.uses_volume() && !scope.is(spared);
        let is_needed = |scope: &&Scope| match scope.role() {
            Role::Awaited => scope.step().0.is_arriving(),
            Role::Detached | Role::Leftover => self.awaits_verdict(),
        };
        let cut = self
            .steps
            .scopes()
            .filter(|scope| is_stopped(scope) && !scope.is_stopped())
            .find(is_needed);
        let has_steps_left = self.steps.queue().any(|(hook, _)| hook.is_arriving());
        let is_under_way = self.is_rising() && self.stage() > Some(Stage::New);
        let error = match cut.map(Scope::describe) {
            Some(step) => {
                Some(Error::new(ErrorKind::Cancelled, format!("{step} was killed")).with_cure(why))
            }
            None if has_steps_left || is_under_way => Some(Error::new(
                ErrorKind::Cancelled,
                "its rule was cut short before all of its steps had run",
            )),
            None => None,
        };
        self.steps.stop(is_stopped, signal, fx.out);
        self.steps.drop_queued(Hook::needs_mount);
        if spared.is_none() {
            self.steps.sweep();
        }
        if let Some(error) = error {
            self.fail(error, fx);
        }
    }

    pub(in crate::lifecycle) fn on_step_started(&mut self, work: WorkId) {
        self.steps.detach(work);
    }

    /// A step has ended, or a scope has emptied.
    pub(in crate::lifecycle) fn on_scope(
        &mut self,
        work: WorkId,
        outcome: Outcome,
        fx: &mut Effects<'_>,
    ) {
        let Some(scope) = self.steps.scope_of(work).cloned() else { return };
        // It stays in the journal as running, so that the next start reports it.
        if fx.is_stopping && scope.role() == Role::Awaited && outcome.result.is_err() {
            return self.steps.unwatch(work);
        }
        self.steps.finish(work, outcome.left_running);
        if scope.role() == Role::Leftover {
            return;
        }
        let result = match &outcome.result {
            Ok(Done::Skipped) => StepResult::Skipped,
            Ok(_) => StepResult::Ok,
            Err(error) if error.kind() == ErrorKind::TimedOut => StepResult::TimedOut,
            Err(error) if error.kind() == ErrorKind::Cancelled => StepResult::Killed,
            Err(_) => StepResult::Failed,
        };
        let (hook, index) = scope.step();
        let duration_ms = scope.milliseconds(fx.out.now().elapsed);
        let status = StepStatus { duration_ms, ..StepStatus::new(hook, index + 1, result) };
        self.record(status, if outcome.result.is_ok() { Vec::new() } else { outcome.output }, fx);
        let step = self.assignment.rule.steps(hook).get(index);
        // What stopping a step means was settled when it was stopped.
        let is_excused = scope.is_stopped() || step.is_some_and(|step| step.continue_on_error);
        let role = if step.is_some_and(|step| !step.wait) { Role::Detached } else { scope.role() };
        match outcome.result {
            Err(error) if !is_excused => self.on_step_failed(scope.step(), role, error, fx),
            Err(error) if !scope.is_stopped() => {
                fx.out.emit(
                    self.event(EventKind::Note).saying(format!("the rule goes on, though {error}")),
                );
            }
            _ => {}
        }
    }

    pub(super) fn record(&mut self, status: StepStatus, output: Vec<String>, fx: &mut Effects<'_>) {
        let status = self.steps.record(StepStatus { output, ..status });
        let step = Some(StepStatus { output: Vec::new(), ..status });
        fx.out.emit(Event { step, ..self.event(EventKind::StepFinished) });
    }

    pub(in crate::lifecycle) fn on_import(
        &mut self,
        work: WorkId,
        line: HelperLine,
        fx: &mut Effects<'_>,
    ) {
        match (line, self.steps.scope_of(work).map(Scope::step), &mut self.pass) {
            (HelperLine::Progress(progress), Some(step), _) => {
                let step = self.steps.note_progress(step, progress);
                fx.out.emit(Event { step, ..self.event(EventKind::Note) }.saying(progress));
            }
            (HelperLine::Summary(summary), _, Some(pass)) => pass.add_import(summary),
            _ => {}
        }
    }

    pub(super) fn on_step_failed(
        &mut self,
        step: StepRef,
        role: Role,
        error: Error,
        fx: &mut Effects<'_>,
    ) {
        if role == Role::Awaited {
            self.steps.drop_sequence(step);
        }
        match (step.0, role) {
            (Hook::OnError, _) => return fx.out.emit(self.event(EventKind::Failed).saying(error)),
            (Hook::OnInsert | Hook::OnMount | Hook::OnSuccess, Role::Awaited) => {
                return self.fail(error, fx);
            }
            (Hook::BeforeUnmount, Role::Awaited)
                if self.down().is_some_and(|down| !down.is_forced()) =>
            {
                self.refuse(
                    error.clone().with_cure("it stays mounted; --force goes on regardless"),
                );
            }
            _ => {}
        }
        // What someone else's takedown runs is no part of the run.
        if let Some(run) =
            self.run.as_mut().filter(|run| step.0.is_arriving() || run.stage() >= Stage::Leave)
        {
            run.spoil(Health::Failed);
        }
        self.raise_alarm(error, fx);
    }
}
