//! A volume to and from the journal, and picking it up again after a restart.

use std::sync::Arc;

use super::goal::{Access, Admission, Down, Goal, Why};
use super::mounts::Mounts;
use super::pass::Pass;
use super::run::{Health, Run, Stage, Trigger, Undo};
use super::steps::{Role, Scope, Steps, step_name};
use super::{Assignment, Effects, Layer, Presence, Reason, Volume};
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::journal::v2;
use crate::lifecycle::paths::Paths;
use crate::lifecycle::takedown::Leaving;
use crate::report::{EventKind, StepResult, StepStatus};
use crate::rules::{Hook, Mount, Rule};

mirror!(Admission: Unseen, Pending, Refused, Admitted, Opened);
mirror!(Why: NoRun, NotOurs, Unmounted, Finished, Ejected);
mirror!(Trigger: Insertion, Again, Timer, ByHand, Browse, OtherMount, Restore);
mirror!(Access: ReadOnly, Writable);
mirror!(Stage: New, Admit, Open, Check, Mount, Work, Leave, Report);
mirror!(Health: Sound, Failed, Unusable);

fn store_goal(goal: &Goal) -> v2::Goal {
    let chosen = |mount: &Mount| v2::ChosenMount {
        path: mount.path.as_ref().map(ToString::to_string),
        options: mount.options.join(","),
        fs_type: mount.fs_type.clone(),
    };
    match goal {
        Goal::Up(mount) => v2::Goal::Up(mount.as_ref().map(chosen)),
        Goal::Down(down) => v2::Goal::Down {
            takedown: down.takedown(),
            leaving: down.leaving().into(),
            mounts_before: down.mounts_before(),
            if_refused: Box::new(store_goal(goal.own())),
        },
        Goal::LeftAlone(why) => v2::Goal::LeftAlone((*why).into()),
        Goal::OnAccess => v2::Goal::OnAccess,
        Goal::Failed => v2::Goal::Failed,
    }
}

fn load_goal(goal: v2::Goal) -> Goal {
    let chosen = |v2::ChosenMount { path, options, fs_type }| -> Result<Mount> {
        let mount =
            Mount::new().options(&options)?.fs_type(fs_type.as_deref().unwrap_or("auto"))?;
        path.iter().try_fold(mount, |mount, path| mount.path(path))
    };
    match goal {
        v2::Goal::Up(mount) => mount.map(chosen).transpose().map_or(Goal::Failed, Goal::Up),
        v2::Goal::Down { takedown, leaving, mounts_before, if_refused } => {
            let if_refused = load_goal(*if_refused).own().clone();
            let mut down = Down::new(takedown, false, None, mounts_before, if_refused);
            down.reach(leaving.into());
            Goal::Down(down)
        }
        v2::Goal::LeftAlone(why) => Goal::LeftAlone(why.into()),
        v2::Goal::OnAccess => Goal::OnAccess,
        v2::Goal::Failed => Goal::Failed,
    }
}

impl Volume {
    pub(in crate::lifecycle) fn store(&self) -> v2::Volume {
        let run = |run: &Run| v2::Run {
            trigger: run.trigger().into(),
            stage: run.stage().into(),
            health: run.health().into(),
            displaced: run.undo().trigger.map(Into::into),
            admission_before: run.undo().admission.map(Into::into),
        };
        v2::Volume {
            id: self.id,
            device: (&*self.facts).into(),
            class: self.class,
            inserted_at: self.inserted_at,
            beneath: self.beneath.clone(),
            rule: self.rule().name.clone(),
            inherits: self.assignment.inherits,
            owner: self.assignment.owner,
            presence: match self.presence {
                Presence::Here => v2::Presence::Here,
                Presence::Dormant => v2::Presence::Dormant,
                Presence::Gone(_) => v2::Presence::Gone,
            },
            admission: self.admission.into(),
            goal: store_goal(&self.goal),
            run: self.run.as_ref().map(run),
            pass: self.pass.as_ref().map(Pass::store),
            browsing: self.browsing.map(Into::into),
            mounts: self.mounts.store(),
            layer: self.layer.clone().map(|layer| match layer {
                Layer::Crypt(name) => v2::Layer::Crypt(name),
                Layer::Array => v2::Layer::Array,
            }),
            steps: self.steps.store(),
            error: self.error.clone(),
            note: self.note.clone(),
            waiting: self
                .waiting
                .as_ref()
                .filter(|reason| reason.is_worth_telling())
                .map(ToString::to_string),
        }
    }

    /// Of its rule it has only the name, until it is given one again.
    pub(in crate::lifecycle) fn load(stored: v2::Volume, paths: &mut Paths) -> Self {
        let rule = Arc::new(Rule::new(stored.rule).mounts([]));
        let assignment = Assignment { rule, inherits: stored.inherits, owner: stored.owner };
        let device = Device::new(Arc::new(stored.device.into())).with_class(stored.class);
        let run = |stored: v2::Run| {
            let mut run = Run::new(stored.trigger.into(), None);
            run.enter(stored.stage.into());
            run.spoil(stored.health.into());
            run.with_undo(Undo {
                trigger: stored.displaced.map(Into::into),
                admission: stored.admission_before.map(Into::into),
            })
        };
        let mut volume = Self {
            admission: stored.admission.into(),
            goal: load_goal(stored.goal),
            run: stored.run.map(run),
            pass: stored.pass.map(Pass::load),
            browsing: stored.browsing.map(Into::into),
            mounts: Mounts::load(stored.mounts),
            layer: stored.layer.map(|layer| match layer {
                v2::Layer::Crypt(name) => Layer::Crypt(name),
                v2::Layer::Array => Layer::Array,
            }),
            steps: Steps::load(stored.steps),
            waiting: stored.waiting.map(Reason::Members),
            error: stored.error,
            note: stored.note,
            ..Self::new(
                (stored.id, String::new()),
                &device,
                assignment,
                stored.beneath,
                stored.inserted_at,
            )
        };
        volume.presence = match stored.presence {
            v2::Presence::Here => Presence::Here,
            v2::Presence::Dormant => Presence::Dormant,
            v2::Presence::Gone => Presence::Gone(volume.cleanup()),
        };
        volume.mounts.own().iter().for_each(|mount| paths.take(&mount.path, volume.id));
        volume
    }

    /// Accounts for the steps whose results went with the last process.
    pub(in crate::lifecycle) fn resume(&mut self, fx: &mut Effects<'_>) {
        self.waiting = None;
        self.pass.iter_mut().for_each(|pass| pass.resume(fx.out.now()));
        if self.is_gone() && self.down().is_some_and(|down| down.leaving() < Leaving::Lowered) {
            self.refuse_as_pulled();
        }
        let awaits_verdict = self.awaits_verdict();
        let again = format!(
            "the rule runs again at the next insertion or boot, or with `automountctl apply --again {}`",
            self.facts.node
        );
        // It may have died of the pipe that its output went to, or with the service.
        let unwatched =
            self.steps.scopes().find(|scope| scope.is_left_at_work()).map(Scope::describe);
        for scope in self.steps.lose_results() {
            let (step @ (hook, index), role) = (scope.step(), scope.role());
            let name = step_name(step);
            let cause = if role == Role::Awaited {
                self.record(
                    StepStatus::new(hook, index + 1, StepResult::Interrupted),
                    Vec::new(),
                    fx,
                );
                format!("{name} was interrupted by a stop or a crash")
            } else {
                self.steps.record(StepStatus::new(hook, index + 1, StepResult::Detached));
                format!(
                    "{name} outlived the daemon, so its result is unknown and the run does not count as a success"
                )
            };
            // Even `continue_on_error` does not go on: the config may have changed, and with it what the next step is.
            // A step that a yank or --force was stopping has been accounted for.
            let is_accounted_for = scope.is_stopped();
            // The run had succeeded, and this step may be what has switched the machine off.
            if hook == Hook::OnSuccess && role == Role::Awaited {
                self.steps.drop_sequence(step);
                fx.out.emit(self.event(EventKind::Note).saying(cause));
            } else if !is_accounted_for
                && (role == Role::Awaited || (hook.is_arriving() && awaits_verdict))
            {
                self.on_step_failed(
                    step,
                    role,
                    Error::new(ErrorKind::Cancelled, cause).with_cure(&again),
                    fx,
                );
            }
        }
        if let Some(what) = unwatched.filter(|_| awaits_verdict && self.error.is_none()) {
            let cause = format!(
                "{what} outlived the daemon, so it may not have finished and the run does not count as a success"
            );
            self.fail(Error::new(ErrorKind::Cancelled, cause).with_cure(&again), fx);
        }
        // Its caller has been told of a failure, and a key has been lost.
        let is_by_hand = self.run.as_ref().is_some_and(|run| run.trigger() == Trigger::ByHand);
        if is_by_hand && self.stage() < Some(Stage::Work) && !self.is_mounted() && !self.has_layer()
        {
            self.goal.set(Goal::LeftAlone(Why::NoRun));
            self.end_run(Some("not mounted, because the command was interrupted".into()), fx);
        }
    }
}
