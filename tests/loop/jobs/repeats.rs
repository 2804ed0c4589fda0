//! `every`.

use std::time::{Duration, SystemTime};

use automount_tests::{Daemon, PAUSE, sandbox, wait_until};
use nix::sys::signal::Signal;

use super::{assert_has, results, runs};

#[test]
fn a_rule_repeats_while_its_disk_is_in_and_also_after_a_failure() {
    for ending in ["", "unmount = 'always'"] {
        let sandbox = sandbox!();
        sandbox.rule(&format!(
            "on_mount = {{ shell = 'mountpoint -q @/media/A && echo ran >> @/out/runs && test $(wc -l < @/out/runs) != 2' }}
             every = '1s'\n{ending}"
        ));
        let _daemon = sandbox.daemon("kernel");
        let _disk = sandbox.plug("A");
        wait_until("a fourth run has begun", || results(&sandbox).len() >= 4);
        assert_eq!(
            results(&sandbox)[..3],
            ["insertion ok", "timer failed", "timer ok"],
            "{ending}"
        );
    }
}

#[test]
fn runs_that_were_missed_during_a_long_one_do_not_pile_up() {
    let sandbox = sandbox!();
    sandbox.rule(&format!(
        "on_mount = {{ shell = 'date +%s%3N >> @/out/$AUTOMOUNT_NAME; test $AUTOMOUNT_NAME = clock || {PAUSE}' }}\nevery = '1s'"
    ));
    let _daemon = sandbox.daemon("kernel");
    let _slow = sandbox.plug("slow");
    sandbox.wait_for_line("slow");
    let _clock = sandbox.plug("clock");
    wait_until("three periods have passed", || sandbox.lines("clock").len() > 3);
    assert_eq!(sandbox.lines("slow").len(), 1);

    let released = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis();
    sandbox.let_steps_go_on();
    wait_until("it has run twice more", || sandbox.lines("slow").len() >= 3);
    let third: u128 = sandbox.lines("slow")[2].parse().unwrap();
    assert!(third >= released + 900, "{released}: {:?}", sandbox.lines("slow"));
}

#[test]
fn the_next_run_is_shown_outlives_a_restart_and_follows_a_reload() {
    let sandbox = sandbox!();
    let rule = |every: &str| {
        sandbox.rule(&format!("on_mount = 'true'\nunmount = true\nevery = '{every}'"))
    };
    rule("1d");
    let daemon = sandbox.daemon("kernel");
    let _disk = sandbox.plug("A");
    sandbox.ctl(&["apply"]).ok();
    let next_run = || sandbox.status_of("A")["next_run"].as_u64().unwrap();
    let (due, arrived) = (next_run(), sandbox.status_of("A")["inserted_at"].as_u64().unwrap());
    assert!(due.abs_diff(arrived + 86_400) < 30, "{due} {arrived}");
    assert_has(&sandbox.ctl(&["status"]).ok(), &["last success: ", "next run: "]);

    daemon.end(Signal::SIGTERM);
    let _daemon = sandbox.daemon("kernel");
    sandbox.ctl(&["apply"]).ok();
    assert!(next_run().abs_diff(due) <= 2 && runs(&sandbox).len() == 1);

    rule("1s");
    sandbox.ctl(&["reload"]).ok();
    wait_until("the timer has run it", || results(&sandbox).contains(&"timer ok".into()));
}

#[test]
fn a_disk_that_was_unmounted_by_hand_is_not_run_again() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = { shell = 'echo ran >> @/out/$AUTOMOUNT_NAME' }\nevery = '1s'");
    let _daemon = sandbox.daemon("kernel");
    let disk = sandbox.plug("A");
    sandbox.wait_for_line("A");
    wait_until("it is unmounted between two runs", || {
        sandbox.ctl(&["unmount", &disk.node]).status == Some(0)
    });
    let before = sandbox.lines("A");
    let _clock = sandbox.plug("clock");
    wait_until("two periods have passed", || sandbox.lines("clock").len() > 2);
    assert_eq!((sandbox.lines("A"), sandbox.mounts()), (before, vec!["clock".to_owned()]));
}

/// Other programs' loop devices may wake it, so this waits for one quiet stretch.
fn wait_for_unbroken_sleep(daemon: &Daemon) {
    let switches = || daemon.per_thread("voluntary_ctxt_switches:");
    wait_until("the daemon has slept for three seconds", || {
        let before = switches();
        std::thread::sleep(Duration::from_secs(3));
        switches() == before
    });
}

#[test]
fn the_daemon_does_not_wake_after_a_job_nor_before_the_next_is_due() {
    for every in ["", "every = '1d'"] {
        let sandbox = sandbox!(alone);
        sandbox.rule(&format!("on_mount = 'true'\non_success = 'true'\nunmount = true\n{every}"));
        let daemon = sandbox.daemon("kernel");
        let _disk = sandbox.plug("A");
        wait_until("the job is done", || results(&sandbox) == ["insertion ok"]);
        wait_for_unbroken_sleep(&daemon);
    }
}
