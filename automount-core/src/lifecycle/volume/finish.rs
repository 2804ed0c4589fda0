//! The end of a run: the rule's own takedown, `on_success`, the history, and the next run.

use std::time::Duration;

use super::goal::{Admission, Goal, Why};
use super::mounts::Announced;
use super::next::{Move, Next, operate};
use super::run::{Health, Pause, Run, Stage, Trigger};
use super::steps::{Role, Scope};
use super::view::View;
use super::{Operation, Presence, Reason, Volume};
use crate::history::{self, RunRecord, RunResult};
use crate::lifecycle::takedown::Depth;
use crate::lifecycle::{Now, Work};
use crate::report::{StepResult, StepStatus};
use crate::rules::{Hook, When};
use crate::text::printable;

/// How long an eject waits for partitions that the kernel knows and the source has not announced.
const ANNOUNCEMENT_GRACE: Duration = Duration::from_secs(5);

impl Volume {
    /// Whether its run is the one that ends the rule. A container leaves that to what is in it.
    pub(super) fn has_the_last_word(&self) -> bool {
        let is_container = self.admission == Admission::Opened;
        self.run.as_ref().is_some_and(|run| run.trigger() != Trigger::Restore)
            && !is_container
            && self.browsing.is_none()
    }

    /// How far its rule takes it down once the steps are done, as things stand.
    pub(super) fn rules_depth(&self) -> Option<Depth> {
        let run = self.run.as_ref()?;
        let is_ours = run.trigger().is_whole_rule()
            && self.has_the_last_word()
            && matches!(self.goal.own(), Goal::Up(_) | Goal::OnAccess | Goal::Failed)
            && self.mounts.announced() != Some(Announced::Foreign);
        let applies = |when: When| {
            is_ours
                && (when == When::Always
                    || (when == When::OnSuccess && run.health() == Health::Sound))
        };
        if applies(self.rule().eject) {
            Some(Depth::Eject)
        } else {
            (applies(self.rule().unmount) || run.health() == Health::Unusable)
                .then_some(Depth::Unmount)
        }
    }

    /// Whether `on_success` is to run, once the rule's takedown is done if it has one.
    pub(super) fn has_earned_success(&self) -> bool {
        let keeps_it_up = self.rule().eject == When::Never && self.rule().unmount == When::Never;
        self.has_the_last_word()
            && !self.rule().steps(Hook::OnSuccess).is_empty()
            && (keeps_it_up || self.rules_depth().is_some())
            && self.result() == RunResult::Ok
    }

    /// Whether anything is still to follow from how its steps end.
    pub(super) fn awaits_verdict(&self) -> bool {
        self.stage() <= Some(Stage::Work)
            && (self.rules_depth().is_some() || self.has_earned_success())
    }

    /// The steps that are waited for are done.
    pub(super) fn conclude(&self, run: &Run, view: &View<'_>) -> Next {
        if let Some(depth) = self.rules_depth() {
            return self.leave(run, depth, view);
        }
        let is_at_work =
            |scope: &Scope| scope.role() == Role::Detached && scope.step().0.is_arriving();
        match self.steps.scopes().next() {
            Some(scope) if self.has_earned_success() => Reason::Step(scope.describe()).into(),
            None if self.has_earned_success() => operate(Operation::Flush, Work::Flush),
            _ if self.has_the_last_word()
                && run.health() == Health::Sound
                && self.steps.scopes().any(is_at_work) =>
            {
                Reason::Background.into()
            }
            _ => Move::EndRun(None).into(),
        }
    }

    /// Ejecting takes the whole disk, so it waits for every other volume on it.
    fn leave(&self, run: &Run, depth: Depth, view: &View<'_>) -> Next {
        let (stack, _) = view.media.whole_stack(&self.facts);
        let all = view.volumes_of(&stack);
        if all.iter().any(|volume| volume.down().is_some()) {
            return Reason::Takedown.into();
        }
        let concerned = if depth == Depth::Eject { all } else { vec![self] };
        let is_busy =
            |other: &&&Volume| other.id != self.id && (other.is_working() || other.is_rising());
        if let Some(other) = concerned.iter().find(is_busy) {
            return Reason::Sibling(other.id).into();
        }
        let scope = concerned.iter().find_map(|volume| volume.steps.scopes().next());
        if let Some(scope) =
            scope.filter(|_| depth == Depth::Eject || run.health() != Health::Unusable)
        {
            return Reason::Step(scope.describe()).into();
        }
        if depth != Depth::Eject {
            return Move::TakeDown(depth).into();
        }
        if stack.iter().any(|facts| facts.is_unprobed) {
            return Reason::Probe.into();
        }
        let objection = |other: &&Volume| {
            let why = match other.rule().eject {
                _ if other.id == self.id => return None,
                _ if other.browsing.is_some() => "is being browsed",
                _ if other.obstruction().is_some() => "has yet to be mounted",
                When::OnSuccess if other.error.is_some() => "has failed",
                _ => return None,
            };
            Some(format!("not ejected, because {} {why}", other.facts.node))
        };
        if let Some(note) = concerned.iter().find_map(objection) {
            return Move::EndRun(Some(note)).into();
        }
        let on_disk = view.inventory().on_disk(self.facts.disk_name());
        let lacks_partitions = on_disk.filter(|facts| facts.partition.is_some()).count()
            < self.facts.partitions_on_disk;
        match run.pause().filter(|_| lacks_partitions) {
            Some(Pause::Until(due)) if view.now.elapsed < *due => Reason::Probe.into(),
            None if lacks_partitions => Move::Pause(ANNOUNCEMENT_GRACE).into(),
            _ => Move::TakeDown(Depth::Eject).into(),
        }
    }

    /// When its rule's `every` comes round, on the clock that never jumps.
    pub(super) fn next_due(&self, view: &View<'_>) -> Option<Duration> {
        let every = self.rule().every.filter(|_| view.is_daemon && !self.assignment.inherits)?;
        let is_ours = match self.goal {
            Goal::Up(None) | Goal::OnAccess | Goal::Failed | Goal::LeftAlone(Why::Finished) => true,
            _ => self.is_announced() && matches!(self.goal, Goal::LeftAlone(Why::NotOurs)),
        };
        let may_repeat = is_ours
            && self.presence == Presence::Here
            && self.browsing.is_none()
            && !view.media.is_hands_off(&self.facts);
        self.pass.as_ref().filter(|_| may_repeat).map(|pass| pass.next_due(every))
    }

    /// Runs never overlap: the last one may go on in what is opened from this volume.
    pub(super) fn repeat(&self, view: &View<'_>) -> Next {
        let Some(due) = self.next_due(view) else { return Next::Rest };
        if view.now.elapsed < due {
            return Reason::Timer(due).into();
        }
        let (stack, _) = view.media.whole_stack(&self.facts);
        let mut all = view.volumes_of(&stack);
        all.extend(self.gone_above(view));
        all.retain(|other| other.rule().name == self.rule().name || other.down().is_some());
        let is_busy = |other: &&Volume| {
            other.is_gone()
                || other.browsing.is_some()
                || !other.is_free()
                || other.steps.scopes().any(Scope::uses_volume)
        };
        if all.iter().any(is_busy) {
            Reason::LastRun.into()
        } else {
            Move::Repeat(all.iter().map(|other| other.id).collect()).into()
        }
    }

    /// The record of a run that begins now. One that follows from an opening carries that run on, under its name.
    pub(super) fn first_record(&self, trigger: Trigger, view: &View<'_>) -> Box<RunRecord> {
        let device = self.device();
        let public = match trigger {
            Trigger::Insertion => history::Trigger::Insertion,
            Trigger::Timer => history::Trigger::Timer,
            _ => history::Trigger::Command,
        };
        let mut record = RunRecord::begun(
            String::new(),
            self.rule().name.clone(),
            public,
            view.now.unix_seconds,
        );
        record.label = device.label().map(printable);
        record.uuid = device.uuid().map(printable);
        record.serial = device.serial().map(printable);
        let Some((lower, earlier)) = self
            .sources_of_its_rule(view)
            .find_map(|lower| Some((lower, lower.pass.as_ref()?.record())))
        else {
            return Box::new(record);
        };
        record.uuid = earlier.uuid.clone().or(record.uuid);
        record.serial = earlier.serial.clone().or(record.serial);
        record.label = record.label.or_else(|| earlier.label.clone());
        if trigger == Trigger::Insertion {
            record.trigger = earlier.trigger;
            record.started = earlier.started;
        }
        if record.started == earlier.started || trigger == Trigger::Timer {
            record.steps = lower.steps_of_run(view.now);
        }
        Box::new(record)
    }

    fn steps_of_run(&self, now: Now) -> Vec<StepStatus> {
        let Some(pass) = &self.pass else { return Vec::new() };
        [pass.record().steps.clone(), self.steps.results_since(pass.steps_before(), now.elapsed)]
            .concat()
    }

    fn result(&self) -> RunResult {
        let mut steps = self.steps_of_run(Now::default());
        steps.retain(|step| (step.hook, step.result) != (Hook::OnSuccess, StepResult::Interrupted));
        let has = |result: StepResult| steps.iter().any(|step| step.result == result);
        let mut on_mount = steps.iter().filter(|step| step.hook == Hook::OnMount);
        match &self.run {
            _ if has(StepResult::Interrupted) || has(StepResult::Detached) => {
                RunResult::Interrupted
            }
            Some(run) if run.health() != Health::Sound => RunResult::Failed,
            _ if has(StepResult::Killed) => RunResult::Interrupted,
            Some(run) if run.stage() < Stage::Work => RunResult::Skipped,
            _ if !self.rule().steps(Hook::OnMount).is_empty()
                && on_mount.all(|step| step.result == StepResult::Skipped) =>
            {
                RunResult::Skipped
            }
            _ => RunResult::Ok,
        }
    }

    /// What the history gets as the run's first step starts, so that a power cut leaves a trace of it.
    pub(super) fn opening_record(&self) -> Option<RunRecord> {
        let pass = self.pass.as_ref().filter(|pass| self.steps.count() == pass.steps_before())?;
        let is_handed_on = self.is_opened_by_rule();
        (self.has_the_last_word() && !is_handed_on && self.stage() > Some(Stage::New))
            .then(|| pass.record().clone())
    }

    /// What the history gets as the run ends.
    pub(super) fn closing_record(&self, now: Now) -> Option<RunRecord> {
        let pass = self.pass.as_ref().filter(|_| self.stage() > Some(Stage::New))?;
        let has_begun =
            self.stage() >= Some(Stage::Work) || self.steps.count() > pass.steps_before();
        let has_failed = self
            .run
            .as_ref()
            .is_some_and(|run| run.health() != Health::Sound && run.trigger() != Trigger::Restore);
        let is_recorded =
            (self.has_the_last_word() || has_failed) && self.browsing.is_none() && has_begun;
        (is_recorded && self.rule().all_steps().next().is_some()).then(|| {
            let mut record = pass.record().clone().ended(self.result(), now.unix_seconds);
            record.error = self.error.clone().filter(|_| has_failed);
            record.summary = pass.summary();
            record.steps = self.steps_of_run(now);
            record
        })
    }
}
