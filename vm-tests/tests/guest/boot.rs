//! Booting with a drive plugged in, and shutting down in the middle of a backup.

use automount_vm_tests::{Drive, Fs, Guest, Init, Usb};

const BACKUP: &str = r#"
    [[rule]]
    match.fs_type = "crypto_LUKS"
    unlock.key_file = "/root/key"
    on_mount = { shell = 'echo begun >"$AUTOMOUNT_MOUNT_POINT/state"; exec sleep 3601' }
    on_error = { shell = 'sleep 2; echo on_error >>/var/steps' }
    on_unmount = { shell = 'echo on_unmount >>/var/steps' }
    on_success = { shell = 'echo on_success >>/var/steps' }"#;

/// Returns once a step that never ends is at work on an encrypted disk. `load` has the daemon read its config.
pub fn start_a_backup<'a>(guest: &'a Guest, load: &str) -> Drive<'a> {
    guest.write("/etc/automount/config.toml", BACKUP);
    guest.sh(&format!("umask 077; printf secret >/root/key; {load}"));
    let disk = guest.plug(Usb::Disk, &Fs::Ext4.image("BACKUP").encrypted(2, "secret"));
    guest.wait_until("test -s /media/BACKUP/state");
    disk
}

/// Starts a service that runs `script` when it is stopped.
fn at_shutdown(guest: &Guest, name: &str, order: &str, script: &str) {
    let unit = format!(
        "[Unit]\n{order}\n[Service]\nType=oneshot\nRemainAfterExit=yes\nExecStop=sh -c '{script}'"
    );
    guest.write(&format!("/etc/systemd/system/{name}.service"), &unit);
    guest.sh(&format!("systemctl start {name}"));
}

#[test]
fn a_shutdown_in_the_middle_of_a_backup_stops_the_step_unmounts_and_locks() {
    let guest = Guest::with_product();
    // It would do a part of our work, on the machines that have LVM.
    guest.sh("systemctl stop blk-availability");
    let disk = start_a_backup(&guest, "systemctl start automountd");
    guest.exits(4, "systemctl stop automount-shutdown");
    // A server that knows nothing of us, and still uses the drive when the daemon has gone.
    let last_read =
        "while pidof automountd; do sleep 0.2; done; cat /media/BACKUP/state >>/var/steps";
    at_shutdown(&guest, "server", "", last_read);
    at_shutdown(
        &guest,
        "afterwards",
        "DefaultDependencies=no\nAfter=local-fs.target\nBefore=automount-shutdown.service shutdown.target\nConflicts=shutdown.target",
        "ls /media /sys/block | grep -e BACKUP -e dm- >>/var/steps || echo locked >>/var/steps",
    );
    guest.prepare_for(Init::None);
    guest.restart_by("systemctl reboot");

    let journal = guest.sh("journalctl --directory /var/log/journal -o short-monotonic -n 100");
    assert_eq!(guest.sh("cat /var/steps"), "begun\non_error\non_unmount\nlocked", "{journal}");
    let history = guest.json("automountctl history --json");
    assert_eq!((&history[0]["result"], history.get(1)), (&"interrupted".into(), None));
    let opened = guest.sh(&format!(
        "until cryptsetup open --readonly --key-file /root/key {} backup; do sleep 0.2; done
         dumpe2fs -h /dev/mapper/backup; debugfs -R 'cat state' /dev/mapper/backup",
        disk.node
    ));
    assert!(opened.ends_with("begun") && !opened.contains("needs_recovery"), "{opened}");
}

#[test]
fn a_drive_that_is_there_at_boot_is_handled_once_and_after_fstab() {
    let guest = Guest::with_product();
    guest.write(
        "/etc/automount/config.toml",
        "[[rule]]\nmatch.label = 'CARD'\non_mount = { shell = 'ls /srv >>/run/steps' }",
    );
    guest.append("/etc/fstab", "LABEL=LATE /srv ext4 nofail,x-systemd.device-timeout=0 0 0");
    guest.sh("systemctl enable automountd");
    let images = ["CARD", "STICK"].map(|label| Fs::Vfat.image(label).in_partition());
    let _sticks = images.each_ref().map(|image| guest.plug(Usb::Stick, image));
    guest.reset();

    guest.wait_mounted("/media/STICK");
    let card = guest.wait_state("CARD", "working");
    assert!(card.to_string().contains("may need /srv"), "{card}");
    guest.wait_logged("may need /srv, which is in fstab");
    guest.plug(Usb::Disk, &Fs::Ext4.image_with("LATE", &[("photos", "")]));
    guest.wait_runs(1);

    guest.sh("udevadm trigger --action=add --subsystem-match=block --settle");
    guest.settle();
    assert_eq!(guest.sh("cat /run/steps"), "lost+found\nphotos");
    guest.assert_media(&["CARD", "STICK"]);
    assert_eq!(guest.wait_logged("mounted at /media/").lines().count(), 2);
}
