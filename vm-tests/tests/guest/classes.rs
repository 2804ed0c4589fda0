//! Partitions that look like the system's or hidden and are not, and the reverse.

use automount_vm_tests::{Fs, Guest, Image, Table, Usb};

use crate::eject::eject;

#[test]
fn flags_swap_and_udisks_rules_class_a_partition_rightly() {
    let guest = Guest::with_product();
    let (swap, data) = (Image::blank(8), Fs::Ext4.image("DATA"));
    swap.edit(r#"mkswap -q "$1""#, &[]);
    let image = Image::partitioned(
        Table::Gpt,
        &[("S", &swap), ("L", &data), ("L", &Fs::Vfat.image("VTOYEFI"))],
    );
    image.edit(r#"sfdisk -q --part-attrs "$1" 3 GUID:63"#, &[]);
    let disk = guest.plug(Usb::Disk, &image);
    let swap = disk.partition(1);
    guest.sh(&format!("udevadm settle; swapon {swap}"));

    let member = Image::blank(16).in_partition();
    member.edit(r#"sfdisk -q --part-type "$1" 1 fd"#, &[]);
    let stick = guest.plug(Usb::Stick, &member);
    guest.sh(&format!(
        "ln -s /dev/null /etc/udev/rules.d/64-md-raid-assembly.rules; udevadm control -R; udevadm settle
         mdadm --create /dev/md0 --run --force --level 1 --raid-devices 1 {0}
         mkfs.ext4 -q -L ARRAY /dev/md0; udevadm settle; mdadm --stop /dev/md0
         udevadm trigger --settle {0}; udevadm info {0} | grep UDISKS_IGNORE=1",
        stick.partition(1)
    ));

    guest.start_daemon("[[rule]]\nmatch.fs_type = 'linux_raid_member'\nassemble = true");
    guest.wait_mounted("/media/ARRAY");
    guest.settle();
    guest.assert_media(&["ARRAY", "DATA"]);

    guest
        .exits(1, &format!("automountctl eject {}", disk.node))
        .says(&[&format!("swapoff {swap}")]);
    assert_eq!(guest.times_mounted("/media/DATA"), 1, "the refusal has changed nothing");
    guest.assert_media(&["ARRAY", "DATA"]);
    guest.sh(&format!("swapoff {swap}"));
    eject(&guest, &disk.node);
    disk.wait_until_gone();
}
