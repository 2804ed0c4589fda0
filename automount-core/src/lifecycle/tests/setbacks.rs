//! What one volume's trouble, or a command that fails, must not do to the rest.

use super::rule;
use super::world::{READER, World, job_of};
use crate::ErrorKind;
use crate::lifecycle::{AskingStep, Caller, Command, Input, KeyFrom};

#[test]
fn a_disk_is_not_ejected_while_one_of_its_volumes_waits_for_a_path() {
    let mut world = World::new(
        "[[rule]]\nmatch.label = 'own'\neject = true\n[[rule]]\nmatch.partition = true\nmount.path = 'fixed'",
    );
    world.plug("sdb", &["holder"]);
    world.settle();
    world.plug("sdc", &["own", "waits"]);
    assert_eq!(world.settle(), ["mount sdc1 /media/own"]);
}

#[test]
fn a_mount_by_hand_that_fails_leaves_the_waiting_run_as_it_was() {
    for crashes in [false, true] {
        let mut world = World::new(&rule("mount.check = true\neject = true"));
        let hold = world.command(Command::Inhibit { device: None });
        world.plug("sdb", &["A"]);
        world.command(Command::Mount { device: "/dev/sdb1".into(), custom: None });
        world.run_until("check");
        if crashes {
            world.crash(false, |_| {});
        } else {
            world.finish(0, false);
            world.settle();
            assert!(world.replies[1].is_err());
            world.input(Input::Withdrawn(hold));
        }
        let log = world.settle();
        assert!(
            log.contains(&"on_insert u2-1".into()) && log.contains(&"eject sdb".into()),
            "{log:?}"
        );
    }
}

#[test]
fn a_step_cannot_eject_its_volume_from_under_its_own_background_work() {
    let mut world = World::new(&rule(""));
    world.plug("sdb", &["A"]);
    world.run_until("second");
    let scope = job_of(&world.pending[0].1).unwrap().scope.clone().unwrap();
    let caller = Caller { step: AskingStep::WithCompany(scope), ..Caller::ADMIN };
    world.input(Input::Command(
        99,
        caller,
        Command::Eject { device: "/dev/sdb".into(), force: false },
    ));
    assert_eq!(world.replies[0].as_ref().unwrap_err().kind(), ErrorKind::Busy);
}

#[test]
fn a_card_waits_for_another_programs_dead_mount_to_go() {
    let mut world = World::new("[[rule]]\nmatch.partition = true");
    let hold = world.command(Command::Inhibit { device: None });
    let old = world.disk(READER, &["old"]);
    world.mounts.insert("/mnt".into(), old[1].clone().into());
    old.into_iter().for_each(|facts| world.add(facts));
    world.show_mounts();
    world.input(Input::Withdrawn(hold));
    world.settle();
    world.yank(READER);
    world.plug(READER, &["new"]);
    assert_eq!(world.settle(), [""; 0]);
    world.mounts.clear();
    world.show_mounts();
    assert_eq!(world.settle(), ["mount sdd1 /media/new"]);
}

#[test]
fn a_yank_during_a_rules_eject_is_not_forgotten_by_a_stop() {
    let mut world = World::new(&rule("eject = true"));
    world.plug("sdb", &["A"]);
    world.run_until("before_unmount");
    world.input(Input::Stop);
    world.yank("sdb");
    world.settle();
    world.crash(false, |_| {});
    let log = world.settle();
    assert!(log.contains(&"on_error u1-1".into()) && !log.contains(&"eject sdb".into()), "{log:?}");
}

#[test]
fn what_is_in_a_container_waits_for_the_unlock_to_end() {
    let mut world = World::new("");
    world.plug("sdb", &["luks"]);
    let key = Some(KeyFrom::File("/key".into()));
    world.command(Command::Unlock { device: "/dev/sdb1".into(), key });
    world.run_until("unlock");
    let container = world.devices["sdb1"].clone();
    world.open(&container, "early");
    world.snapshot();
    assert_eq!(world.log, ["unlock sdb1"]);
}
