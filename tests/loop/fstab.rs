//! Volumes that have a line in fstab.

use automount_tests::sandbox;

#[test]
fn a_named_rule_mounts_by_the_line_and_runs_its_steps() {
    let sandbox = sandbox!();
    sandbox.own_etc();
    sandbox.noting_rule("");
    sandbox.sh(
        "mkdir @/x; echo 'LABEL=x @/x ext4 nofail,noatime,x-systemd.device-timeout=1' > /etc/fstab",
    );
    let _daemon = sandbox.daemon("kernel");
    let stick = sandbox.plug("x");
    sandbox.wait_for_hook("x", "on_mount");
    let options = sandbox.sh("findmnt -no OPTIONS -M @/x");
    assert!(options.contains("noatime") && options.contains("nosuid"), "{options}");
    assert!(sandbox.directories().is_empty());
    sandbox.ctl(&["eject", &stick.node]).ok();
    sandbox.sh("! findmnt -M @/x && test -d @/x");
}

#[test]
fn with_noauto_it_waits_and_says_so() {
    let sandbox = sandbox!();
    sandbox.own_etc();
    sandbox.noting_rule("");
    sandbox.sh("mkdir @/x; echo 'LABEL=x @/x ext4 noauto' > /etc/fstab");
    let _daemon = sandbox.daemon("kernel");
    let stick = sandbox.plug("x");
    sandbox.ctl(&["apply"]).ok();
    let status = sandbox.status_of("x");
    assert_eq!(status["state"], "waiting");
    assert!(status["note"].as_str().unwrap().contains("`noauto`"), "{status}");
    assert_eq!(sandbox.hooks("x"), ["on_insert"]);
    sandbox.sh(&format!("mount {} @/x", stick.node));
    sandbox.wait_for_hook("x", "on_mount");
    assert_eq!(sandbox.hooks("x"), ["on_insert", "on_mount"]);
}
