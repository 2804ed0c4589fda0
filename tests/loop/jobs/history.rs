//! The history of real runs.

use automount_tests::{PAUSE, Stick, sandbox, wait_until};
use nix::sys::signal::Signal;
use serde_json::json;

use super::{assert_has, results, runs, start};

#[test]
fn nine_runs_outlive_a_reboot_and_name_the_disk() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = { name = 'borg', shell = 'echo no space; test ! -e @/out/full' }\nunmount = 'always'");
    let disk = sandbox.plug("A");
    let ctl = |arguments: &[&str]| sandbox.ctl(&[arguments, &["--data-dir", "@/data"]].concat());
    for _night in 0..8 {
        ctl(&["run", "test"]).ok();
    }
    sandbox.write("out/full", "");
    ctl(&["run", "test"]).fails(1, &[]);
    sandbox.sh("rm -r @/state");

    let history = ctl(&["history", "test", "--json"]).json();
    let (last, uuid) = (&history[0], sandbox.sh(&format!("blkid -po value -s UUID {}", disk.node)));
    assert_eq!(history.as_array().unwrap().len(), 9);
    assert_eq!(json!([last["result"], last["label"], last["uuid"]]), json!(["failed", "A", uuid]));
    assert_eq!(last["steps"][0]["output"], json!(["no space"]));
    assert_has(
        &ctl(&["history", "--within", "1h"]).ok(),
        &["LAST SUCCESS", &uuid, "(borg)", "| no space"],
    );
}

#[test]
fn a_run_that_a_stop_or_a_crash_cuts_off_is_recorded_once_and_is_no_success() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let sandbox = sandbox!();
        sandbox.rule(&format!(
            "on_mount = {{ shell = 'echo begun >> @/out/runs; {PAUSE}' }}\non_success = 'touch @/out/success'"
        ));
        let daemon = sandbox.daemon("kernel");
        let _disk = sandbox.plug("A");
        sandbox.wait_for_line("runs");
        wait_until("the run is on record", || !runs(&sandbox).is_empty());
        daemon.end(signal);
        assert_eq!(results(&sandbox), ["insertion interrupted"], "{signal}");

        let _daemon = sandbox.daemon("kernel");
        sandbox.ctl(&["apply"]);
        assert_eq!(results(&sandbox), ["insertion interrupted"], "{signal}");
        sandbox.ctl(&["history", "--within", "1h"]).fails(1, &["none ever has"]);
        assert!(!sandbox.path("out/success").exists());

        sandbox.let_steps_go_on();
        sandbox.ctl(&["run", "test"]).ok();
        assert_eq!(results(&sandbox), ["insertion interrupted", "command ok"], "{signal}");
    }
}

#[test]
fn a_lone_run_that_is_interrupted_fails_and_says_so_in_the_history() {
    let sandbox = sandbox!();
    sandbox.rule(&format!("on_mount = {{ shell = 'echo begun >> @/out/runs; {PAUSE}' }}"));
    let _disk = sandbox.plug("A");
    let mut run = start(&sandbox, &["run", "test", "--if-present"]);
    sandbox.wait_for_line("runs");
    sandbox.sh(&format!("kill -INT {}", run.id()));
    assert_eq!(run.wait().unwrap().code(), Some(1));
    assert_eq!(results(&sandbox), ["command interrupted"]);
}

#[test]
fn a_disk_that_is_pulled_or_cannot_be_mounted_makes_a_failed_run() {
    let sandbox = sandbox!();
    sandbox.rule(&format!(
        "mount = {{ path = 'A' }}\non_mount = {{ shell = 'echo begun >> @/out/runs; {PAUSE}' }}"
    ));
    let _daemon = sandbox.daemon("kernel");
    let disk = sandbox.plug("A");
    sandbox.wait_for_line("runs");
    disk.yank();
    wait_until("the run has failed", || results(&sandbox) == ["insertion failed"]);
    sandbox.wait_for_mounts(&[]);

    sandbox.sh("mkdir -p @/media/A/in-the-way");
    let _disk = Stick::plug(&sandbox.image("B", "ext4", "B"));
    wait_until("that has failed too", || results(&sandbox) == ["insertion failed"; 2]);
    let runs = runs(&sandbox);
    assert_has(runs[0]["error"].as_str().unwrap(), &["went away"]);
    assert_has(runs[1]["error"].as_str().unwrap(), &["media/A"]);
}

#[test]
fn a_rule_without_steps_leaves_no_record() {
    let sandbox = sandbox!();
    let _disk = sandbox.plug("A");
    sandbox.ctl(&["apply"]).ok();
    assert_eq!((sandbox.mounts().len(), runs(&sandbox).len()), (1, 0));
}

#[test]
fn work_goes_on_when_the_history_cannot_be_written() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = 'true'\non_success = 'touch @/out/success'\neject = true");
    sandbox.sh("mkdir @/data; mount -t tmpfs -o ro none @/data");
    let disk = sandbox.plug("A");
    let ran = sandbox.ctl(&["run", "test", "--data-dir", "@/data"]);
    assert_has(&ran.stderr, &["history"]);
    ran.ok();
    assert!(sandbox.path("out/success").exists());
    wait_until("the disk is ejected", || !disk.is_attached());
}
