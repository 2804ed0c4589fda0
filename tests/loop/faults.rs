//! Things go wrong: each gets a clear line in the log, and other drives go on working.

use automount_tests::{Sandbox, Stick, is_alive, sandbox};
use nix::sys::signal::Signal;

/// Takes another drive through its whole life.
fn another_drive_works(sandbox: &Sandbox) {
    let stick = sandbox.plug("other");
    automount_tests::wait_until("the other drive is mounted", || {
        sandbox.mounts().contains(&"other".into())
    });
    stick.yank();
    automount_tests::wait_until("the other drive is cleaned up", || {
        !sandbox.directories().contains(&"other".into())
    });
}

#[test]
fn a_full_disk_under_the_state_directory() {
    let sandbox = sandbox!();
    sandbox.sh("mkdir @/state; mount -t tmpfs -o size=64k,mode=755 small @/state");
    let daemon = sandbox.daemon("kernel");
    sandbox.sh("cat /dev/zero > @/state/filler 2>/dev/null || true");
    let stick = sandbox.plug("first");
    daemon.wait_for_log("cannot write the journal in");
    assert!(daemon.log().contains("No space left on device; free some space"));
    another_drive_works(&sandbox);

    sandbox.sh("rm @/state/filler");
    another_drive_works(&sandbox);
    daemon.wait_for_log("the journal is being written again");
    daemon.end(Signal::SIGKILL);
    stick.yank();
    sandbox.ctl(&["apply"]).ok();
    assert!(sandbox.directories().is_empty());
}

#[test]
fn a_damaged_journal() {
    let sandbox = sandbox!();
    sandbox.noting_rule("");
    let _stick = sandbox.plug("first");
    sandbox.ctl(&["apply"]).ok();
    sandbox.sh("truncate -s 100 @/state/journal.json");
    let daemon = sandbox.daemon("kernel");
    assert!(daemon.log().contains("is damaged") && daemon.log().contains("set aside as"));
    assert_eq!(sandbox.path("state/journal.json.damaged-1").metadata().unwrap().len(), 100);
    another_drive_works(&sandbox);
    assert_eq!(sandbox.mounts(), ["first"]);
    assert_eq!(sandbox.hooks("first"), ["on_insert", "on_mount"]);
}

#[test]
fn a_journal_from_a_later_release_is_left_whole() {
    let sandbox = sandbox!();
    sandbox.sh("mkdir @/state; echo '{\"version\": 999}' > @/state/journal.json");
    sandbox.ctl(&["apply"]).fails(1, &["version 999, from a later release"]);
    assert_eq!(sandbox.sh("cat @/state/journal.json"), "{\"version\": 999}");
}

#[test]
fn after_a_reboot_only_the_directories_are_cleaned_up() {
    let sandbox = sandbox!();
    sandbox.noting_rule("mount = { path = 'fixed/{name}' }");
    let stick = sandbox.plug("disk");
    sandbox.ctl(&["apply"]).ok();
    sandbox
        .sh(r#"umount @/media/fixed/disk; sed -i 's/"boot_id":"/&earlier-/' @/state/journal.json"#);
    sandbox.ctl(&["apply"]).ok();
    assert_eq!(sandbox.mounts(), ["fixed/disk"]);
    assert_eq!(sandbox.hooks("disk"), ["on_insert", "on_mount", "on_insert", "on_mount"]);
    sandbox.ctl(&["eject", &stick.node]).ok();
    assert!(sandbox.directories().is_empty());
}

#[test]
fn a_probe_that_hangs_and_a_mount_helper_that_is_slow() {
    let sandbox = sandbox!();
    sandbox.replace_tool("blkid", "grep -qs @/images/hung /sys/block/${4#/dev/}/loop/backing_file && echo $$ >> @/out/probe && exec sleep 3600\nexec $REAL \"$1\" \"$2\" \"$3\" \"$4\"");
    sandbox.replace_tool("ntfs-3g", "echo $$ >> @/out/helper; until test -e @/out/go; do sleep 0.1; done; exec $REAL \"$1\" \"$2\" \"$3\" \"$4\"");
    sandbox.config("[[rule]]\nmatch = { backing_file = '*', fs_type = 'ntfs' }\nmount.fs_type = 'ntfs-3g'\n[[rule]]\nmatch.backing_file = '*'");
    let (hung, _ntfs) = (sandbox.plug("hung"), Stick::plug(&sandbox.image("ntfs", "ntfs", "ntfs")));
    let daemon = sandbox.daemon("kernel");
    let processes = [sandbox.wait_for_line("probe"), sandbox.wait_for_line("helper")];
    another_drive_works(&sandbox);
    assert!(processes.iter().all(|process| is_alive(process)));
    daemon.wait_for_log(&format!(
        "{}: cannot tell what it holds, so it is left alone: `blkid` timed out after 20s",
        hung.node
    ));
    daemon.wait_for_log("`ntfs-3g` is still mounting it after 30s");
    assert!(!is_alive(&processes[0]) && is_alive(&processes[1]));
    sandbox.write("out/go", "");
    sandbox.wait_for_mounts(&["ntfs"]);
    sandbox.ctl(&["eject", "@/media/ntfs"]).ok();
}

#[test]
fn a_mount_helper_that_hangs_ends_with_a_forced_eject() {
    let sandbox = sandbox!();
    sandbox.replace_tool("ntfs-3g", "echo $$ >> @/out/helper; exec sleep 3600");
    sandbox.rule("mount.fs_type = 'ntfs-3g'");
    let (_daemon, stick) =
        (sandbox.daemon("kernel"), Stick::plug(&sandbox.image("ntfs", "ntfs", "ntfs")));
    let helper = sandbox.wait_for_line("helper");
    sandbox.ctl(&["eject", "--force", &stick.node]).ok();
    assert!(!is_alive(&helper) && sandbox.directories().is_empty());
}

#[test]
fn a_step_that_floods_its_output() {
    let sandbox = sandbox!();
    sandbox.config("[[rule]]\nmatch = { backing_file = '*', label = 'flood' }\non_mount = { shell = 'yes | head -c 200M; head -c 200M /dev/zero' }\n[[rule]]\nmatch.backing_file = '*'");
    let (daemon, _stick) = (sandbox.daemon("kernel"), sandbox.plug("flood"));
    daemon.wait_for_log("it floods its output");
    another_drive_works(&sandbox);
    daemon.wait_for_log("on_mount step 1: ok");
    assert!(daemon.log().len() < 10 << 20 && daemon.per_thread("VmHWM:")[0] < 40 << 10);
}

#[test]
fn a_step_that_ignores_sigterm() {
    let sandbox = sandbox!();
    sandbox.config("[[rule]]\nmatch = { backing_file = '*', label = 'deaf' }\non_mount = { shell = 'trap \"\" TERM; echo $$ > @/out/step; sleep 3600', timeout = '1s' }\n[[rule]]\nmatch.backing_file = '*'");
    let (daemon, _stick) = (sandbox.daemon("kernel"), sandbox.plug("deaf"));
    let step = sandbox.wait_for_line("step");
    another_drive_works(&sandbox);
    daemon.wait_for_log("[rule-1]: failed: on_mount step 1 timed out after 1s");
    assert!(daemon.log().contains("ignored SIGTERM for 5s and gets SIGKILL") && !is_alive(&step));
    assert_eq!(sandbox.status_of("deaf")["steps"][0]["result"], "timed_out");
}

#[test]
fn an_overflowed_netlink_buffer() {
    let sandbox = sandbox!(alone);
    let (daemon, noisy, leaving) =
        (sandbox.daemon("kernel"), sandbox.plug("noisy"), sandbox.plug("leaving"));
    sandbox.wait_for_mounts(&["leaving", "noisy"]);
    daemon.signal(Signal::SIGSTOP);
    (0..30_000).for_each(|_| noisy.announce_change());
    let _unheard = sandbox.plug("unheard");
    leaving.yank();
    daemon.signal(Signal::SIGCONT);
    daemon.wait_for_log("the netlink buffer overflowed");
    sandbox.wait_for_mounts(&["noisy", "unheard"]);
}
