//! NTFS on a kernel that has ntfs3, with and without ntfs-3g.

use automount_vm_tests::{Fs, Guest, Image, Kernel, Usb, as_pi};

const OWNED_BY_PI: &str = "[settings]\nowner = 'pi'\n";
const AS_VISITOR: &str = "setpriv --reuid visitor --regid visitor --clear-groups";

/// Checks who may write what, and pulls the drive out while it is being written to.
fn write_and_yank(guest: &Guest, image: &Image, driver: &str) {
    let drive = guest.plug(Usb::Stick, image);
    assert_eq!(guest.wait_mounted("/media/DATA").fs_type, driver);
    guest.settle();
    guest.sh(&as_pi("echo text >/media/DATA/own"));
    guest.exits(1, &format!("{AS_VISITOR} touch /media/DATA/other"));
    guest.exits(1, "touch /media/DATA/a:b");
    if driver == "fuseblk" {
        guest.sh("mkdir -p /media/DATA/roots");
        guest.sh(&as_pi("touch /media/DATA/roots/file"));
    }
    guest.sh("sync; while dd if=/dev/zero of=/media/DATA/big bs=64k count=16 conv=fsync; do touch /run/writing; done &");
    guest.wait_until("rm /run/writing");
    drive.yank();
    guest.wait_cleaned_up("/media/DATA");
    guest.sh("rm -f /run/writing");
}

fn windows_keeps_its_volumes(guest: &Guest) {
    for image in [Image::ntfs_after_fast_startup("WINDOWS"), Image::hibernated_ntfs("WINDOWS")] {
        let before = image.edit(r#"cksum <"$1""#, &[]);
        let drive = guest.plug(Usb::Stick, &image);
        guest.wait_mounted("/media/WINDOWS").assert_options(&["ro"]);
        let status = guest.wait_state("WINDOWS", "mounted");
        assert!(status.to_string().contains("Fast Startup"), "{status}");
        drive.yank();
        guest.wait_cleaned_up("/media/WINDOWS");
        assert_eq!(image.edit(r#"cksum <"$1""#, &[]), before);
    }
}

#[test]
fn ntfs_is_the_owners_and_survives_a_yank_under_either_driver() {
    let guest = Guest::with_daemon_on(Kernel::Linux6_12, OWNED_BY_PI);
    let image = Fs::Ntfs.image("DATA");
    write_and_yank(&guest, &image, "fuseblk");
    write_and_yank(&guest, &image, "fuseblk");

    guest.sh("mv /usr/bin/ntfs-3g /root");
    windows_keeps_its_volumes(&guest);
    write_and_yank(&guest, &Fs::Ntfs.image("DATA"), "ntfs3");

    guest.sh("mv /root/ntfs-3g /usr/bin");
    let image = Image::yanked_ntfs("DATA");
    let drive = guest.plug(Usb::Stick, &image);
    guest.wait_mounted("/media/DATA").assert_options(&["ro"]);
    guest.wait_logged("read-only, because .* not unmounted cleanly.*check = true");
    drive.yank();
    guest.wait_cleaned_up("/media/DATA");
    guest.start_daemon(&format!("{OWNED_BY_PI}[default]\nmount.check = true"));
    write_and_yank(&guest, &image, "fuseblk");
    windows_keeps_its_volumes(&guest);
}
