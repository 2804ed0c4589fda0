//! The daemon's main job, and its signals.

use automount_tests::{PAUSE, Stick, is_alive, run, sandbox, wait_until};
use nix::sys::signal::Signal;

fn mounts_runs_steps_and_cleans_up(source: &str) {
    let sandbox = sandbox!();
    // The last step keeps looking at the mount point, and notes if it ever finds it empty or missing.
    sandbox.noting_rule(
        r#"on_mount = [
            "touch {mount_point}/first",
            { shell = 'test -e $AUTOMOUNT_MOUNT_POINT/first && echo $AUTOMOUNT_NAME second >> @/out/hooks' },
            { shell = '''sleep 3600 & echo $$ $! > @/out/$AUTOMOUNT_NAME
                         while mountpoint -q $AUTOMOUNT_MOUNT_POINT || grep -q " $AUTOMOUNT_MOUNT_POINT " /proc/mounts; do :; done
                         echo $AUTOMOUNT_NAME outlived >> @/out/hooks''' },
            { shell = 'echo $AUTOMOUNT_NAME fourth >> @/out/hooks' },
        ]"#,
    );
    let daemon = sandbox.daemon(source);
    daemon.wait_for_log(&format!("device source: {source}"));
    for fs_type in ["ext4", "xfs", "btrfs"] {
        let stick = Stick::plug(&sandbox.image(fs_type, fs_type, fs_type));
        let processes = sandbox.wait_for_line(fs_type);
        let [(name, line)] = &sandbox.mount_table()[..] else { panic!("{:?}", sandbox.mounts()) };
        assert!(
            name == fs_type
                && line.contains("nosuid,nodev")
                && line.contains(&format!("- {fs_type} {}", stick.node)),
            "{line}"
        );

        stick.yank();
        sandbox.wait_for_hook(fs_type, "on_remove");
        assert_eq!(
            sandbox.hooks(fs_type),
            ["on_insert", "second", "on_error", "on_unmount", "on_remove"]
        );
        assert!(sandbox.mounts().is_empty() && sandbox.directories().is_empty());
        wait_until("the step's whole group is dead", || !processes.split(' ').any(is_alive));
        assert!(daemon.log().contains(&format!("{} [test]: unsafe removal", stick.node)));
    }
}

#[test]
fn the_kernel_source_mounts_runs_steps_and_cleans_up() {
    mounts_runs_steps_and_cleans_up("kernel");
}

#[test]
fn the_poll_source_mounts_runs_steps_and_cleans_up() {
    mounts_runs_steps_and_cleans_up("poll");
}

#[test]
fn a_step_that_runs_for_an_hour_delays_no_other_drive() {
    let sandbox = sandbox!();
    sandbox.noting_rule("on_mount = { shell = 'echo $$ > @/out/$AUTOMOUNT_NAME; [ $AUTOMOUNT_NAME = quick ] || sleep 3600' }");
    let _daemon = sandbox.daemon("kernel");
    let _slow = sandbox.plug("slow");
    let slow_step = sandbox.wait_for_line("slow");
    let quick = sandbox.plug("quick");
    sandbox.ctl(&["apply", &quick.node]).ok();
    sandbox.ctl(&["eject", &quick.node]).ok();
    sandbox.wait_for_hook("quick", "on_remove");
    assert!(is_alive(&slow_step));
    assert_eq!(sandbox.status_of("slow")["state"], "working");
}

#[test]
fn nothing_runs_twice_after_a_change_a_reload_or_a_restart() {
    let sandbox = sandbox!();
    sandbox.noting_rule("");
    let stick = sandbox.plug("once");
    let daemon = sandbox.daemon("kernel");
    sandbox.wait_for_hook("once", "on_mount");
    stick.announce_change();
    daemon.signal(Signal::SIGHUP);
    daemon.wait_for_log("the new rules are in force");
    sandbox.ctl(&["rescan"]).ok();
    sandbox.ctl(&["apply"]).ok();
    assert_eq!(daemon.end(Signal::SIGTERM), Some(0));
    sandbox.sh("echo still usable > @/media/once/file");

    let _daemon = sandbox.daemon("poll");
    sandbox.ctl(&["apply"]).ok();
    assert_eq!(sandbox.hooks("once"), ["on_insert", "on_mount"]);
    stick.yank();
    sandbox.wait_for_mounts(&[]);
}

#[test]
fn a_bad_config_on_reload_is_reported_and_the_old_one_stays() {
    let sandbox = sandbox!();
    let daemon = sandbox.daemon("kernel");
    sandbox.rule("mount = { paht = 'new' }");
    daemon.signal(Signal::SIGHUP);
    daemon.wait_for_log("unknown key `paht`; did you mean `path`?");
    sandbox.ctl(&["reload"]).fails(2, &["config.toml:8:11", "paht"]);
    let _first = sandbox.plug("old");
    sandbox.wait_for_mounts(&["old"]);

    sandbox.rule("mount = { path = 'new' }");
    sandbox.ctl(&["reload"]).ok();
    let _second = sandbox.plug("second");
    sandbox.wait_for_mounts(&["new", "old"]);
}

#[test]
fn habits_of_the_shell_are_warned_of_at_start_and_at_a_reload() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = 'cp -r {mount_point} ~/photos/'");
    let daemon = sandbox.daemon("kernel");
    assert!(daemon.log().contains("rule `test`: on_mount step 1: the `~` in `~/photos/`"));
    sandbox.rule("on_mount.shell = 'ls $AUTOMOUNT_MOUNTPOINT'");
    daemon.signal(Signal::SIGHUP);
    daemon.wait_for_log("`$AUTOMOUNT_MOUNTPOINT` is unknown");
    let warnings = sandbox.ctl(&["check", "--json"]).json()["warnings"].to_string();
    assert!(warnings.contains("did you mean `$AUTOMOUNT_MOUNT_POINT`?"), "{warnings}");
}

#[test]
fn a_reload_reads_the_attributes_that_the_new_rules_ask_about() {
    let sandbox = sandbox!();
    sandbox.config("");
    let (_daemon, _stick) = (sandbox.daemon("kernel"), sandbox.plug("late"));
    sandbox.ctl(&["apply"]).ok();
    assert!(sandbox.mounts().is_empty());
    sandbox.config("[[rule]]\nmatch = { backing_file = '*', attribute = { ro = '0' } }\nmount = { path = '{attribute.size}' }");
    sandbox.ctl(&["reload"]).ok();
    sandbox.wait_for_mounts(&["8192"]);
}

#[test]
fn a_state_directory_has_one_daemon() {
    let sandbox = sandbox!();
    let _daemon = sandbox.daemon("kernel");
    run(&mut sandbox.daemon_command("kernel")).fails(1, &["already running", "--state-dir"]);
}

#[test]
fn a_step_that_a_stop_or_a_crash_cuts_off_is_reported_and_not_repeated() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let sandbox = sandbox!();
        sandbox.noting_rule("on_mount = [{ shell = 'sleep 3600 & echo $! >> @/out/child; wait' }, 'touch @/out/second']");
        let (daemon, _stick) = (sandbox.daemon("kernel"), sandbox.plug("cut"));
        let child = sandbox.wait_for_line("child");
        daemon.end(signal);
        let _daemon = sandbox.daemon("kernel");
        sandbox.wait_for_hook("cut", "on_error");
        wait_until("what the step started is dead", || !is_alive(&child));
        assert_eq!(sandbox.status_of("cut")["steps"][1]["result"], "interrupted");
        assert!(sandbox.lines("child").len() == 1 && !sandbox.path("out/second").exists());
        assert_eq!(sandbox.mounts(), ["cut"]);
    }
}

#[test]
fn an_unmount_after_a_stop_lets_the_interrupted_steps_on_error_finish() {
    let sandbox = sandbox!();
    sandbox.rule(&format!(
        "on_mount = {{ shell = 'echo > @/out/begun; sleep 3601' }}
         on_error = {{ shell = 'echo > @/out/failing; {PAUSE}; echo told > @/out/error' }}"
    ));
    let daemon = sandbox.daemon("kernel");
    let _stick = sandbox.plug("cut");
    sandbox.wait_for_line("begun");
    daemon.end(Signal::SIGTERM);

    let mut command = sandbox.command("automountctl");
    std::thread::scope(|threads| {
        let unmount = threads.spawn(|| run(command.args(["unmount", "--all", "--force"])));
        sandbox.wait_for_line("failing");
        // The command is answered in order, so by now it has had its chance to kill the step.
        sandbox.ctl(&["status"]).ok();
        sandbox.let_steps_go_on();
        unmount.join().unwrap().fails(1, &["interrupted"]);
    });
    assert_eq!(sandbox.lines("error"), ["told"]);
    assert_eq!(sandbox.mounts(), [""; 0]);
}

#[test]
fn only_a_forced_unmount_goes_on_with_a_bad_config() {
    let sandbox = sandbox!();
    sandbox.noting_rule("");
    let _stick = sandbox.plug("disk");
    sandbox.ctl(&["apply"]).ok();
    sandbox.write("config.toml", "typo = true");
    sandbox.ctl(&["unmount", "disk"]).fails(2, &["typo"]);
    assert_eq!(sandbox.mounts(), ["disk"]);
    sandbox.ctl(&["unmount", "--force", &sandbox.fill("@/media/disk")]).ok();
    assert_eq!(sandbox.mounts(), [""; 0]);
}

#[test]
fn the_log_suits_the_journal_when_that_is_where_it_goes() {
    let sandbox = sandbox!();
    sandbox.write("log", "");
    let mut command = sandbox.daemon_command("kernel");
    command.env("JOURNAL_STREAM", sandbox.sh("stat -c %d:%i @/log"));
    automount_tests::Daemon::spawn(command, &sandbox.path("log")).wait_for_log("\n<6>ready\n");
}
