//! `eject --all` and `unmount --all`.

use std::fs::File;

use automount_tests::{Sandbox, Stick, run, sandbox};
use serde_json::Value;

/// `label result` for each drive.
fn results(document: &str) -> Vec<String> {
    let document: Value = serde_json::from_str(document).unwrap();
    let line = |drive: &Value| {
        format!("{} {}", drive["labels"][0].as_str().unwrap(), drive["result"].as_str().unwrap())
    };
    let mut lines: Vec<String> = document["drives"].as_array().unwrap().iter().map(line).collect();
    lines.sort();
    lines
}

fn mount_by_hand(sandbox: &Sandbox, label: &str) -> Stick {
    let stick = sandbox.plug(label);
    sandbox.sh(&format!("mkdir @/{label}; mount {} @/{label}", stick.node));
    stick
}

#[test]
fn a_busy_drive_does_not_stop_the_others_and_each_gets_its_own_message() {
    let sandbox = sandbox!();
    sandbox.noting_rule("");
    let theirs = mount_by_hand(&sandbox, "theirs");
    let _daemon = sandbox.daemon("kernel");
    let [first, busy, last] = ["first", "busy", "last"].map(|label| sandbox.plug(label));
    sandbox.wait_for_mounts(&["busy", "first", "last"]);
    sandbox.ctl(&["apply"]).ok();

    let planned = sandbox.ctl(&["eject", "--all", "--dry-run"]).ok();
    assert!(
        planned.contains("\"first\" would be ejected") && !planned.contains("safe"),
        "{planned}"
    );
    assert_eq!(sandbox.mounts().len(), 3);

    let holder = File::open(sandbox.path("media/busy")).unwrap();
    let ran = sandbox.ctl(&["eject", "--all"]);
    assert_eq!(ran.stdout.matches("safe to remove").count(), 2, "{ran:#?}");
    ran.fails(
        1,
        &[
            &format!("{} \"first\" is safe to remove", first.node),
            &format!("{} \"last\" is safe to remove", last.node),
            &format!("{} \"busy\" is not ejected", busy.node),
            "it is in use by",
            "\"theirs\" is left alone: another program has mounted",
        ],
    );
    assert_eq!(sandbox.mounts(), ["busy"]);
    assert!(!first.is_attached() && !last.is_attached() && theirs.is_attached());
    assert!(sandbox.hooks("last").contains(&"before_unmount".to_owned()));

    let ran = sandbox.ctl(&["eject", "--all", "--json"]);
    assert_eq!(results(&ran.stdout), ["busy failed", "theirs left_alone"]);
    ran.fails(1, &["\"ok\": false", "\"kind\": \"busy\""]);
    drop(holder);
    let done = sandbox.ctl(&["eject", "--all", "--json"]).ok();
    assert_eq!(results(&done), ["busy ejected", "theirs left_alone"]);
    sandbox.sh("umount @/theirs");
}

#[test]
fn without_a_daemon_all_is_unmounted_and_then_ejected() {
    let sandbox = sandbox!();
    assert_eq!(sandbox.ctl(&["eject", "--all"]).ok(), "There is nothing to eject.\n");
    sandbox.ctl(&["eject"]).fails(2, &["DEVICE"]);
    sandbox.ctl(&["eject", "--all", "sdb"]).fails(2, &["cannot be used with"]);
    sandbox.two_partitions();
    let disk = Stick::plug_with(&sandbox.path("images/disk"), &["--partscan"]);
    sandbox.sh(&format!("partx -u {}", disk.node));
    sandbox.ctl(&["apply"]).ok();
    assert_eq!(sandbox.mounts(), ["one", "two"]);

    let unmounted = sandbox.ctl(&["unmount", "--all", "--json"]).ok();
    assert_eq!(results(&unmounted), ["one unmounted", "two unmounted"]);
    assert!(sandbox.directories().is_empty() && disk.is_attached());
    assert_eq!(sandbox.ctl(&["unmount", "--all"]).ok(), "There is nothing to unmount.\n");
    assert_eq!(
        sandbox.ctl(&["eject", "--all"]).ok(),
        format!("{} \"one\", \"two\" is safe to remove.\n", disk.node)
    );
    assert!(!disk.is_attached());
}

#[test]
fn a_user_gets_only_their_own_and_a_shared_mount_is_not_taken() {
    let sandbox = sandbox!();
    sandbox.config(
        "[[rule]]\nmatch = { backing_file = '*', label = 'mine' }\nmount.owner = '4001'
         [[rule]]\nmatch = { backing_file = '*' }",
    );
    let _daemon = sandbox.daemon("kernel");
    let _sticks = ["mine", "roots"].map(|label| sandbox.plug(label));
    sandbox.wait_for_mounts(&["mine", "roots"]);
    let ran = run(sandbox.as_user(4001, &[]).args(["eject", "--all", "--json"]));
    assert_eq!(results(&ran.stdout), ["mine ejected", "roots failed"]);
    ran.fails(1, &["is not yours"]);

    sandbox.sh("mkdir @/bound; mount --bind @/media/roots @/bound");
    for verb in ["unmount", "eject"] {
        sandbox.ctl(&[verb, "--all"]).fails(1, &["another program has mounted", "/bound"]);
    }
    assert_eq!(sandbox.mounts(), ["roots"]);
}

#[test]
fn an_image_is_ejected_before_the_drive_that_holds_it() {
    let sandbox = sandbox!();
    sandbox.write(
        "config.toml",
        "ignore = [{ not = { backing_file = '@/*' } }]\nsettings.mount_root = '@/media'
         [[rule]]\nmatch = { backing_file = '@/*' }",
    );
    let _daemon = sandbox.daemon("kernel");
    let _outer = sandbox.plug("outer");
    sandbox.wait_for_mounts(&["outer"]);
    sandbox.sh("mkfs.ext2 -q -L inner @/media/outer/image 1M");
    sandbox.ctl(&["attach", "@/media/outer/image"]).ok();
    let done = sandbox.ctl(&["eject", "--all", "--json"]).ok();
    assert_eq!(results(&done), ["inner ejected", "outer ejected"]);
}
