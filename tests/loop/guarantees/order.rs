//! One visit ends before the next begins, nothing waits for itself, and dead ends are tried again.

use automount_tests::{PAUSE, Sandbox, Stick, binary, sandbox, wait_until};

use super::{assert_ends_ejected, assert_held_back, is_under_way};

/// `automountctl` as a step calls it. It gives up with status 124 where it would hang.
fn call(arguments: &str) -> String {
    let program = binary("automountctl");
    format!("timeout --foreground 20 {} --state-dir @/state {arguments}", program.display())
}

#[test]
fn a_second_visit_begins_when_the_first_has_ended() {
    let sandbox = sandbox!();
    sandbox.noting_rule(&format!(
        "on_unmount.shell = 'echo > @/out/leaving; {PAUSE}; echo $AUTOMOUNT_NAME on_unmount >> @/out/hooks'"
    ));
    let image = sandbox.image("first", "ext4", "card");
    sandbox.sh("cp @/images/first @/images/second");
    let (_daemon, first) = (sandbox.daemon("kernel"), Stick::plug(&image));
    sandbox.ctl(&["apply"]).ok();
    first.yank();
    sandbox.wait_for_line("leaving");
    let second = Stick::plug(&sandbox.path("images/second"));
    assert_held_back(&sandbox, &second.node);
    sandbox.let_steps_go_on();
    sandbox.wait_for_status(&second.node, |status| status["state"] == "mounted");
    assert_eq!(
        sandbox.hooks("card"),
        ["on_insert", "on_mount", "on_unmount", "on_remove", "on_insert", "on_mount"]
    );
    assert_eq!(sandbox.mounts(), ["card"]);
}

fn a_step_ejects_its_own_volume(actions: &str) {
    let sandbox = sandbox!();
    sandbox.rule(actions);
    let (_daemon, stick) = (sandbox.daemon("kernel"), sandbox.plug("card"));
    wait_until("the step has its answer, or has been stopped", || {
        !sandbox.lines("status").is_empty() || !stick.is_attached()
    });
    assert!(
        sandbox.lines("status").iter().all(|status| status == "0"),
        "{:?}",
        sandbox.lines("status")
    );
    wait_until("the loop device is detached", || !stick.is_attached());
    assert_ends_ejected(&sandbox, "card");
}

#[test]
fn on_error_can_eject_its_own_volume() {
    let eject = call("eject --force $AUTOMOUNT_DEVICE");
    for failing in ["on_insert", "on_mount"] {
        a_step_ejects_its_own_volume(&format!(
            "{failing} = 'false'\non_error.shell = '{eject}; echo $? > @/out/status'"
        ));
    }
}

#[test]
fn on_mount_can_eject_its_own_volume() {
    let eject = call("eject $AUTOMOUNT_DEVICE");
    a_step_ejects_its_own_volume(&format!("on_mount.shell = '{eject}; echo $? > @/out/status'"));
}

fn a_step_is_refused(hook: &str, arguments: &str) {
    let sandbox = sandbox!();
    sandbox.rule(&format!("{hook}.shell = '{}; echo $? > @/out/status'", call(arguments)));
    let (_daemon, _stick) = (sandbox.daemon("kernel"), sandbox.plug("card"));
    assert_eq!(sandbox.wait_for_line("status"), "1");
    let status = sandbox.wait_for_status("card", |status| !is_under_way(status));
    assert_eq!(status["state"], "mounted");
}

#[test]
fn a_step_that_asks_for_apply_does_not_wait_for_itself() {
    a_step_is_refused("on_mount", "apply");
}

#[test]
fn a_step_that_asks_for_its_own_mount_does_not_wait_for_itself() {
    a_step_is_refused("on_insert", "mount $AUTOMOUNT_DEVICE");
}

/// Yanks a stick whose mount another covers, and has `uncover` run before the next stick comes for the same path.
fn a_covered_path_is_used_again(sandbox: &Sandbox, uncover: &str) {
    sandbox.rule("mount.path = 'fixed'");
    let image = sandbox.image("next", "ext4", "next");
    let (daemon, covered) = (sandbox.daemon("kernel"), sandbox.plug("covered"));
    sandbox.ctl(&["apply"]).ok();
    sandbox.sh("mount -t tmpfs cover @/media/fixed; touch @/media/fixed/theirs");
    covered.yank();
    daemon.wait_for_log("mounted over");
    sandbox.sh(&format!("test -e @/media/fixed/theirs; {uncover}"));

    // At once, so that it is the change in the kernel's table that is answered, and no timer.
    let next = Stick::plug(&image);
    let status = sandbox.wait_for_status("next", |status| !is_under_way(status));
    assert_eq!(status["state"], "mounted", "{status:#}");
    assert!(
        matches!(&sandbox.mount_table()[..], [(_, line)] if line.contains(&format!("{} ", next.node)))
    );
    sandbox.wait_for_status("covered", |status| status["state"] == "removed");
    sandbox.ctl(&["eject", &next.node]).ok();
    assert!(sandbox.directories().is_empty());
}

#[test]
fn a_covered_mount_is_cleaned_up_once_the_cover_is_gone() {
    a_covered_path_is_used_again(&sandbox!(), "umount @/media/fixed");
}

#[test]
fn a_covered_mount_that_is_cleared_by_hand_frees_its_path() {
    // The daemon may be quicker to the second.
    a_covered_path_is_used_again(
        &sandbox!(),
        "umount @/media/fixed; umount -l @/media/fixed || true",
    );
}
