//! The encrypted backup disk: from plugging in to powering off, and all that can go wrong between.

use automount_vm_tests::{Drive, Fs, Guest, Image, Usb};

const PASSPHRASE: &str = "correct horse";
const KEY: &str = "/etc/automount/backup.key";
const BY_KEY_FILE: &str = "key_file = '/etc/automount/backup.key'";

/// A guest that backs `/home` up to any LUKS volume. The backup lasts while `/run/slow` exists.
fn backup_server(unlock: &str) -> Guest {
    let guest = Guest::with_product();
    write_key(&guest, PASSPHRASE);
    guest.write("/home/pi/thesis", "years of work");
    guest.start_daemon(&format!(
        r#"[[rule]]
        name = "backup"
        match = {{ fs_type = "crypto_LUKS" }}
        unlock = {{ {unlock} }}
        mount = {{ path = "/mnt/backup", check = true }}
        on_mount = [
          "rsync -a /home/ {{mount_point}}/home/",
          {{ shell = "touch /run/copied; while [ -e /run/slow ]; do sleep 0.2; done" }},
        ]
        on_error = "touch /run/failed"
        eject = true
        "#
    ));
    guest
}

fn write_key(guest: &Guest, key: &str) {
    guest.write(KEY, key);
    guest.sh(&format!("chmod 600 {KEY}"));
}

fn backup_disk(luks_version: u8) -> Image {
    Image::repairable_ext4("BACKUP").encrypted(luks_version, PASSPHRASE).in_partition()
}

#[track_caller]
fn assert_nothing_left(guest: &Guest) {
    guest.settle();
    guest.assert_no_virtual_devices();
    assert_eq!(guest.sh("find /mnt /media -mindepth 1 -maxdepth 1"), "");
}

fn backup_completes(guest: &Guest, image: &Image) {
    let disk = guest.plug(Usb::Disk, image);
    disk.wait_until_gone();
    let volume = guest.wait_state("BACKUP", "ejected");
    assert_eq!(volume["rule"], "backup");
    assert_eq!([&volume["steps"][0]["result"], &volume["steps"][1]["result"]], ["ok", "ok"]);
    assert_nothing_left(guest);
    disk.yank();
}

fn start_slow_backup<'a>(guest: &'a Guest, image: &Image) -> Drive<'a> {
    guest.sh("rm -f /run/copied; touch /run/slow");
    let disk = guest.plug(Usb::Disk, image);
    guest.wait_until("rm /run/copied");
    assert!(guest.wait_mounted("/mnt/backup").source.starts_with("/dev/mapper/"));
    disk
}

#[test]
fn one_rule_unlocks_checks_backs_up_and_powers_off() {
    let guest = backup_server(BY_KEY_FILE);
    let image = backup_disk(2);
    backup_completes(&guest, &image);
    let public =
        guest.sh("journalctl -t automountd; automountctl status; cat /run/automount/*.json");
    assert!(!public.contains(PASSPHRASE) && !public.contains("unsafe removal"), "{public}");

    // The filesystem was damaged, so only a repair and a clean unmount let it pass a full check.
    guest.sh("systemctl stop automountd");
    let partition = guest.plug(Usb::Disk, &image).partition(1);
    let copy = guest.sh(&format!(
        "cryptsetup open --key-file {KEY} {partition} check
         e2fsck -fn /dev/mapper/check >&2
         debugfs -R 'cat /home/pi/thesis' /dev/mapper/check"
    ));
    assert_eq!(copy, "years of work");
}

#[test]
fn a_yank_during_the_backup_leaves_nothing_and_the_next_backup_works() {
    let guest = backup_server("key_command = 'cat /etc/automount/backup.key'");
    let image = backup_disk(1);
    start_slow_backup(&guest, &image).yank();
    guest.wait_logged("unsafe removal");
    assert_nothing_left(&guest);

    guest.sh("rm /run/slow");
    backup_completes(&guest, &image);
}

#[test]
fn a_yank_after_a_crash_is_cleaned_up_at_the_next_start() {
    let guest = backup_server(BY_KEY_FILE);
    let image = backup_disk(2);
    let disk = start_slow_backup(&guest, &image);
    guest.crash_daemon();
    disk.yank();
    guest.sh("rm /run/slow; dmsetup ls --target crypt | grep -v 'No devices'");
    guest.start_daemon("");
    assert_nothing_left(&guest);
    backup_completes(&guest, &image);
}

#[test]
fn failures_name_their_cause_and_leave_nothing_half_set_up() {
    let guest = backup_server(BY_KEY_FILE);
    // `volume` is the one that fails: the partition, or the filesystem inside it.
    let fails = |image: &Image, volume: &str, words: &[&str]| {
        let disk = guest.plug(Usb::Disk, image);
        let error = guest.wait_state(volume, "failed")["error"].to_string().to_lowercase();
        assert!(words.iter().all(|word| error.contains(word)), "{words:?} not all in {error}");
        guest.wait_until("rm /run/failed");
        assert_nothing_left(&guest);
        disk.yank();
        guest.settle();
    };
    let image = backup_disk(2);

    write_key(&guest, "wrong horse");
    fails(&image, "/dev/sda1", &["key"]);

    write_key(&guest, PASSPHRASE);
    guest.sh(&format!("chmod 644 {KEY}"));
    fails(&image, "/dev/sda1", &[KEY, "chmod"]);

    write_key(&guest, PASSPHRASE);
    fails(&Image::unrepairable_ext4("BROKEN").encrypted(2, PASSPHRASE), "BROKEN", &["fsck"]);

    guest.sh("rm /usr/sbin/cryptsetup");
    fails(&image, "/dev/sda1", &["cryptsetup", "install"]);
    assert_eq!(guest.times_mounted("/mnt/backup"), 0);
    guest.exits(1, "test -e /run/copied");
}

#[test]
fn unlocking_by_hand_takes_a_passphrase_or_a_key_file() {
    let guest = Guest::with_daemon("");
    write_key(&guest, PASSPHRASE);
    let image = Fs::Ext4.image("SECRET").encrypted(2, PASSPHRASE);
    let typed = format!(
        "(until grep -qsi passphrase /run/terminal; do sleep 0.2; done; echo {PASSPHRASE}
          until mountpoint -q /media/SECRET; do sleep 0.2; done) |
         script -qfec 'automountctl unlock /dev/sda' /run/terminal"
    );
    let piped = format!("echo {PASSPHRASE} | automountctl unlock /dev/sda");
    for unlock in [typed, piped, format!("automountctl unlock /dev/sda --key-file {KEY}")] {
        let disk = guest.plug(Usb::Disk, &image);
        guest.settle();
        guest.exits(1, "echo wrong | automountctl unlock /dev/sda").says(&["passphrase"]);
        assert_nothing_left(&guest);

        guest.sh(&unlock);
        guest.wait_mounted("/media/SECRET");
        guest.exits(0, "automountctl eject /media/SECRET").says(&["safe to remove"]);
        disk.wait_until_gone();
        assert_nothing_left(&guest);
        disk.yank();
    }
}

#[test]
fn add_rule_on_a_mounted_volume_writes_the_rule_that_unlocks_it() {
    let guest = Guest::with_daemon("");
    write_key(&guest, PASSPHRASE);
    let image = Fs::Ext4.image("SECRET").encrypted(2, PASSPHRASE);
    let disk = guest.plug(Usb::Disk, &image);
    guest.settle();
    guest.sh(&format!("automountctl unlock {} --key-file {KEY}", disk.node));
    assert_eq!(guest.exits(0, "automountctl add-rule /media/SECRET").stderr, "");
    guest.sh(&format!(
        "cd /etc/automount/conf.d; grep $(cryptsetup luksUUID {}) 50-SECRET.toml
         sed -i \"s|^unlock = true|unlock = {{ {BY_KEY_FILE} }}|\" 50-SECRET.toml
         automountctl reload; automountctl eject /media/SECRET",
        disk.node
    ));
    disk.yank();
    guest.plug(Usb::Disk, &image);
    assert_eq!(guest.wait_state("SECRET", "mounted")["rule"], "SECRET");
}
