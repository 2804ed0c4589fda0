//! The daemon leaves alone what someone else has unmounted or locked.

use automount_vm_tests::{Fs, Guest, Image, Table, Usb};

#[test]
fn an_unmounted_medium_stays_unmounted_until_it_is_inserted_again() {
    let guest = Guest::with_daemon("");
    let (one, two) = (Fs::Vfat.image("ONE"), Fs::Ext4.image("TWO"));
    let image = Image::partitioned(Table::Mbr, &[("c", &one), ("83", &two)]);
    let stick = guest.plug(Usb::Stick, &image);
    let disk = &stick.node;
    guest.wait_mounted("/media/ONE");
    guest.wait_mounted("/media/TWO");
    guest.settle();
    guest.sh("umount /media/ONE /media/TWO");
    guest.wait_cleaned_up("/media/ONE");
    guest.wait_cleaned_up("/media/TWO");

    for disturbance in [
        format!("udevadm trigger --action=change {disk} {disk}1 {disk}2"),
        // Writing the table makes the kernel remove and add both partitions.
        format!("echo w | fdisk {disk}"),
        format!("mkfs.vfat -n THREE {disk}1"),
        "systemctl restart automountd".to_owned(),
    ] {
        guest.sh(&disturbance);
        guest.settle();
        guest.assert_media(&[]);
    }

    stick.yank();
    guest.plug(Usb::Stick, &image);
    guest.wait_mounted("/media/THREE");
    guest.wait_mounted("/media/TWO");
    assert_eq!(guest.times_mounted("/media/ONE"), 1);
}

#[test]
fn a_locked_disk_waits() {
    let guest = Guest::with_product();
    let stick = guest.plug(Usb::Stick, &Fs::Vfat.image("LOCKED").in_partition());
    guest.sh(&format!("udevadm settle; systemd-run -u writer flock {} sleep infinity", stick.node));
    guest.wait_until(&format!("! flock --shared --nonblock {} true", stick.node));
    guest.start_daemon("");
    guest.plug(Usb::Stick, &Fs::Vfat.image("SENTINEL"));
    guest.wait_mounted("/media/SENTINEL");
    guest.assert_media(&["SENTINEL"]);

    guest.sh("systemctl stop writer");
    guest.wait_mounted("/media/LOCKED");
    // Were the daemon to keep the lock while mounted, udevd could not process this disk.
    guest.wait_until(&format!("flock --nonblock {} true", stick.node));
}
