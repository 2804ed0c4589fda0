//! Making the move that [`Volume::next`] has chosen.

use super::goal::{Admission, Goal, Why};
use super::mounts::Announced;
use super::next::Move;
use super::pass::Pass;
use super::run::{Pause, Run, Stage, Trigger};
use super::status::plan_step;
use super::steps::StepRef;
use super::{Assignment, Cleanup, Effects, Operation, Presence, Reason, Volume};
use crate::error::{Error, ErrorKind};
use crate::lifecycle::outbox::{Purpose, Signal};
use crate::lifecycle::takedown::{End, Leaving};
use crate::lifecycle::{KeyFrom, Work};
use crate::plan::Errand;
use crate::report::{Event, EventKind, StepResult, StepStatus};
use crate::rules::Hook;
use crate::source::Stale;
use crate::template::Values;
use crate::text::shown;

const BY_ANOTHER: &str = "by another program";

impl Volume {
    pub(in crate::lifecycle) fn perform(&mut self, next: Move, fx: &mut Effects<'_>) {
        match next {
            Move::Operate(operation, work) => self.operate(operation, *work, fx),
            Move::Step(step) => self.start_step(step, fx),
            Move::Watch(index) => self.steps.watch(index, self.id, fx.out),
            Move::Reassign(assignment) => self.reassign(assignment, fx),
            Move::Fail(error) => self.fail(error, fx),
            Move::Pause(delay) => {
                let due = fx.out.wake_after(delay, self.id);
                match (self.goal.down_mut(), &mut self.run) {
                    (Some(down), _) => down.wait_until(due),
                    (None, Some(run)) => run.hold(Pause::Until(due)),
                    (None, None) => {}
                }
            }
            Move::Locate(index, path, id) => {
                let mount = &self.mounts.own()[index];
                if mount.is_made() && mount.path != path {
                    let words = format!("{} has moved to {}", shown(&mount.path), shown(&path));
                    fx.out.emit(self.event(EventKind::Note).saying(words));
                    self.stop_steps(Signal::Kill, None, "its mount point has moved", fx);
                }
                self.mounts.locate(index, (path, Some(id)), self.id, fx.paths);
                self.wake();
            }
            Move::Writes(index, writes) => self.note_writes(index, writes, fx),
            Move::Lose(index) => {
                let mount = self.mounts.own()[index].clone();
                self.mounts.lose(index);
                if mount.is_made() {
                    fx.out.emit(self.event(EventKind::Unmounted).at(mount.path).saying(BY_ANOTHER));
                    fx.media.keep_hands_off(&self.facts);
                    self.stop_steps(Signal::Kill, None, "its volume was unmounted under it", fx);
                    self.goal.set(Goal::LeftAlone(Why::Unmounted));
                }
            }
            Move::Vanish => {
                let path = self.mounts.mount_point().map(ToOwned::to_owned).unwrap_or_default();
                fx.out.emit(self.event(EventKind::Unmounted).at(&path).saying(BY_ANOTHER));
                self.stop_steps(Signal::Kill, None, "its volume was unmounted under it", fx);
                self.mounts.remove(&path, self.id, fx.paths);
            }
            Move::Follow(path) => self.mounts.announce(Announced::Foreign, path),
            Move::EndMount => {
                self.mounts.end_announcement();
                self.enqueue(Hook::OnUnmount);
            }
            Move::BeginRun(trigger) => self.begin_run(trigger, None),
            Move::Admit(mut record) => {
                if self.run.as_ref().is_some_and(|run| run.trigger() != Trigger::Restore) {
                    record.id = format!("{:x}-{}", fx.nonce, fx.out.new_id());
                    self.pass = Some(Pass::new(*record, self.steps.count(), fx.out.now()));
                }
                self.enter(Stage::Admit, fx);
            }
            Move::Repeat(_) => {}
            Move::Enter(stage) => self.enter(stage, fx),
            Move::Open(layer, work) => {
                self.layer = Some(layer);
                if let Some(run) = &mut self.run {
                    run.open_among(fx.media.inventory().len());
                }
                self.operate(Operation::Open, *work, fx);
            }
            Move::Ask(question) => self.ask(question, fx),
            Move::Opened => self.on_open(fx),
            Move::Reserve(target, number) => self.mounts.reserve(target, number, self.id, fx.paths),
            Move::Mount(request, directories) => {
                self.mounts.plan(directories);
                self.note = (!request.notes.is_empty()).then(|| request.notes.join("; "));
                let summary = format!("{} with {}", request.fs_type, request.options.join(","));
                self.operate(Operation::Mount(summary), Work::Mount(*request), fx);
            }
            Move::SetTrap(path, trusted_prefix) => {
                fx.traps.want(&path, &trusted_prefix);
            }
            Move::Defer(path) => self.defer(path, fx),
            Move::Rest(request) => self.begin_to_rest(Work::Rest(*request), fx),
            Move::FailToWake(error) => self.fail_to_wake(error, fx),
            Move::Announce(whose, path) => self.announce(whose, path, fx),
            Move::LeaveAlone(why, note) => {
                self.goal.set(Goal::LeftAlone(why));
                self.end_run(note, fx);
            }
            Move::EndRun(note) => self.end_run(note, fx),
            Move::TakeDown(_) => self.enter(Stage::Leave, fx),
            Move::Warn => {
                self.enqueue(Hook::BeforeUnmount);
                self.reach(Leaving::Warned);
            }
            Move::Reach(leaving) => self.reach(leaving),
            Move::StopScopes(spared) => {
                self.steps.stop(|scope| !scope.is(spared.as_ref()), Signal::Terminate, fx.out);
            }
            Move::Refuse(error) => self.refuse(error),
            Move::Resume => self.end_takedown(End::Refused, fx),
            Move::DropLayer => self.layer = None,
            Move::Reread => self.reread(fx),
            Move::EndVisit => {
                self.admission = Admission::Unseen;
                self.enqueue(Hook::OnRemove);
            }
            Move::Retire => {
                self.wait(None, fx);
                fx.paths.forget(self.id);
                fx.out.emit(self.event(EventKind::Removed));
            }
        }
    }

    /// Notes what it waits for, and says so once if that is news.
    pub(in crate::lifecycle) fn wait(&mut self, reason: Option<Reason>, fx: &mut Effects<'_>) {
        if let Some(reason) = reason.as_ref().filter(|reason| reason.is_worth_telling()) {
            fx.out.emit(self.event(EventKind::Waiting).saying(reason));
        }
        if !matches!(reason, Some(Reason::Answer { .. })) {
            self.withdraw_question(fx);
        }
        // Whoever waits for its steps must not take them for done.
        if let Some(reason @ (Reason::Path(_) | Reason::Beneath(_))) = &reason {
            let kind = if matches!(reason, Reason::Path(_)) {
                ErrorKind::PathTaken
            } else {
                ErrorKind::Refused
            };
            fx.out.note_failure(self.name(), Error::new(kind, reason).during(&self.facts.node));
        }
        for (reason, is_on) in [(&self.waiting, false), (&reason, true)] {
            if let Some(Reason::Timer(due)) = reason {
                fx.out.set_timer(*due, self.id, is_on);
            }
        }
        self.waiting = reason;
    }

    pub(super) fn operate(&mut self, operation: Operation, work: Work, fx: &mut Effects<'_>) {
        self.operation = Some((fx.out.start(Purpose::Operation(self.id), work), operation));
    }

    pub(super) fn begin_run(&mut self, trigger: Trigger, key: Option<KeyFrom>) {
        if !matches!(trigger, Trigger::Restore | Trigger::OtherMount) {
            self.error = None;
            self.note = None;
        }
        if trigger.is_whole_rule() && !(self.is_mounted() && self.goal.is_up()) {
            self.goal.set(Goal::Up(None));
        }
        self.run = Some(Run::new(trigger, key));
        self.waiting.take_if(|reason| !matches!(reason, Reason::Timer(_)));
    }

    pub(super) fn enter(&mut self, stage: Stage, fx: &mut Effects<'_>) {
        if self.browsing.is_some() {
            // Its rule has no say.
        } else if stage == Stage::Report {
            self.enqueue(Hook::OnSuccess);
        } else if stage == Stage::Admit && self.admission < Admission::Admitted {
            if self.run.as_ref().is_none_or(|run| run.trigger() != Trigger::Timer) {
                fx.out.emit(self.event(EventKind::Inserted));
            }
            self.admission = Admission::Pending;
            self.enqueue(Hook::OnInsert);
        } else if stage == Stage::Open {
            self.admission = self.admission.max(Admission::Admitted);
        }
        if let Some(run) = &mut self.run {
            run.enter(stage);
        }
        if stage == Stage::Work && self.has_the_last_word() {
            fx.out.note_run(self.name());
        }
        // `on_success` may switch the machine off.
        if let Some(record) =
            (stage == Stage::Report).then(|| self.closing_record(fx.out.now())).flatten()
        {
            fx.out.record(record);
        }
    }

    pub(super) fn end_run(&mut self, note: Option<String>, fx: &mut Effects<'_>) {
        if self.stage() == Some(Stage::Admit)
            && !self.steps.is_busy()
            && self.admission == Admission::Pending
        {
            self.admission = Admission::Admitted;
        }
        if let Some(record) = self.closing_record(fx.out.now()) {
            fx.out.record(record);
        }
        let undo = self.run.take().map(|run| run.undo()).unwrap_or_default();
        if let Some(note) = note {
            fx.out.emit(self.event(EventKind::Note).saying(&note));
            self.note = Some(note);
        }
        self.undo(undo);
    }

    pub(super) fn on_open(&mut self, fx: &mut Effects<'_>) {
        if self.stage() == Some(Stage::Open) {
            self.admission = Admission::Opened;
            self.enter(Stage::Work, fx);
        }
    }

    fn announce(&mut self, whose: Announced, path: std::path::PathBuf, fx: &mut Effects<'_>) {
        if whose == Announced::Foreign && !self.is_announced() {
            fx.out.emit(self.event(EventKind::Mounted).at(&path).saying(BY_ANOTHER));
            self.goal.set(Goal::LeftAlone(Why::NotOurs));
            self.note = None;
        }
        let is_restored = whose == Announced::Own
            && self.run.as_ref().is_some_and(|run| run.trigger() == Trigger::Restore);
        // `on_unmount` has run for this mount already.
        if !is_restored || self.rule().steps(Hook::OnUnmount).is_empty() {
            self.mounts.announce(whose, path);
        }
        if is_restored {
            self.end_run(
                Some(
                    "mounted again, because taking it down was refused; no step is repeated".into(),
                ),
                fx,
            );
        } else {
            self.enqueue(Hook::OnMount);
            self.enter(Stage::Work, fx);
        }
    }

    /// Nothing that has run is run again, but another rule has not had its say yet.
    pub(in crate::lifecycle) fn reassign(&mut self, assignment: Assignment, fx: &mut Effects<'_>) {
        let is_another = assignment.rule.name != self.rule().name;
        self.assignment = assignment;
        self.is_rule_stale = false;

        if !is_another {
            return;
        }
        let had_steps = self.steps.drop_queued(|_| true);
        // A volume that is in use has earned `before_unmount`, whatever its rule is called now.
        let is_in_use = self.run.is_none() && (self.is_announced() || self.has_layer());
        if self.admission >= Admission::Admitted && !is_in_use {
            self.admission = Admission::Pending;
        }
        match self.stage() {
            Some(stage) if stage < Stage::Work => self.enter(Stage::New, fx),
            Some(Stage::Report) => {}
            Some(_) if !self.awaits_verdict() && !had_steps => self.end_run(None, fx),
            Some(_) => self.fail(
                Error::new(ErrorKind::Cancelled, "its rule has changed in the middle of a run"),
                fx,
            ),
            None => {}
        }
    }

    pub(super) fn reach(&mut self, leaving: Leaving) {
        if let Some(down) = self.goal.down_mut() {
            down.reach(leaving);
        }
    }

    pub(super) fn refuse(&mut self, error: Error) {
        if let Some(down) = self.goal.down_mut() {
            down.refuse(error);
        }
    }

    fn reread(&mut self, fx: &mut Effects<'_>) {
        if let Presence::Gone(cleanup) = self.presence {
            self.presence = Presence::Gone(Cleanup { owes_reread: false, ..cleanup });
        }
        let disk = self.facts.disk_name();
        if fx.media.inventory().facts(disk).is_some() {
            fx.media.begin_rereading(disk);
            fx.out.start(Purpose::Reread(disk.to_owned()), Work::Rescan(Stale::disk(disk)));
        }
    }

    fn start_step(&mut self, (hook, index): StepRef, fx: &mut Effects<'_>) {
        self.steps.dequeue((hook, index));
        let Some(step) = self.rule().steps(hook).get(index) else { return };
        if let Some(record) = self.opening_record() {
            fx.out.record(record);
        }
        let is_known = hook != Hook::OnInsert && (hook != Hook::OnError || self.is_announced());
        let mount_point = self.mounts.mount_point().filter(|_| is_known);
        let (device, summary) = (self.device(), self.pass.as_ref().and_then(Pass::summary));
        let values = Values {
            mount_point,
            error: self.error(),
            started: Some(self.pass.as_ref().map_or(self.inserted_at, Pass::started)),
            summary: Some(summary.as_deref().unwrap_or("nothing imported")),
            ..Values::new(&device, &self.rule().name)
        };
        let mut planned = plan_step(step, hook, values);
        let status = StepStatus {
            name: step.name.clone(),
            ..StepStatus::new(hook, index + 1, StepResult::Running)
        };
        let (name, rule) = (status.title(), self.rule().name.clone());
        let label = format!("{} [{}]: {name}", self.facts.node, self.rule().name);
        let mut event = Event { step: Some(status.clone()), ..self.event(EventKind::StepStarted) };
        match &mut planned.errand {
            Ok(Errand::Run(job)) => {
                job.name = name;
                job.discards_output = !step.wait && !fx.is_daemon;
                event = if fx.out.is_dry_run() { event.saying(job.line()) } else { event };
            }
            Ok(Errand::Notify(notification)) if fx.out.is_dry_run() => {
                event = event.saying(format!("notify \"{}\"", notification.body()));
            }
            Ok(Errand::Notify(_)) => {}
            Err(error) => *error = error.clone().during(name),
        }
        fx.out.emit(event);
        let needs_mount =
            mount_point.filter(|_| hook.needs_mount()).map(|path| (self.device(), path.to_owned()));
        let is_up = self.is_announced() && !self.is_gone();
        let uses_volume = hook.is_arriving()
            || hook.needs_mount()
            || (matches!(hook, Hook::OnError | Hook::OnSuccess) && is_up);
        let (id, now) = (self.id, fx.out.now().elapsed);
        self.steps.begin(status, uses_volume, now, |scope| {
            if let Ok(Errand::Run(job)) = &mut planned.errand {
                job.tag = uses_volume.then(|| scope.tag.clone());
                job.scope = Some(scope);
            }
            fx.out.start(Purpose::Scope(id), Work::Step { planned, label, rule, needs_mount })
        });
    }
}
