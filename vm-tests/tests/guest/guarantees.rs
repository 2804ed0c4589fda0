//! The guarantees of the lifecycle that need a real disk, device-mapper or systemd.

use automount_vm_tests::{Fs, Guest, Image, Usb};

#[test]
fn the_photos_are_on_the_disk_once_the_card_is_ejected() {
    let guest = Guest::with_product();
    let archive = Fs::Ext4.image("ARCHIVE");
    let disk = guest.plug(Usb::Disk, &archive);
    // With no writeback by the clock, only a flush gets anything to the disk, however slow the guest is.
    guest.sh(&format!(
        "sysctl vm.dirty_writeback_centisecs=0; udevadm settle; mkdir /srv/photos; mount {} /srv/photos",
        disk.node
    ));
    guest.start_daemon(
        r#"[[rule]]
        match = { label = "CARD" }
        on_mount = "rsync -rt {mount_point}/ /srv/photos/"
        eject = true"#,
    );
    let photos: Vec<_> =
        (1..=20).map(|n| (format!("{n}.JPG"), format!("{n}.").repeat(9000))).collect();
    let files: Vec<_> = photos.iter().map(|(name, bytes)| (&name[..], &bytes[..])).collect();
    guest.plug(Usb::Stick, &Fs::Vfat.image_with("CARD", &files));
    guest.wait_state("CARD", "ejected");

    // Killing the emulator is a power cut.
    drop(guest);
    archive.edit(r#"e2fsck -fy "$1" || test $? = 1"#, &[]);
    let is_lost = |(name, bytes): &&(&str, &str)| {
        archive.edit(r#"debugfs -R "cat $2" "$1""#, &[name]) != *bytes
    };
    assert_eq!(files.iter().filter(is_lost).count(), 0, "so many of 20 photos are lost");
}

/// A guest with a backup rule for the UUID of two disks. Its key opens the first, and `theirs` opens the second.
fn backup_server() -> (Guest, [Image; 2]) {
    const UUID: &str = "5d1f0c3e-2b7a-4c19-8e64-a07b9d3f6c21";
    let guest = Guest::with_product();
    guest.sh("mkdir -p /etc/automount; umask 077; printf ours >/etc/automount/backup.key");
    guest.write(
        "/etc/automount/config.toml",
        &format!(
            r#"[[rule]]
            name = "backup"
            match = {{ uuid = "{UUID}" }}
            unlock = {{ key_file = "/etc/automount/backup.key" }}
            mount = {{ path = "/mnt/backup" }}
            on_mount = {{ shell = 'echo "$AUTOMOUNT_LABEL" >>/run/backed-up' }}"#
        ),
    );
    let disks = [("OURS", "ours"), ("THEIRS", "theirs")].map(|(label, key)| {
        let image = Fs::Ext4.image(label).encrypted(2, key);
        image.edit(r#"cryptsetup luksUUID -q --disable-locks --uuid "$2" "$1""#, &[UUID]);
        image
    });
    (guest, disks)
}

fn open_by_hand(guest: &Guest, node: &str, key: &str) {
    guest.sh(&format!("printf {key} | cryptsetup open --key-file - {node} opened; udevadm settle"));
}

#[track_caller]
fn assert_no_backup(guest: &Guest) {
    guest.settle();
    assert_eq!(guest.sh("cat /run/backed-up || true"), "", "the rule's steps ran");
    assert_eq!(guest.times_mounted("/mnt/backup"), 0);
}

#[test]
fn a_disk_with_another_key_gets_no_backup_when_another_program_opens_it() {
    let (guest, [_, theirs]) = backup_server();
    guest.start_daemon("");
    let disk = guest.plug(Usb::Disk, &theirs);
    assert!(guest.wait_state(&disk.node, "failed")["error"].to_string().contains("key"));
    open_by_hand(&guest, &disk.node, "theirs");
    assert_no_backup(&guest);

    guest.start_daemon("");
    assert_no_backup(&guest);
    guest.sh(&format!(
        "mkdir /run/theirs; mount /dev/mapper/opened /run/theirs; test -b {}",
        disk.node
    ));
    assert_no_backup(&guest);
}

#[test]
fn a_disk_that_is_open_already_gets_the_backup_only_if_the_rules_key_fits() {
    let (guest, [ours, theirs]) = backup_server();
    let disk = guest.plug(Usb::Disk, &theirs);
    open_by_hand(&guest, &disk.node, "theirs");
    guest.start_daemon("");
    assert_no_backup(&guest);
    guest.sh("systemctl stop automountd; cryptsetup close opened");
    disk.yank();

    let disk = guest.plug(Usb::Disk, &ours);
    open_by_hand(&guest, &disk.node, "ours");
    guest.start_daemon("");
    assert_eq!(guest.wait_until("grep . /run/backed-up"), "OURS");
}

#[test]
fn a_restart_that_kills_only_the_daemon_spares_a_server_that_a_step_started() {
    let guest = Guest::with_product();
    guest
        .write("/etc/systemd/system/automountd.service.d/kill.conf", "[Service]\nKillMode=process");
    guest.start_daemon(
        r#"[default]
        on_mount = [
          { shell = "setsid sh -c 'echo $$ >/run/server; exec sleep 3600' >/dev/null 2>&1 &" },
          { shell = "echo $$ >/run/step; exec sleep 3600" },
        ]
        on_error = "touch /run/reported""#,
    );
    guest.plug(Usb::Stick, &Fs::Vfat.image("STICK"));
    let [server, step] =
        ["server", "step"].map(|name| guest.wait_until(&format!("grep . /run/{name}")));
    guest.start_daemon("");
    guest.wait_until(&format!("test -e /run/reported && ! test -e /proc/{step}"));
    guest.settle();
    assert_eq!(
        guest.sh(&format!("ps -o state=,comm= {server} || true")),
        "S sleep",
        "the server is dead"
    );
}
