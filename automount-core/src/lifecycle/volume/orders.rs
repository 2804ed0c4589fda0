//! What happens to a volume from outside: its device changes or goes, a command comes, a takedown begins or ends.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::goal::{Access, Admission, Down, Goal, Why};
use super::mounts::Announced;
use super::run::{Health, Run, Stage, Trigger, Undo};
use super::steps::Role;
use super::up::HANDS_OFF;
use super::{Cleanup, Effects, Presence, Volume, identity};
use crate::device::Facts;
use crate::error::{Error, ErrorKind};
use crate::host::scope::Scope;
use crate::lifecycle::outbox::Signal;
use crate::lifecycle::takedown::{Depth, End, Leaving};
use crate::lifecycle::{KeyFrom, TakedownId, VolumeId};
use crate::report::EventKind;
use crate::rules::Mount;

impl Volume {
    pub(in crate::lifecycle) fn arrive(&mut self) {
        self.begin_run(Trigger::Insertion, None);
    }

    /// Whether the steps of a mount that was there before us have run, nobody can say; so they do not run.
    pub(in crate::lifecycle) fn take_as_found(&mut self, mount_point: Option<PathBuf>) {
        self.admission = Admission::Pending;
        if let Some(path) = mount_point {
            self.mounts.announce(Announced::Foreign, path);
            self.goal = Goal::LeftAlone(Why::NotOurs);
        }
    }

    pub(in crate::lifecycle) fn mark_rule_stale(&mut self) {
        self.is_rule_stale = true;
    }

    /// Has it opened or mounted, and keeps its rule's steps off it.
    pub(in crate::lifecycle) fn browse(&mut self, access: Access) {
        self.browsing = Some(access);
        let mount = self.rule().mounts.first().cloned().unwrap_or_default().check(false);
        let option = if access == Access::ReadOnly { "ro" } else { "rw" };
        self.goal.set(mount.options(option).map_or(Goal::Failed, |mount| Goal::Up(Some(mount))));
        self.begin_run(Trigger::Browse, None);
    }

    pub(in crate::lifecycle) fn run_again(&mut self, trigger: Trigger) {
        self.admission = Admission::Pending;
        self.is_rule_stale = true;
        self.begin_run(trigger, None);
    }

    /// Mounts or unlocks. Root goes past `on_insert`, whether that has failed or never run.
    pub(in crate::lifecycle) fn raise_by_hand(
        &mut self,
        chosen: Option<Mount>,
        key: Option<KeyFrom>,
        is_root: bool,
    ) {
        let waiting = self.run.as_ref().filter(|run| run.stage() < Stage::Work);
        let mut undo = waiting.map(Run::undo).unwrap_or_default();
        undo.trigger =
            waiting.map(Run::trigger).filter(|trigger| trigger.is_whole_rule()).or(undo.trigger);
        if is_root && self.admission < Admission::Admitted {
            undo.admission = Some(std::mem::replace(&mut self.admission, Admission::Admitted));
        }
        self.goal.set(Goal::Up(chosen.or_else(|| (!self.wants_mounts()).then(Mount::new))));
        self.begin_run(Trigger::ByHand, key);
        self.run = self.run.take().map(|run| run.with_undo(undo));
    }

    /// A run has ended. If that was a command's and has brought nothing up, all is as it was before the command.
    pub(super) fn undo(&mut self, undo: Undo) {
        let has_failed = matches!(self.goal, Goal::Failed | Goal::LeftAlone(Why::NoRun));
        if !has_failed || self.is_mounted() || self.has_layer() || self.is_gone() {
            return;
        }
        self.admission = undo.admission.unwrap_or(self.admission);
        if let Some(trigger) = undo.trigger.filter(|_| self.admission != Admission::Refused) {
            self.begin_run(trigger, None);
        }
    }

    pub(in crate::lifecycle) fn update(
        &mut self,
        facts: Arc<Facts>,
        beneath: Vec<VolumeId>,
        fx: &mut Effects<'_>,
    ) {
        self.presence = Presence::Here;
        for id in beneath {
            if !self.beneath.contains(&id) {
                self.beneath.push(id);
            }
        }
        let is_reformatted = identity(&self.facts) != identity(&facts);
        let is_in_use = self.has_operation() || self.is_mounted() || self.has_layer();
        // What it was stays known, for the placeholders of its leaving steps.
        if is_reformatted && (is_in_use || !facts.has_content()) {
            return;
        }
        self.facts = facts;
        if !is_reformatted {
            return;
        }
        self.is_rule_stale = true;
        self.admission = self.admission.min(Admission::Admitted);
        let is_left_alone = fx.media.is_hands_off(&self.facts)
            || self.admission == Admission::Refused
            || self.browsing.is_some()
            || matches!(self.goal, Goal::Down(_) | Goal::LeftAlone(Why::Finished));
        match self.stage() {
            Some(Stage::New | Stage::Admit) => {}
            Some(Stage::Open | Stage::Check | Stage::Mount) => self.enter(Stage::Open, fx),
            _ if is_left_alone => {}
            _ => self.arrive(),
        }
    }

    /// The partition is missing from a medium that is still there. The kernel cannot read a table again while a
    /// partition is in use, so then it is a yank, and else it may be either.
    pub(in crate::lifecycle) fn miss(&mut self, fx: &mut Effects<'_>) {
        if self.is_in_use(fx) || (self.has_layer() && self.admission == Admission::Opened) {
            self.lose(fx);
        } else {
            self.presence = Presence::Dormant;
        }
    }

    fn is_in_use(&self, fx: &Effects<'_>) -> bool {
        let is_anothers =
            |path: &PathBuf| fx.paths.holder(path).is_none() && !fx.media.is_dead_mount(path);
        self.mounts.made().next().is_some()
            || fx.media.inventory().mount_points(&self.facts).any(is_anothers)
    }

    /// The steps are killed here and now; everything else waits until they are dead.
    pub(in crate::lifecycle) fn lose(&mut self, fx: &mut Effects<'_>) {
        if self.is_gone() {
            return;
        }
        // Another program's mount may have been cleared away before we hear of the yank.
        let was_mounted = self.is_in_use(fx) || self.mounts.announced() == Some(Announced::Foreign);
        if was_mounted && matches!(self.goal.own(), Goal::LeftAlone(_)) {
            self.goal.set(Goal::LeftAlone(Why::NotOurs));
        }
        let is_lowered = self.down().is_some_and(|down| down.leaving() == Leaving::Lowered);
        // A disk that drops off the bus in the middle of a restore comes back as a new insertion.
        if self.browsing.is_some() && !is_lowered && self.facts.lower.is_empty() {
            fx.media.keep_browsing(&self.facts);
        }
        let was_open = was_mounted || (self.has_layer() && self.admission == Admission::Opened);
        if was_open && self.was_never_writable() {
            fx.out.emit(
                self.event(EventKind::Yanked)
                    .saying("it was still in use, but it is read-only, so nothing on it is lost"),
            );
        } else if was_open {
            self.note = Some("it was pulled out while in use; check it before you trust it".into());
            fx.out.emit(
                self.event(EventKind::Yanked).saying("it was still in use, so data may be lost"),
            );
        }
        // A step that has had its own volume taken down knows that it is going.
        let spared = self.down().and_then(Down::asker).filter(|_| !was_mounted).cloned();
        let is_running =
            |scope: &super::steps::Scope| scope.uses_volume() && scope.role() != Role::Leftover;
        let is_at_work =
            self.steps.scopes().any(is_running) || self.is_working() || self.is_rising();
        // With nothing mounted there is no empty directory to fall for, and a server that a step started may stay.
        if was_mounted || (is_at_work && !matches!(self.goal, Goal::LeftAlone(Why::Ejected))) {
            self.stop_steps(Signal::Kill, spared.as_ref(), "its volume went away under it", fx);
        }
        if self.stage() == Some(Stage::Work)
            && self.down().is_none()
            && self.awaits_verdict()
            && self.error.is_none()
        {
            self.fail(
                Error::new(ErrorKind::Cancelled, "it was pulled out before it was safe to remove"),
                fx,
            );
        }
        // What is built on a layer goes when anyone closes that, and the volume beneath then waits for its steps.
        if was_mounted || self.has_layer() || (!is_lowered && self.facts.lower.is_empty()) {
            self.refuse_as_pulled();
        } else {
            self.reach(Leaving::Lowered);
        }
        fx.media.bury_mounts(&self.facts, |path| fx.paths.holder(path).is_none());
        if let Some((work, _)) = self.operation {
            fx.out.stop(work, Signal::Kill);
        }
        self.presence = Presence::Gone(self.cleanup());
    }

    pub(super) fn refuse_as_pulled(&mut self) {
        let cause = format!("{} was pulled out before it was unmounted", self.facts.node);
        self.refuse(
            Error::new(ErrorKind::Cancelled, cause).with_cure("plug it in again and check it"),
        );
    }

    pub(super) fn cleanup(&self) -> Cleanup {
        let owes_reread = self.facts.removable && self.has_own_mounts();
        Cleanup { failures: 0, next_try: Some(Duration::ZERO), owes_reread }
    }

    /// What kept its mount or mapping there may have gone.
    pub(in crate::lifecycle) fn retry_cleanup(&mut self) {
        if let Presence::Gone(cleanup) = self.presence {
            self.presence = Presence::Gone(Cleanup { next_try: Some(Duration::ZERO), ..cleanup });
        }
    }

    /// We are stopping. Steps that are not waited for go on without us.
    pub(in crate::lifecycle) fn cancel_work(&mut self, fx: &mut Effects<'_>) {
        for work in self.steps.awaited().filter_map(|scope| scope.work()) {
            fx.out.stop(work, Signal::Terminate);
        }
        self.cancel_operation(fx);
    }

    fn cancel_operation(&self, fx: &mut Effects<'_>) {
        if let Some((work, _)) = self.operation {
            fx.out.stop(work, Signal::Terminate);
        }
    }

    /// `asker` is the scope of the step that has asked for it, which not even force stops.
    pub(in crate::lifecycle) fn join_takedown(
        &mut self,
        takedown: TakedownId,
        is_forced: bool,
        asker: Option<&Scope>,
        fx: &mut Effects<'_>,
    ) {
        if is_forced {
            self.stop_steps(Signal::Terminate, asker, "--force has stopped it", fx);
            self.cancel_operation(fx);
        }
        let mounts = self.mounts.in_place().count();
        self.goal = Goal::Down(Down::new(
            takedown,
            is_forced,
            asker.cloned(),
            mounts,
            self.goal.own().clone(),
        ));
    }

    pub(in crate::lifecycle) fn end_takedown(&mut self, end: End, fx: &mut Effects<'_>) {
        let Some(down) = self.down() else { return };
        let has_lost_mounts = self.mounts.in_place().count() < down.mounts_before();
        let was_closed = down.leaving() == Leaving::Lowered && self.is_container();
        let is_deep_enough = matches!(end, End::Ejected)
            || (matches!(end, End::Finished) && self.rules_depth() == Some(Depth::Unmount));
        let reports = is_deep_enough
            && self.stage() >= Some(Stage::Work)
            && self.stage() < Some(Stage::Report)
            && self.has_earned_success();
        self.goal = self.goal.own().clone();
        self.steps.drop_queued(|hook| hook == crate::rules::Hook::BeforeUnmount);
        match end {
            End::Ejected | End::Finished | End::Unmounted => {
                self.goal = Goal::LeftAlone(match end {
                    End::Ejected => Why::Ejected,
                    End::Finished => Why::Finished,
                    _ => Why::Unmounted,
                });
                let was_to_rise =
                    self.stage().is_some_and(|stage| stage < Stage::Work) && !self.is_gone();
                if reports {
                    self.enter(Stage::Report, fx);
                } else if self.stage() != Some(Stage::Report) {
                    self.end_run(was_to_rise.then(|| HANDS_OFF.into()), fx);
                }
                self.browsing.take_if(|_| matches!(end, End::Ejected));
            }
            End::Broken if has_lost_mounts || was_closed => {
                self.goal = Goal::LeftAlone(Why::Unmounted);
                fx.media.keep_hands_off(&self.facts);
            }
            _ if was_closed && self.run.is_none() => self.goal = Goal::LeftAlone(Why::Finished),
            _ if has_lost_mounts && self.run.is_none() && self.goal.is_up() => {
                self.wake();
                self.begin_run(Trigger::Restore, None);
            }
            _ => {}
        }
    }

    /// The takedown that its rule began has failed.
    pub(in crate::lifecycle) fn on_rule_refused(&mut self, error: Error, fx: &mut Effects<'_>) {
        let is_told = self.error().is_some_and(|known| known.starts_with(error.cause()));
        match &mut self.run {
            Some(run) if is_told || run.health() != Health::Sound => run.spoil(Health::Failed),
            _ => self.fail(error, fx),
        }
    }
}
