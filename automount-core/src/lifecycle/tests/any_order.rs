//! Whatever happens, in whatever order: no step runs twice, and nothing is left over.

use std::collections::HashMap;

use proptest::prelude::*;

use super::rule;
use super::world::World;
use crate::lifecycle::{Command, Input};

#[derive(Debug, Clone)]
enum Happening {
    Plug(usize, &'static [&'static str]),
    Yank(usize),
    Change(usize),
    RereadTable(usize),
    Finish(usize, bool),
    UnmountByAnother(usize),
    MountByAnother(usize),
    Unmount(usize, bool),
    Eject(usize, bool),
    Inhibit,
    Release,
    Snapshot,
    Reload,
    PassTime,
    Crash(bool, Option<usize>),
}

const DISKS: [&str; 3] = ["sdb", "sdc", "sdd"];
const LAYOUTS: [&[&str]; 4] = [&["same"], &["same", "other"], &["luks"], &["luks", "same"]];

fn happening() -> impl Strategy<Value = Happening> {
    let (disk, any_one) = (|| 0..DISKS.len(), || 0..8_usize);
    prop_oneof![
        5 => (disk(), prop::sample::select(&LAYOUTS[..])).prop_map(|(disk, layout)| Happening::Plug(disk, layout)),
        2 => disk().prop_map(Happening::Yank),
        1 => any_one().prop_map(Happening::Change),
        1 => disk().prop_map(Happening::RereadTable),
        30 => (any_one(), prop::bool::weighted(0.93)).prop_map(|(which, succeeds)| Happening::Finish(which, succeeds)),
        1 => any_one().prop_map(Happening::UnmountByAnother),
        1 => any_one().prop_map(Happening::MountByAnother),
        1 => (any_one(), any::<bool>()).prop_map(|(which, force)| Happening::Unmount(which, force)),
        1 => (any_one(), any::<bool>()).prop_map(|(which, force)| Happening::Eject(which, force)),
        2 => prop::sample::select(&[Happening::Inhibit, Happening::Release, Happening::Release, Happening::Snapshot, Happening::Reload, Happening::PassTime][..]),
        2 => (any::<bool>(), prop::option::of(disk())).prop_map(|(lands, yanked)| Happening::Crash(lands, yanked)),
    ]
}

#[derive(Default)]
struct Story {
    holds: Vec<u64>,
    /// How often each UUID was mounted by another program, which fires the mount hooks anew.
    foreign_mounts: HashMap<String, usize>,
}

impl Story {
    fn tell(&mut self, world: &mut World, happening: Happening) {
        let device = |which: usize| world.devices.values().cycle().nth(which).cloned();
        match happening {
            Happening::Plug(disk, layout) => {
                world.yank(DISKS[disk]);
                // The kernel does not reuse a disk's name while a mapping holds it.
                if !world.mappings.values().any(|(lower, _)| lower.disk_name() == DISKS[disk])
                    && !world
                        .pending
                        .iter()
                        .any(|(_, work)| matches!(work, crate::lifecycle::Work::Unlock { .. }))
                {
                    world.plug(DISKS[disk], layout);
                }
            }
            Happening::Yank(disk) => world.yank(DISKS[disk]),
            Happening::Change(which) => {
                if let Some(mut facts) = device(which).map(std::sync::Arc::unwrap_or_clone) {
                    facts.set(
                        "CHANGES",
                        format!("{}.", facts.property("CHANGES").unwrap_or_default()),
                    );
                    world.add(facts);
                }
            }
            Happening::RereadTable(disk) => {
                let is_in_use = world
                    .mounts
                    .values()
                    .chain(world.mappings.values().map(|(lower, _)| lower))
                    .any(|used| used.disk_name() == DISKS[disk]);
                let partitions: Vec<_> = world
                    .devices
                    .values()
                    .filter(|facts| {
                        !is_in_use && facts.partition.is_some() && facts.disk_name() == DISKS[disk]
                    })
                    .cloned()
                    .collect();
                partitions.iter().for_each(|facts| world.remove(facts.kernel_name()));
                partitions
                    .into_iter()
                    .for_each(|facts| world.add(std::sync::Arc::unwrap_or_clone(facts)));
            }
            Happening::Finish(which, succeeds) if !world.pending.is_empty() => {
                world.finish(which % world.pending.len(), succeeds)
            }
            Happening::Finish(..) => {}
            Happening::UnmountByAnother(which) => {
                if let Some(path) = world
                    .mounts
                    .keys()
                    .cycle()
                    .nth(which)
                    .cloned()
                    .filter(|path| !is_planned(world, path))
                {
                    world.mounts.remove(&path);
                    world.show_mounts();
                }
            }
            Happening::MountByAnother(which) => {
                if let Some(facts) = device(which).filter(|facts| {
                    facts.property("ID_FS_TYPE") == Some("ext4") && facts.lower.is_empty()
                }) {
                    *self
                        .foreign_mounts
                        .entry(facts.property("ID_FS_UUID").unwrap().to_owned())
                        .or_default() += 1;
                    world.mounts.insert(format!("/mnt/{}", facts.kernel_name()).into(), facts);
                    world.show_mounts();
                }
            }
            Happening::Unmount(which, force) | Happening::Eject(which, force) => {
                let device =
                    device(which).map(|facts| facts.node.clone()).unwrap_or_default().into();
                world.command(if matches!(happening, Happening::Eject(..)) {
                    Command::Eject { device, force }
                } else {
                    Command::Unmount { device, force }
                });
            }
            Happening::Inhibit => self.holds.push(world.command(Command::Inhibit { device: None })),
            Happening::Release => {
                self.holds.drain(..).for_each(|hold| world.input(Input::Withdrawn(hold)))
            }
            Happening::Snapshot => world.snapshot(),
            Happening::Reload => world.reload(),
            Happening::PassTime => world.pass_time(10),
            Happening::Crash(lands, yanked) => world
                .crash(lands, |world| yanked.into_iter().for_each(|disk| world.yank(DISKS[disk]))),
        }
    }
}

fn is_planned(world: &World, path: &std::path::Path) -> bool {
    world.pending.iter().any(
        |(_, work)| matches!(work, crate::lifecycle::Work::Mount(request) if request.path == path),
    )
}

proptest! {
    #![proptest_config(crate::seeded(1000))]

    #[test]
    fn no_step_runs_twice_and_nothing_is_left_over(ejects: bool, happenings in prop::collection::vec(happening(), 0..120)) {
        let mut world = World::new(&rule(&format!("unlock.key_file = '/key'\nmount.check = true\neject = {ejects}")));
        let mut story = Story::default();
        happenings.into_iter().for_each(|happening| story.tell(&mut world, happening));
        world.run_until("\0");
        prop_assert!(world.machine.takedowns.is_empty() || world.machine.next_deadline().is_some(), "a departure is stuck");
        DISKS.into_iter().for_each(|disk| world.yank(disk));
        world.run_until("\0");
        world.pass_time(100);
        let log = world.settle();

        prop_assert!(world.mounts.keys().all(|path| path.starts_with("/mnt")), "mounts are left: {:?}", world.mounts.keys());
        prop_assert!(world.directories.is_empty() && world.mappings.is_empty(), "left: {:?} {:?}", world.directories, world.mappings.keys());
        prop_assert!(world.machine.volumes.all().next().is_none() && world.machine.paths.is_empty() && world.machine.is_idle(), "the journal still holds {}, after {log:?}", world.journal);
        let count = |line: &str| log.iter().filter(|other| *other == line).count();
        for line in &log {
            let (step, uuid) = line.split_once(' ').unwrap();
            let allowed = match step {
                "on_insert" | "on_remove" | "on_error" => 1,
                "first" | "second" | "on_unmount" => 1 + story.foreign_mounts.get(uuid).unwrap_or(&0) + usize::from(story.foreign_mounts.contains_key(uuid)),
                _ => continue,
            };
            prop_assert!(count(line) <= allowed, "{line} ran {} times: {log:?}", count(line));
            prop_assert!(step != "second" || count(&format!("first {uuid}")) >= count(line), "a step was skipped");
            prop_assert!(step != "on_insert" || count(&format!("on_remove {uuid}")) == 1, "{uuid} left without on_remove: {log:?}");
        }
    }
}
