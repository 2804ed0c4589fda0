//! NTFS on a kernel that has ntfs3, with and without ntfs-3g.

use automount_vm_tests::{Fs, Guest, Kernel, Usb};

#[test]
fn ntfs3_mounts_where_there_is_no_helper() {
    let guest = Guest::with_product_on(Kernel::Linux6_12);
    guest.sh("rm /usr/bin/ntfs-3g");
    guest.start_daemon("");
    guest.plug(Usb::Stick, &Fs::Ntfs.image("DATA"));
    assert_eq!(guest.wait_mounted("/media/DATA").fs_type, "ntfs3");
}
