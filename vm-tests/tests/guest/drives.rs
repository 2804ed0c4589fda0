//! Which drives and partitions get mounted when there is no config at all.

use automount_vm_tests::{Build, Fs, Guest, Image, Kernel, RootDisk, Table, Usb, on_both_kernels};

const EFI: &str = "c12a7328-f81f-11d2-ba4b-00a0c93ec93b";
const BASIC_DATA: &str = "ebd0a0a2-b9e5-4433-87c0-68b6b72699c7";

#[test]
fn everyday_media_mount_once_with_udevd() {
    everyday_media_mount_once(&Guest::with_daemon(""));
}

on_both_kernels!(everyday_media_mount_once_without_udevd);
fn everyday_media_mount_once_without_udevd(kernel: Kernel) {
    let guest = Guest::with_product_on(kernel);
    guest.stop_udevd();
    guest.start_daemon("");
    everyday_media_mount_once(&guest);
    guest.exits(1, "pidof systemd-udevd");
}

fn everyday_media_mount_once(guest: &Guest) {
    let (efi, data) = (Fs::Vfat.image("BOOT"), Fs::Ext4.image("DISK"));
    let disk = Image::partitioned(Table::Gpt, &[(EFI, &efi), (BASIC_DATA, &data)]);
    let reused = Fs::Vfat.image("REUSED").in_partition().with_stale_signature("STALE");
    // The label, the drive, its medium, and the partition that holds the volume.
    let media = [
        ("FAT", Usb::Stick, Fs::Vfat.image("FAT").in_partition(), "1"),
        ("EXFAT", Usb::Stick, Fs::Exfat.image("EXFAT").in_partition(), "1"),
        ("NTFS", Usb::Stick, Fs::Ntfs.image("NTFS").in_partition(), "1"),
        ("EXT4", Usb::Stick, Fs::Ext4.image("EXT4"), ""),
        ("DISK", Usb::Disk, disk, "2"),
        ("DISC", Usb::Optical, Fs::Iso9660.image("DISC"), ""),
        ("HYBRID", Usb::Stick, Image::hybrid_iso("HYBRID"), "1"),
        ("REUSED", Usb::Stick, reused, "1"),
    ];
    let mut drives = Vec::new();
    for (label, kind, image, partition) in &media {
        let drive = guest.plug(*kind, image);
        let mount = guest.wait_mounted(&format!("/media/{label}"));
        assert_eq!(mount.source, format!("{}{partition}", drive.node), "{label}");
        mount.assert_options(&["nosuid", "nodev"]);
        drives.push(drive);
    }
    let labels = media.map(|(label, ..)| label);
    guest.settle();
    guest.assert_media(&labels);

    for (drive, label) in drives.into_iter().zip(labels) {
        drive.yank();
        guest.wait_cleaned_up(&format!("/media/{label}"));
    }
    cards_are_swapped_in_a_reader(guest);
    for label in labels.iter().chain(&["CARD1", "CARD2", "CARD3"]) {
        assert_eq!(guest.times_mounted(&format!("/media/{label}")), 1, "{label}");
    }
    for label in ["BOOT", "ISO_EFI", "STALE", "spare"] {
        assert_eq!(guest.times_mounted(&format!("/media/{label}")), 0, "{label}");
    }
}

/// Nothing here opens the reader, so each change is noticed only if media polling is on.
fn cards_are_swapped_in_a_reader(guest: &Guest) {
    let reader = guest.plug(Usb::Stick, &Fs::Vfat.image("CARD1").in_partition());
    guest.wait_mounted("/media/CARD1");
    reader.remove_medium();
    guest.wait_cleaned_up("/media/CARD1");

    reader.insert_medium(&Fs::Exfat.image("CARD2"));
    guest.wait_mounted("/media/CARD2");
    guest.settle();
    guest.assert_media(&["CARD2"]);

    // A swap between two polls: the reader is never seen empty.
    let next = Fs::Ext2.image("CARD3");
    reader.remove_medium();
    reader.insert_medium(&next);
    guest.wait_mounted("/media/CARD3");
    guest.wait_cleaned_up("/media/CARD2");
    reader.remove_medium();
    guest.wait_cleaned_up("/media/CARD3");
    guest.assert_media(&[]);
}

#[test]
fn sd_cards_and_usb_disks_that_look_internal_are_external() {
    let guest = Guest::with_daemon("");
    // What udev reports for a bridge that passes ATA commands through, which QEMU's does not.
    guest.write("/etc/udev/rules.d/61-ata.rules", r#"KERNEL=="sd*", ENV{ID_BUS}="ata""#);
    guest.sh("udevadm control --reload");
    let disk = guest.plug(Usb::Disk, &Fs::Ext4.image("SATA").in_partition());
    guest.wait_mounted("/media/SATA");
    let facts = format!(
        "udevadm info -q property --property ID_BUS --value {0}; lsblk -dnro RM {0}",
        disk.node
    );
    assert_eq!(guest.sh(&facts), "ata\n0");

    let slot = guest.sd_slot();
    slot.insert_medium(&Fs::Vfat.image("SD"));
    assert_eq!(guest.wait_mounted("/media/SD").source, slot.node);
    slot.remove_medium();
    guest.wait_cleaned_up("/media/SD");
    guest.assert_media(&["SATA"]);
}

#[test]
fn a_usb_boot_disk_is_neither_mounted_nor_ejected() {
    let guest = Guest::resume(RootDisk::Usb);
    guest.install(Build::Default);
    guest.start_daemon("");
    guest.plug(Usb::Disk, &Fs::Ext4.image("OTHER"));
    guest.wait_mounted("/media/OTHER");
    guest.settle();
    guest.assert_media(&["OTHER"]);

    for device in ["/dev/sda", "/dev/sda1", "LABEL=spare"] {
        guest.exits(1, &format!("automountctl eject {device}")).says(&["system"]);
    }
    assert_eq!(guest.sh("touch /root/alive; sync /root/alive; findmnt -no SOURCE /"), "/dev/sda1");

    guest.start_daemon("[[rule]]\nname = 'spare'\nmatch = { label = 'spare', system = true }");
    guest.sh("automountctl apply --again LABEL=spare");
    assert_eq!(guest.wait_mounted("/media/spare").source, "/dev/sda2");
}
