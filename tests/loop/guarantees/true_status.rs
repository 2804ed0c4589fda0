//! Status is what the kernel says, and a refused or interrupted command changes nothing.

use std::process::{Command, Stdio};

use automount_tests::{PAUSE, run, sandbox};
use nix::sys::signal::Signal;
use serde_json::json;

use super::assert_ends_ejected;

const OWNER: u32 = 1234;

#[test]
fn only_root_mounts_past_a_failure() {
    let sandbox = sandbox!();
    sandbox.noting_rule(&format!("on_insert = 'false'\nmount.owner = '{OWNER}'"));
    let (_daemon, stick) = (sandbox.daemon("kernel"), sandbox.plug("unvetted"));
    let failed = sandbox.wait_for_status("unvetted", |status| status["state"] == "failed");
    run(sandbox.as_user(OWNER, &[]).args(["mount", &stick.node])).fails(1, &["root"]);
    let status = sandbox.status_of("unvetted");
    assert_eq!((&status["state"], &status["error"]), (&failed["state"], &failed["error"]));
    assert!(sandbox.directories().is_empty());

    sandbox.ctl(&["mount", &stick.node]).ok();
    assert_eq!(sandbox.mounts(), ["unvetted"]);
}

#[test]
fn an_eject_that_a_restart_cuts_off_is_not_called_done() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let sandbox = sandbox!();
        sandbox.noting_rule(&format!("before_unmount.shell = 'echo > @/out/leaving; {PAUSE}'"));
        let (daemon, stick) = (sandbox.daemon("kernel"), sandbox.plug("disk"));
        sandbox.ctl(&["apply"]).ok();
        let mut eject = sandbox.command("automountctl");
        eject.args(["eject", &stick.node]).stdout(Stdio::null()).stderr(Stdio::null());
        let mut eject = eject.spawn().unwrap();
        sandbox.wait_for_line("leaving");
        daemon.end(signal);
        assert!(!eject.wait().unwrap().success());

        let assert_still_mounted = || {
            let status = sandbox.status_of("disk");
            assert_eq!(sandbox.mounts(), ["disk"]);
            assert_ne!(status["state"], "ejected");
            assert_eq!(status["mount_points"], json!([sandbox.path("media/disk")]));
        };
        assert_still_mounted();
        let _daemon = sandbox.daemon("kernel");
        sandbox.wait_for_status("disk", |status| status["state"] != "working");
        assert_still_mounted();
        sandbox.let_steps_go_on();
        sandbox.ctl(&["eject", &stick.node]).ok();
        assert!(sandbox.directories().is_empty());
    }
}

/// Each takes the mount at `usb/disk` to `drives/disk`. The kernel announces only the second.
const MOVES: [&str; 2] = [
    "cd @/media; mv usb drives",
    "cd @/media; mkdir -p drives/disk; mount --move usb/disk drives/disk",
];

#[test]
fn a_moved_mount_is_followed_in_status() {
    for script in MOVES {
        let sandbox = sandbox!();
        sandbox.noting_rule("mount.path = 'usb/{name}'");
        let (_daemon, _stick) = (sandbox.daemon("kernel"), sandbox.plug("disk"));
        sandbox.ctl(&["apply"]).ok();
        sandbox.sh(script);
        let status = sandbox.status_of("disk");
        assert_eq!(status["mount_points"], json!([sandbox.path("media/drives/disk")]), "{script}");
        sandbox.ctl(&["apply"]).ok();
        assert_eq!(sandbox.status_of("disk")["state"], "mounted");
        assert_eq!(sandbox.hooks("disk"), ["on_insert", "on_mount"]);
    }
}

#[test]
fn a_moved_mount_is_really_unmounted() {
    for script in MOVES {
        let sandbox = sandbox!();
        sandbox.rule("mount.path = 'usb/{name}'");
        let (_daemon, stick) = (sandbox.daemon("kernel"), sandbox.plug("disk"));
        sandbox.ctl(&["apply"]).ok();
        sandbox.sh(script);
        let said = sandbox.ctl(&["unmount", &stick.node]).ok();
        assert!(sandbox.mounts().is_empty(), "after `{script}` it is still mounted, but: {said}");
    }
}

#[test]
fn a_remount_behind_our_back_shows_in_status() {
    let sandbox = sandbox!();
    let (_daemon, _stick) = (sandbox.daemon("kernel"), sandbox.plug("disk"));
    sandbox.ctl(&["apply"]).ok();
    for (option, is_read_only) in [("ro", true), ("rw", false)] {
        sandbox.sh(&format!("mount -o remount,{option} @/media/disk"));
        let status = sandbox.status_of("disk");
        assert_eq!(status["read_only"] == true, is_read_only, "{status:#}");
        assert_eq!(status["state"], "mounted");
    }
}

#[test]
fn a_rules_eject_still_comes_after_one_by_hand_was_refused() {
    let sandbox = sandbox!();
    sandbox.rule(&format!(
        "mount.owner = '{OWNER}'\neject = true
         on_mount = {{ shell = 'echo > @/out/started; {PAUSE}', wait = false }}"
    ));
    let (_daemon, disk) = (sandbox.daemon("kernel"), sandbox.plug("backup"));
    sandbox.wait_for_line("started");
    run(sandbox.as_user(OWNER, &[]).args(["eject", &disk.node]))
        .fails(1, &["on_mount step 1 is running"]);
    sandbox.let_steps_go_on();
    sandbox.wait_for_status("backup", |status| status["steps"][0]["result"] == "ok");
    assert_ends_ejected(&sandbox, "backup");
}

#[test]
fn a_refused_eject_leaves_every_partition_mounted() {
    for busy in ["one", "two"] {
        let sandbox = sandbox!();
        sandbox.noting_rule("");
        sandbox.two_partitions();
        let _daemon = sandbox.daemon("kernel");
        sandbox.ctl(&["attach", "@/images/disk"]).ok();
        sandbox.ctl(&["apply"]).ok();
        let mut holder = Command::new("sleep");
        let mut holder =
            holder.arg("3600").current_dir(sandbox.path("media").join(busy)).spawn().unwrap();
        let refusal = sandbox.ctl(&["eject", "@/media/one"]);
        holder.kill().unwrap();
        holder.wait().unwrap();
        refusal.fails(1, &["in use by sleep"]);
        sandbox.ctl(&["apply"]).ok();
        assert_eq!(sandbox.mounts(), ["one", "two"], "{busy} was busy");
        for label in ["one", "two"] {
            assert_eq!(sandbox.status_of(label)["state"], "mounted");
        }
    }
}

#[test]
fn inhibit_holds_across_a_restart() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let sandbox = sandbox!();
        let daemon = sandbox.daemon("kernel");
        let script = sandbox.fill(&format!("echo > @/out/held; {PAUSE}"));
        let mut holder = sandbox
            .command("automountctl")
            .args(["inhibit", "--", "sh", "-c", &script])
            .spawn()
            .unwrap();
        sandbox.wait_for_line("held");
        daemon.end(signal);
        let _stick = sandbox.plug("held");
        let _daemon = sandbox.daemon("kernel");
        sandbox.ctl(&["apply"]).ok();
        let (mounts, status) = (sandbox.mounts(), sandbox.ctl(&["status", "--json"]).json());
        sandbox.let_steps_go_on();
        let ending = holder.wait().unwrap();
        assert!(mounts.is_empty(), "{mounts:?} was mounted under the command");
        assert!(status["inhibited"] == true && ending.success(), "{ending}: {status:#}");
        sandbox.wait_for_mounts(&["held"]);
    }
}
