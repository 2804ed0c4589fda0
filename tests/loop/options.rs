//! Options that a FUSE helper does not take by itself.

use automount_tests::{Stick, sandbox};

#[test]
fn a_helpers_mount_has_the_options_that_the_log_shows() {
    let sandbox = sandbox!();
    sandbox.config(
        "[[rule]]\nmatch = { backing_file = '*', fs_type = 'exfat' }
        mount = { fs_type = 'exfat-fuse', options = ['noexec', 'discard'] }
        [[rule]]\nmatch.backing_file = '*'\nmount = { fs_type = 'ntfs-3g', options = ['nowindows_names'] }",
    );
    let daemon = sandbox.daemon("kernel");
    let _sticks = ["exfat", "ntfs"].map(|name| Stick::plug(&sandbox.image(name, name, name)));
    sandbox.wait_for_mounts(&["exfat", "ntfs"]);
    daemon.wait_for_log("without discard, which mount.exfat-fuse does not take");
    assert!(sandbox.mount_table()[0].1.contains("rw,nosuid,nodev,noexec"));
    sandbox.sh("touch @/media/exfat/file @/media/ntfs/a:b");
    for path in ["@/media/exfat", "@/media/ntfs"] {
        sandbox.ctl(&["eject", path]).ok();
    }
}

#[test]
fn a_remount_behind_our_back_is_logged() {
    let sandbox = sandbox!();
    let daemon = sandbox.daemon("kernel");
    let _stick = sandbox.plug("stick");
    sandbox.wait_for_mounts(&["stick"]);
    sandbox.ctl(&["apply"]).ok();
    sandbox.sh("mount -o remount,ro @/media/stick");
    daemon.wait_for_log("now read-only, because another program");
    sandbox.sh("mount -o remount,rw @/media/stick");
    daemon.wait_for_log("now writable");
    assert_eq!(sandbox.status_of("stick")["read_only"], false);
}
