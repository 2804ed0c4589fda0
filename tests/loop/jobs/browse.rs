//! Getting a file back from a backup disk without starting the backup.

use automount_tests::{Sandbox, Stick, sandbox, wait_until};

use super::{alone_and_with_daemon, assert_has, results, start};

/// A rule that erases the disk's only file, as `rsync --delete` does after the original was deleted.
fn mirror(sandbox: &Sandbox, more: &str) {
    sandbox.noting_rule(&format!("on_mount = 'rm -f {{mount_point}}/thesis'\n{more}"));
    sandbox.sh(
        "cd @; mkdir disk; echo only copy > disk/thesis; mkfs.ext4 -q -L A -d disk images/A 4M",
    );
}

fn plug(sandbox: &Sandbox) -> Stick {
    Stick::plug(&sandbox.path("images/A"))
}

/// Plugs the disk in while `browse` waits for it.
fn browse(sandbox: &Sandbox, name: &str) -> Stick {
    let mut browse = start(sandbox, &["browse", name]);
    wait_until("browse waits", || sandbox.lines("stderr").concat().contains("plug it in now"));
    // This is answered after the request before it.
    sandbox.ctl(&["status"]).ok();
    let disk = plug(sandbox);
    assert!(browse.wait().unwrap().success(), "{:?}", sandbox.lines("stderr"));
    assert_eq!(sandbox.lines("stdout"), [sandbox.fill("@/media/A")]);
    disk
}

#[test]
fn browse_waits_for_the_disk_and_no_step_runs_until_it_is_ejected() {
    for is_by_rule in [true, false] {
        alone_and_with_daemon(|sandbox, daemon| {
            mirror(sandbox, "eject = true");
            let _daemon = daemon();
            // A label could be that of another test's disk.
            let uuid = sandbox.sh("echo UUID=$(blkid -po value -s UUID @/images/A)");
            let disk = browse(sandbox, if is_by_rule { "test" } else { &uuid });
            sandbox.sh("! touch @/media/A/new");
            assert_has(&sandbox.ctl(&["status"]).ok(), &["read-only", "being browsed"]);
            sandbox.ctl(&["apply"]).ok();
            sandbox.ctl(&["run", "test"]).fails(1, &["being browsed"]);
            sandbox.ctl(&["apply", "--again", &disk.node]).fails(1, &["being browsed"]);
            assert_eq!(sandbox.sh("cat @/media/A/thesis"), "only copy");
            assert!(sandbox.hooks("A").is_empty() && results(sandbox).is_empty());

            sandbox.ctl(&["eject", &disk.node]).ok();
            wait_until("the disk is ejected", || !disk.is_attached());
            let _disk = plug(sandbox);
            sandbox.ctl(&["apply"]).ok();
            assert_eq!(results(sandbox), ["insertion ok"]);
        });
    }
}

#[test]
fn a_browsed_disk_stays_held_through_a_restart_a_reload_and_its_timer() {
    let sandbox = sandbox!();
    mirror(&sandbox, "every = '1s'");
    let daemon = sandbox.daemon("kernel");
    let _disk = browse(&sandbox, "test");
    daemon.end(nix::sys::signal::Signal::SIGKILL);
    let _daemon = sandbox.daemon("kernel");
    sandbox.ctl(&["reload"]).ok();
    // Another disk's runs are the clock.
    let _clock = sandbox.plug("clock");
    wait_until("the timer has come round twice", || results(&sandbox).len() >= 3);
    assert_eq!(sandbox.sh("cat @/media/A/thesis"), "only copy");
    assert!(sandbox.hooks("A").is_empty() && sandbox.status_of("A")["next_run"].is_null());
}

#[test]
fn browse_takes_a_disk_that_is_in_already_and_writes_only_if_asked() {
    for ending in ["", "unmount = true"] {
        alone_and_with_daemon(|sandbox, daemon| {
            sandbox.rule(&format!("on_mount = {{ shell = 'echo ran >> @/out/runs' }}\n{ending}"));
            let _daemon = daemon();
            let disk = sandbox.plug("A");
            sandbox.ctl(&["apply"]).ok();
            assert_eq!(sandbox.ctl(&["browse", "-q", "test"]).ok(), sandbox.fill("@/media/A\n"));
            sandbox.sh("! touch @/media/A/new");
            let answer = sandbox.ctl(&["browse", &disk.node, "--write", "--json"]).json();
            assert_eq!(answer["volumes"][0]["read_only"], false);
            sandbox.sh("mountpoint -q @/media/A; touch @/media/A/new");
            assert_eq!(sandbox.lines("runs"), ["ran"]);
        });
    }
}

#[test]
fn a_browse_that_is_given_up_holds_nothing_and_a_wrong_name_does_not_wait() {
    let sandbox = sandbox!();
    mirror(&sandbox, "");
    let _daemon = sandbox.daemon("kernel");
    sandbox.ctl(&["browse", "tset"]).fails(2, &["no rule `tset`"]);
    let mut browse = start(&sandbox, &["browse", "test"]);
    wait_until("browse waits", || sandbox.lines("stderr").concat().contains("plug it in now"));
    browse.kill().unwrap();
    browse.wait().unwrap();
    let _disk = plug(&sandbox);
    wait_until("the rule has run", || results(&sandbox) == ["insertion ok"]);
}
