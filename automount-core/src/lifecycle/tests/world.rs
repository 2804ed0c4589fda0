//! A pretend kernel around the machine, which checks every action against the safety rules as it is carried out.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::device::{Facts, Surroundings};
use crate::host::mountinfo::MountEntry;
use crate::lifecycle::{
    Action, Caller, Command, Done, Input, Machine, Mode, Now, Stored, Work, WorkId,
};
use crate::plan::{Errand, MountPolicy};
use crate::{
    Config, Device, DeviceBuilder, Error, ErrorKind, MountRequest, Mounted, Result, RuleSet,
};

pub struct World {
    pub machine: Machine,
    config: Config,
    pub devices: BTreeMap<String, Arc<Facts>>,
    pub mounts: BTreeMap<PathBuf, Arc<Facts>>,
    pub directories: BTreeSet<PathBuf>,
    /// The name of each mapping, with the device beneath and the cleartext one.
    pub mappings: BTreeMap<String, (Arc<Facts>, String)>,
    pub pending: Vec<(WorkId, Work)>,
    killed: BTreeSet<WorkId>,
    /// One line for each action that was started.
    pub log: Vec<String>,
    pub replies: Vec<Result<()>>,
    pub journal: String,
    counter: u64,
    now: Now,
}

/// The one drive whose medium is removable.
pub const READER: &str = "sdd";

fn describe(work: &Work) -> Option<String> {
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
        Work::Eject(disk) => format!("eject {}", disk.kernel_name()),
        _ => return None,
    })
}

impl World {
    pub fn new(config: &str) -> Self {
        let config = Config::parse(config).unwrap();
        let mut world = Self {
            machine: Self::machine(&config, Stored::default()),
            config,
            devices: BTreeMap::new(),
            mounts: BTreeMap::new(),
            directories: BTreeSet::new(),
            mappings: BTreeMap::new(),
            pending: Vec::new(),
            killed: BTreeSet::new(),
            log: Vec::new(),
            replies: Vec::new(),
            journal: String::new(),
            counter: 0,
            now: Now::default(),
        };
        world.snapshot();
        world
    }

    fn machine(config: &Config, stored: Stored) -> Machine {
        Machine::new(
            Arc::new(config.clone()),
            MountPolicy { settings: config.settings(), plugdev: None },
            Mode { is_daemon: true, ..Mode::default() },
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
                r#"{{"version":1,"boot_id":"b","state":{}}}"#,
                serde_json::to_string(&self.machine.to_store()).unwrap()
            );
        }
        for action in actions {
            match action {
                Action::Start(id, work) => {
                    self.check(&work);
                    self.log.extend(describe(&work));
                    self.pending.push((id, *work));
                }
                Action::Kill(id) | Action::Cancel(id) => self.killed.extend([id]),
                Action::Reply(_, result) => self.replies.push(result.map(drop)),
                Action::Emit(_) => {}
            }
        }
    }

    fn check(&self, work: &Work) {
        let works_on = |path: &PathBuf| {
            self.pending.iter().any(|(_, other)| matches!(other, Work::Step { needs_mount: Some((_, used)), .. } if used == path))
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
            Work::Unmount(request) if self.mounts.contains_key(&request.path) => {
                assert!(!works_on(&request.path), "steps are dead before their volume is detached")
            }
            Work::Lock { name, is_gone: true, .. } => {
                let cleartext = self.mappings.get(name).map(|(_, cleartext)| cleartext.as_str());
                assert!(
                    !self.mounts.values().any(|mounted| Some(mounted.kernel_name()) == cleartext),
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
        Facts {
            lower: lower.iter().map(|name| (*name).to_owned()).collect(),
            ..Facts::clone(device.facts())
        }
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
            Work::Unmount(request) => {
                self.mounts.retain(|path, mounted| {
                    *path != request.path || mounted.number != request.device.number()
                });
                self.directories.retain(|directory| {
                    !request.directories.contains(directory) || self.mounts.contains_key(directory)
                });
            }
            Work::Unlock { device, name, .. } => {
                let cleartext = self.built_on(
                    "dm-",
                    &[device.kernel_name()],
                    &[("DM_UUID", "CRYPT-LUKS2-x"), ("DM_NAME", name)],
                );
                assert!(
                    self.mappings
                        .insert(
                            name.clone(),
                            (Arc::clone(device.facts()), cleartext.kernel_name().to_owned())
                        )
                        .is_none(),
                    "nothing is unlocked twice"
                );
                self.devices.insert(cleartext.kernel_name().to_owned(), Arc::new(cleartext));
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

    /// Finishes one piece of pending work. Taking things down cannot be made to fail, so that the end is clean.
    pub fn finish(&mut self, index: usize, succeeds: bool) {
        let (id, work) = self.pending.remove(index);
        let result = match &work {
            Work::Step { .. } if self.killed.contains(&id) => {
                Err(Error::new(ErrorKind::Cancelled, "killed"))
            }
            Work::Step { .. } | Work::Mount(_) | Work::Unlock { .. } | Work::Check(_)
                if !succeeds =>
            {
                Err(Error::failed("told to fail"))
            }
            _ => self.take_effect(&work),
        };
        if matches!(work, Work::Rescan(_) | Work::Lock { .. }) {
            self.snapshot()
        } else {
            self.show_mounts()
        }
        self.input(Input::Finished(id, result.into()));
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
        self.input(Input::Tick);
    }

    pub fn command(&mut self, command: Command) -> u64 {
        self.counter += 1;
        self.input(Input::Command(self.counter, Caller::ADMIN, command));
        self.counter
    }

    /// Kills the machine, with its pending work done or not, and starts another from the journal after `meanwhile`.
    pub fn crash(&mut self, work_lands: bool, meanwhile: impl FnOnce(&mut Self)) {
        for (_, work) in std::mem::take(&mut self.pending).into_iter().filter(|_| work_lands) {
            let _ = self.take_effect(&work);
        }
        self.killed.clear();
        self.machine = Self::machine(
            &self.config,
            crate::journal::parse(self.journal.as_bytes(), "b").unwrap(),
        );
        meanwhile(self);
        self.snapshot();
    }

    pub fn reload(&mut self) {
        self.input(Input::Rules(
            Arc::new(self.config.clone()),
            MountPolicy { settings: self.config.settings(), plugdev: None },
        ));
    }
}
