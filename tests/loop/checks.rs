//! `check = true` on sound filesystems that fsck complains of.

use automount_tests::{Stick, sandbox};

#[test]
fn the_first_disk_of_a_striped_btrfs_waits_for_the_second() {
    let sandbox = sandbox!();
    sandbox.rule("mount.check = true");
    sandbox.sh("cd @/images; truncate -s 128M a b; mkfs.btrfs -q -L pool -d raid0 -m raid0 a b");
    let _daemon = sandbox.daemon("kernel");
    let _first = Stick::plug(&sandbox.path("images/a"));
    sandbox.ctl(&["apply"]);
    assert_eq!(sandbox.status_of("pool")["state"], "waiting");
    let _second = Stick::plug(&sandbox.path("images/b"));
    sandbox.wait_for_mounts(&["pool"]);
}

#[test]
fn a_protected_f2fs_passes() {
    let sandbox = sandbox!();
    sandbox.rule("mount.check = true");
    sandbox.sh("truncate -s 64M @/images/flash; mkfs.f2fs -q @/images/flash");
    let daemon = sandbox.daemon("kernel");
    let _stick = Stick::plug_with(&sandbox.path("images/flash"), &["--read-only"]);
    // This kernel need not be able to mount it.
    daemon.wait_for_log("[test]: checked");
}
