//! A list as `path`, and `remap`. `idle` and `on_demand` need autofs, and are tested in the guest.

use automount_tests::sandbox;

#[test]
fn a_list_gives_the_first_path_that_is_free() {
    let sandbox = sandbox!();
    sandbox.rule("mount.path = ['usb0', 'usb1', '{name}']");
    sandbox.sh("mkdir -p @/media/usb0; touch @/media/usb0/someones");
    let _daemon = sandbox.daemon("kernel");
    let first = sandbox.plug("A");
    sandbox.wait_for_status("A", |volume| volume["state"] == "mounted");
    let _second = sandbox.plug("B");
    sandbox.wait_for_status("B", |volume| volume["state"] == "mounted");
    assert_eq!(sandbox.mounts(), ["B", "usb1"]);
    first.yank();
    sandbox.wait_for_status("A", |volume| volume["state"] == "removed");
    let _third = sandbox.plug("C");
    sandbox.wait_for_status("C", |volume| volume["state"] == "mounted");
    assert_eq!(sandbox.mounts(), ["B", "usb1"]);
}

#[test]
fn remap_shows_roots_files_as_the_owners_and_stores_the_owners_as_roots() {
    let sandbox = sandbox!();
    sandbox.rule("mount = { owner = '4001:4002', remap = true }");
    let _daemon = sandbox.daemon("kernel");
    let stick = sandbox.plug("A");
    sandbox.wait_for_mounts(&["A"]);
    assert!(sandbox.mount_table()[0].1.contains("nosuid,nodev"));
    sandbox.sh("cd @/media/A; setpriv --reuid 4001 --regid 4002 --clear-groups touch owner
                touch root other; chown 77:78 other");
    let owners =
        |at: &str| sandbox.sh(&format!("cd {at}; stat -c %u:%g . owner root other | xargs"));
    assert_eq!(owners("@/media/A").trim(), "4001:4002 4001:4002 0:0 77:78");
    sandbox.ctl(&["unmount", "@/media/A"]).ok();
    sandbox.sh(&format!("mkdir @/plain; mount -r {} @/plain", stick.node));
    assert_eq!(owners("@/plain").trim(), "0:0 0:0 4001:4002 77:78");
    sandbox.sh("umount @/plain");
}
