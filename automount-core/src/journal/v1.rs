//! Version 1 of the journal's format, and its migration to version 2.

use serde::Deserialize;

use super::v2::{self, Admission, Goal, Health, Role, Trigger, Why};
use crate::device::Class;
use crate::report::{StepResult, StepStatus};
use crate::rules::Hook;
use crate::text::BytePath;

#[derive(Deserialize)]
pub(super) struct State {
    volumes: Vec<Volume>,
    hands_off: Vec<v2::Medium>,
    loops: Vec<v2::Image>,
    history: Vec<v2::Past>,
}

#[derive(Clone, Copy, PartialEq, PartialOrd, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Stage {
    Insert,
    Open,
    Check,
    Mount,
    Eject,
    Done,
}

#[derive(Deserialize)]
struct Volume {
    id: u64,
    device: v2::Device,
    class: Class,
    rule: String,
    inherits: bool,
    beneath: Vec<u64>,
    tag: String,
    inserted_at: u64,
    presence: v2::Presence,
    stage: Stage,
    owes_removal: bool,
    was_ejected: bool,
    is_by_hand: bool,
    mounts_made: usize,
    mounts: Vec<v2::Mount>,
    layer: Option<v2::Layer>,
    is_announced: bool,
    mount_point: Option<BytePath>,
    queue: Vec<(Hook, usize)>,
    running: Option<(Hook, usize)>,
    may_have_strays: bool,
    results: Vec<StepStatus>,
    error: Option<String>,
    note: Option<String>,
    owner: Option<u32>,
}

impl From<State> for v2::State {
    fn from(state: State) -> Self {
        Self {
            volumes: state.volumes.into_iter().map(Volume::migrate).collect(),
            hands_off: state.hands_off,
            images: state.loops,
            past: state.history,
            ..Self::default()
        }
    }
}

impl Volume {
    fn has_pending(&self, hook: Hook) -> bool {
        self.queue.iter().chain(&self.running).any(|(pending, _)| *pending == hook)
    }

    fn admission(&self) -> Admission {
        let last_insert_step = self.results.iter().rfind(|step| step.hook == Hook::OnInsert);
        let was_refused = self.error.is_some()
            && self.mount_point.is_none()
            && last_insert_step.is_some_and(|step| step.result != StepResult::Ok);
        match &self.layer {
            _ if !self.owes_removal => Admission::Unseen,
            _ if self.stage == Stage::Insert || self.has_pending(Hook::OnInsert) => {
                Admission::Pending
            }
            Some(_) if self.stage == Stage::Done => Admission::Opened,
            _ if was_refused => Admission::Refused,
            _ => Admission::Admitted,
        }
    }

    fn goal(&self) -> Goal {
        let is_up = !self.mounts.is_empty() || self.layer.is_some();
        match () {
            () if is_up || self.stage < Stage::Done => Goal::Up(None),
            () if self.is_announced => Goal::LeftAlone(Why::NotOurs),
            // Version 1 set this as an eject began, so it counts only once everything is down.
            () if self.was_ejected && self.running.is_none() => Goal::LeftAlone(Why::Ejected),
            () if self.mount_point.is_some() => Goal::LeftAlone(Why::Unmounted),
            () if self.error.is_some() => Goal::Failed,
            () => Goal::Up(None),
        }
    }

    fn run(&self) -> Option<v2::Run> {
        let stage = match self.stage {
            Stage::Insert => v2::Stage::New,
            Stage::Open if self.has_pending(Hook::OnInsert) => v2::Stage::Admit,
            Stage::Open => v2::Stage::Open,
            Stage::Check => v2::Stage::Check,
            Stage::Mount => v2::Stage::Mount,
            Stage::Eject => v2::Stage::Work,
            Stage::Done => self.has_pending(Hook::OnMount).then_some(v2::Stage::Work)?,
        };
        let trigger = match self.stage {
            _ if self.is_by_hand => Trigger::ByHand,
            Stage::Done => Trigger::OtherMount,
            _ => Trigger::Insertion,
        };
        let health = if self.error.is_some() { Health::Failed } else { Health::Sound };
        Some(v2::Run { trigger, stage, health, displaced: None, admission_before: None })
    }

    /// All steps of a volume shared one mark, which the number 0 stands for.
    fn scopes(&self) -> Vec<v2::Scope> {
        let scope = |step: (Hook, usize), role: Role| v2::Scope {
            number: 0,
            step,
            role,
            uses_volume: true,
            is_stopped: false,
        };
        let step_of = |result: &StepStatus| (result.hook, result.number.saturating_sub(1));
        let started = self.results.iter().filter(|result| result.result == StepResult::Running);
        let detached = started.map(step_of).filter(|step| Some(*step) != self.running);
        let mut scopes: Vec<v2::Scope> = detached.map(|step| scope(step, Role::Detached)).collect();
        scopes.extend(self.running.map(|step| scope(step, Role::Awaited)));
        if self.may_have_strays {
            let last = self.results.iter().rfind(|result| result.hook.is_arriving());
            scopes.push(scope(last.map_or((Hook::OnMount, 0), step_of), Role::Leftover));
        }
        scopes
    }

    fn migrate(self) -> v2::Volume {
        let is_own = self.mounts_made > 0 || !self.mounts.is_empty();
        let announced = if is_own { v2::Announced::Own } else { v2::Announced::Foreign };
        v2::Volume {
            admission: self.admission(),
            goal: self.goal(),
            run: self.run(),
            pass: None,
            browsing: None,
            steps: v2::Steps {
                scopes: self.scopes(),
                tag: self.tag,
                count: 0,
                queue: self.queue,
                results: self.results,
            },
            mounts: v2::Mounts {
                own: self.mounts,
                announced: self.is_announced.then_some(announced),
                mount_point: self.mount_point,
            },
            id: self.id,
            device: self.device,
            class: self.class,
            inserted_at: self.inserted_at,
            beneath: self.beneath,
            rule: self.rule,
            inherits: self.inherits,
            owner: self.owner,
            presence: self.presence,
            layer: self.layer,
            error: self.error,
            note: self.note,
            waiting: None,
        }
    }
}
