//! The machine as a model: every order of inputs for small set-ups, and random longer ones.
//!
//! Work ends in any order. Beside that, a set-up allows so many upsets: a failure, a command, a yank, a crash, a stop,
//! or another program's doing. The search tries every upset in every state, and `guarantees` checks after each input.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use proptest::prelude::*;

use super::guarantees::Witness;
use super::world::{Ending, World, describe, job_of, scope_of, takes_down};
use crate::device::Facts;
use crate::lifecycle::{AskingStep, Awaited, Caller, Command, Input, Work};

const OWNER: u32 = 4001;

#[derive(Debug, Clone, Copy)]
struct Setup {
    name: &'static str,
    /// Each disk with its partitions.
    disks: &'static [(&'static str, &'static [&'static str])],
    rule: &'static str,
    /// The steps that have `wait = false`.
    detached: &'static [&'static str],
    /// Whether it has `on_mount` steps.
    on_mount: bool,
    upsets: usize,
}

const PLAIN: Setup = Setup {
    name: "",
    disks: &[("sdb", &["A"])],
    rule: "",
    detached: &[],
    on_mount: true,
    upsets: 1,
};
const LUKS: Setup =
    Setup { disks: &[("sdb", &["luks"])], rule: "unlock.key_file = '/key'", ..PLAIN };

const SETUPS: [Setup; 14] = [
    Setup { name: "a disk that rests", rule: "mount.idle = '1m'", ..PLAIN },
    Setup {
        name: "an encrypted disk at a held path",
        rule: "unlock.key_file = '/key'\nmount = { path = 'disk', idle = '1m', on_demand = true }",
        ..LUKS
    },
    Setup {
        name: "a disk that waits for its first access",
        rule: "mount = { path = 'disk', on_demand = true }",
        on_mount: false,
        upsets: 2,
        ..PLAIN
    },
    Setup { name: "a stick that stays", upsets: 2, ..PLAIN },
    Setup {
        name: "a card that is ejected",
        rule: "eject = true\nmount.path = 'card'",
        upsets: 2,
        ..PLAIN
    },
    Setup {
        name: "a card that is reported",
        rule: "eject = true\non_success = 'on_success {uuid} {property.VISIT}'",
        ..PLAIN
    },
    Setup {
        name: "a disk that is locked again",
        rule: "unlock.key_file = '/key'\nunmount = 'always'\non_success = 'on_success {uuid} {property.VISIT}'",
        ..LUKS
    },
    Setup {
        name: "a backup in the background",
        rule: "eject = true",
        detached: &["second"],
        ..PLAIN
    },
    Setup {
        name: "a disc that is ripped",
        rule: "mount = false\neject = true",
        detached: &["on_insert"],
        ..PLAIN
    },
    Setup { name: "an encrypted disk that stays", ..LUKS },
    Setup { name: "an encrypted backup", rule: "unlock.key_file = '/key'\neject = true", ..LUKS },
    Setup { name: "a forged disk", disks: &[("sdb", &["forged"])], upsets: 2, ..LUKS },
    Setup { name: "two partitions", disks: &[("sdb", &["A", "B"])], ..PLAIN },
    Setup {
        name: "a mirror",
        disks: &[("sdb", &["raid"]), ("sdc", &["raid"])],
        rule: "assemble = true\neject = true",
        ..PLAIN
    },
];

#[derive(Debug, Clone, Copy, PartialEq)]
enum Asker {
    Root,
    Owner,
    /// The first step that is running.
    Step,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Verb {
    Unmount,
    Eject,
    ForceEject,
    Mount,
    Unlock,
    Apply,
    Again,
    Inhibit,
    InhibitDevice,
    WaitMounted,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Happening {
    End(usize, Ending),
    PassTime,
    Release,
    Ask(Asker, Verb),
    Yank(usize),
    /// Out and in again, before anything has been cleaned up.
    Replug,
    /// The bits say which pieces of pending work have taken effect.
    Crash(usize),
    YankWhileDown,
    Stop,
    Reload,
    UnmountByAnother,
    MountByAnother,
    OpenByAnother,
    /// A process reaches the trap.
    Access,
    KeeperEnds,
}

#[derive(Clone)]
struct Model {
    setup: Setup,
    world: World,
    witness: Witness,
    holds: Vec<u64>,
    /// The request that the asking step waits for.
    asked: Option<u64>,
    visit: usize,
    /// It is set again only once something has changed.
    has_trap_failed: bool,
}

impl Model {
    fn new(setup: Setup) -> Self {
        let step = |name: &str| {
            format!(
                "{{ run = '{name} {{uuid}} {{property.VISIT}}', wait = {} }}",
                !setup.detached.contains(&name)
            )
        };
        let hooks = ["on_insert", "before_unmount", "on_unmount", "on_remove", "on_error"];
        let hooks = hooks.map(|hook| format!("{hook} = {}\n", step(hook))).concat();
        let config = format!(
            "settings.owner = '{OWNER}'\n[[rule]]\nmatch.partition = true\n{hooks}on_mount = [{}]\n{}",
            if setup.on_mount { ["first", "second"].map(step).join(", ") } else { String::new() },
            setup.rule
        );
        let mut model = Self {
            setup,
            world: World::new(&config),
            witness: Witness::default(),
            holds: Vec::new(),
            asked: None,
            visit: 0,
            has_trap_failed: false,
        };
        model.plug();
        model.observe();
        model
    }

    fn plug(&mut self) {
        self.visit += 1;
        for (disk, contents) in self.setup.disks {
            let layout: Vec<&str> = contents
                .iter()
                .map(|content| if *content == "forged" { "luks" } else { content })
                .collect();
            for mut facts in self.world.disk(disk, &layout) {
                facts.set("VISIT", self.visit.to_string());
                if let Some(number) = facts.partition.filter(|_| layout != ["raid"]) {
                    facts.set("ID_FS_UUID", format!("u{number}"));
                }
                if *contents == ["forged"] {
                    facts.set("FORGED", "1");
                }
                self.world.add(facts);
            }
        }
    }

    /// Also starts the steps that are not waited for, as a runner does at once.
    fn observe(&mut self) {
        while !self.world.actions.is_empty() {
            let is_detached =
                |(_, work): &&(u64, Work)| job_of(work).is_some_and(|job| job.is_detached);
            self.witness.observe(&mut self.world);
            for (id, work) in
                self.world.pending.iter().filter(is_detached).cloned().collect::<Vec<_>>()
            {
                self.witness.on_step_passed(job_of(&work).unwrap());
                self.world.input(Input::Started(id));
            }
        }
    }

    /// The filesystem that commands name, or else its container.
    fn target(&self) -> Option<Arc<Facts>> {
        let usable = || {
            self.world
                .devices
                .values()
                .filter(|facts| facts.has_content() && self.world.has_ground(facts))
        };
        usable()
            .find(|facts| facts.property("ID_FS_TYPE") == Some("ext4"))
            .or_else(|| usable().next())
            .cloned()
    }

    fn container(&self) -> Option<Arc<Facts>> {
        self.world
            .devices
            .values()
            .find(|facts| facts.property("ID_FS_USAGE") == Some("crypto"))
            .cloned()
    }

    fn bare_trap(&self) -> Option<std::path::PathBuf> {
        self.world.traps.iter().find(|path| !self.world.mounts.contains_key(*path)).cloned()
    }

    fn running_step(&self) -> Option<&crate::Job> {
        let mut running =
            self.world.pending.iter().filter(|(id, _)| !self.world.killed.contains(id));
        running.find_map(|(_, work)| job_of(work))
    }

    /// What happens with no upset.
    fn progress(&self) -> Vec<Happening> {
        let waits_for_answer = |(id, work): &(u64, Work)| {
            let has_asked = job_of(work).is_some_and(|job| self.world.asker == Some(scope_of(job)));
            has_asked
                && !self.world.killed.contains(id)
                && self.asked.is_some_and(|request| self.witness.unanswered.contains(&request))
        };
        let may_end =
            self.world.pending.iter().enumerate().filter(|(_, work)| !waits_for_answer(work));
        let mut all: Vec<Happening> =
            may_end.map(|(index, _)| Happening::End(index, Ending::Success)).collect();
        all.extend(self.world.machine.next_deadline().map(|_| Happening::PassTime));
        all.extend((!self.holds.is_empty()).then_some(Happening::Release));
        all
    }

    fn upsets(&self) -> Vec<Happening> {
        use Happening::*;
        let mut all = vec![Stop, Reload];
        all.extend(self.bare_trap().filter(|_| self.world.access.is_none()).map(|_| Access));
        all.extend((!self.world.traps.is_empty()).then_some(KeeperEnds));
        all.extend((0..1 << self.world.pending.len().min(3)).map(Crash));
        for happening in self.progress() {
            let End(index, _) = happening else { continue };
            let work = &self.world.pending[index].1;
            let is_bare = matches!(work, Work::Unmount(request) if !self.world.mounts.contains_key(request.path()));
            let can_fail = (takes_down(work) && !is_bare)
                || matches!(
                    work,
                    Work::Step { .. } | Work::Mount(_) | Work::Unlock { .. } | Work::SetTrap { .. }
                );
            all.extend(can_fail.then_some(End(index, Ending::Failure)));
            all.extend(job_of(work).map(|_| End(index, Ending::Leftover)));
        }
        // The kernel does not reuse a disk's name while a mapping holds it.
        let is_plain = self.setup.disks == PLAIN.disks;
        all.extend((is_plain && self.visit < 9).then_some(Replug));
        let Some(target) = self.target() else { return all };
        all.extend((0..self.setup.disks.len()).map(Yank).chain([YankWhileDown]));
        let verbs = [
            Verb::Unmount,
            Verb::Eject,
            Verb::ForceEject,
            Verb::Mount,
            Verb::Again,
            Verb::Inhibit,
            Verb::InhibitDevice,
        ];
        all.extend(verbs.map(|verb| Ask(Asker::Root, verb)));
        all.extend([Verb::Unmount, Verb::Eject, Verb::Mount].map(|verb| Ask(Asker::Owner, verb)));
        if self.running_step().is_some() && self.world.asker.is_none() {
            let verbs = [Verb::Eject, Verb::ForceEject, Verb::Mount, Verb::Apply];
            all.extend(verbs.map(|verb| Ask(Asker::Step, verb)));
            // Any other step may rightly wait for someone to mount it.
            let is_own = |job: &crate::Job| {
                !job.is_detached && job.env().any(|(_, value)| value == &*target.node)
            };
            all.extend(
                self.running_step()
                    .is_some_and(is_own)
                    .then_some(Ask(Asker::Step, Verb::WaitMounted)),
            );
        }
        if self.container().is_some() {
            all.push(Ask(Asker::Root, Verb::Unlock));
            all.extend(self.world.mappings.is_empty().then_some(OpenByAnother));
        }
        all.extend((!self.world.mounts.is_empty()).then_some(UnmountByAnother));
        let is_filesystem = target.property("ID_FS_TYPE") == Some("ext4");
        all.extend(
            (is_filesystem && !self.world.mounts.contains_key(std::path::Path::new("/mnt")))
                .then_some(MountByAnother),
        );
        all
    }

    fn ask(&mut self, asker: Asker, verb: Verb) {
        let named = if verb == Verb::Unlock { self.container() } else { self.target() };
        let device: std::path::PathBuf = named.unwrap().node.clone().into();
        let command = match verb {
            Verb::Unmount => Command::Unmount { device, force: false },
            Verb::Eject | Verb::ForceEject => {
                Command::Eject { device, force: verb == Verb::ForceEject }
            }
            Verb::Mount => Command::Mount { device, custom: None },
            Verb::Unlock => Command::Unlock { device, key: None },
            Verb::Apply => Command::Apply { devices: Vec::new(), again: false },
            Verb::Again => Command::Apply { devices: vec![device], again: true },
            Verb::Inhibit => Command::Inhibit { device: None },
            Verb::InhibitDevice => Command::Inhibit { device: Some(device) },
            Verb::WaitMounted => Command::Wait { device, until: Awaited::Mounted },
        };
        self.world.counter += 1;
        let request = self.world.counter;
        let caller = match asker {
            Asker::Root => Caller::ADMIN,
            Asker::Owner => Caller { uid: OWNER, ..Caller::default() },
            Asker::Step => {
                let job = self.running_step().unwrap().clone();
                self.asked = Some(request);
                self.world.asker = Some(scope_of(&job));
                Caller {
                    step: job.scope.map_or(AskingStep::None, AskingStep::Alone),
                    ..Caller::ADMIN
                }
            }
        };
        self.holds.extend(matches!(command, Command::Inhibit { .. }).then_some(request));
        self.witness.unanswered.insert(request);
        self.witness.triggers += 1;
        self.witness.is_overruled |= asker != Asker::Owner && verb == Verb::Mount;
        self.witness.is_overruled |= verb == Verb::Unlock && self.setup.disks[0].1 != ["forged"];
        self.witness.is_disturbed |= matches!(verb, Verb::ForceEject | Verb::Mount | Verb::Unlock);
        self.world.input(Input::Command(request, caller, command));
    }

    fn restart(&mut self, lands: usize, meanwhile: impl FnOnce(&mut World)) {
        // A locked volume cannot be opened again without its steps, so an interrupted command leaves it locked.
        self.witness.is_disturbed |=
            self.world.pending.iter().any(|(_, work)| takes_down(work) && !self.holds_only_rules());
        // A command that has ejected the disk has done its work, though its caller never hears of it.
        self.witness.is_disturbed |= self.witness.was_ejected && !self.holds_only_rules();
        self.witness.unanswered.clear();
        self.holds.clear();
        self.world.crash_with(|index| lands & (1 << index) != 0, meanwhile);
    }

    fn holds_only_rules(&self) -> bool {
        self.witness.unanswered.is_empty()
    }

    fn happen(&mut self, happening: Happening) {
        let is_harmless = matches!(
            happening,
            Happening::End(..)
                | Happening::PassTime
                | Happening::Release
                | Happening::Ask(..)
                | Happening::Crash(_)
                | Happening::Stop
                | Happening::Reload
                | Happening::Access
                | Happening::KeeperEnds
        );
        self.witness.is_disturbed |= !is_harmless;
        let disks = self.setup.disks;
        match happening {
            Happening::End(index, ending) => {
                let (id, work) = &self.world.pending[index];
                if let Some(job) = job_of(work)
                    .filter(|_| ending != Ending::Failure && !self.world.killed.contains(id))
                {
                    self.witness.on_step_passed(job);
                }
                self.has_trap_failed |=
                    ending == Ending::Failure && matches!(work, Work::SetTrap { .. });
                self.world.end(index, ending);
            }
            Happening::PassTime => self.world.pass_time(100),
            Happening::Release => {
                for hold in std::mem::take(&mut self.holds) {
                    // Its holder would still be waiting for the answer.
                    if self.witness.unanswered.contains(&hold) && !self.world.pending.is_empty() {
                        self.holds.push(hold);
                    } else {
                        self.world.input(Input::Withdrawn(hold));
                    }
                }
            }
            Happening::Ask(asker, verb) => self.ask(asker, verb),
            Happening::Yank(index) => self.world.yank(disks[index].0),
            Happening::Replug => {
                self.world.yank(disks[0].0);
                self.observe();
                self.plug();
            }
            Happening::Crash(lands) => self.restart(lands, |_| {}),
            Happening::YankWhileDown => self.restart(usize::MAX, |world| world.yank(disks[0].0)),
            Happening::Stop => {
                self.world.input(Input::Stop);
                while !self.world.machine.is_idle() {
                    let is_waited_for = |(id, work): &(u64, Work)| {
                        self.world.killed.contains(id)
                            || !(job_of(work).is_some() || matches!(work, Work::Watch(_)))
                    };
                    let index = self
                        .world
                        .pending
                        .iter()
                        .position(is_waited_for)
                        .expect("8: it does not stop");
                    self.world.end(index, Ending::Success);
                }
                self.observe();
                self.restart(usize::MAX, |_| {});
            }
            Happening::Reload => self.world.reload(),
            Happening::Access => self.world.access(self.bare_trap().unwrap()),
            Happening::KeeperEnds => {
                self.world.access = None;
                self.world.input(Input::KeeperEnded(self.world.traps.first().unwrap().clone()));
            }
            Happening::UnmountByAnother => {
                self.world.mounts.pop_first();
                self.world.show_mounts();
            }
            Happening::MountByAnother => {
                self.witness.triggers += 1;
                self.world.mounts.insert("/mnt".into(), self.target().unwrap());
                self.world.show_mounts();
            }
            Happening::OpenByAnother => {
                self.witness.triggers += 1;
                self.world.open(&self.container().unwrap(), "theirs");
                self.world.snapshot();
            }
        }
        self.observe();
        self.witness.check(&self.world);
        self.world.log.clear();
    }

    fn run_out(&mut self) {
        for _ in 0..1000 {
            match self.progress().first() {
                Some(happening) => self.happen(*happening),
                None => return,
            }
            if self.world.pending.is_empty()
                && self.holds.is_empty()
                && self.world.machine.is_idle()
            {
                return;
            }
        }
        panic!("8: it never comes to rest");
    }

    fn finish(mut self) {
        self.run_out();
        self.world.snapshot();
        self.observe();
        self.run_out();
        let is_forged = self.setup.disks[0].1 == ["forged"];
        let ejects = self.setup.rule.contains("eject") && !is_forged;
        // A volume that rests has to be there for whoever comes.
        if let Some(path) = self.bare_trap() {
            self.world.access(path);
            self.observe();
        }
        while self.world.access.is_some() {
            self.happen(Happening::End(0, Ending::Success));
        }
        let mounts = !self.setup.rule.contains("mount = false");
        let is_watch = |(_, work): &(u64, Work)| matches!(work, Work::AwaitIdle(..));
        while let Some(index) = self.world.pending.iter().position(|work| !is_watch(work)) {
            self.happen(Happening::End(index, Ending::Success));
        }
        self.witness.check_at_rest(&self.world, ejects, mounts);
        self.witness.is_disturbed = true;
        self.world.mounts.remove(std::path::Path::new("/mnt"));
        self.world.show_mounts();
        self.setup.disks.iter().for_each(|(disk, _)| self.world.yank(disk));
        if self.has_trap_failed {
            self.world.reload();
        }
        self.observe();
        self.run_out();
        self.witness.check_at_end(&self.world);
    }

    fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        let World { journal, mounts, devices, alive, asker, .. } = &self.world;
        let work = |(id, work): &(u64, Work)| {
            (std::mem::discriminant(work), describe(work), self.world.killed.contains(id))
        };
        let mut pending: Vec<u64> = self
            .world
            .pending
            .iter()
            .map(|pending| {
                std::hash::BuildHasher::hash_one(
                    &std::hash::BuildHasherDefault::<DefaultHasher>::default(),
                    work(pending),
                )
            })
            .collect();
        pending.sort_unstable();
        (journal, pending, asker, &self.witness, &self.holds, self.world.machine.next_deadline())
            .hash(&mut hasher);
        mounts.keys().for_each(|path| path.hash(&mut hasher));
        devices.keys().for_each(|name| name.hash(&mut hasher));
        (&self.world.traps, &self.world.access).hash(&mut hasher);
        alive.keys().for_each(|scope| scope.hash(&mut hasher));
        hasher.finish()
    }
}

/// `seen` has, for each state, the most upsets that were still allowed when it was searched.
fn search(model: &Model, upsets: usize, seen: &mut HashMap<u64, usize>, story: &mut Vec<String>) {
    let state = model.fingerprint();
    if seen.get(&state).is_some_and(|before| *before >= upsets) {
        return;
    }
    seen.insert(state, upsets);
    let progress = model.progress();
    if model.world.pending.is_empty() || progress.is_empty() {
        model.clone().finish();
    }
    let upsetting = if upsets > 0 { model.upsets() } else { Vec::new() };
    let costs = progress
        .into_iter()
        .map(|next| (next, 0))
        .chain(upsetting.into_iter().map(|next| (next, 1)));
    for (happening, cost) in costs {
        let mut next = model.clone();
        story.push(tell(model, happening));
        next.happen(happening);
        search(&next, upsets - cost, seen, story);
        story.pop();
    }
}

fn tell(model: &Model, happening: Happening) -> String {
    let Happening::End(index, ending) = happening else { return format!("{happening:?}") };
    let work = &model.world.pending[index].1;
    let kind = || format!("{work:?}").split(['(', ' ']).next().unwrap_or_default().to_owned();
    let ending = if ending == Ending::Success { String::new() } else { format!(" ({ending:?})") };
    describe(work).unwrap_or_else(kind) + &ending
}

/// Prints what led to a failure.
fn telling(setup: &Setup, test: impl FnOnce(&mut Vec<String>)) {
    let mut story = Vec::new();
    if let Err(panic) = catch_unwind(AssertUnwindSafe(|| test(&mut story))) {
        eprintln!("{}: {}", setup.name, story.join(" > "));
        resume_unwind(panic);
    }
}

#[test]
fn every_order_keeps_the_guarantees() {
    let more = std::env::var("MODEL_MORE_UPSETS").map_or(0, |more| more.parse().unwrap());
    let explore = |setup: &Setup| {
        let mut seen = HashMap::new();
        telling(setup, |story| search(&Model::new(*setup), setup.upsets + more, &mut seen, story));
        format!(
            "model: {} states of {} with {} upsets\n",
            seen.len(),
            setup.name,
            setup.upsets + more
        )
    };
    let report: String = std::thread::scope(|threads| {
        let searches: Vec<_> =
            SETUPS.iter().map(|setup| threads.spawn(|| explore(setup))).collect();
        searches
            .into_iter()
            .map(|search| search.join().unwrap_or_else(|panic| resume_unwind(panic)))
            .collect()
    });
    // Past the test runner's capture.
    std::io::Write::write_all(&mut std::io::stderr(), report.as_bytes()).unwrap();
}

proptest! {
    #![proptest_config(crate::seeded(600))]

    #[test]
    fn long_stories_keep_the_guarantees(setup in prop::sample::select(&SETUPS[..]), choices in prop::collection::vec((prop::bool::weighted(0.25), 0..840_usize), 0..60)) {
        telling(&setup, |story| {
            let mut model = Model::new(setup);
            for (is_upset, choice) in choices {
                let options = Some(model.progress()).filter(|progress| !is_upset && !progress.is_empty()).unwrap_or_else(|| model.upsets());
                let happening = options[choice % options.len()];
                story.push(tell(&model, happening));
                model.happen(happening);
            }
            model.finish();
        });
    }
}
