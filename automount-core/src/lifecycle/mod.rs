//! The life of every volume as a pure state machine: `(state, input, now) -> actions`, with no I/O and no clock.
//!
//! An input only records facts. Each volume that it concerns is then asked what comes next until it has to wait, so
//! the order in which inputs come does not matter, and a state that is loaded from the journal simply goes on.

/// Converts between a plain enum and its twin in the journal's format.
macro_rules! mirror {
    ($name:ident: $($variant:ident),*) => {
        impl From<$name> for v2::$name {
            fn from(value: $name) -> Self {
                match value { $($name::$variant => Self::$variant),* }
            }
        }

        impl From<v2::$name> for $name {
            fn from(value: v2::$name) -> Self {
                match value { $(v2::$name::$variant => Self::$variant),* }
            }
        }
    };
}

mod candidates;
mod commands;
mod holds;
mod media;
mod messages;
mod outbox;
mod paths;
mod permissions;
mod presence;
mod preview;
mod requests;
mod status;
mod stored;
mod takedown;
mod takedown_plan;
mod targets;
mod trap_work;
mod traps;
mod volume;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use messages::Awaited;
pub(crate) use messages::{
    Action, AskingStep, Caller, Command, Done, Input, KeyFrom, Memory, Now, Outcome, Question,
    RequestId, Work, WorkId, only_root,
};
pub(crate) use preview::Preview;

use self::media::Media;
use self::outbox::{Outbox, Purpose};
use self::paths::Paths;
use self::requests::{Requests, Until};
use self::status::Departed;
use self::takedown::{By, Depth, End, Progress, Takedowns, Task};
use self::takedown_plan::Plan;
use self::traps::{Trap, Traps};

use self::holds::Holds;
use self::volume::{Down, Effects, Move, Next, Trigger, View, Volume, Volumes};
use crate::device::{Device, Facts, Inventory};
use crate::error::{Error, ErrorKind, Result};
use crate::journal::Stored;
use crate::plan::MountPolicy;
use crate::report::{Candidate, Event, EventKind, Status};
use crate::rules::RuleSet;
use crate::source::Stale;

type VolumeId = u64;
type TakedownId = u64;

#[derive(Debug, Clone, Default)]
pub(crate) struct Mode {
    /// A daemon takes every device that comes. Otherwise only those that a command names are taken.
    pub is_daemon: bool,
    pub is_dry_run: bool,
    /// Makes this process's tags differ from every other's.
    pub nonce: u64,
}

#[derive(Debug, Clone)]
enum Phase {
    /// With the journal's content, until the first snapshot shows what has become of it.
    Starting(Box<Stored>),
    Running,
    Stopping,
}

#[derive(Clone)]
pub(crate) struct Machine {
    rules: Arc<dyn RuleSet>,
    policy: MountPolicy,
    mode: Mode,
    phase: Phase,
    media: Media,
    volumes: Volumes,
    departed: Departed,
    paths: Paths,
    traps: Traps,
    takedowns: Takedowns,
    requests: Requests,
    holds: Holds,
    out: Outbox,
}

impl Machine {
    pub(crate) fn new(
        rules: Arc<dyn RuleSet>,
        policy: MountPolicy,
        mode: Mode,
        stored: Stored,
    ) -> Self {
        Self {
            rules,
            policy,
            media: Media::new(mode.is_daemon),
            out: Outbox::new(mode.is_dry_run, stored.highest_id()),
            mode,
            phase: Phase::Starting(Box::new(stored)),
            volumes: Volumes::default(),
            departed: Departed::default(),
            paths: Paths::default(),
            traps: Traps::default(),
            takedowns: Takedowns::default(),
            requests: Requests::default(),
            holds: Holds::default(),
        }
    }

    pub(crate) fn handle(&mut self, input: Input, now: Now) -> Vec<Action> {
        self.out.set_time(now);
        match input {
            Input::Snapshot(devices) => self.on_snapshot(devices),
            Input::Device(facts) => self.on_device(facts),
            Input::Removed(name) => self.on_removed(&name),
            Input::Button(name) => self.on_button(&name),
            Input::Halted(name) => self.on_halted(&name),
            Input::Surroundings(surroundings) => self.on_surroundings(surroundings),
            Input::Rules(rules, policy) => self.on_rules(rules, policy),
            Input::Started(work) => self.on_scope(work, |volume, _| volume.on_step_started(work)),
            Input::Import(work, line) => {
                self.on_scope(work, |volume, fx| volume.on_import(work, line, fx))
            }
            Input::Finished(work, outcome) => self.on_finished(work, outcome),
            Input::Access(path) => self.edit_trap(&path, Trap::on_access),
            Input::KeeperEnded(path) => self.edit_trap(&path, Trap::on_keeper_ended),
            Input::Command(request, caller, command) => self.on_command(request, caller, command),
            Input::Inhibited(request) => self.holds.add(request, None),
            Input::AwaitedMounts(paths) => self.holds.await_mounts(paths),
            Input::Withdrawn(request) => self.withdraw(request),
            Input::Stop => self.on_stop(),
            Input::Tick => self.settle(),
        }
        self.advance_volumes();
        self.out.take_actions()
    }

    /// Whether it has seen the devices, and taken over what the journal held.
    pub(crate) fn is_ready(&self) -> bool {
        !matches!(self.phase, Phase::Starting(_))
    }

    fn is_stopping(&self) -> bool {
        matches!(self.phase, Phase::Stopping)
    }

    /// Whether nothing more will happen unless something comes from outside.
    pub(crate) fn is_idle(&self) -> bool {
        self.is_ready()
            && self.volumes.active().next().is_none()
            && (self.takedowns.is_empty() || self.is_stopping())
            && self.out.has_only_watches()
    }

    /// When to send [`Input::Tick`] even if nothing else has happened.
    pub(crate) fn next_deadline(&self) -> Option<Duration> {
        self.out.next_deadline()
    }

    /// Whether the journal may be out of date, since this was last asked.
    pub(crate) fn take_changed(&mut self) -> bool {
        self.is_ready() && (self.volumes.take_changed() | self.media.take_changed())
    }

    /// Whether a path that the config holds could still take a write.
    pub(crate) fn is_setting_traps(&self) -> bool {
        self.traps.is_working()
    }

    /// Whether `on_error` steps are running, or about to.
    pub(crate) fn is_reporting_an_error(&self) -> bool {
        self.volumes.active().any(Volume::is_reporting_an_error)
    }

    pub(crate) fn has_mounts(&self) -> bool {
        self.paths.has_taken()
    }

    pub(crate) fn rules(&self) -> &dyn RuleSet {
        &*self.rules
    }

    pub(crate) fn inventory(&self) -> &Inventory {
        self.media.inventory()
    }

    /// Whether the request holds automounting off, and for which disk if not for all.
    pub(crate) fn hold_of(&self, request: RequestId) -> Option<Option<&str>> {
        self.holds.of(request).map(|medium| medium.map(|medium| medium.disk.as_str()))
    }

    pub(crate) fn status(&self, caller: &Caller) -> Status {
        let view = self.view();
        let present = self.volumes.all().map(|volume| status::of_volume(volume, caller, &view));
        let volumes = present.chain(self.departed.as_seen_by(caller, &view)).collect();
        Status {
            daemon: self.mode.is_daemon,
            inhibited: self.holds.covers_everything(),
            config_changed: false,
            volumes,
        }
    }

    /// The drives that `eject --all` is about, or the volumes that `unmount --all` is. `None` during a probe.
    pub(crate) fn candidates(&self, ejects: bool) -> Option<Vec<Candidate>> {
        self.media.is_all_probed().then(|| candidates::list(ejects, &self.view()))
    }

    /// Call it once the machine has come to rest, with `mount_point` as the first that it asked for.
    pub(crate) fn preview(&self, device: &Device, mount_point: Option<PathBuf>) -> Preview {
        preview::preview(device, mount_point, &self.view())
    }

    fn view(&self) -> View<'_> {
        let Self { policy, media, paths, traps, volumes, takedowns, holds, .. } = self;
        let (rules, now, is_stopping) = (&*self.rules, self.out.now(), self.is_stopping());
        let Mode { is_daemon, is_dry_run, .. } = self.mode;
        View {
            rules,
            policy,
            now,
            is_daemon,
            is_dry_run,
            is_stopping,
            media,
            paths,
            traps,
            volumes,
            takedowns,
            holds,
        }
    }

    fn edit(&mut self, id: VolumeId, change: impl FnOnce(&mut Volume, &mut Effects<'_>)) {
        let (Mode { is_daemon, nonce, .. }, is_stopping) = (self.mode.clone(), self.is_stopping());
        let Self { out, paths, traps, media, .. } = self;
        self.volumes.edit(id, |volume| {
            change(volume, &mut Effects { out, paths, traps, media, is_daemon, is_stopping, nonce })
        });
    }

    fn edit_trap(&mut self, path: &Path, change: impl FnOnce(&mut Trap)) {
        if let Some(trap) = self.traps.get_mut(path) {
            change(trap);
        }
        self.volumes.wake(trap_work::holder(path, &self.view()));
    }

    /// Only a daemon goes by its config here. A command may have been given another.
    fn hold_paths(&mut self) {
        if self.mode.is_daemon && !self.mode.is_dry_run {
            self.traps.hold(self.policy.held_targets());
            self.traps.retry();
            self.volumes.mark_changed();
        }
    }

    /// Gives the volume the rule that it would get now.
    fn reassign(&mut self, id: VolumeId) {
        let view = self.view();
        if let Some(assignment) =
            view.volumes.get(id).map(|volume| view.assign(&volume.placed(&view), volume.beneath()))
        {
            self.edit(id, |volume, fx| volume.reassign(assignment, fx));
        }
    }

    fn settle(&mut self) {
        while let Some(id) = self.out.pop_due() {
            self.volumes.wake([id]);
        }
        while self.is_ready() {
            self.volumes.wake_blocked();
            let has_moved = self.advance_volumes() || self.advance_takedowns() || {
                let demands = trap_work::demands(&self.view());
                trap_work::meet(demands, self.is_stopping(), &mut self.traps, &mut self.out);
                self.advance_requests()
            };
            if !has_moved && self.volumes.is_settled() {
                return;
            }
        }
    }

    fn advance_volumes(&mut self) -> bool {
        let mut has_moved = false;
        while let Some(id) = self.volumes.pop_dirty() {
            has_moved |= self.advance(id);
        }
        has_moved
    }

    /// Takes the volume as far as it can go, and says whether anything about it has changed.
    fn advance(&mut self, id: VolumeId) -> bool {
        let mut has_moved = false;
        while let Some(volume) = self.volumes.get(id) {
            let reason = match volume.next(&self.view()) {
                Next::Start(next) => {
                    self.perform(id, next);
                    has_moved = true;
                    continue;
                }
                Next::Wait(reason) => Some(reason),
                Next::Rest => None,
            };
            if volume.waiting() != reason.as_ref() {
                self.edit(id, |volume, fx| volume.wait(reason.clone(), fx));
                has_moved = true;
            }
            self.volumes.rest(id, reason.as_ref());
            break;
        }
        has_moved
    }

    /// A move that reaches beyond the volume is finished here.
    fn perform(&mut self, id: VolumeId, next: Move) {
        let Some(facts) = self.volumes.get(id).map(|volume| Arc::clone(volume.facts())) else {
            return;
        };
        match next {
            Move::TakeDown(depth) => {
                self.edit(id, |volume, fx| volume.perform(next, fx));
                if let Err(error) = self.take_down(By::Rule(id), &facts, depth, false) {
                    self.edit(id, |volume, fx| volume.on_rule_refused(error, fx));
                }
            }
            Move::Repeat(ids) => {
                ids.into_iter()
                    .for_each(|id| self.edit(id, |volume, _| volume.run_again(Trigger::Timer)));
            }
            Move::Retire => {
                self.edit(id, |volume, fx| volume.perform(next, fx));
                if let Some(volume) = self.volumes.remove(id).filter(|volume| volume.is_memorable())
                {
                    self.departed.remember(volume.status(&self.view()), volume.owner());
                }
            }
            _ => self.edit(id, |volume, fx| volume.perform(next, fx)),
        }
    }

    fn take_down(&mut self, by: By, named: &Arc<Facts>, depth: Depth, force: bool) -> Result<()> {
        let plan = Plan::new(by, named, depth, force, &self.view())?;
        for earlier in plan.superseded(&self.view()) {
            self.end_takedown(earlier, Err(Error::new(ErrorKind::Busy, "--force has taken over")));
        }
        for facts in plan.strangers(&self.view()) {
            self.volume_for(&facts);
        }
        let (id, takedown) = (self.out.new_id(), plan.into_takedown(&self.view()));
        for member in takedown.members() {
            self.edit(*member, |volume, fx| volume.join_takedown(id, force, takedown.asker(), fx));
        }
        self.takedowns.insert(id, takedown);
        Ok(())
    }

    fn advance_takedowns(&mut self) -> bool {
        let mut has_moved = false;
        for id in self.takedowns.ids() {
            let progress = |member| self.volumes.get(member)?.down().map(Down::progress);
            // A failure is not in the journal until its takedown has ended, so a stop must not put that off.
            let may_go_on =
                |next: &Progress| !self.is_stopping() || matches!(next, Progress::End(Err(_)));
            match self.takedowns.get(id).map(|takedown| takedown.next(progress)).filter(may_go_on) {
                None | Some(Progress::Wait) => continue,
                Some(Progress::Pass) => self.on_task(id, Ok(())),
                Some(Progress::Start(work)) => self.takedowns.start(id, *work, &mut self.out),
                Some(Progress::End(result)) => self.end_takedown(id, result),
            }
            has_moved = true;
        }
        has_moved
    }

    fn on_task(&mut self, id: TakedownId, result: Result<()>) {
        self.volumes.mark_changed();
        if let Some(Task::Eject(disk)) = self.takedowns.finish_task(id, result) {
            self.media.abandon(disk.medium());
            self.media.forget_image(&disk.medium());
            self.out.emit(Event::new(EventKind::Ejected, &Device::new(disk), None));
        }
    }

    fn end_takedown(&mut self, id: TakedownId, result: Result<()>) {
        let Some(takedown) = self.takedowns.remove(id) else { return };
        let end = takedown.end(&result);
        for member in takedown.members() {
            self.edit(*member, |volume, fx| {
                volume.end_takedown(end, fx);
                if matches!(end, End::Ejected | End::Unmounted)
                    && !takedown.is_by_rule()
                    && !volume.is_gone()
                {
                    fx.media.keep_hands_off(volume.facts());
                }
            });
        }
        match (takedown.by(), result) {
            // It was a `browse`, which now goes on.
            (By::Request(request, _), Ok(())) if self.requests.resume(*request) => {}
            (By::Request(request, _), result) => {
                let (view, anyone) = (self.view(), Caller { uid: u32::MAX, ..Caller::default() });
                let members = takedown.members().iter().filter_map(|id| view.volumes.get(*id));
                let statuses =
                    members.map(|volume| status::of_volume(volume, &anyone, &view)).collect();
                self.answer(*request, result.map(|()| statuses));
            }
            (By::Rule(id), Err(error)) => {
                self.edit(*id, |volume, fx| volume.on_rule_refused(error, fx))
            }
            (By::Rule(_), Ok(())) if takedown.leaves_disks_unused() => {
                self.say_if_safe(takedown.members())
            }
            (By::Button(drive), Err(error)) => self.say_not_ejected(drive, &error),
            (By::Rule(_) | By::Button(_), Ok(())) => {}
        }
    }

    /// A rule's `unmount` has flushed everything, so the disk is safe to remove unless more of it is in use.
    fn say_if_safe(&mut self, members: &[VolumeId]) {
        let view = self.view();
        let mut members = members.iter().filter_map(|id| view.volumes.get(*id));
        let Some(lowest) = members.rfind(|volume| !volume.is_gone()) else { return };
        let (stack, disks) = view.media.whole_stack(lowest.facts());
        let is_in_use = |facts: &Arc<Facts>| {
            let is_busy = |volume: &Volume| !volume.is_at_rest();
            !facts.lower.is_empty()
                || view.inventory().mount_points(facts).next().is_some()
                || view.volume_of(facts).is_some_and(is_busy)
        };
        if !stack.iter().any(is_in_use) {
            let rule = lowest.rule().name.clone();
            for disk in disks {
                self.out.emit(
                    Event::new(EventKind::Note, &Device::new(disk), Some(&rule))
                        .saying("unmounted, and safe to remove"),
                );
            }
        }
    }

    fn on_scope(&mut self, work: WorkId, change: impl FnOnce(&mut Volume, &mut Effects<'_>)) {
        if let Some(Purpose::Scope(id)) = self.out.purpose_of(work) {
            self.edit(*id, change);
        }
    }

    fn on_finished(&mut self, work: WorkId, outcome: Outcome) {
        match self.out.finish(work) {
            Some(Purpose::Scope(id)) => {
                self.edit(id, |volume, fx| volume.on_scope(work, outcome, fx))
            }
            Some(Purpose::Operation(id)) => {
                let is_stuck = outcome.result.is_err();
                self.edit(id, |volume, fx| volume.on_operation(outcome.result, fx));
                // The next card need not wait for a clean-up that has failed.
                if let Some(old) =
                    self.volumes.get(id).filter(|volume| is_stuck && volume.is_gone())
                {
                    self.consider_disk(Arc::clone(old.facts()).disk_name());
                }
            }
            Some(Purpose::Question(id)) => {
                self.edit(id, |volume, fx| volume.on_answer(work, outcome.result, fx))
            }
            Some(Purpose::Takedown(id)) => self.on_task(id, outcome.result.map(drop)),
            Some(Purpose::Reread(disk)) => {
                self.media.end_rereading(&disk);
                self.consider_disk(&disk);
            }
            Some(Purpose::Attach(request, image)) => match outcome.result {
                Ok(_) => drop(
                    self.out
                        .start(Purpose::Attached(request, image), Work::Rescan(Stale::default())),
                ),
                Err(error) => {
                    self.media.forget_unbound_image(&image);
                    self.answer(request, Err(error));
                }
            },
            // The loop device has been seen by now, unless this is a dry run.
            Some(Purpose::Attached(request, image)) => {
                let names = self.media.loop_of(&image).map(|medium| medium.disk.clone());
                self.requests.wait(request, Until::Mounted(names.into_iter().collect()));
            }
            Some(Purpose::Trap(path)) => {
                let result = outcome
                    .result
                    .map(|done| trap_work::with_our_directories(done, &path, &self.view()));
                self.traps.finish(&path, result, &mut self.out);
                self.volumes.mark_changed();
                self.volumes.wake(trap_work::holder(&path, &self.view()));
            }
            Some(Purpose::Idleness(path)) if outcome.result.is_ok() => {
                self.edit_trap(&path, |trap| trap.on_idle(work))
            }
            Some(Purpose::Idleness(_) | Purpose::Record | Purpose::Nothing) | None => {}
        }
    }

    fn on_rules(&mut self, rules: Arc<dyn RuleSet>, policy: MountPolicy) {
        self.rules = rules;
        self.policy = policy;
        for id in self.volumes.all().map(Volume::id).collect::<Vec<_>>() {
            self.edit(id, |volume, _| volume.mark_rule_stale());
        }
        if self.is_ready() {
            self.hold_paths();
            self.consider_all();
        }
    }

    /// Running steps are stopped and stay in the journal as running, so that the next start reports them.
    fn on_stop(&mut self) {
        if matches!(self.phase, Phase::Running) {
            self.phase = Phase::Stopping;
            for id in self.volumes.active().map(Volume::id).collect::<Vec<_>>() {
                self.edit(id, Volume::cancel_work);
            }
        }
    }
}

#[cfg(test)]
mod tests;
