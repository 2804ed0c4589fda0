//! The lifecycle's promises, one story each; `model` holds them for every order of events.

mod any_order;
mod guarantees;
mod journals;
mod model;
mod rests;
mod runs;
mod setbacks;
mod world;

use self::world::{READER, World};
use super::{Command, Input};
use crate::ErrorKind;

/// Each step is its hook's name and the volume's UUID.
fn rule(actions: &str) -> String {
    let step = |hook: &str| format!("'{hook} {{uuid}}'");
    let hooks = ["on_insert", "before_unmount", "on_unmount", "on_remove", "on_error"]
        .map(|hook| format!("{hook} = {}\n", step(hook)))
        .concat();
    format!(
        "[[rule]]\nmatch.partition = true\n{hooks}on_mount = [{}, {}]\n{actions}",
        step("first"),
        step("second")
    )
}

const ENCRYPTED: &str =
    "unlock.key_file = '/key'\nmount = { path = '/media/backup', check = true }\neject = true";

#[test]
fn the_backup_story_runs_in_order() {
    let mut world = World::new(&rule(ENCRYPTED));
    world.plug("sdb", &["luks"]);
    let story = [
        "on_insert u1-1",
        "unlock sdb1",
        "check dm-2",
        "mount dm-2 /media/backup",
        "first u2",
        "second u2",
        "before_unmount u2",
        "unmount /media/backup",
        "on_unmount u2",
        "lock sdb1",
        "eject sdb",
        "on_remove u1-1",
    ];
    assert_eq!(world.settle(), story);
}

#[test]
fn a_volume_that_is_seen_half_formatted_waits_to_be_read_again() {
    let mut world = World::new(&rule(""));
    world.plug("sdb", &["before"]);
    let before = std::sync::Arc::unwrap_or_clone(world.devices["sdb1"].clone());
    let (mut wiped, mut after) = (before.clone(), before);
    wiped.properties.remove_where(|key| key.starts_with("ID_FS_"));
    wiped.is_locked = true;
    world.add(wiped);
    assert_eq!(world.settle(), ["on_insert u1-1"]);
    after.set("ID_FS_UUID", "new");
    world.add(after);
    assert!(world.settle().contains(&"second new".into()));
}

#[test]
fn a_swapped_card_is_not_taken_for_the_last_one() {
    let mut world = World::new(&rule(""));
    world.plug(READER, &["old"]);
    world.settle();
    let card = world.disk(READER, &["new"]);
    for mut misread in card.clone() {
        if misread.partition.is_some() {
            misread.set("ID_FS_UUID", "u1-1");
        }
        world.add(misread);
    }
    world
        .devices
        .extend(card.into_iter().map(|facts| (facts.kernel_name().to_owned(), facts.into())));
    let log = world.settle();
    let arrivals: Vec<&String> = log.iter().filter(|line| line.starts_with("on_insert")).collect();
    assert_eq!(arrivals, ["on_insert u2-1"], "{log:?}");
    assert!(log.contains(&"second u2-1".into()), "{log:?}");
}

#[test]
fn a_yank_takes_the_stack_down_in_order_with_or_without_a_crash() {
    for crashes in [false, true] {
        let mut world = World::new(&rule(ENCRYPTED));
        world.plug("sdb", &["luks"]);
        world.run_until("first");
        world.log.clear();
        if crashes {
            world.crash(false, |world| world.yank("sdb"))
        } else {
            world.yank("sdb")
        }
        assert_eq!(
            world.settle(),
            ["detach /media/backup", "lock sdb1", "on_error u2", "on_unmount u2", "on_remove u1-1"]
        );
    }
}

#[test]
fn a_volume_that_cannot_be_mounted_is_locked_again() {
    let mut world = World::new(&rule(ENCRYPTED));
    world.plug("sdb", &["luks"]);
    world.run_until("check");
    world.log.clear();
    world.finish(0, false);
    assert_eq!(world.settle(), ["on_error u2", "lock sdb1"]);
}

#[test]
fn a_failure_stops_the_sequence_and_the_eject() {
    for failing in ["on_insert", "mount", "first"] {
        let mut world = World::new(&rule("eject = true"));
        world.plug("sdb", &["A"]);
        world.run_until(failing);
        world.log.clear();
        world.finish(0, false);
        assert_eq!(world.settle(), ["on_error u1-1"]);
    }
}

#[test]
fn an_eject_waits_for_every_partition_even_one_that_is_announced_late() {
    let mut world =
        World::new("[[rule]]\nmatch.usage = 'filesystem'\non_mount = 'step {label}'\neject = true");
    let mut devices = world.disk("sdb", &["A", "B"]);
    let late = devices.pop().unwrap();
    devices.into_iter().for_each(|facts| world.add(facts));
    assert_eq!(world.settle(), ["mount sdb1 /media/A", "step A"]);
    world.add(late);
    assert_eq!(
        world.settle(),
        ["mount sdb2 /media/B", "step B", "unmount /media/A", "unmount /media/B", "eject sdb"]
    );

    world.disk("sdc", &["C", "never"]).into_iter().take(2).for_each(|facts| world.add(facts));
    world.settle();
    world.pass_time(5);
    assert_eq!(world.settle(), ["unmount /media/C", "eject sdc"]);
}

#[test]
fn a_player_is_ejected_once_and_a_partitioned_disk_is_not_ejected_for_being_unmountable() {
    let mut world = World::new("[default]\nmount = false\neject = true");
    world.plug("sdb", &["PLAYER"]);
    assert_eq!(world.settle(), ["eject sdb"]);

    let mut world = World::new("[default]\non_mount = 'step'\neject = true");
    world.plug("sdb", &["CAMERA"]);
    world.run_until("step");
    assert_eq!(world.log, ["mount sdb1 /media/CAMERA", "step"]);
}

#[test]
fn a_swapped_card_waits_for_the_old_one_and_gets_its_name() {
    let mut world = World::new("");
    world.plug("sdb", &["CARD"]);
    world.settle();
    world.plug("sdb", &["CARD"]);
    assert_eq!(world.settle(), ["detach /media/CARD", "mount sdb1 /media/CARD"]);
}

#[test]
fn unmounting_one_partition_keeps_hands_off_the_whole_medium() {
    let mut world = World::new("");
    let mut devices = world.disk("sdb", &["A", "B"]);
    let late = devices.pop().unwrap();
    devices.into_iter().for_each(|facts| world.add(facts));
    world.settle();
    world.mounts.clear();
    world.show_mounts();
    world.add(late);
    assert_eq!(world.settle(), ["unmount /media/A"]);
    assert!(world.directories.is_empty());
}

#[test]
fn a_mirror_goes_on_without_one_member_and_comes_down_with_the_last() {
    let mut world =
        World::new("[[rule]]\nmatch.usage = 'raid'\nassemble = true\nmount.path = 'raid'");
    world.plug("sdb", &["raid"]);
    world.plug("sdc", &["raid"]);
    let array =
        world.built_on("md", &["sdb1", "sdc1"], &[("MD_LEVEL", "raid1"), ("MD_DEVICES", "2")]);
    world.add(array);
    assert_eq!(world.settle(), ["assemble 1", "mount md3 /media/raid", "assemble 2"]);
    world.yank("sdb");
    assert_eq!(world.settle(), [""; 0]);
    world.yank("sdc");
    assert_eq!(world.settle(), ["detach /media/raid", "stop sdc1"]);
}

#[test]
fn a_hold_puts_arrivals_off_until_it_is_withdrawn() {
    let mut world = World::new("");
    let hold = world.command(Command::Inhibit { device: None });
    world.plug("sdb", &["A"]);
    assert_eq!(world.settle(), [""; 0]);
    world.input(Input::Withdrawn(hold));
    assert_eq!(world.settle(), ["mount sdb1 /media/A"]);
}

#[test]
fn a_volume_that_is_pulled_during_its_eject_is_not_called_safe() {
    let mut world = World::new(&rule(""));
    world.plug("sdb", &["A"]);
    world.settle();
    world.command(Command::Eject { device: "sdb1".into(), force: false });
    world.yank("sdb");
    world.settle();
    assert_eq!(world.replies[0].as_ref().unwrap_err().kind(), ErrorKind::Cancelled);
    assert!(world.mounts.is_empty());
}

#[test]
fn a_label_cannot_take_a_path_that_a_rule_names_or_mounts_below() {
    let mut world = World::new(
        "rule = [{ match.label = 'mine', mount = [{ path = 'usb/{name}' }] }, { match.label = 'x', mount.path = 'backup' }]",
    );
    world.plug("sdb", &["usb", "backup", "mine"]);
    assert_eq!(
        world.settle(),
        ["mount sdb1 /media/usb-2", "mount sdb2 /media/backup-2", "mount sdb3 /media/usb/mine"]
    );
}

#[test]
fn a_volume_cannot_be_mounted_inside_another() {
    let mut world =
        World::new("rule = [{ match.label = 'mine', mount.path = '{fs_type}/{name}' }]");
    world.plug("sdb", &["ext4", "mine"]);
    assert_eq!(world.settle(), ["mount sdb1 /media/ext4"]);
}

#[test]
fn a_step_whose_result_a_restart_has_lost_does_not_count_as_a_success() {
    for step in ["wait = false", "continue_on_error = true"] {
        let mut world = World::new(&format!(
            "default = {{ on_mount = {{ run = 'backup', {step} }}, eject = true }}"
        ));
        world.plug("sdb", &["A"]);
        world.run_until("backup");
        if step == "wait = false" {
            world.input(Input::Started(world.pending[0].0));
        }
        world.crash(false, |_| {});
        assert_eq!(world.settle(), ["mount sdb1 /media/A", "backup"]);
    }
}

/// Every released version of the journal stays here, and must always load.
#[test]
fn a_version_1_journal_is_picked_up() {
    let mut world = World::new(&rule(ENCRYPTED));
    world.journal = include_str!("journal-v1.json").to_owned();
    world.crash(false, |_| {});
    assert_eq!(
        world.settle(),
        [
            "eject loop7",
            "detach /media/backup",
            "lock sdb1",
            "on_error u4",
            "on_unmount u4",
            "on_remove u3-1"
        ]
    );
    let status = world.machine.status(&super::Caller::ADMIN);
    assert_eq!(
        status.volumes.iter().map(|volume| volume.uuid.as_deref().unwrap()).collect::<Vec<_>>(),
        ["u3-1", "u4", "u1-1", "u2"]
    );
}
