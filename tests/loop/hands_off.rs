//! Other programs at work on the same media.

use std::fs::File;

use automount_tests::{Stick, is_alive, sandbox, wait_until};

#[test]
fn what_someone_unmounts_stays_unmounted_until_it_is_inserted_again() {
    let sandbox = sandbox!();
    sandbox.noting_rule("");
    let (daemon, stick) = (sandbox.daemon("kernel"), sandbox.plug("disk"));
    sandbox.ctl(&["apply"]).ok();
    sandbox.sh("umount @/media/disk");
    sandbox.wait_for_hook("disk", "on_unmount");
    stick.announce_change();
    sandbox.sh(&format!("mkfs.ext4 -qF -L disk {}", stick.node));
    sandbox.ctl(&["rescan"]).ok();
    sandbox.ctl(&["apply"]).ok();
    drop(daemon);
    let _daemon = sandbox.daemon("kernel");
    sandbox.ctl(&["apply"]).ok();
    assert!(sandbox.directories().is_empty());
    assert_eq!(sandbox.hooks("disk"), ["on_insert", "on_mount", "on_unmount"]);

    drop(stick);
    sandbox.wait_for_hook("disk", "on_remove");
    let _stick = Stick::plug(&sandbox.path("images/disk"));
    sandbox.wait_for_mounts(&["disk"]);
}

#[test]
fn a_partition_table_that_is_read_again_is_not_an_insertion() {
    let sandbox = sandbox!();
    sandbox.noting_rule("");
    sandbox.sh("cd @/images; truncate -s 8M disk; echo , | sfdisk -q disk; mkfs.ext4 -qF -L part -E offset=1048576 disk 6M");
    let _daemon = sandbox.daemon("kernel");
    sandbox.ctl(&["attach", "@/images/disk"]).ok();
    sandbox.ctl(&["apply"]).ok();
    sandbox.sh("umount @/media/part");
    sandbox.wait_for_hook("part", "on_unmount");
    let node = sandbox.sh("losetup -nO NAME -j @/images/disk");
    // Another test's daemon may have the partition open for a moment.
    wait_until("the partition is deleted", || {
        sandbox.sh(&format!("partx --delete {node} && echo done || true")) == "done"
    });
    sandbox.ctl(&["apply"]).ok();
    sandbox.sh(&format!("partx --add {node}"));
    sandbox.ctl(&["apply"]).ok();
    assert!(sandbox.directories().is_empty());
    assert_eq!(sandbox.hooks("part"), ["on_insert", "on_mount", "on_unmount"]);
}

#[test]
fn a_disk_that_another_program_has_locked_waits() {
    let sandbox = sandbox!();
    let stick = sandbox.plug("before");
    let lock = File::open(&stick.node).unwrap();
    lock.lock().unwrap();
    let _daemon = sandbox.daemon("kernel");
    sandbox.ctl(&["apply"]).ok();
    assert!(sandbox.directories().is_empty());
    sandbox.sh(&format!("mkfs.ext4 -qF -L after {}", stick.node));
    lock.unlock().unwrap();
    sandbox.wait_for_mounts(&["after"]);
}

#[test]
fn a_lock_that_is_taken_just_before_the_mount_makes_it_wait_too() {
    let sandbox = sandbox!();
    sandbox.rule("on_insert = { shell = 'echo > @/out/inserted; until test -e @/out/locked; do sleep 0.01; done' }");
    let (daemon, stick) = (sandbox.daemon("kernel"), sandbox.plug("before"));
    sandbox.wait_for_line("inserted");
    let lock = File::open(&stick.node).unwrap();
    lock.lock().unwrap();
    sandbox.write("out/locked", "");
    daemon.wait_for_log("another program has locked");
    sandbox.sh(&format!("mkfs.ext4 -qF -L after {}", stick.node));
    lock.unlock().unwrap();
    sandbox.wait_for_mounts(&["after"]);
}

#[test]
fn hooks_fire_when_another_program_mounts_and_unmounts() {
    let sandbox = sandbox!();
    sandbox.noting_rule("mount = false\non_mount = 'touch {mount_point}/seen'");
    let (_daemon, stick) = (sandbox.daemon("kernel"), sandbox.plug("theirs"));
    sandbox.wait_for_hook("theirs", "on_insert");
    sandbox.sh(&format!("mkdir '@/my place'; mount {} '@/my place'", stick.node));
    wait_until("on_mount has run there", || sandbox.path("my place/seen").exists());
    sandbox.ctl(&["apply"]).ok();
    sandbox.sh("rm '@/my place/seen'");
    sandbox.ctl(&["apply", "--again", &stick.node]).ok();
    sandbox.sh("test -e '@/my place/seen'; umount '@/my place'");
    sandbox.wait_for_hook("theirs", "on_unmount");
    assert!(sandbox.path("my place").exists());
}

#[test]
fn what_is_mounted_already_is_neither_mounted_again_nor_cleaned_up() {
    let sandbox = sandbox!();
    sandbox.noting_rule("");
    let stick = sandbox.plug("theirs");
    sandbox.sh(&format!("mkdir @/theirs; mount {} @/theirs", stick.node));
    let _daemon = sandbox.daemon("kernel");
    sandbox.ctl(&["apply"]).ok();
    stick.yank();
    sandbox.wait_for_hook("theirs", "on_remove");
    assert_eq!(sandbox.hooks("theirs"), ["on_unmount", "on_remove"]);
    assert_eq!(sandbox.sh("grep -c @/ /proc/mounts"), "1");
}

#[test]
fn no_step_is_left_to_work_on_a_bare_directory() {
    for is_made_by_us in [true, false] {
        let sandbox = sandbox!();
        sandbox.sh(if is_made_by_us { "true" } else { "mkdir -p @/media/fixed" });
        sandbox.noting_rule("mount = { path = 'fixed' }\non_mount = [{ shell = 'echo $$ > @/out/step; sleep 3600' }, 'touch {mount_point}/leak']");
        let (_daemon, _stick) = (sandbox.daemon("kernel"), sandbox.plug("disk"));
        let step = sandbox.wait_for_line("step");
        sandbox.sh("umount @/media/fixed");
        sandbox.wait_for_hook("disk", "on_unmount");
        assert!(!is_alive(&step));
        assert_eq!(
            sandbox.sh("cd @/media; find . -mindepth 1"),
            if is_made_by_us { "" } else { "./fixed" }
        );
    }
}

#[test]
fn clean_up_leaves_another_btrfs_at_the_same_path_alone() {
    let sandbox = sandbox!();
    sandbox.config("[[rule]]\nmatch = { backing_file = '*', label = 'ours' }");
    let [ours, theirs] =
        ["ours", "theirs"].map(|name| Stick::plug(&sandbox.image(name, "btrfs", name)));
    sandbox.ctl(&["apply"]).ok();
    sandbox.sh(&format!("umount @/media/ours; mount {} @/media/ours", theirs.node));
    ours.yank();
    sandbox.ctl(&["apply"]).ok();
    assert_eq!(sandbox.mounts(), ["ours"]);
}
