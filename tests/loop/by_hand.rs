//! The commands, with a daemon and without.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use automount_tests::{Sandbox, Stick, is_alive, run, sandbox, wait_until};
use nix::sys::signal::Signal;

fn with_and_without_a_daemon(test: impl Fn(&Sandbox)) {
    for has_daemon in [true, false] {
        let sandbox = sandbox!();
        sandbox.noting_rule("");
        let _daemon = has_daemon.then(|| sandbox.daemon("kernel"));
        test(&sandbox);
    }
}

#[test]
fn mount_unmount_and_eject() {
    with_and_without_a_daemon(|sandbox| {
        let stick = sandbox.plug("manual");
        assert_eq!(
            sandbox.ctl(&["mount", "LABEL=manual"]).ok(),
            sandbox.fill(&format!("{} is mounted at @/media/manual.\n", stick.node))
        );
        sandbox.ctl(&["apply"]).ok();
        sandbox.ctl(&["unmount", "@/media/manual/"]).ok();
        sandbox.ctl(&["apply"]).ok();
        assert!(sandbox.directories().is_empty() && stick.is_attached());
        assert!(sandbox.status_of("manual")["note"].as_str().unwrap().contains("left alone"));
        assert!(
            sandbox
                .hooks("manual")
                .ends_with(&["on_mount", "before_unmount", "on_unmount"].map(String::from))
        );

        sandbox.ctl(&["mount", &stick.node, "@/media/chosen", "-o", "ro,noexec"]).ok();
        assert!(
            matches!(&sandbox.mount_table()[..], [(name, line)] if name == "chosen" && line.contains("ro,nosuid,nodev,noexec"))
        );
        sandbox.ctl(&["apply"]).ok();
        assert!(sandbox.ctl(&["eject", &stick.node]).ok().contains("safe to remove"));
        assert!(sandbox.directories().is_empty());
        wait_until("the loop device is detached", || !stick.is_attached());
    });
}

#[test]
fn a_busy_volume_stays_mounted_and_the_error_names_who_holds_it() {
    with_and_without_a_daemon(|sandbox| {
        let stick = sandbox.plug("busy");
        sandbox.ctl(&["apply"]).ok();
        let mut holder = Command::new("sleep")
            .arg("3600")
            .current_dir(sandbox.path("media/busy"))
            .spawn()
            .unwrap();
        let refusal = sandbox.ctl(&["eject", &stick.node]);
        holder.kill().unwrap();
        holder.wait().unwrap();
        refusal.fails(1, &[&format!("in use by sleep ({})", holder.id())]);
        assert_eq!(sandbox.mounts(), ["busy"]);
        sandbox.ctl(&["eject", &stick.node]).ok();
    });
}

#[test]
fn a_running_or_failing_step_stops_an_eject_unless_it_is_forced() {
    let sandbox = sandbox!();
    sandbox.rule(
        "on_mount = { shell = 'echo $$ > @/out/step; sleep 3600' }\nbefore_unmount = 'false'",
    );
    let (_daemon, stick) = (sandbox.daemon("kernel"), sandbox.plug("working"));
    let step = sandbox.wait_for_line("step");
    sandbox.ctl(&["eject", &stick.node]).fails(1, &["on_mount step 1 is running", "--force"]);
    sandbox.sh(&format!("kill -- -{step}"));
    wait_until("the step has failed", || sandbox.status_of("working")["state"] == "failed");
    sandbox
        .ctl(&["eject", &stick.node])
        .fails(1, &["before_unmount step 1 exited with status 1", "--force"]);
    assert_eq!(sandbox.mounts(), ["working"]);

    sandbox.sh("rm @/out/step");
    let mut again = sandbox
        .command("automountctl")
        .args(["-q", "apply", "--again", &stick.node])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let step = sandbox.wait_for_line("step");
    sandbox.ctl(&["eject", "--force", &stick.node]).ok();
    assert!(!is_alive(&step) && sandbox.directories().is_empty());
    again.wait().unwrap();
}

#[test]
fn a_step_that_is_not_waited_for_keeps_its_volume_mounted_unless_it_asks_itself() {
    let sandbox = sandbox!();
    let eject = format!(
        "{} --state-dir @/state eject $AUTOMOUNT_DEVICE",
        automount_tests::binary("automountctl").display()
    );
    sandbox.rule(&format!("on_mount = {{ shell = 'until test -e @/out/go; do sleep 0.01; done; {eject} > @/out/said', wait = false }}"));
    let (_daemon, stick) = (sandbox.daemon("kernel"), sandbox.plug("working"));
    sandbox.ctl(&["apply"]).ok();
    sandbox.ctl(&["unmount", &stick.node]).fails(1, &["on_mount step 1 is running"]);
    sandbox.write("out/go", "");
    assert!(sandbox.wait_for_line("said").contains("safe to remove"));
}

#[test]
fn a_filesystem_that_has_failed_is_unmounted_but_not_called_safe() {
    with_and_without_a_daemon(|sandbox| {
        let stick = sandbox.plug("failed");
        sandbox.ctl(&["apply"]).ok();
        sandbox.sh("echo lost > @/media/failed/file; xfs_io -x -c shutdown @/media/failed");
        sandbox
            .ctl(&["eject", &stick.node])
            .fails(1, &["cannot write everything out", "data may be lost"]);
        sandbox.wait_for_hook("failed", "on_unmount");
        assert!(sandbox.directories().is_empty());
    });
}

#[test]
fn an_attached_image_is_taken_down_with_its_last_mount() {
    with_and_without_a_daemon(|sandbox| {
        sandbox.sh("cd @/images; truncate -s 16M disk; printf ',6M\\n,\\n' | sfdisk -q disk; mkfs.ext4 -qF -L one -E offset=1048576 disk 6M; mkfs.ext4 -qF -L two -E offset=7340032 disk 6M");
        sandbox.ctl(&["attach", "@/images/disk"]).ok();
        assert_eq!(sandbox.mounts(), ["one", "two"]);
        sandbox.ctl(&["apply"]).ok();
        sandbox.ctl(&["attach", "@/images/disk"]).fails(1, &["attached already"]);
        sandbox.ctl(&["attach", "@/images"]).fails(2, &["is not a disk image"]);
        let is_attached = || !sandbox.sh("losetup -j @/images/disk").is_empty();
        sandbox.ctl(&["unmount", "@/media/one"]).ok();
        assert!(is_attached() && sandbox.mounts() == ["two"]);
        sandbox.ctl(&["unmount", "@/media/two"]).ok();
        wait_until("the image is detached", || !is_attached());
    });
}

#[test]
fn an_image_on_a_stick_comes_down_before_the_stick_does() {
    for is_yanked in [false, true] {
        let sandbox = sandbox!();
        sandbox.write("config.toml", "ignore = [{ not = { backing_file = '@/*' } }]\nsettings.mount_root = '@/media'\n[[rule]]\nmatch = { backing_file = '@/*' }");
        let stick = Stick::plug(&sandbox.image("outer", "btrfs", "outer"));
        sandbox.ctl(&["apply"]).ok();
        sandbox.sh("truncate -s 4M @/media/outer/inner; mkfs.ext4 -q -L inner @/media/outer/inner");
        let inner = sandbox.ctl(&["attach", "--json", "@/media/outer/inner"]).json()["volumes"][0]
            ["device"]
            .as_str()
            .unwrap()
            .replace("/dev", "/sys/block");
        assert_eq!(sandbox.mounts(), ["inner", "outer"]);
        if is_yanked {
            stick.yank();
        }
        sandbox.ctl(&[if is_yanked { "apply" } else { "eject" }, &stick.node]).ok();
        assert!(sandbox.directories().is_empty());
        wait_until("the image is detached", || {
            !std::fs::read_to_string(format!("{inner}/loop/backing_file"))
                .is_ok_and(|file| file.contains("inner"))
        });
    }
}

#[test]
fn inhibit_unmounts_locks_and_passes_on_the_status() {
    with_and_without_a_daemon(|sandbox| {
        let stick = sandbox.plug("old");
        sandbox.ctl(&["apply"]).ok();
        let script = format!(
            "! flock -ns {0} true && mkfs.ext4 -qF -L new {0} && echo change > {1}/uevent && exit 7",
            stick.node,
            stick.sysfs().display()
        );
        assert_eq!(
            sandbox.ctl(&["inhibit", &stick.node, "--", "sh", "-c", &script]).status,
            Some(7)
        );
        sandbox.ctl(&["apply"]).ok();
        assert!(sandbox.directories().is_empty());
        sandbox.ctl(&["mount", &stick.node]).ok();
        assert_eq!(sandbox.mounts(), ["new"]);
    });
}

#[test]
fn a_hold_ends_when_automountctl_is_killed() {
    let sandbox = sandbox!();
    let _daemon = sandbox.daemon("kernel");
    let mut holder = sandbox
        .command("automountctl")
        .args(["inhibit", "--", "sh", "-c", &sandbox.fill("echo $$ > @/out/held; exec sleep 3600")])
        .spawn()
        .unwrap();
    let command = sandbox.wait_for_line("held");
    let _stick = sandbox.plug("held");
    sandbox.ctl(&["apply"]).ok();
    assert!(
        sandbox.directories().is_empty()
            && sandbox.ctl(&["status", "--json"]).json()["inhibited"] == true
    );
    holder.kill().unwrap();
    holder.wait().unwrap();
    sandbox.wait_for_mounts(&["held"]);
    sandbox.sh(&format!("kill {command}"));
}

#[test]
fn wait_blocks_until_it_is_so() {
    with_and_without_a_daemon(|sandbox| {
        let wait = |flags: &[&str]| {
            sandbox
                .command("automountctl")
                .args(["wait", "LABEL=awaited"])
                .args(flags)
                .stdout(Stdio::piped())
                .spawn()
                .unwrap()
        };
        sandbox
            .ctl(&["wait", "LABEL=awaited", "--timeout", "10ms"])
            .fails(1, &["timed out waiting for LABEL=awaited to be present"]);
        let (present, mounted) = (wait(&[]), wait(&["--mounted"]));
        let stick = sandbox.plug("awaited");
        assert!(present.wait_with_output().unwrap().status.success());
        sandbox.ctl(&["apply"]).ok();
        assert_eq!(
            mounted.wait_with_output().unwrap().stdout,
            sandbox.fill("@/media/awaited\n").as_bytes()
        );
        sandbox
            .ctl(&["wait", "LABEL=awaited", "--removed", "--timeout", "10ms"])
            .fails(1, &["to be removed"]);
        let removed = wait(&["--removed"]);
        stick.yank();
        assert!(removed.wait_with_output().unwrap().status.success());
    });
}

#[test]
fn monitor_prints_one_event_a_line() {
    let sandbox = sandbox!();
    sandbox.ctl(&["monitor"]).fails(1, &["no automounter is running", "start automountd"]);
    sandbox.rule("on_mount = 'true'");
    let daemon = sandbox.daemon("kernel");
    let mut monitor = sandbox
        .command("automountctl")
        .args(["monitor", "--json"])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    BufReader::new(monitor.stderr.take().unwrap()).read_line(&mut String::new()).unwrap();
    let stick = sandbox.plug("watched");
    sandbox.ctl(&["apply"]).ok();
    stick.yank();
    daemon.wait_for_log("[test]: removed");
    sandbox.ctl(&["apply"]).ok();
    daemon.end(Signal::SIGTERM);
    let output = String::from_utf8(monitor.wait_with_output().unwrap().stdout).unwrap();
    let (output, last_line) = output.trim_end().rsplit_once('\n').unwrap();
    assert!(last_line.contains("the daemon has stopped"));
    let events: Vec<_> = output
        .lines()
        .map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()["event"].clone())
        .collect();
    assert_eq!(
        events,
        ["inserted", "mounted", "step_started", "step_finished", "yanked", "unmounted", "removed"]
    );
}

#[test]
fn a_record_loads_in_umockdev_and_gives_the_live_decision() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = 'echo {label:raw} {uuid} {size} {attribute.ro} {mount_point}'");
    let stick = sandbox.plug("r\\é c");
    sandbox.ctl(&["apply"]).ok();
    sandbox.sh("cd @/media/r*; echo confidential > file; sync -f file");
    let record = sandbox.ctl(&["record", &stick.node]).ok();
    assert!(!record.contains("confidential"));
    std::fs::write(sandbox.path("record"), record).unwrap();
    let live = sandbox.ctl(&["explain", "--json", &stick.node]).json();
    assert_eq!(live[0]["mounts"][0]["path"], sandbox.fill("@/media/r_é_c"));
    assert_eq!(sandbox.ctl(&["explain", "--json", "--from", "@/record"]).json(), live);
    let seen = run(Command::new("umockdev-run").arg("-d").arg(sandbox.path("record")).args([
        "--",
        "cat",
        &format!("{}/size", stick.node.replace("/dev", "/sys/class/block")),
    ]));
    assert_eq!(seen.ok(), "8192\n");
}
