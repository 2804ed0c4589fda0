//! Running a volume's steps in order, and what their failures mean.

use super::volume::{LiveStep, Order, Stage, StepRef, Volume};
use super::{Action, Done, Machine, Operation, Outcome, Progress, Purpose, Work, WorkId};
use crate::error::{Error, ErrorKind};
use crate::plan::{Errand, PlannedStep};
use crate::report::{Event, EventKind, StepResult, StepStatus};
use crate::rules::{Hook, Step};
use crate::template::Values;

/// A volume that others mount and unmount all day must not grow without end.
const MOST_RESULTS: usize = 64;

pub(super) fn step_name((hook, index): StepRef) -> String {
    format!("{hook} step {}", index + 1)
}

impl Volume {
    pub(super) fn plan(&self, step: &Step, hook: Hook) -> PlannedStep {
        let device = self.device();
        let mount_point = self
            .mount_point
            .as_deref()
            .filter(|_| hook != Hook::OnInsert && (hook != Hook::OnError || self.is_announced));
        let error = self.error.as_deref().filter(|_| hook == Hook::OnError);
        PlannedStep::new(
            step,
            hook,
            &Values {
                mount_point,
                error,
                started: Some(self.inserted_at),
                ..Values::new(&device, &self.rule_name)
            },
        )
    }

    /// Whether a step of this hook could mistake an empty directory for the volume.
    fn is_endangered(&self, hook: Hook) -> bool {
        hook.is_arriving()
            || hook == Hook::BeforeUnmount
            || (hook == Hook::OnError && self.is_announced)
    }

    pub(super) fn result_of(&mut self, (hook, index): StepRef) -> Option<&mut StepStatus> {
        self.results.iter_mut().find(|result| {
            (result.hook, result.number, result.result) == (hook, index + 1, StepResult::Running)
        })
    }
}

impl Machine {
    /// `None` once the queue is empty.
    pub(super) fn run_queue(&mut self, volume: &mut Volume) -> Option<Progress> {
        if volume.running.is_some() {
            return Some(Progress::Busy);
        }
        let (hook, index) = volume.queue.pop_front()?;
        let rule = std::sync::Arc::clone(&volume.rule);
        let Some(step) = rule.steps(hook).get(index) else { return Some(Progress::Moved) };
        let mut planned = volume.plan(step, hook);
        let name = step_name((hook, index));
        let label = format!("{} [{}]: {name}", volume.facts.node, volume.rule_name);
        let status = StepStatus {
            hook,
            number: index + 1,
            name: step.name.clone(),
            result: StepResult::Running,
            duration_ms: 0,
            output: Vec::new(),
        };
        let mut event =
            Event { step: Some(status.clone()), ..Self::event(EventKind::StepStarted, volume) };
        match &mut planned.errand {
            Ok(Errand::Run(job)) => {
                job.name = name;
                job.tag = volume.is_endangered(hook).then(|| volume.tag.clone());
                job.discards_output = !step.wait && !self.mode.is_daemon;
                volume.may_have_strays |= job.tag.is_some();
                event = if self.mode.is_dry_run { event.saying(job.line()) } else { event };
            }
            Ok(Errand::Notify(notification)) if self.mode.is_dry_run => {
                event = event.saying(format!("notify \"{}\"", notification.body()))
            }
            Ok(Errand::Notify(_)) => {}
            Err(error) => *error = error.clone().during(name),
        }
        self.emit(event);
        let needs_mount = volume
            .mount_point
            .clone()
            .filter(|_| hook.needs_mount())
            .map(|path| (volume.device(), path));
        let work = self.start(Purpose::Step(volume.id), Work::Step { planned, label, needs_mount });
        let continues_on_error = step.continue_on_error;
        volume.live.steps.push(LiveStep {
            work,
            step: (hook, index),
            started: self.now.elapsed,
            is_awaited: true,
            is_killed: false,
            expects_unmount: false,
            continues_on_error,
        });
        volume.running = Some((hook, index));
        if volume.results.len() >= MOST_RESULTS {
            volume.results.remove(0);
        }
        volume.results.push(status);
        Some(Progress::Busy)
    }

    pub(super) fn on_step_started(&mut self, work: WorkId) {
        let Some(Purpose::Step(id)) = self.work.get(&work).cloned() else { return };
        self.with_volume(id, |_, volume| {
            if let Some(live) =
                volume.live.steps.iter_mut().find(|live| live.work == work && live.is_awaited)
            {
                (live.is_awaited, volume.running) = (false, None);
            }
        });
    }

    pub(super) fn on_step_finished(&mut self, volume: &mut Volume, work: WorkId, outcome: Outcome) {
        let Some(position) = volume.live.steps.iter().position(|live| live.work == work) else {
            return;
        };
        let live = volume.live.steps.remove(position);
        let result = match &outcome.result {
            Ok(Done::Skipped) => StepResult::Skipped,
            Ok(_) => StepResult::Ok,
            Err(_) if self.is_stopping && live.is_awaited => return,
            Err(error) if error.kind() == ErrorKind::TimedOut => StepResult::TimedOut,
            Err(error) if error.kind() == ErrorKind::Cancelled => StepResult::Killed,
            Err(_) => StepResult::Failed,
        };
        if live.is_awaited {
            volume.running = None;
        }
        let duration_ms = u64::try_from(self.now.elapsed.saturating_sub(live.started).as_millis())
            .unwrap_or(u64::MAX);
        let output = if outcome.result.is_ok() { Vec::new() } else { outcome.output };
        self.record_result(volume, live.step, result, duration_ms, output);
        match outcome.result {
            // Killing what was merely left to run is routine, and so is what --force asks for.
            Err(_)
                if live.is_killed
                    && (!live.is_awaited || volume.live.is_departing && !volume.is_gone()) => {}
            Err(error) if live.is_killed && !live.continues_on_error => self.on_step_failed(
                volume,
                live.step,
                error.with_cure("its volume went away under it"),
            ),
            Err(error) if !live.continues_on_error => self.on_step_failed(volume, live.step, error),
            _ => {}
        }
    }

    pub(super) fn record_result(
        &mut self,
        volume: &mut Volume,
        step: StepRef,
        result: StepResult,
        duration_ms: u64,
        output: Vec<String>,
    ) {
        let status = StepStatus {
            hook: step.0,
            number: step.1 + 1,
            name: volume.result_of(step).and_then(|started| started.name.clone()),
            result,
            duration_ms,
            output: Vec::new(),
        };
        self.emit(Event {
            step: Some(status.clone()),
            ..Self::event(EventKind::StepFinished, volume)
        });
        if let Some(recorded) = volume.result_of(step) {
            *recorded = StepStatus { output, ..status };
        }
    }

    pub(super) fn on_step_failed(
        &mut self,
        volume: &mut Volume,
        (hook, index): StepRef,
        error: Error,
    ) {
        let is_awaited = volume.rule.steps(hook).get(index).is_none_or(|step| step.wait);
        // The rest of this sequence goes; a later one of the same hook starts from its first step and stays.
        while is_awaited
            && volume
                .queue
                .front()
                .is_some_and(|(next_hook, next_index)| *next_hook == hook && *next_index > index)
        {
            volume.queue.pop_front();
        }
        match hook {
            Hook::OnError => self.emit(Self::event(EventKind::Failed, volume).saying(error)),
            // Nothing has waited for it, so nothing is stopped, except that the rule will not eject.
            _ if !is_awaited => self.raise_alarm(volume, error),
            Hook::BeforeUnmount
                if matches!(volume.live.order, Some(Order::Unmount { force: false, .. })) =>
            {
                self.fail(volume, error.clone());
                Self::finish_order(
                    volume,
                    Err(error.with_cure("it stays mounted; --force goes on regardless")),
                );
            }
            _ => self.fail(volume, error),
        }
    }

    /// Kills the steps that need the mount which has just gone, and drops those that are queued. Even a script that has
    /// unmounted the volume itself is killed, since nothing tells it from one that goes on writing to the path.
    pub(super) fn withdraw_steps(&mut self, volume: &mut Volume) {
        self.kill_steps(volume, Hook::needs_mount, Action::Kill);
        volume.live.must_kill_strays = volume.may_have_strays;
        let had_steps_left = volume.queue.iter().any(|(hook, _)| *hook == Hook::OnMount);
        volume.queue.retain(|(hook, _)| !hook.needs_mount());
        if had_steps_left {
            self.fail(
                volume,
                Error::new(
                    ErrorKind::Cancelled,
                    "it was unmounted before all of its on_mount steps had run",
                ),
            );
        }
    }

    pub(super) fn kill_steps(
        &mut self,
        volume: &mut Volume,
        which: impl Fn(Hook) -> bool,
        how: fn(WorkId) -> Action,
    ) {
        for live in
            volume.live.steps.iter_mut().filter(|live| which(live.step.0) && !live.expects_unmount)
        {
            live.is_killed = true;
            self.out.push(how(live.work));
        }
    }

    /// Stops, with `how`, all that could work on the volume, down to what finished steps have left in the background.
    pub(super) fn stop_all_steps(&mut self, volume: &mut Volume, how: fn(WorkId) -> Action) {
        let endangered: Vec<Hook> =
            Hook::ALL.into_iter().filter(|hook| volume.is_endangered(*hook)).collect();
        self.kill_steps(volume, |hook| endangered.contains(&hook), how);
        volume.queue.retain(|(hook, _)| !hook.is_arriving() && *hook != Hook::BeforeUnmount);
        (volume.live.must_kill_strays, volume.stage) = (volume.may_have_strays, Stage::Done);
    }

    pub(super) fn kill_strays(&mut self, volume: &mut Volume) -> Progress {
        // Steps that --force has asked politely get their time first.
        if volume.live.is_departing
            && !volume.is_gone()
            && volume.live.steps.iter().any(|live| live.is_killed)
        {
            return Progress::Busy;
        }
        volume.live.must_kill_strays = false;
        let work = Work::KillStrays {
            tag: volume.tag.clone(),
            was_cut_off: std::mem::take(&mut volume.live.was_cut_off),
        };
        self.operate(volume, Operation::KillStrays, work)
    }
}
