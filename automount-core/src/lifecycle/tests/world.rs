//! A pretend kernel around the machine, which checks every action against the safety rules as it is carried out.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::device::{Facts, Surroundings};
use crate::host::mountinfo::MountEntry;
use crate::journal::Stored;
use crate::lifecycle::{
    Action, Caller, Command, Done, Input, Machine, Mode, Now, Outcome, Work, WorkId,
};
use crate::plan::{Errand, Job, MountPolicy};
use crate::{
    Config, Device, DeviceBuilder, Error, ErrorKind, MountRequest, Mounted, Result, RuleSet,
};

#[derive(Clone)]
pub struct World {
    pub machine: Machine,
    config: Arc<Config>,
    pub devices: BTreeMap<String, Arc<Facts>>,
    pub mounts: BTreeMap<PathBuf, Arc<Facts>>,
    pub directories: BTreeSet<PathBuf>,
    pub traps: BTreeSet<PathBuf>,
    /// The trap at which an access waits.
    pub access: Option<PathBuf>,
    /// Whether each access that had to wait has been let through.
    pub answers: Vec<bool>,
    /// The name of each mapping, with the device beneath and the cleartext one.
    pub mappings: BTreeMap<String, (Arc<Facts>, String)>,
    pub pending: Vec<(WorkId, Work)>,
    pub killed: BTreeSet<WorkId>,
    /// The steps that have processes, by the tag and number of their scope.
    pub alive: BTreeMap<(String, u32), Job>,
    /// The step that has asked for its own volume to be taken down, and so stays.
    pub asker: Option<(String, u32)>,
    /// Every action since someone last took them.
    pub actions: Vec<Action>,
    /// One line for each action that was started.
    pub log: Vec<String>,
    pub replies: Vec<Result<()>>,
    pub journal: String,
    pub history: Vec<crate::RunRecord>,
    pub counter: u64,
    now: Now,
    starts: u64,
    has_refused: bool,
}

/// How a piece of work ends.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Ending {
    Success,
    Failure,
    /// A step succeeds, and leaves a process in the background.
    Leftover,
}

pub fn job_of(work: &Work) -> Option<&Job> {
    match work {
        Work::Step { planned, .. } => match &planned.errand {
            Ok(Errand::Run(job)) => Some(job),
            _ => None,
        },
        _ => None,
    }
}

pub fn scope_of(job: &Job) -> (String, u32) {
    job.scope.as_ref().map(|scope| (scope.tag.clone(), scope.number)).unwrap()
}

pub fn takes_down(work: &Work) -> bool {
    matches!(
        work,
        Work::CheckUnused(_)
            | Work::Rest(_)
            | Work::Unmount(_)
            | Work::Lock { .. }
            | Work::StopArray(_)
            | Work::Eject(_)
    )
}

/// The one drive whose medium is removable.
pub const READER: &str = "sdd";

pub fn describe(work: &Work) -> Option<String> {
    Some(match work {
        Work::Step { planned, .. } => match &planned.errand {
            Ok(Errand::Run(job)) => job.line(),
            other => format!("{other:?}"),
        },
        Work::Check(device) => format!("check {}", device.kernel_name()),
        Work::Mount(request) => {
            format!("mount {} {}", request.device.kernel_name(), request.path.display())
        }
        Work::Unmount(request) => format!(
            "{} {}",
            if request.is_gone { "detach" } else { "unmount" },
            request.path.display()
        ),
        Work::Unlock { device, .. } => format!("unlock {}", device.kernel_name()),
        Work::Lock { device, .. } => format!("lock {}", device.kernel_name()),
        Work::Assemble(members) => format!("assemble {}", members.len()),
        Work::StopArray(member) => format!("stop {}", member.kernel_name()),
        Work::Rest(request) => format!("rest {}", request.path.display()),
        Work::SetTrap { path, .. } => format!("trap {}", path.display()),
        Work::RemoveTrap { path, .. } => format!("untrap {}", path.display()),
        Work::Eject(disk) => format!("eject {}", disk.kernel_name()),
        _ => return None,
    })
}

impl World {
    pub fn new(config: &str) -> Self {
        let config = Arc::new(Config::parse(config).unwrap());
        let mut world = Self {
            machine: Self::machine(&config, Stored::default(), 0),
            config,
            devices: BTreeMap::new(),
            mounts: BTreeMap::new(),
            directories: BTreeSet::new(),
            traps: BTreeSet::new(),
            access: None,
            answers: Vec::new(),
            mappings: BTreeMap::new(),
            pending: Vec::new(),
            killed: BTreeSet::new(),
            alive: BTreeMap::new(),
            asker: None,
            actions: Vec::new(),
            log: Vec::new(),
            replies: Vec::new(),
            journal: String::new(),
            history: Vec::new(),
            counter: 0,
            now: Now::default(),
            starts: 0,
            has_refused: false,
        };
        world.snapshot();
        world
    }

    fn machine(config: &Arc<Config>, stored: Stored, nonce: u64) -> Machine {
        Machine::new(
            Arc::<Config>::clone(config),
            MountPolicy { settings: config.settings(), plugdev: None },
            Mode { is_daemon: true, nonce, ..Mode::default() },
            stored,
        )
    }

    pub fn input(&mut self, input: Input) {
        let actions: Vec<Action> = [input, Input::Tick]
            .into_iter()
            .flat_map(|input| self.machine.handle(input, self.now))
            .collect();
        if self.machine.take_changed() {
            self.journal = format!(
                r#"{{"version":2,"boot_id":"b","state":{}}}"#,
                serde_json::to_string(&self.machine.store()).unwrap()
            );
        }
        self.actions.extend(actions.iter().cloned());
        let mut written = Vec::new();
        for action in actions {
            match action {
                // The history has no bearing on anything else, so it is written at once.
                Action::Start(id, work) if matches!(*work, Work::Record(_)) => {
                    let Work::Record(record) = *work else { continue };
                    self.history.retain(|earlier| earlier.id != record.id);
                    self.history.push(*record);
                    written.push(id);
                }
                Action::Start(id, work) => {
                    self.check(&work);
                    self.log.extend(describe(&work));
                    self.alive.extend(job_of(&work).map(|job| (scope_of(job), job.clone())));
                    self.pending.push((id, *work));
                }
                Action::Kill(id) | Action::Cancel(id) => self.killed.extend([id]),
                Action::Reply(_, result) => self.replies.push(result.map(drop)),
                Action::Answer { path, is_mounted } => {
                    assert_eq!(self.access.take(), Some(path.clone()), "an answer to no access");
                    assert!(!is_mounted || self.mounts.contains_key(&path), "let into a bare path");
                    self.answers.push(is_mounted);
                }
                Action::Emit(_) | Action::Log(_) | Action::LogError(_) => {}
            }
        }
        for id in written {
            self.input(Input::Finished(id, Ok(Done::Plainly).into()));
        }
    }

    fn check(&self, work: &Work) {
        let works_on = |path: &PathBuf| {
            let has_asked =
                |other: &Work| job_of(other).is_some_and(|job| self.asker == Some(scope_of(job)));
            self.pending.iter().any(|(_, other)| matches!(other, Work::Step { needs_mount: Some((_, used)), .. } if used == path && !has_asked(other)))
        };
        match work {
            Work::Mount(request) => assert!(
                self.journal.contains(&format!("{:?}", request.path)),
                "a mount is in the journal before it is made"
            ),
            Work::Unlock { name, .. } => assert!(
                self.journal.contains(name),
                "a mapping is in the journal before it is made"
            ),
            Work::SetTrap { path, .. } => assert!(
                self.journal.contains(&format!(r#""real_path":{path:?}"#)),
                "a trap is in the journal before it is set"
            ),
            Work::Unmount(request) | Work::Rest(request)
                if self.mounts.contains_key(&request.path) =>
            {
                assert!(!works_on(&request.path), "2: detached under a step")
            }
            // A mount that would not go is no reason to keep the key in memory.
            Work::Lock { name, is_gone: true, .. } if !self.has_refused => {
                let cleartext = self.mappings.get(name).map(|(_, cleartext)| cleartext.as_str());
                assert!(
                    !self.mounts.iter().any(|(path, mounted)| path.starts_with("/media")
                        && Some(mounted.kernel_name()) == cleartext),
                    "a mapping goes after the mount on it"
                );
            }
            _ => {}
        }
    }

    pub fn snapshot(&mut self) {
        self.show_mounts();
        self.input(Input::Snapshot(self.devices.values().cloned().collect()));
    }

    pub fn show_mounts(&mut self) {
        let entry = |(path, facts): (&PathBuf, &Arc<Facts>)| MountEntry {
            number: facts.number,
            path: path.clone(),
            fs_type: "ext4".into(),
            source: facts.node.clone().into(),
            ..MountEntry::default()
        };
        self.input(Input::Surroundings(Surroundings {
            mounts: self.mounts.iter().map(entry).collect(),
            ..Surroundings::default()
        }));
    }

    pub fn add(&mut self, facts: Facts) {
        let facts = Arc::new(facts);
        self.devices.insert(facts.kernel_name().to_owned(), Arc::clone(&facts));
        self.input(Input::Device(facts));
    }

    pub fn remove(&mut self, name: &str) {
        self.devices.remove(name);
        self.input(Input::Removed(name.to_owned()));
    }

    /// A USB disk with a partition for each entry: `luks`, `raid`, or else the label of an ext4. Each has a UUID of its own.
    pub fn disk(&mut self, disk: &str, contents: &[&str]) -> Vec<Facts> {
        self.counter += 1;
        let facts = |builder: DeviceBuilder| Facts {
            partitions_on_disk: contents.len(),
            removable: disk == READER,
            ..Facts::clone(builder.bus("usb").diskseq(self.counter).build().facts())
        };
        let partition = |(number, content): (u32, &&str)| {
            let builder = Device::builder(format!("/dev/{disk}{number}"))
                .partition_of(format!("/dev/{disk}"), number)
                .uuid(&format!("u{}-{number}", self.counter));
            facts(match *content {
                "luks" => builder.filesystem("crypto_LUKS").property("ID_FS_USAGE", "crypto"),
                "raid" => builder
                    .filesystem("linux_raid_member")
                    .property("ID_FS_USAGE", "raid")
                    .uuid("array"),
                label => builder.filesystem("ext4").label(label),
            })
        };
        [facts(Device::builder(format!("/dev/{disk}")))]
            .into_iter()
            .chain((1..).zip(contents).map(partition))
            .collect()
    }

    pub fn plug(&mut self, disk: &str, contents: &[&str]) {
        self.disk(disk, contents).into_iter().for_each(|facts| self.add(facts));
    }

    /// What is built on it stays, as in the kernel.
    pub fn yank(&mut self, disk: &str) {
        let names: Vec<String> = self
            .devices
            .values()
            .filter(|facts| facts.disk_name() == disk)
            .map(|facts| facts.kernel_name().to_owned())
            .collect();
        names.iter().rev().for_each(|name| self.remove(name));
    }

    pub fn built_on(&mut self, prefix: &str, lower: &[&str], properties: &[(&str, &str)]) -> Facts {
        self.counter += 1;
        let builder = Device::builder(format!("/dev/{prefix}{}", self.counter))
            .diskseq(self.counter)
            .filesystem("ext4")
            .label("inside")
            .uuid(&format!("u{}", self.counter));
        let device = properties
            .iter()
            .fold(builder, |builder, (key, value)| builder.property(key, value))
            .build();
        let mut facts = Facts {
            lower: lower.iter().map(|name| (*name).to_owned()).collect(),
            ..Facts::clone(device.facts())
        };
        if let Some(visit) = self.devices.get(lower[0]).and_then(|lower| lower.property("VISIT")) {
            facts.set("VISIT", visit);
            facts.set("ID_FS_UUID", "inside");
        }
        facts
    }

    pub fn open(&mut self, container: &Arc<Facts>, name: &str) {
        let properties = [("DM_UUID", "CRYPT-LUKS2-x"), ("DM_NAME", name)];
        let cleartext = self.built_on("dm-", &[container.kernel_name()], &properties);
        let mapping = (Arc::clone(container), cleartext.kernel_name().to_owned());
        assert!(self.mappings.insert(name.into(), mapping).is_none(), "nothing is unlocked twice");
        self.devices.insert(cleartext.kernel_name().to_owned(), Arc::new(cleartext));
    }

    pub fn array(&self) -> Option<&Arc<Facts>> {
        self.devices.values().find(|facts| facts.property("MD_LEVEL").is_some())
    }

    /// Whether the device is there, with enough of what it is built on.
    pub fn has_ground(&self, facts: &Facts) -> bool {
        self.devices.get(facts.kernel_name()).is_some_and(|now| now.diskseq == facts.diskseq)
            && (facts.lower.is_empty()
                || facts.lower.iter().any(|lower| self.devices.contains_key(lower)))
    }

    fn is_mounted(&self, name: &str) -> bool {
        self.mounts.values().any(|mounted| mounted.kernel_name() == name)
    }

    fn is_present(&self, device: &Device) -> bool {
        self.devices
            .get(device.kernel_name())
            .is_some_and(|facts| facts.diskseq == device.diskseq())
    }

    /// What the work does to the kernel, whether or not the machine lives to hear of it.
    fn take_effect(&mut self, work: &Work) -> Result<Done> {
        match work {
            Work::Step { needs_mount: Some((_, path)), .. } if !self.mounts.contains_key(path) => {
                return Err(Error::new(ErrorKind::Cancelled, "not mounted"));
            }
            Work::SetTrap { path, .. } => {
                if !self.traps.contains(path) && self.mounts.contains_key(path) {
                    return Err(Error::new(ErrorKind::PathTaken, "taken"));
                }
                self.directories.insert(path.clone());
                self.traps.insert(path.clone());
                return Ok(Done::Mounted(Mounted::at(path)));
            }
            Work::RemoveTrap { path, directories } => {
                if self.mounts.contains_key(path) && self.traps.contains(path) {
                    return Err(Error::new(ErrorKind::Busy, "in use"));
                }
                self.traps.remove(path);
                self.directories.retain(|directory| !directories.contains(directory));
            }
            Work::Survey(path) => return Ok(Done::Missing(vec![path.clone()])),
            Work::Mount(request) if self.mounts.contains_key(&request.path) => {
                return Err(Error::new(ErrorKind::PathTaken, "taken"));
            }
            Work::Mount(MountRequest { device, .. }) | Work::Unlock { device, .. }
                if !self.is_present(device) =>
            {
                return Err(Error::failed("gone"));
            }
            Work::Mount(request) => {
                let is_ours = |path: &PathBuf| path.starts_with("/media");
                assert!(
                    !self.mounts.iter().any(|(path, mounted)| is_ours(path)
                        && mounted.number == request.device.number()),
                    "nothing is mounted twice"
                );
                self.directories.insert(request.path.clone());
                self.mounts.insert(request.path.clone(), Arc::clone(request.device.facts()));
                return Ok(Done::Mounted(Mounted::at(&request.path)));
            }
            Work::Unmount(request) | Work::Rest(request) => {
                self.mounts.retain(|path, mounted| {
                    *path != request.path || mounted.number != request.device.number()
                });
                self.directories.retain(|directory| {
                    !request.directories.contains(directory)
                        || self.mounts.contains_key(directory)
                        || self.traps.contains(directory)
                });
            }
            Work::Unlock { device, .. } | Work::TestKey(device, _)
                if device.property("FORGED").is_some() =>
            {
                return Err(Error::failed("wrong key"));
            }
            Work::Unlock { device, .. }
                if self.mappings.values().any(|(lower, _)| lower == device.facts()) =>
            {
                return Err(Error::failed("in use"));
            }
            Work::Unlock { device, name, .. } => self.open(device.facts(), name),
            // The stories start their arrays themselves.
            Work::Assemble(members)
                if members[0].property("VISIT").is_some() && self.array().is_none() =>
            {
                if members.iter().filter(|member| self.is_present(member)).count() < 2 {
                    return Err(Error::new(ErrorKind::Incomplete, "members are missing"));
                }
                let array = self.built_on(
                    "md",
                    &["sdb1", "sdc1"],
                    &[("MD_LEVEL", "raid1"), ("MD_DEVICES", "2")],
                );
                self.devices.insert(array.kernel_name().to_owned(), Arc::new(array));
            }
            Work::StopArray(_) => match self.array().map(|array| array.kernel_name().to_owned()) {
                Some(array) if self.is_mounted(&array) => {
                    return Err(Error::new(ErrorKind::Busy, "in use"));
                }
                Some(array) => drop(self.devices.remove(&array)),
                None => {}
            },
            Work::Watch(scope) => {
                self.alive.retain(|(tag, number), _| {
                    *tag != scope.tag || ![0, *number].contains(&scope.number)
                });
            }
            Work::Lock { name, .. } => {
                if self.mappings.get(name).is_some_and(|(_, cleartext)| {
                    self.mounts.values().any(|mounted| mounted.kernel_name() == cleartext)
                }) {
                    return Err(Error::new(ErrorKind::Busy, "in use"));
                }
                self.mappings
                    .remove(name)
                    .into_iter()
                    .for_each(|(_, cleartext)| drop(self.devices.remove(&cleartext)));
            }
            Work::Eject(disk) if self.is_present(disk) => {
                if self
                    .mounts
                    .values()
                    .chain(self.mappings.values().map(|(lower, _)| lower))
                    .any(|used| used.medium() == disk.facts().medium())
                {
                    return Err(Error::new(ErrorKind::Busy, "in use"));
                }
                self.devices.retain(|_, facts| facts.disk_name() != disk.kernel_name());
            }
            _ => {}
        }
        Ok(Done::Plainly)
    }

    /// Finishes one piece of pending work. Taking things down is not made to fail, so that the end is clean.
    pub fn finish(&mut self, index: usize, succeeds: bool) {
        let fails = !succeeds && !takes_down(&self.pending[index].1);
        self.end(index, if fails { Ending::Failure } else { Ending::Success });
    }

    pub fn end(&mut self, index: usize, ending: Ending) {
        let (id, work) = self.pending.remove(index);
        let result = match &work {
            Work::Step { .. } | Work::AwaitIdle(..) if self.killed.contains(&id) => {
                Err(Error::new(ErrorKind::Cancelled, "killed"))
            }
            Work::Step { .. }
            | Work::Mount(_)
            | Work::Unlock { .. }
            | Work::Check(_)
            | Work::SetTrap { .. }
                if ending == Ending::Failure =>
            {
                Err(Error::failed("told to fail"))
            }
            _ if ending == Ending::Failure && takes_down(&work) => {
                self.has_refused = true;
                Err(Error::new(ErrorKind::Busy, "told to refuse"))
            }
            _ => self.take_effect(&work),
        };
        let left_running = ending == Ending::Leftover && result.is_ok();
        if let Some(job) = job_of(&work).filter(|_| !left_running) {
            self.alive.remove(&scope_of(job));
        }
        if matches!(work, Work::Rescan(_) | Work::Lock { .. } | Work::StopArray(_)) {
            self.snapshot()
        } else {
            self.show_mounts()
        }
        self.input(Input::Finished(id, Outcome { left_running, ..result.into() }));
    }

    /// Finishes all work in order, up to the first whose line starts with `stop`.
    pub fn run_until(&mut self, stop: &str) {
        for _ in 0..10_000 {
            match self.pending.first() {
                Some((_, work)) if !describe(work).is_some_and(|line| line.starts_with(stop)) => {
                    self.finish(0, true)
                }
                _ => return,
            }
        }
        panic!("it never comes to rest: {:?}", &self.log[self.log.len() - 20..]);
    }

    /// Finishes all work, and returns the lines since the last call.
    pub fn settle(&mut self) -> Vec<String> {
        self.run_until("\0");
        std::mem::take(&mut self.log)
    }

    pub fn pass_time(&mut self, seconds: u64) {
        self.now.elapsed += Duration::from_secs(seconds);
        self.now.unix_seconds += seconds;
        self.input(Input::Tick);
    }

    pub fn command(&mut self, command: Command) -> u64 {
        self.counter += 1;
        self.input(Input::Command(self.counter, Caller::ADMIN, command));
        self.counter
    }

    /// Kills the machine, with its pending work done or not, and starts another from the journal after `meanwhile`.
    pub fn crash(&mut self, work_lands: bool, meanwhile: impl FnOnce(&mut Self)) {
        self.crash_with(|_| work_lands, meanwhile);
    }

    /// `lands` is asked about the index of each piece of work. A step that lands has started, and outlives the machine.
    pub fn crash_with(&mut self, lands: impl Fn(usize) -> bool, meanwhile: impl FnOnce(&mut Self)) {
        for (index, (_, work)) in std::mem::take(&mut self.pending).into_iter().enumerate() {
            match job_of(&work) {
                Some(job) if !lands(index) => drop(self.alive.remove(&scope_of(job))),
                None if lands(index) && !matches!(work, Work::Watch(_)) => {
                    drop(self.take_effect(&work))
                }
                _ => {}
            }
        }
        self.killed.clear();
        // The keeper fails it.
        self.access = None;
        self.starts += 1;
        let stored = crate::journal::parse(self.journal.as_bytes(), "b").unwrap();
        self.machine = Self::machine(&self.config, stored, self.starts);
        meanwhile(self);
        self.snapshot();
    }

    /// A process reaches a trap with nothing on it.
    pub fn access(&mut self, path: impl Into<PathBuf>) {
        let path = path.into();
        assert!(self.traps.contains(&path) && !self.mounts.contains_key(&path));
        self.access = Some(path.clone());
        self.input(Input::Access(path));
    }

    pub fn reload_with(&mut self, config: &str) {
        self.config = Arc::new(Config::parse(config).unwrap());
        self.reload();
    }

    pub fn reload(&mut self) {
        self.input(Input::Rules(
            Arc::<Config>::clone(&self.config),
            MountPolicy { settings: self.config.settings(), plugdev: None },
        ));
    }
}
