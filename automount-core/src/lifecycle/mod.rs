//! The life of every volume as a pure state machine: `(state, input, now) -> actions`, with no I/O and no clock.
//!
//! An input only records facts and marks volumes as dirty. Each dirty volume is then advanced from its state alone, so
//! the order in which inputs come does not matter, and a state that is loaded from the journal simply goes on.

mod arrival;
mod commands;
mod departure;
mod departure_plan;
mod layers;
mod messages;
mod mounts;
mod permissions;
mod presence;
mod preview;
mod removal;
mod stack;
mod status;
mod steps;
mod stored;
mod unmounts;
mod volume;
mod waiters;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use commands::only_root;
pub use messages::Awaited;
pub(crate) use messages::{
    Action, Caller, Command, Done, Input, KeyFrom, Now, Outcome, RequestId, Work, WorkId,
};
pub(crate) use preview::Preview;
pub(crate) use stored::Stored;

use self::departure::Departure;
use self::layers::Attachment;
use self::status::Past;
use self::volume::{Presence, Volume, VolumeId};
use self::waiters::Waiter;
use crate::device::{Device, Inventory, Medium};
use crate::error::Error;
use crate::plan::MountPolicy;
use crate::report::{Event, EventKind};
use crate::rules::RuleSet;

#[derive(Debug, Clone, Default)]
pub(crate) struct Mode {
    /// A daemon takes every device that comes. Otherwise only those that a command names are taken.
    pub is_daemon: bool,
    pub is_dry_run: bool,
    /// Makes this process's tags differ from every other's.
    pub nonce: u64,
}

/// What a piece of work is for.
#[derive(Debug, Clone, PartialEq, Eq)]
enum Purpose {
    Step(VolumeId),
    Operation(VolumeId, Operation),
    Departure(u64),
    Attach(RequestId, PathBuf),
    /// A look at the devices, after which the request's waiter may be answered.
    Barrier(RequestId),
    /// A new look at the disk of this name, now that its last medium is unmounted.
    Reread(String),
    Nothing,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Operation {
    KillStrays,
    Survey,
    Check,
    Mount { summary: String },
    Unmount(PathBuf),
    Open,
    Close,
    Rescan,
}

pub(crate) struct Machine {
    rules: Arc<dyn RuleSet>,
    policy: MountPolicy,
    mode: Mode,
    now: Now,
    inventory: Inventory,
    /// The journal's content, until the first snapshot shows what has become of it.
    stored: Option<Stored>,
    is_stopping: bool,

    /// Boxed, since each is taken out and put back at every move.
    volumes: BTreeMap<VolumeId, Box<Volume>>,
    /// The volumes that are not gone, by kernel name.
    by_name: HashMap<String, VolumeId>,
    /// The same, by the name of their disk.
    by_disk: HashMap<String, BTreeSet<VolumeId>>,
    gone: BTreeSet<VolumeId>,
    /// The mount points that are ours.
    taken: HashMap<PathBuf, VolumeId>,
    /// For a generated name, the lowest suffix that may be free.
    next_suffix: HashMap<PathBuf, u32>,
    /// Media on which someone has unmounted something.
    hands_off: BTreeSet<Medium>,
    attachments: Vec<Attachment>,
    history: Vec<Past>,

    unprobed: HashSet<String>,
    /// The disk of each [`Purpose::Reread`] under way.
    rereading: Vec<String>,
    /// Devices that came while we were watching and have not been decided yet.
    fresh: HashSet<String>,
    /// `None` means all devices.
    scope: Option<HashSet<String>>,
    /// `None` as the medium holds off every one.
    holds: Vec<(RequestId, Option<Medium>)>,
    departures: BTreeMap<u64, Departure>,
    /// The disks that departures are going to eject, on which nothing may start to arrive.
    ejecting: HashSet<String>,
    waiters: Vec<Waiter>,
    /// Failures that a waiter may yet ask about, with the kernel name of the device.
    failures: Vec<(String, Error)>,

    work: HashMap<WorkId, Purpose>,
    dirty: BTreeSet<VolumeId>,
    /// Volumes that wait for another volume, and are looked at again at every tick.
    blocked: BTreeSet<VolumeId>,
    /// Volumes that have more to do without any outside event.
    active: BTreeSet<VolumeId>,
    timers: BTreeSet<(Duration, VolumeId)>,
    last_id: u64,
    has_changed: bool,
    out: Vec<Action>,
}

/// How far advancing a volume got.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Progress {
    /// There may be more to do right now.
    Moved,
    /// Its own work is under way.
    Busy,
    /// It waits for another volume.
    Blocked,
    AtRest,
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
            scope: (!mode.is_daemon).then(HashSet::new),
            mode,
            now: Now::default(),
            inventory: Inventory::default(),
            last_id: stored.highest_id(),
            stored: Some(stored),
            is_stopping: false,
            volumes: BTreeMap::new(),
            by_name: HashMap::new(),
            by_disk: HashMap::new(),
            gone: BTreeSet::new(),
            taken: HashMap::new(),
            next_suffix: HashMap::new(),
            hands_off: BTreeSet::new(),
            attachments: Vec::new(),
            history: Vec::new(),
            unprobed: HashSet::new(),
            rereading: Vec::new(),
            fresh: HashSet::new(),
            holds: Vec::new(),
            departures: BTreeMap::new(),
            ejecting: HashSet::new(),
            waiters: Vec::new(),
            failures: Vec::new(),
            work: HashMap::new(),
            dirty: BTreeSet::new(),
            blocked: BTreeSet::new(),
            active: BTreeSet::new(),
            timers: BTreeSet::new(),
            has_changed: false,
            out: Vec::new(),
        }
    }

    pub(crate) fn handle(&mut self, input: Input, now: Now) -> Vec<Action> {
        self.now = now;
        let is_tick = matches!(input, Input::Tick);
        match input {
            Input::Snapshot(devices) => self.on_snapshot(devices),
            Input::Device(facts) => self.on_device(facts),
            Input::Removed(name) => self.on_removed(&name),
            Input::Surroundings(surroundings) => self.on_surroundings(surroundings),
            Input::Rules(rules, policy) => self.on_rules(rules, policy),
            Input::Started(work) => self.on_step_started(work),
            Input::Finished(work, outcome) => self.on_finished(work, outcome),
            Input::Command(request, caller, command) => self.on_command(request, caller, command),
            Input::Withdrawn(request) => self.on_withdrawn(request),
            Input::Stop => self.on_stop(),
            Input::Tick => {}
        }
        if self.is_ready() && is_tick {
            self.settle();
        } else if self.is_ready() {
            self.advance_dirty();
        }
        std::mem::take(&mut self.out)
    }

    /// Whether it has seen the devices, and taken over what the journal held.
    pub(crate) fn is_ready(&self) -> bool {
        self.stored.is_none()
    }

    /// Whether nothing more will happen unless something comes from outside.
    pub(crate) fn is_idle(&self) -> bool {
        let only_detached_steps =
            || self.work.values().all(|purpose| matches!(purpose, Purpose::Step(_)));
        self.is_ready()
            && self.active.is_empty()
            && self.departures.is_empty()
            && only_detached_steps()
    }

    /// When to send [`Input::Tick`] even if nothing else has happened.
    pub(crate) fn next_deadline(&self) -> Option<Duration> {
        self.timers.first().map(|(due, _)| *due)
    }

    /// Whether the journal may be out of date, since this was last asked.
    pub(crate) fn take_changed(&mut self) -> bool {
        self.is_ready() && std::mem::take(&mut self.has_changed)
    }

    pub(crate) fn inventory(&self) -> &Inventory {
        &self.inventory
    }

    fn settle(&mut self) {
        while let Some((_, id)) =
            self.timers.first().copied().filter(|(due, _)| *due <= self.now.elapsed)
        {
            self.timers.pop_first();
            self.dirty.insert(id);
        }
        loop {
            self.dirty.append(&mut self.blocked);
            let mut has_moved = self.advance_dirty();
            has_moved |= self.advance_departures();
            has_moved |= self.advance_waiters();
            if !has_moved && self.dirty.is_empty() {
                return;
            }
        }
    }

    fn advance_dirty(&mut self) -> bool {
        let mut has_moved = false;
        while let Some(id) = self.dirty.pop_first() {
            has_moved |= self.advance(id);
        }
        has_moved
    }

    /// Takes the volume as far as it can go, and says whether that was anywhere.
    fn advance(&mut self, id: VolumeId) -> bool {
        let mut has_moved = false;
        let progress = loop {
            // Taken out while it is worked on, so that it and the machine can both be changed.
            let Some(mut volume) = self.volumes.remove(&id) else { break Progress::AtRest };
            let progress = self.next_move(&mut volume);
            if progress == Progress::AtRest && volume.is_gone() && self.is_cleaned_up(&volume) {
                self.retire(*volume);
                has_moved = true;
            } else {
                self.volumes.insert(id, volume);
            }
            if progress != Progress::Moved {
                break progress;
            }
            has_moved = true;
        };
        if progress == Progress::Blocked {
            self.blocked.insert(id);
        }
        if progress == Progress::AtRest {
            self.active.remove(&id);
        } else {
            self.active.insert(id);
        }
        self.has_changed |= has_moved;
        has_moved
    }

    fn next_move(&mut self, volume: &mut Volume) -> Progress {
        if volume.live.operation.is_some() {
            return Progress::Busy;
        }
        if self.is_stopping {
            return if volume.live.steps.iter().any(|step| step.is_awaited) {
                Progress::Busy
            } else {
                Progress::AtRest
            };
        }
        if volume.live.must_kill_strays {
            return self.kill_strays(volume);
        }
        if volume.is_gone() {
            return self.clean_up(volume);
        }
        if let Some(progress) = self.follow_mounts(volume).or_else(|| self.run_queue(volume)) {
            return progress;
        }
        if volume.live.order.is_some() {
            return self.obey(volume);
        }
        if volume.live.rule_is_stale && volume.stage == volume::Stage::Done {
            self.decide_again(volume);
        }
        if volume.presence == Presence::Dormant { Progress::AtRest } else { self.arrive(volume) }
    }

    fn on_finished(&mut self, work: WorkId, outcome: Outcome) {
        match self.work.remove(&work) {
            Some(Purpose::Reread(disk)) => self.on_reread(&disk),
            Some(Purpose::Step(id)) => self
                .with_volume(id, |machine, volume| machine.on_step_finished(volume, work, outcome)),
            Some(Purpose::Operation(id, operation)) => self.with_volume(id, |machine, volume| {
                volume.live.operation = None;
                match operation {
                    Operation::Survey => machine.on_surveyed(volume, outcome.result),
                    Operation::Check => machine.on_checked(volume, outcome.result),
                    Operation::Mount { summary } => {
                        machine.on_mounted(volume, &summary, outcome.result)
                    }
                    Operation::Unmount(path) => machine.on_unmounted(volume, &path, outcome.result),
                    Operation::Open => machine.on_opened(volume, outcome.result),
                    Operation::Close => machine.on_closed(volume, outcome.result),
                    Operation::KillStrays => volume.may_have_strays = false,
                    Operation::Rescan => {}
                }
            }),
            Some(Purpose::Departure(id)) => self.on_departure_work(id, outcome.result),
            Some(Purpose::Attach(request, image)) => {
                self.on_attached(request, &image, outcome.result)
            }
            Some(Purpose::Barrier(request)) => self.on_barrier(request),
            Some(Purpose::Nothing) | None => {}
        }
    }

    /// Running steps are stopped and stay in the journal as running, so that the next start reports them.
    fn on_stop(&mut self) {
        self.is_stopping = true;
        self.departures.clear();
        for volume in self.volumes.values() {
            let steps =
                volume.live.steps.iter().filter(|step| step.is_awaited).map(|step| step.work);
            self.out.extend(steps.chain(volume.live.operation).map(Action::Cancel));
        }
        self.dirty.extend(&self.active);
    }

    fn with_volume(&mut self, id: VolumeId, change: impl FnOnce(&mut Self, &mut Volume)) {
        if let Some(mut volume) = self.volumes.remove(&id) {
            change(self, &mut volume);
            self.volumes.insert(id, volume);
            self.dirty.insert(id);
            self.has_changed = true;
        }
    }

    fn volume(&self, id: VolumeId) -> Option<&Volume> {
        self.volumes.get(&id).map(Box::as_ref)
    }

    fn all_volumes(&self) -> impl Iterator<Item = &Volume> {
        self.volumes.values().map(Box::as_ref)
    }

    fn volume_named(&self, name: &str) -> Option<&Volume> {
        self.volume(*self.by_name.get(name)?)
    }

    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn start(&mut self, purpose: Purpose, work: Work) -> WorkId {
        let id = self.new_id();
        self.work.insert(id, purpose);
        self.out.push(Action::Start(id, Box::new(work)));
        self.has_changed = true;
        id
    }

    fn operate(&mut self, volume: &mut Volume, operation: Operation, work: Work) -> Progress {
        volume.live.operation = Some(self.start(Purpose::Operation(volume.id, operation), work));
        Progress::Busy
    }

    fn wake_at(&mut self, volume: &Volume, delay: Duration) -> Duration {
        let due = self.now.elapsed + delay;
        self.timers.insert((due, volume.id));
        due
    }

    fn emit(&mut self, event: Event) {
        self.out.push(Action::Emit(Box::new(Event { dry_run: self.mode.is_dry_run, ..event })));
    }

    fn event(kind: EventKind, volume: &Volume) -> Event {
        Event::new(kind, &volume.device(), Some(&volume.rule_name))
    }

    /// The device with its present mounts and claims.
    fn placed(&self, volume: &Volume) -> Device {
        self.inventory.place(&volume.facts).with_class(volume.class)
    }
}

#[cfg(test)]
mod tests;
