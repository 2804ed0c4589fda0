//! How steps are run.

use std::fs::File;
use std::process::Command;

use automount_tests::{Daemon, is_alive, run, sandbox, wait_until};

#[test]
fn a_step_gets_its_user_its_environment_and_nothing_else_of_ours() {
    let sandbox = sandbox!();
    sandbox.rule(r#"on_mount = { shell = '{ id -un; id -G; echo $HOME $AUTOMOUNT_LABEL $EXTRA ${AUTOMOUNT_SERIAL-unset} ${SECRET-unset}; ls /proc/self/fd; grep SigBlk /proc/self/status; } > @/out/seen', user = "nobody", env = { EXTRA = "{fs_type}" } }"#);
    let _stick = sandbox.plug("disk");
    run(sandbox.command("automountctl").arg("apply").env("SECRET", "root's")).ok();
    assert_eq!(
        sandbox.lines("seen"),
        [
            "nobody",
            "65534",
            "/nonexistent disk ext4 unset unset",
            "0",
            "1",
            "2",
            "3",
            "SigBlk:\t0000000000000000"
        ]
    );
}

#[test]
fn conditions_and_failures_steer_the_sequence() {
    let sandbox = sandbox!();
    sandbox.noting_rule(
        r#"eject = true
        on_mount = [
            "ln -s /etc {mount_point}/DCIM",
            { run = "touch @/out/followed-the-link", if_exists = "DCIM" },
            { run = "touch @/out/found", if_exists = "lost+found" },
            { run = "false", continue_on_error = true },
            { notify = "nobody is there to see {name}" },
            "touch @/out/{serial}",
            "touch @/out/after-the-hole",
        ]"#,
    );
    let stick = sandbox.plug("disk");
    sandbox.ctl(&["apply"]).fails(1, &["on_mount step 6: {serial} has no value", "was not shown"]);
    assert_eq!(sandbox.sh("ls @/out"), "found\nhooks");
    let results: Vec<_> = sandbox.status_of("disk")["steps"]
        .as_array()
        .unwrap()
        .iter()
        .map(|step| step["result"].clone())
        .collect();
    assert_eq!(results, ["ok", "ok", "skipped", "ok", "failed", "ok", "failed", "ok"]);
    assert!(stick.is_attached() && sandbox.mounts() == ["disk"]);
}

#[test]
fn a_step_has_a_name_its_own_good_statuses_and_the_local_time_of_its_run() {
    let sandbox = sandbox!();
    sandbox.rule(
        r#"on_mount = [
            { name = "borg", shell = 'echo $AUTOMOUNT_DATE $AUTOMOUNT_TIME > @/out/began; exit 1', ok_status = [0, 1] },
            "touch @/out/{date}T{time}",
            { name = "prune", shell = 'exit 2', ok_status = [0, 1] },
        ]"#,
    );
    let _stick = sandbox.plug("disk");
    let now = || sandbox.sh("date +%s").parse::<u64>().unwrap();
    let before = now();
    run(sandbox.command("automountctl").arg("apply").env("TZ", "EAST-13"))
        .fails(1, &["on_mount step 1 (borg): ok", "on_mount step 3 (prune): failed"]);
    assert_eq!(sandbox.status_of("disk")["steps"][0]["name"], "borg");
    let began = sandbox.wait_for_line("began");
    let (date, time) = began.split_once(' ').unwrap();
    assert!(sandbox.path(&format!("out/{date}T{time}")).exists());
    let seconds =
        sandbox.sh(&format!("TZ=EAST-13 date -d '{date} {}' +%s", time.replace('-', ":")));
    assert!((before..=now()).contains(&seconds.parse().unwrap()), "{began}");
}

#[test]
fn output_goes_to_the_log_and_a_failed_steps_last_lines_to_status() {
    let sandbox = sandbox!();
    sandbox.rule(r#"on_mount = { shell = 'seq 30; printf "no \033[31mspace" >&2; exit 3' }"#);
    let (daemon, stick) = (sandbox.daemon("kernel"), sandbox.plug("disk"));
    daemon.wait_for_log("on_mount step 1 exited with status 3");
    assert!(daemon.log().contains(&format!("{} [test]: on_mount step 1: 17\n", stick.node)));
    let status = sandbox.status_of("disk");
    assert_eq!(status["state"], "failed");
    assert_eq!(status["steps"][0]["output"].as_array().unwrap()[8..], ["30", r"no \x1b[31mspace"]);
}

#[test]
fn a_rule_ejects_and_status_still_tells_how_it_went() {
    let sandbox = sandbox!();
    sandbox.noting_rule("eject = true");
    let (daemon, stick) = (sandbox.daemon("kernel"), sandbox.plug("backup"));
    daemon.wait_for_log("[test]: removed");
    assert_eq!(
        sandbox.hooks("backup"),
        ["on_insert", "on_mount", "before_unmount", "on_unmount", "on_remove"]
    );
    assert!(
        !stick.is_attached()
            && sandbox.directories().is_empty()
            && !daemon.log().contains("unsafe")
    );
    drop(daemon);
    let status = sandbox.status_of("backup");
    assert_eq!(
        (&status["state"], &status["steps"][1]["result"]),
        (&"ejected".into(), &"ok".into())
    );
    assert!(sandbox.ctl(&["status"]).ok().contains("on_mount step 1: ok after"));
}

#[test]
fn a_mount_without_a_daemon_fails_if_its_step_does() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = 'false'");
    let _stick = sandbox.plug("backup");
    sandbox.ctl(&["mount", "LABEL=backup"]).fails(1, &["on_mount"]);
}

#[test]
fn a_yank_or_a_crash_kills_what_su_runs_in_a_session_of_its_own() {
    for crashes in [false, true] {
        let sandbox = sandbox!();
        sandbox
            .rule("on_mount = \"su nobody -s /bin/sh -c 'echo $$ > @/out/step; exec sleep 3600'\"");
        let (mut daemon, stick) = (sandbox.daemon("kernel"), sandbox.plug("disk"));
        let step = sandbox.wait_for_line("step");
        if crashes {
            daemon.end(nix::sys::signal::Signal::SIGKILL);
            daemon = sandbox.daemon("kernel");
        }
        stick.yank();
        daemon.wait_for_log("[test]: removed");
        wait_until("the step is dead", || !is_alive(&step));
    }
}

#[test]
fn a_yank_kills_what_a_su_that_was_left_behind_runs() {
    let sandbox = sandbox!();
    sandbox.rule(
        r#"on_mount = { shell = "su nobody -s /bin/sh -c 'echo $$ > @/out/step; exec sleep 3600' &" }"#,
    );
    let (daemon, stick) = (sandbox.daemon("kernel"), sandbox.plug("disk"));
    let step = sandbox.wait_for_line("step");
    daemon.wait_for_log("on_mount step 1: ok");
    stick.yank();
    wait_until("the step is dead", || !is_alive(&step));
}

#[test]
fn a_yank_kills_what_a_finished_step_left_behind_but_not_a_daemon() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = { shell = 'sleep 3600 & echo $! > @/out/stray; setsid sh -c \"echo \\$\\$ > @/out/daemon; exec sleep 3600\" &' }");
    let (_daemon, stick) = (sandbox.daemon("kernel"), sandbox.plug("disk"));
    let (stray, server) = (sandbox.wait_for_line("stray"), sandbox.wait_for_line("daemon"));
    sandbox.ctl(&["apply"]).ok();
    assert!(is_alive(&stray));
    stick.yank();
    sandbox.wait_for_mounts(&[]);
    wait_until("the stray is dead", || !is_alive(&stray));
    sandbox.sh(&format!("kill {server}"));
}

/// As process 1 of a container, whose session and process group are outside it and so have the id 0.
fn in_a_container(inner: &Command) -> Command {
    let mut command = Command::new("unshare");
    command.args(["--pid", "--kill-child", "--mount-proc"]);
    command.arg(inner.get_program()).args(inner.get_args()).env_remove("XDG_SESSION_ID");
    command
}

#[test]
fn steps_run_and_their_strays_are_killed_with_no_session_or_group_in_sight() {
    let sandbox = sandbox!();
    sandbox.rule(
        "on_mount = { shell = 'flock @/out/lock sh -c \"echo > @/out/held; exec sleep 3600\" &' }",
    );
    let daemon =
        Daemon::start(in_a_container(&sandbox.daemon_command("kernel")), &sandbox.path("log"));
    let stick = sandbox.plug("disk");
    daemon.wait_for_log("on_mount step 1: ok");
    sandbox.wait_for_line("held");
    let lock = File::open(sandbox.path("out/lock")).unwrap();
    assert!(lock.try_lock().is_err());
    stick.yank();
    wait_until("the stray has let go of its lock", || lock.try_lock().is_ok());
    wait_until("the directory is gone", || sandbox.directories().is_empty());
}

#[test]
fn a_daemon_cannot_end_with_a_session_that_it_does_not_have() {
    let sandbox = sandbox!();
    run(in_a_container(&sandbox.daemon_command("kernel")).arg("--session"))
        .fails(1, &["there is no login session", "leave out --session"]);
}
