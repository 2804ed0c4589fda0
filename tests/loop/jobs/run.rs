//! `run`, and what it and `apply` tell of a run.

use automount_tests::{PAUSE, sandbox, wait_until};
use serde_json::json;

use super::{alone_and_with_daemon, assert_has, results, start};

#[test]
fn run_takes_whichever_disk_of_a_rotation_is_in_night_after_night() {
    alone_and_with_daemon(|sandbox, daemon| {
        sandbox.config(
            "[[rule]]
             name = 'backup'
             match = { label = ['A', 'B'], backing_file = '@/images/*' }
             mount = { path = 'backup' }
             on_mount = { shell = 'echo $AUTOMOUNT_LABEL >> @/out/runs; echo saved to $AUTOMOUNT_LABEL' }
             unmount = true",
        );
        let daemon = daemon();
        for label in ["A", "B"] {
            let disk = sandbox.plug(label);
            sandbox.ctl(&["apply"]).ok();
            for _night in 0..2 {
                let ran = sandbox.ctl(&["run", "backup"]);
                assert!(!ran.stderr.contains("saved to"), "{ran:#?}");
                assert_has(&ran.ok(), &[&format!("| saved to {label}\n"), "safe to remove"]);
                assert!(disk.is_attached() && sandbox.directories().is_empty());
            }
            sandbox.ctl(&["eject", &disk.node]).ok();
            wait_until("the disk is ejected", || !disk.is_attached());
        }
        assert_eq!(sandbox.lines("runs"), ["A", "A", "A", "B", "B", "B"]);
        assert_eq!(results(sandbox), ["insertion ok", "command ok", "command ok"].repeat(2));
        assert!(daemon.is_none_or(|daemon| !daemon.log().contains("unsafe removal")));
    });
}

#[test]
fn run_tells_an_absent_disk_from_a_wrong_name() {
    alone_and_with_daemon(|sandbox, daemon| {
        let _daemon = daemon();
        sandbox.ctl(&["run", "test"]).fails(1, &["no volume of the rule `test`", "--if-present"]);
        assert_eq!(sandbox.ctl(&["run", "-q", "test", "--if-present"]).ok(), "");
        assert_eq!(
            sandbox.ctl(&["run", "--json", "test", "--if-present"]).json()["volumes"],
            json!([])
        );
        sandbox.ctl(&["run", "tset", "--if-present"]).fails(2, &["no rule `tset`", "`test`"]);
    });
}

#[test]
fn a_lone_run_touches_no_other_rules_disk_and_a_dry_one_touches_nothing() {
    let sandbox = sandbox!();
    sandbox.config(
        "[[rule]]\nname = 'one'\nmatch = { backing_file = '@/images/one' }\non_mount = 'touch @/out/ran'
         [[rule]]\nname = 'two'\nmatch = { backing_file = '@/images/two' }",
    );
    let _disks = [sandbox.plug("one"), sandbox.plug("two")];
    assert_has(&sandbox.ctl(&["run", "one", "--dry-run"]).ok(), &["would mount", "would run"]);
    assert!(sandbox.mounts().is_empty() && results(&sandbox).is_empty());
    sandbox.ctl(&["run", "one"]).ok();
    assert_eq!(sandbox.mounts(), ["one"]);
    assert!(sandbox.path("out/ran").exists());
    assert_eq!(results(&sandbox), ["command ok"]);
}

#[test]
fn a_failed_steps_output_is_shown_once_even_when_quiet() {
    alone_and_with_daemon(|sandbox, daemon| {
        sandbox.rule("on_mount = { name = 'borg', shell = 'echo repository is $((6 * 7)) >&2; exit 2' }\nunmount = 'always'");
        let _daemon = daemon();
        let disk = sandbox.plug("A");
        sandbox.ctl(&["apply"]);
        for command in [&["run", "test", "--if-present"][..], &["apply", "--again", &disk.node]] {
            for flags in [&[][..], &["--quiet"]] {
                let ran = sandbox.ctl(&[command, flags].concat());
                let times =
                    format!("{}{}", ran.stdout, ran.stderr).matches("repository is 42").count();
                assert_eq!(times, 1, "{command:?} {flags:?}: {ran:#?}");
                ran.fails(1, &["on_mount step 1 (borg)"]);
            }
            let ran = sandbox.ctl(&[command, &["--json"]].concat());
            let answer: serde_json::Value = serde_json::from_str(&ran.stdout).unwrap();
            assert_eq!((ran.status, &answer["output"]), (Some(1), &json!(["repository is 42"])));
        }
    });
}

#[test]
fn a_disk_that_is_in_and_cannot_be_mounted_fails_even_with_if_present() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = 'touch @/out/ran'");
    // One half of a btrfs, which lacks a member as an absent disk lacks a volume.
    sandbox.sh("cd @; truncate -s 128M images/half other; mkfs.btrfs -q -d raid0 -m raid0 -L half images/half other");
    let _disk = automount_tests::Stick::plug(&sandbox.path("images/half"));
    sandbox.ctl(&["run", "test", "--if-present"]).fails(1, &[]);
    assert!(!sandbox.path("out/ran").exists());
}

#[test]
fn runs_never_overlap_and_one_goes_on_when_its_command_is_killed() {
    let sandbox = sandbox!();
    sandbox.noting_rule(&format!(
        "on_mount = {{ shell = 'echo begun >> @/out/runs; {PAUSE}' }}\nunmount = true"
    ));
    sandbox.let_steps_go_on();
    let _daemon = sandbox.daemon("kernel");
    let _disk = sandbox.plug("A");
    sandbox.ctl(&["apply"]).ok();
    sandbox.sh("rm @/out/go @/out/runs");

    let mut first = start(&sandbox, &["run", "test"]);
    sandbox.wait_for_line("runs");
    sandbox.ctl(&["run", "test", "--if-present"]).fails(1, &["is being worked on"]);
    first.kill().unwrap();
    first.wait().unwrap();
    sandbox.let_steps_go_on();
    sandbox.ctl(&["apply"]).ok();
    assert_eq!(sandbox.lines("runs"), ["begun"]);
    assert_eq!(results(&sandbox), ["insertion ok", "command ok"]);
}

#[test]
fn run_fails_if_the_daemon_stops_meanwhile() {
    let sandbox = sandbox!();
    sandbox.rule(&format!("on_mount = {{ shell = 'echo begun >> @/out/runs; {PAUSE}' }}"));
    sandbox.let_steps_go_on();
    let daemon = sandbox.daemon("kernel");
    let _disk = sandbox.plug("A");
    sandbox.ctl(&["apply"]).ok();
    sandbox.sh("rm @/out/go @/out/runs");
    let mut run = start(&sandbox, &["run", "test"]);
    sandbox.wait_for_line("runs");
    daemon.end(nix::sys::signal::Signal::SIGTERM);
    assert_eq!(run.wait().unwrap().code(), Some(1));
}

#[test]
fn only_root_may_run_or_browse() {
    let sandbox = sandbox!();
    let _daemon = sandbox.daemon("kernel");
    for command in ["run", "browse"] {
        automount_tests::run(sandbox.as_user(4242, &[]).args([command, "test"]))
            .fails(1, &["root"]);
    }
}
