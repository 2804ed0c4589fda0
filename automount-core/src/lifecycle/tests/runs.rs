//! The end of a run and the next one: `unmount`, `on_success`, `every`, `browse` and the history.

use super::rule;
use super::world::{Ending, World};
use crate::lifecycle::{Command, Input};
use crate::{ErrorKind, RunResult};

const BACKUP: &str = "name = 'backup'\nunlock.key_file = '/key'\nmount.path = '/media/backup'\non_success = 'on_success'\n";

fn backup(more: &str) -> World {
    let mut world = World::new(&rule(&format!("{BACKUP}{more}")));
    world.plug("sdb", &["luks"]);
    world
}

/// The first word of each line.
fn verbs(world: &mut World) -> String {
    let log = world.settle();
    log.iter().map(|line| line.split(' ').next().unwrap()).collect::<Vec<_>>().join(" ")
}

fn results(world: &World) -> Vec<RunResult> {
    world.history.iter().map(|run| run.result).collect()
}

const WHOLE_RUN: &str =
    "on_insert unlock mount first second before_unmount unmount on_unmount lock on_success";

#[test]
fn unmount_locks_the_disk_and_leaves_it_for_the_next_run() {
    let mut world = backup("unmount = true");
    assert_eq!(verbs(&mut world), WHOLE_RUN);
    world.command(Command::Run { rule: "backup".into() });
    assert_eq!(verbs(&mut world), WHOLE_RUN);
    assert!(matches!(world.replies[..], [Ok(())]), "{:?}", world.replies);
    assert_eq!(results(&world), [RunResult::Ok; 2]);
    assert!(world.history.iter().all(|run| run.uuid.as_deref() == Some("u1-1")));
}

#[test]
fn on_success_comes_after_the_eject_and_before_on_remove() {
    let mut world = backup("eject = true");
    assert!(verbs(&mut world).ends_with("lock eject on_success on_remove"));
    assert_eq!(results(&world), [RunResult::Ok]);
}

#[test]
fn always_takes_it_down_after_on_error_and_is_no_success() {
    for (key, end) in [("unmount", "lock"), ("eject", "lock eject on_remove")] {
        let mut world = backup(&format!("{key} = 'always'"));
        world.run_until("first");
        world.log.clear();
        world.finish(0, false);
        assert_eq!(verbs(&mut world), format!("on_error before_unmount unmount on_unmount {end}"));
        assert_eq!(results(&world), [RunResult::Failed]);
    }
}

#[test]
fn a_run_that_is_cut_off_is_in_the_history_and_is_no_success() {
    for crashes in [false, true] {
        let mut world = backup("unmount = true");
        world.run_until("second");
        if crashes {
            world.crash(false, |_| {})
        } else {
            world.yank("sdb")
        }
        assert!(!verbs(&mut world).contains("on_success"));
        assert!(matches!(results(&world)[..], [RunResult::Failed | RunResult::Interrupted]));
    }
}

#[test]
fn every_repeats_once_however_far_the_clock_jumps_and_never_beside_a_run() {
    let mut world = backup("unmount = true\nevery = '1h'");
    world.settle();
    world.pass_time(3599);
    assert_eq!(verbs(&mut world), "");
    world.pass_time(100_000);
    assert_eq!(verbs(&mut world), WHOLE_RUN);
    world.pass_time(3600);
    world.run_until("first");
    world.pass_time(7200);
    assert_eq!(world.pending.len(), 1);
    assert_eq!(verbs(&mut world), format!("{WHOLE_RUN} {WHOLE_RUN}"));
    world.crash(false, |_| {});
    assert_eq!(verbs(&mut world), "");
    world.pass_time(3600);
    assert_eq!(verbs(&mut world), WHOLE_RUN);
}

#[test]
fn every_repeats_the_steps_on_a_volume_that_stays_mounted() {
    let mut world = backup("every = '1h'");
    world.settle();
    world.pass_time(3600);
    assert_eq!(verbs(&mut world), "on_insert first second on_success");
    assert_eq!(results(&world), [RunResult::Ok; 2]);
}

#[test]
fn without_every_no_timer_is_set() {
    let mut world = backup("unmount = true");
    world.settle();
    assert_eq!(world.machine.next_deadline(), None);
}

#[test]
fn no_step_runs_on_a_disk_that_is_browsed() {
    for is_there in [false, true] {
        let mut world = World::new(&rule(&format!("{BACKUP}unmount = true\nevery = '1h'")));
        if is_there {
            world.plug("sdb", &["luks"]);
            world.settle();
        }
        world.command(Command::Browse { name: "backup".into(), writable: false });
        if !is_there {
            world.plug("sdb", &["luks"]);
        }
        assert_eq!(verbs(&mut world), "unlock mount");
        assert!(matches!(world.replies[..], [Ok(())]), "{:?}", world.replies);
        world.pass_time(7200);
        world.crash(false, |_| {});
        world.command(Command::Run { rule: "backup".into() });
        assert_eq!(verbs(&mut world), "");
        assert_eq!(world.replies[1].as_ref().unwrap_err().kind(), ErrorKind::Refused);
        world.command(Command::Eject { device: "/dev/sdb".into(), force: false });
        assert!(verbs(&mut world).starts_with("unmount lock eject"));
    }
}

#[test]
fn an_unmount_between_two_runs_ends_the_repeats() {
    let mut world = backup("unmount = true\nevery = '1h'");
    world.settle();
    world.command(Command::Unmount { device: "/dev/sdb1".into(), force: false });
    world.settle();
    world.pass_time(7200);
    assert_eq!(verbs(&mut world), "");
}

#[test]
fn background_work_that_a_restart_has_lost_sight_of_is_no_success() {
    let mut world = backup("eject = true");
    world.run_until("second");
    world.end(0, Ending::Leftover);
    world.log.clear();
    world.crash(false, |_| {});
    assert_eq!(verbs(&mut world), "on_error");
    assert_eq!(results(&world), [RunResult::Failed]);
}

#[test]
fn an_apply_that_is_stopped_during_a_step_has_failed() {
    let mut world = backup("");
    world.command(Command::Apply { devices: Vec::new(), again: false });
    world.run_until("first");
    world.input(Input::Stop);
    world.settle();
    assert_eq!(world.replies[0].as_ref().unwrap_err().kind(), ErrorKind::Cancelled);
}

#[test]
fn a_disk_that_drops_out_while_it_is_browsed_comes_back_browsed() {
    let mut world = World::new(&rule(&format!("{BACKUP}unmount = true")));
    let replug = |world: &mut World| {
        world.yank("sdb");
        world.settle();
        world.crash(false, |_| {});
        for mut facts in world.disk("sdb", &["luks"]) {
            if facts.partition.is_some() {
                facts.set("ID_FS_UUID", "same");
            }
            world.add(facts);
        }
        verbs(world)
    };
    assert_eq!(replug(&mut world), WHOLE_RUN);
    world.command(Command::Browse { name: "backup".into(), writable: false });
    assert_eq!(verbs(&mut world), "unlock mount");
    assert_eq!(replug(&mut world), "unlock mount");
    world.command(Command::Eject { device: "/dev/sdb".into(), force: false });
    world.settle();
    assert_eq!(replug(&mut world), WHOLE_RUN);
}

#[test]
fn two_disks_of_a_rule_take_turns_at_its_path() {
    let mut world = backup("unmount = 'always'");
    world.settle();
    world.plug("sdc", &["luks"]);
    world.settle();
    world.command(Command::Run { rule: "backup".into() });
    world.settle();
    assert!(matches!(world.replies[..], [Ok(())]), "{:?}", world.replies);
    assert_eq!(results(&world), [RunResult::Ok; 4]);
}

#[test]
fn a_run_that_is_called_off_before_its_steps_has_failed() {
    let mut world = backup("unmount = true");
    world.settle();
    world.command(Command::Run { rule: "backup".into() });
    world.run_until("unlock");
    world.finish(0, true);
    let cleartext = world.devices.values_mut().find(|facts| !facts.lower.is_empty()).unwrap();
    std::sync::Arc::make_mut(cleartext).properties.remove_where(|key| key.starts_with("ID_FS_"));
    assert!(!verbs(&mut world).contains("first"));
    assert!(matches!(world.replies[..], [Err(_)]), "{:?}", world.replies);
}

#[test]
fn a_run_without_any_of_its_on_mount_steps_is_no_success() {
    let mut world = World::new(&rule("mount = false\non_success = 'on_success'"));
    world.plug("sdb", &["A"]);
    assert_eq!(verbs(&mut world), "on_insert");
    assert_eq!(results(&world), [RunResult::Skipped]);
}

#[test]
fn a_success_is_in_the_history_before_on_success_can_switch_the_machine_off() {
    let mut world = backup("eject = true");
    world.run_until("on_success");
    assert_eq!(results(&world), [RunResult::Ok]);
    world.crash(true, |_| {});
    assert!(!verbs(&mut world).contains("on_error"));
    assert_eq!(results(&world), [RunResult::Ok]);
}

#[test]
fn only_a_rule_with_steps_waits_for_fstab_at_boot() {
    let mut world = World::new(
        "[[rule]]\nmatch.label = 'A'\non_mount = 'first'\n[[rule]]\nmatch.partition = true",
    );
    world.input(Input::AwaitedMounts(vec!["/srv".into()]));
    world.plug("sdb", &["A", "B"]);
    assert_eq!(world.settle(), ["mount sdb2 /media/B"]);
    world.input(Input::AwaitedMounts(Vec::new()));
    assert_eq!(verbs(&mut world), "mount first");
}

#[test]
fn a_container_is_opened_at_boot_unless_its_key_is_awaited() {
    for (key, opened) in [("/srv/key", ""), ("/key", "unlock")] {
        let mut world = World::new(&format!(
            "[[rule]]\nmatch.partition = true\nunlock.key_file = '{key}'\non_mount = 'first'"
        ));
        world.input(Input::AwaitedMounts(vec!["/srv".into()]));
        world.plug("sdb", &["luks"]);
        assert_eq!(verbs(&mut world), opened);
    }
}
