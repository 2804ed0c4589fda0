//! One insertion of one volume: a goal, resources and a run.
//!
//! [`Volume::next`] says what comes next and changes nothing; [`Volume::perform`] does it; and what comes back is
//! recorded in `outcome`. Nothing outside this folder can write a field.

mod down;
mod finish;
mod goal;
mod mounts;
mod next;
mod orders;
mod outcome;
mod pass;
mod perform;
mod question;
mod reason;
mod rest;
mod run;
mod status;
mod steps;
mod stored;
mod table;
mod up;
mod view;
mod writes;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub(super) use self::down::mounted_by_another;
pub(super) use self::goal::{Access, Down};
use self::goal::{Admission, Goal, Why};
use self::mounts::Mounts;
pub(super) use self::next::{Move, Next};
use self::pass::Pass;
pub(super) use self::reason::Reason;
pub(super) use self::rest::WhenAccessed;
pub(super) use self::run::Trigger;
use self::run::{Run, Stage};
pub(super) use self::status::plan_step;
use self::steps::Steps;
pub(super) use self::table::Volumes;
pub(super) use self::up::with_cure;
pub(super) use self::view::View;
use super::media::Media;
use super::outbox::Outbox;
use super::paths::Paths;
use super::traps::Traps;
use super::{VolumeId, WorkId};
use crate::device::{Class, Device, Facts};
use crate::host::scope::Scope;
use crate::layer::Opening;
use crate::plan::MountPolicy;
use crate::report::{Event, EventKind};
use crate::rules::{Hook, KeySource, Mount, Rule};

/// Stands for the rule of a volume that is handled only by hand.
const NO_RULE: &str = "by hand";

/// What a change to a volume may touch besides it.
pub(super) struct Effects<'a> {
    pub out: &'a mut Outbox,
    pub paths: &'a mut Paths,
    pub traps: &'a mut Traps,
    pub media: &'a mut Media,
    pub is_daemon: bool,
    pub is_stopping: bool,
    /// Makes the ids of this process's runs differ from every other's.
    pub nonce: u64,
}

/// The rule that a volume goes by.
#[derive(Debug, Clone)]
pub(super) struct Assignment {
    rule: Arc<Rule>,
    /// It came from the encrypted volume or RAID member beneath.
    inherits: bool,
    /// The user who may eject it.
    owner: Option<u32>,
}

impl Assignment {
    pub(super) fn new(rule: Option<Arc<Rule>>, inherits: bool, policy: &MountPolicy) -> Self {
        let rule = rule.unwrap_or_else(|| Arc::new(Rule::new(NO_RULE).mounts([])));
        let owner = match rule.mounts.first() {
            Some(mount) => policy.owner(mount),
            None => policy.settings.owner.as_ref(),
        };
        Self { owner: owner.map(|owner| owner.uid), rule, inherits }
    }

    pub(super) fn rule(&self) -> Option<&Rule> {
        Some(&*self.rule).filter(|rule| rule.name != NO_RULE)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Presence {
    Here,
    /// The partition has gone but its medium has not, as while a partition table is read again.
    Dormant,
    Gone(Cleanup),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Cleanup {
    failures: u32,
    /// `None` waits for the mounts or the devices to change.
    next_try: Option<Duration>,
    /// It was mounted from a card, so the next card in that reader has to be read again.
    owes_reread: bool,
}

/// What we have built on the volume, or are about to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Layer {
    /// The mapping's name.
    Crypt(String),
    /// Whatever is assembled from members: an array, or the volumes of an LVM group.
    Array,
}

/// The one action that a volume has under way, apart from its steps.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Operation {
    Open,
    TestKey,
    Check,
    Survey,
    /// With its type and options in words.
    Mount(String),
    /// It is idle, and is being unmounted.
    Rest,
    /// It is being mounted after a rest.
    Wake,
    CheckUnused,
    Flush,
    /// With whether the kernel's table had it.
    Unmount(PathBuf, bool),
    Close(Layer),
    Rescan,
}

#[derive(Debug, Clone)]
pub(super) struct Volume {
    id: VolumeId,
    facts: Arc<Facts>,
    class: Class,
    inserted_at: u64,
    /// The volumes that it is built on.
    beneath: Vec<VolumeId>,
    assignment: Assignment,
    /// The rules or its content have changed since it was given its rule.
    is_rule_stale: bool,
    presence: Presence,
    admission: Admission,
    goal: Goal,
    run: Option<Run>,
    pass: Option<Pass>,
    /// No step runs while this is set, which is until it has been ejected.
    browsing: Option<Access>,
    mounts: Mounts,
    layer: Option<Layer>,
    steps: Steps,
    operation: Option<(WorkId, Operation)>,
    /// The open question for its key.
    question: Option<WorkId>,
    waiting: Option<Reason>,
    error: Option<String>,
    note: Option<String>,
}

/// Whether the rule can unlock without a person.
pub(super) fn has_key(rule: &Rule) -> bool {
    matches!(rule.unlock, Some(KeySource::File(_) | KeySource::Command(_)))
}

pub(super) fn identity(facts: &Facts) -> (Option<&str>, Option<&str>) {
    (facts.property("ID_FS_TYPE"), facts.property("ID_FS_UUID"))
}

impl Volume {
    /// One that has nothing to do yet.
    pub(super) fn new(
        (id, tag): (VolumeId, String),
        device: &Device,
        assignment: Assignment,
        beneath: Vec<VolumeId>,
        inserted_at: u64,
    ) -> Self {
        Self {
            id,
            facts: Arc::clone(device.facts()),
            class: device.class(),
            inserted_at,
            beneath,
            assignment,
            is_rule_stale: false,
            presence: Presence::Here,
            admission: Admission::Unseen,
            goal: Goal::LeftAlone(Why::NoRun),
            run: None,
            pass: None,
            browsing: None,
            mounts: Mounts::default(),
            layer: None,
            steps: Steps::new(tag),
            operation: None,
            question: None,
            waiting: None,
            error: None,
            note: None,
        }
    }

    pub(super) fn id(&self) -> VolumeId {
        self.id
    }

    pub(super) fn facts(&self) -> &Arc<Facts> {
        &self.facts
    }

    pub(super) fn name(&self) -> &str {
        self.facts.kernel_name()
    }

    pub(super) fn device(&self) -> Device {
        self.rule().identify(Device::new(Arc::clone(&self.facts)).with_class(self.class))
    }

    pub(super) fn beneath(&self) -> &[VolumeId] {
        &self.beneath
    }

    pub(super) fn rule(&self) -> &Arc<Rule> {
        &self.assignment.rule
    }

    pub(super) fn has_rule(&self) -> bool {
        self.assignment.rule().is_some()
    }

    pub(super) fn wants_mounts(&self) -> bool {
        !self.rule().mounts.is_empty()
    }

    pub(super) fn owner(&self) -> Option<u32> {
        self.assignment.owner
    }

    pub(super) fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }

    pub(super) fn waiting(&self) -> Option<&Reason> {
        self.waiting.as_ref()
    }

    pub(super) fn down(&self) -> Option<&Down> {
        self.goal.down()
    }

    pub(super) fn is_gone(&self) -> bool {
        matches!(self.presence, Presence::Gone(_))
    }

    pub(super) fn browsing(&self) -> Option<Access> {
        self.browsing
    }

    /// Why the run that was asked for has not got to its steps, if it has not.
    pub(super) fn why_not_run(&self) -> Option<String> {
        let is_left = matches!(self.goal, Goal::LeftAlone(Why::NotOurs)) && !self.is_mounted();
        let waiting =
            self.waiting.as_ref().filter(|reason| self.run.is_some() && reason.is_worth_telling());
        waiting
            .map(|reason| format!("it is waiting: {reason}"))
            .or_else(|| self.note.clone().filter(|_| is_left))
    }

    pub(super) fn has_layer(&self) -> bool {
        self.layer.is_some()
    }

    pub(super) fn has_own_mounts(&self) -> bool {
        !self.mounts.own().is_empty()
    }

    /// The directories that its mounts have or are about to have, with those that were made for them.
    pub(super) fn has_directory(&self, path: &std::path::Path) -> bool {
        self.mounts.own().iter().any(|mount| mount.directories.iter().any(|own| own == path))
    }

    /// Whether it speaks for a mount, ours or not.
    pub(super) fn is_mounted(&self) -> bool {
        self.has_own_mounts() || self.is_announced()
    }

    pub(super) fn is_announced(&self) -> bool {
        self.mounts.announced().is_some()
    }

    /// Whether it has all the mounts that it is going to get.
    pub(super) fn is_up(&self) -> bool {
        self.is_announced() || (self.mounts.in_place().next().is_some() && self.run.is_none())
    }

    pub(super) fn has_ever_been_mounted(&self) -> bool {
        self.mounts.mount_point().is_some()
    }

    pub(super) fn has_operation(&self) -> bool {
        self.operation.is_some()
    }

    /// Whether nothing is mounted from it, on its way to that, or running on it.
    pub(super) fn is_at_rest(&self) -> bool {
        !self.is_mounted()
            && !self.is_rising()
            && !self.steps.scopes().any(steps::Scope::uses_volume)
    }

    pub(super) fn is_closing(&self) -> bool {
        matches!(self.operation, Some((_, Operation::Close(_))))
    }

    /// Whether anything is under way or queued that others have to wait for.
    pub(super) fn is_working(&self) -> bool {
        self.has_operation() || self.steps.is_busy()
    }

    /// Whether it is on its way to being opened or mounted, and needs no help with that.
    pub(super) fn is_rising(&self) -> bool {
        self.stage().is_some_and(|stage| stage < Stage::Work)
            && self.waiting.as_ref().is_none_or(|reason| {
                reason.passes_by_itself() || matches!(reason, Reason::Timer(_))
            })
    }

    pub(super) fn is_retreating(&self) -> bool {
        self.run.as_ref().is_some_and(|run| run.health() == run::Health::Unusable)
    }

    /// Whether anything that steps have written could be waiting for a flush. A container answers for what was in it.
    pub(super) fn may_have_written(&self) -> bool {
        self.steps.has_results() || self.rule().all_steps().next().is_some() || self.is_container()
    }

    pub(super) fn is_reporting_an_error(&self) -> bool {
        let mut steps = self.steps.awaited().map(|scope| scope.step()).chain(self.steps.queue());
        steps.any(|(hook, _)| hook == Hook::OnError)
    }

    /// Whether this is the scope of a step that the volume waits for.
    pub(super) fn awaits(&self, scope: Option<&Scope>) -> bool {
        self.steps.awaited().any(|own| own.is(scope))
    }

    pub(super) fn is_used_by(&self, scope: &Scope) -> bool {
        self.steps.scopes().any(|own| own.is(Some(scope)) && own.uses_volume())
    }

    pub(super) fn has_scope(&self, scope: Option<&Scope>) -> bool {
        self.steps.scopes().any(|own| own.is(scope))
    }

    /// Whether a command may begin a new run, in place of one that only waits.
    pub(super) fn is_free(&self) -> bool {
        !self.steps.is_busy()
            && (!self.has_operation() || self.is_between_rests())
            && self.down().is_none()
            && (self.stage() < Some(Stage::Work) || self.waiting == Some(Reason::Background))
    }

    /// Why it cannot be mounted, if it waits for something that is an error to whoever asked.
    pub(super) fn obstruction(&self) -> Option<String> {
        self.waiting
            .as_ref()
            .filter(|reason| matches!(reason, Reason::Path(_) | Reason::DeadMount(_)))
            .map(ToString::to_string)
    }

    pub(super) fn blocks_reader(&self, disk: &str) -> bool {
        let blocks =
            matches!(self.presence, Presence::Gone(Cleanup { failures: 0, owes_reread: true, .. }));
        blocks && self.facts.disk_name() == disk
    }

    fn stage(&self) -> Option<Stage> {
        self.run.as_ref().map(Run::stage)
    }

    fn is_container(&self) -> bool {
        self.opening().is_some()
    }

    fn opening(&self) -> Option<Opening> {
        self.rule().opening_of(&self.facts)
    }

    /// Whether its rule unlocks or assembles it.
    pub(super) fn is_opened_by_rule(&self) -> bool {
        self.rule().opens(&self.facts)
    }

    fn wanted_mounts(&self) -> &[Mount] {
        match self.goal.own() {
            Goal::Up(Some(chosen)) => std::slice::from_ref(chosen),
            _ => &self.rule().mounts,
        }
    }

    fn event(&self, kind: EventKind) -> Event {
        Event::new(kind, &self.device(), Some(&self.rule().name))
    }

    fn enqueue(&mut self, hook: Hook) {
        // The volume beneath has already had the steps that are about the medium.
        let is_beneath =
            self.assignment.inherits && matches!(hook, Hook::OnInsert | Hook::OnRemove);
        if !is_beneath && self.browsing.is_none() {
            self.steps.enqueue(hook, self.assignment.rule.steps(hook).len());
        }
    }
}
