//! Volumes that rest, and paths that are held.

use std::path::Path;

use super::rule;
use super::world::World;
use crate::lifecycle::{Caller, Command, Input};
use crate::report::VolumeState;

const PATH: &str = "/media/disk";
const IDLE: &str = "mount = { path = 'disk', idle = '10m' }";
const ON_DEMAND: &str = "default.mount = { path = 'disk', on_demand = true }";

fn resting(more: &str) -> World {
    let mut world = World::new(&rule(&format!("{IDLE}\n{more}")));
    world.plug("sdb", &["A"]);
    assert_eq!(world.settle().last().unwrap(), "rest /media/disk");
    assert_eq!(state(&world), VolumeState::Resting);
    world
}

fn state(world: &World) -> VolumeState {
    world.machine.status(&Caller::ADMIN).volumes[0].state
}

#[test]
fn an_access_mounts_it_again_with_no_step_also_after_a_crash() {
    let mut world = resting("");
    for lands in [true, false] {
        world.access(PATH);
        assert_eq!(world.settle(), ["mount sdb1 /media/disk", "rest /media/disk"]);
        world.access(PATH);
        world.run_until("rest");
        world.crash(lands, |_| {});
        assert!(world.settle().iter().all(|line| line.ends_with(PATH)));
        assert_eq!(state(&world), VolumeState::Resting);
    }
    assert_eq!(world.answers, [true; 4]);
}

#[test]
fn a_held_path_refuses_until_its_drive_comes_and_after_it_has_gone() {
    let mut world = World::new(ON_DEMAND);
    assert_eq!(world.settle(), ["trap /media/disk"]);
    world.access(PATH);
    world.plug("sdb", &["A"]);
    assert_eq!(world.settle(), [""; 0]);
    world.access(PATH);
    assert_eq!(world.settle(), ["mount sdb1 /media/disk"]);
    world.yank("sdb");
    assert_eq!(world.settle(), ["detach /media/disk"]);
    world.access(PATH);
    assert_eq!(world.answers, [false, true, false]);

    world.reload_with("");
    assert_eq!(world.settle(), ["untrap /media/disk"]);
    assert!(world.directories.is_empty());
}

#[test]
fn steps_that_need_it_wake_it() {
    let mut world = resting("every = '1h'");
    world.pass_time(3600);
    let mount = "mount sdb1 /media/disk";
    assert_eq!(
        world.settle(),
        ["on_insert u1-1", mount, "first u1-1", "second u1-1", "rest /media/disk"]
    );
    world.command(Command::Eject { device: PATH.into(), force: false });
    assert_eq!(world.settle()[..3], [mount, "before_unmount u1-1", "unmount /media/disk"]);
    assert!(world.replies[0].is_ok() && world.traps.is_empty() && world.directories.is_empty());
}

#[test]
fn a_mount_that_fails_fails_the_access_and_the_next_one_tries_again() {
    let mut world = resting("");
    world.access(PATH);
    world.finish(0, false);
    assert_eq!(world.settle(), ["mount sdb1 /media/disk", "on_error u1-1"]);
    assert_eq!(state(&world), VolumeState::Failed);
    world.access(PATH);
    world.settle();
    assert_eq!((state(&world), &world.answers[..]), (VolumeState::Resting, &[false, true][..]));
}

#[test]
fn a_volume_that_is_formatted_while_it_rests_is_another_volume() {
    let mut world = resting("");
    let mut formatted = std::sync::Arc::unwrap_or_clone(world.devices["sdb1"].clone());
    formatted.set("ID_FS_UUID", "new");
    world.add(formatted);
    let log = world.settle();
    let place = |line: &str| log.iter().position(|its| its == line).expect(line);
    assert!(place("on_remove u1-1").max(place("on_insert new")) < place("mount sdb1 /media/disk"));
}

#[test]
fn a_rule_that_loses_idle_has_its_volume_mounted() {
    let mut world = resting("");
    world.reload_with(&rule("mount.path = 'disk'"));
    assert_eq!(world.settle(), ["mount sdb1 /media/disk"]);
    assert_eq!(state(&world), VolumeState::Mounted);
}

#[test]
fn a_list_gives_the_first_path_that_is_free() {
    let mut world = World::new("default.mount.path = ['usb0', 'usb1', 'usb2']");
    let other = world.disk("sdz", &[]).remove(0);
    world.mounts.insert("/media/usb1".into(), other.into());
    for disk in ["sdb", "sdc", "sde"] {
        world.plug(disk, &["A"]);
        world.settle();
    }
    let at = |world: &World, path: &str| world.mounts[Path::new(path)].kernel_name().to_owned();
    assert_eq!([at(&world, "/media/usb0"), at(&world, "/media/usb2")], ["sdb1", "sdc1"]);
    world.yank("sdb");
    world.settle();
    assert_eq!(at(&world, "/media/usb0"), "sde1");
}

#[test]
fn a_reload_mounts_nothing_while_automounting_is_held_off() {
    let mut world = resting("");
    let hold = world.command(Command::Inhibit { device: None });
    world.reload_with(&rule("mount.path = 'disk'"));
    assert_eq!(world.settle(), [""; 0]);
    world.input(Input::Withdrawn(hold));
    assert_eq!(world.settle(), ["mount sdb1 /media/disk"]);
}

#[test]
fn a_partition_that_is_deleted_at_rest_gives_its_path_to_the_new_one() {
    let mut world = resting("");
    let mut new = std::sync::Arc::unwrap_or_clone(world.devices["sdb1"].clone());
    (new.devpath, new.node) = (new.devpath.replace("sdb1", "sdb2"), "/dev/sdb2".into());
    (new.partition, new.number.1) = (Some(2), new.number.1 + 1);
    world.remove("sdb1");
    world.add(new);
    assert!(world.settle().contains(&"mount sdb2 /media/disk".to_owned()));
}
