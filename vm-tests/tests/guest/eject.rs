//! What `eject` does to each kind of drive.

use automount_vm_tests::{Drive, Fs, Guest, Image, Kernel, Table, Usb, on_both_kernels};

#[track_caller]
pub fn eject(guest: &Guest, device: &str) {
    guest.exits(0, &format!("automountctl eject {device}")).says(&["safe to remove"]);
}

/// Keeps `directory` in use until the unit `holder` is stopped.
fn hold(guest: &Guest, directory: &str) {
    guest.sh(&format!(
        "systemd-run -u holder -p Type=exec --working-directory {directory} sleep infinity"
    ));
}

on_both_kernels!(trays_open_and_readers_go_on_working);
fn trays_open_and_readers_go_on_working(kernel: Kernel) {
    let guest = Guest::with_daemon_on(kernel, "");
    let cases = [(Usb::Optical, Fs::Iso9660), (Usb::Stick, Fs::Vfat)];
    for (kind, fs) in cases {
        let medium = |label| match kind {
            Usb::Optical => fs.image(label),
            _ => fs.image(label).in_partition(),
        };
        let drive = guest.plug(kind, &medium("FIRST"));
        guest.wait_mounted("/media/FIRST");
        guest.settle();
        eject(&guest, "/media/FIRST");
        guest.settle();
        assert!(drive.is_ejected(), "{kind:?}");
        guest.assert_media(&[]);

        wait_until_empty(&guest, &drive);
        drive.remove_medium();
        drive.insert_medium(&medium("SECOND"));
        guest.wait_mounted("/media/SECOND");
        guest.settle();
        eject(&guest, &drive.node);
        guest.assert_media(&[]);
    }
    guest.exits(1, "journalctl -t automountd | grep 'unsafe removal'");
}

/// Also shows that the drive is still powered.
fn wait_until_empty(guest: &Guest, drive: &Drive) {
    // A blocking open would pull an optical drive's tray back in.
    guest.wait_until(&format!(
        "test -b {0} && [ $(dd if={0} iflag=nonblock count=1 | wc -c) = 0 ]",
        drive.node
    ));
}

#[test]
fn a_player_is_only_ejected_so_that_it_charges() {
    let guest = Guest::with_daemon(
        "[[rule]]\nname = 'charge'\nmatch = { label = 'PLAYER' }\nmount = false\neject = true",
    );
    let player = guest.plug(Usb::Stick, &Fs::Vfat.image("PLAYER").in_partition());
    assert_eq!(guest.wait_state("PLAYER", "ejected")["rule"], "charge");
    guest.settle();
    assert!(player.is_ejected());
    wait_until_empty(&guest, &player);
    assert_eq!(guest.times_mounted("/media/PLAYER"), 0);
}

on_both_kernels!(a_disk_is_flushed_and_powered_off_unless_a_partition_is_busy);
fn a_disk_is_flushed_and_powered_off_unless_a_partition_is_busy(kernel: Kernel) {
    let guest = Guest::with_daemon_on(kernel, "");
    let (one, two) = (Fs::Ext4.image("ONE"), Fs::Ext4.image("TWO"));
    let image = Image::partitioned(Table::Mbr, &[("83", &one), ("83", &two)]);
    let disk = guest.plug(Usb::Disk, &image);
    guest.wait_mounted("/media/ONE");
    guest.wait_mounted("/media/TWO");
    guest.settle();

    hold(&guest, "/media/TWO");
    guest.exits(1, "automountctl eject /media/TWO").says(&["sleep"]);
    guest.sh("echo unflushed >/media/TWO/file; mountpoint /media/TWO; systemctl stop holder");

    eject(&guest, "LABEL=TWO");
    disk.wait_until_gone();
    guest.assert_media(&[]);
    let second_partition = 33 << 20;
    let read = format!(r#"debugfs -R 'cat file' "$1?offset={second_partition}""#);
    assert_eq!(image.edit(&read, &[]), "unflushed\n");

    guest.exits(1, "automountctl eject /dev/vda").says(&["system"]);
}

#[test]
fn no_member_of_a_mounted_btrfs_is_powered_off() {
    let guest = Guest::with_daemon("");
    let images = [Image::blank(128), Image::blank(128)];
    let second = images[1].path().to_string_lossy();
    images[0].edit(r#"mkfs.btrfs -q -L POOL -d raid1 -m raid1 "$1" "$2""#, &[&second]);

    let first = guest.plug(Usb::Disk, &images[0]);
    guest.settle();
    guest.assert_media(&[]);
    let disks = [first, guest.plug(Usb::Disk, &images[1])];
    guest.wait_mounted("/media/POOL");
    guest.settle();
    guest.assert_media(&["POOL"]);

    hold(&guest, "/media/POOL");
    for disk in &disks {
        guest.exits(1, &format!("automountctl eject {}", disk.node));
        guest.sh(&format!("test -b {}; mountpoint /media/POOL", disk.node));
    }
    guest.sh("systemctl stop holder");
    // Mountinfo names only one member; ejecting the other must unmount all the same.
    let named = guest.wait_mounted("/media/POOL").source;
    let other = disks.iter().find(|disk| disk.node != named).expect("there are two");
    eject(&guest, &other.node);
    other.wait_until_gone();
    guest.assert_media(&[]);
}

#[test]
fn a_scsi_disk_is_told_to_stop() {
    let guest = Guest::with_daemon("[[rule]]\nmatch = { label = 'BAY', system = true }");
    // With `opts=1` this disk logs each command that it gets.
    guest.sh("modprobe scsi_debug dev_size_mb=16; until test -b /dev/sda; do sleep 0.2; done
              systemctl stop automountd; mkfs.ext4 -q -L BAY /dev/sda; udevadm settle");
    guest.start_daemon("");
    guest.wait_mounted("/media/BAY");
    guest.settle();
    guest.sh("echo 1 >/sys/bus/pseudo/drivers/scsi_debug/opts");
    eject(&guest, "/media/BAY");
    guest.settle();
    let last = guest.sh("dmesg | grep -o ' cmd .*' | tail -1");
    assert_eq!(last.trim(), "cmd 1b 00 00 00 00 00");
}
