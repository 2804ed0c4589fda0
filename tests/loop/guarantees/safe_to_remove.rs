//! "Ejected" means safe, and no process of a step sees the bare mount directory.

use automount_tests::{PAUSE, Sandbox, Stick, is_alive, sandbox, wait_until};
use nix::sys::signal::Signal;

use super::{assert_ends_ejected, assert_held_back};

#[test]
fn what_steps_wrote_to_another_disk_is_on_it_once_the_card_is_ejected() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = 'cp -r {mount_point}/DCIM @/photos/'\neject = true");
    sandbox.sh("cd @; mkdir -p card/DCIM photos saved
                for n in $(seq 20); do head -c 50K /dev/urandom > card/DCIM/$n.JPG; done
                mkfs.ext4 -q -L card -d card images/card 8M; mkfs.ext4 -q archive 16M");
    let archive = Stick::plug(&sandbox.path("archive"));
    sandbox.sh(&format!("mount {} @/photos", archive.node));
    let (_daemon, _card) = (sandbox.daemon("kernel"), Stick::plug(&sandbox.path("images/card")));
    sandbox.wait_for_status("card", |status| status["state"] == "ejected");

    // The image holds what a power cut would leave.
    sandbox.sh(
        "cd @; cp archive after-the-cut; umount photos; e2fsck -fy after-the-cut || test $? = 1
                debugfs -R 'rdump DCIM saved' after-the-cut; diff -r card/DCIM saved/DCIM",
    );
}

#[test]
fn a_rules_eject_waits_for_a_step_that_reads_the_device_and_is_not_waited_for() {
    let sandbox = sandbox!();
    sandbox.rule(&format!(
        "mount = false\neject = true
         on_insert = {{ shell = '{PAUSE}; wc -c < $AUTOMOUNT_DEVICE > @/out/ripped', wait = false }}"
    ));
    let (_daemon, disc) = (sandbox.daemon("kernel"), sandbox.plug("disc"));
    assert_held_back(&sandbox, "disc");
    assert!(disc.is_attached());
    sandbox.let_steps_go_on();
    assert_eq!(assert_ends_ejected(&sandbox, "disc")["steps"][0]["result"], "ok");
    assert_eq!(sandbox.lines("ripped"), ["4194304"]);
}

#[test]
fn a_rules_eject_waits_for_what_a_step_left_in_the_background() {
    let sandbox = sandbox!();
    sandbox.rule(&format!(
        "on_mount = {{ shell = '({PAUSE}; ls $AUTOMOUNT_MOUNT_POINT > @/out/seen) &' }}\neject = true"
    ));
    let (_daemon, _card) = (sandbox.daemon("kernel"), sandbox.plug("card"));
    assert_held_back(&sandbox, "card");
    assert_eq!(sandbox.mounts(), ["card"]);
    sandbox.let_steps_go_on();
    assert_ends_ejected(&sandbox, "card");
    assert_eq!(sandbox.lines("seen"), ["lost+found"]);
}

#[test]
fn an_eject_by_hand_is_refused_while_a_step_reads_the_device() {
    let sandbox = sandbox!();
    sandbox.rule(&format!(
        "mount = false\non_insert = {{ shell = 'echo $$ > @/out/step; {PAUSE}', wait = false }}"
    ));
    let (_daemon, disc) = (sandbox.daemon("kernel"), sandbox.plug("disc"));
    let step = sandbox.wait_for_line("step");
    sandbox.ctl(&["eject", &disc.node]).fails(1, &["on_insert step 1 is running", "--force"]);
    assert!(is_alive(&step) && disc.is_attached());
    sandbox.ctl(&["eject", "--force", &disc.node]).ok();
    assert!(!is_alive(&step));
}

/// Mounts a card on a directory that stays, and leaves a loop behind that notes if it ever finds that bare, where
/// `rsync --delete` would empty its mirror. Returns the loop's process id.
fn leave_a_mirror_running(sandbox: &Sandbox) -> (impl Sized + use<>, Stick, String) {
    sandbox.sh("mkdir -p @/media/cam");
    sandbox.rule(
        "mount.path = 'cam'
         on_mount.shell = '''while test -d @/out; do test -e @/media/cam/lost+found || echo bare >> @/out/mirror; sleep 0.01; done &
                             echo $! > @/out/loop'''",
    );
    let (daemon, card) = (sandbox.daemon("kernel"), sandbox.plug("card"));
    let mirror = sandbox.wait_for_line("loop");
    sandbox.wait_for_status("card", |status| status["steps"][0]["result"] == "ok");
    (daemon, card, mirror)
}

#[test]
fn what_a_step_left_in_the_background_keeps_its_volume_mounted() {
    for command in ["eject", "unmount"] {
        let sandbox = sandbox!();
        let (_daemon, card, mirror) = leave_a_mirror_running(&sandbox);
        sandbox.ctl(&[command, &card.node]).fails(1, &["left running", "--force"]);
        assert!(is_alive(&mirror) && sandbox.mounts() == ["cam"]);

        sandbox.sh(&format!("kill {mirror}"));
        wait_until("the loop has ended", || !is_alive(&mirror));
        sandbox.ctl(&[command, &card.node]).ok();
        assert!(sandbox.mounts().is_empty() && sandbox.lines("mirror").is_empty());
    }
}

#[test]
fn force_stops_what_a_step_left_in_the_background_before_the_unmount() {
    for command in ["eject", "unmount"] {
        let sandbox = sandbox!();
        let (_daemon, card, mirror) = leave_a_mirror_running(&sandbox);
        sandbox.ctl(&[command, "--force", &card.node]).ok();
        assert!(!is_alive(&mirror) && sandbox.mounts().is_empty());
        assert!(sandbox.lines("mirror").is_empty(), "the loop saw the bare directory");
    }
}

#[test]
fn at_a_time_out_the_children_of_a_shell_get_their_five_seconds_too() {
    let sandbox = sandbox!();
    sandbox.write(
        "backup",
        "trap 'sleep 1; echo tidy > @/out/ending; exit 1' TERM; echo $$ > @/out/backup; sleep 3600 & wait",
    );
    sandbox.rule("on_mount = { shell = 'sh @/backup && echo done', timeout = '3s' }");
    let (_daemon, _disk) = (sandbox.daemon("kernel"), sandbox.plug("disk"));
    let backup = sandbox.wait_for_line("backup");
    wait_until("the backup has ended", || !is_alive(&backup));
    assert_eq!(sandbox.lines("ending"), ["tidy"]);
    sandbox.wait_for_status("disk", |status| status["steps"][0]["result"] == "timed_out");
}

#[test]
fn a_restart_during_one_step_spares_the_server_that_an_earlier_one_started() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let sandbox = sandbox!();
        sandbox.write(
            "server",
            &format!("echo $$ > @/out/server; {PAUSE}; echo alive > @/out/answer"),
        );
        sandbox.noting_rule(
            "on_mount = [{ shell = 'setsid sh @/server > /dev/null 2>&1 &' }, { shell = 'echo $$ > @/out/step; exec sleep 3600' }]",
        );
        let (daemon, _disk) = (sandbox.daemon("kernel"), sandbox.plug("disk"));
        let (server, step) = (sandbox.wait_for_line("server"), sandbox.wait_for_line("step"));
        daemon.end(signal);
        let _daemon = sandbox.daemon("kernel");
        sandbox.wait_for_hook("disk", "on_error");
        wait_until("the step that was cut off is dead", || !is_alive(&step));
        sandbox.let_steps_go_on();
        wait_until("the server has ended", || !is_alive(&server));
        assert_eq!(sandbox.lines("answer"), ["alive"], "it was killed after {signal}");
    }
}
