//! Writes the journals in `tests/fixtures` that need LUKS or RAID. `AUTOMOUNT_BIN_DIR` must hold the last release.

use std::path::Path;

use automount_vm_tests::{Fs, Guest, Usb};

use crate::stacks::make_mirror;

fn save(guest: &Guest, state: &str) {
    // The daemon answers only when it has written down all that came before.
    let mut journal = guest.json("automountctl status >&2; cat /run/automount/journal.json");
    journal["boot_id"] = "00000000-0000-4000-8000-000000000001".into();
    let file = format!("../tests/fixtures/journal-v{}/{state}.json", journal["version"]);
    std::fs::write(Path::new(env!("CARGO_MANIFEST_DIR")).join(file), format!("{journal:#}\n"))
        .unwrap();
}

#[test]
#[ignore = "rewrites the fixtures"]
fn write_the_luks_fixtures() {
    let guest = Guest::with_product();
    guest.sh("umask 077; printf wrong >/etc/backup.key");
    guest.start_daemon(
        r#"[[rule]]
        name = "backup"
        match = { fs_type = "crypto_LUKS" }
        unlock = { key_file = "/etc/backup.key" }
        mount = { path = "/mnt/backup" }
        on_mount = { shell = "touch /run/paused; while [ -e /run/paused ]; do sleep 0.2; done" }"#,
    );
    let disk =
        guest.plug(Usb::Disk, &Fs::Ext4.image("BACKUP").encrypted(2, "right").in_partition());
    guest.wait_state(&disk.partition(1), "failed");
    save(&guest, "luks-wrong-key");

    guest.sh("printf right >/etc/backup.key; automountctl unlock /dev/sda1");
    guest.wait_until("test -e /run/paused");
    guest.sh("automountctl unmount --force /mnt/backup; rm /run/paused");
    guest.settle();
    save(&guest, "luks-locked-again");

    disk.yank();
    guest.plug(Usb::Disk, &Fs::Ext4.image("BACKUP").encrypted(2, "right").in_partition());
    guest.wait_until("test -e /run/paused");
    save(&guest, "luks-mid-step");
    guest.sh("rm /run/paused");
    guest.settle();
    save(&guest, "luks-mounted");
}

#[test]
#[ignore = "rewrites the fixtures"]
fn write_the_raid_fixtures() {
    let guest = Guest::with_product();
    guest.sh("ln -s /dev/null /etc/udev/rules.d/64-md-raid-assembly.rules; udevadm control -R");
    let images = make_mirror(&guest);
    guest.start_daemon(
        "[[rule]]\nname = 'mirror'\nmatch.fs_type = 'linux_raid_member'\nassemble = true",
    );
    guest.plug(Usb::Stick, &images[0]);
    guest.settle();
    save(&guest, "raid-waiting");
    guest.plug(Usb::Stick, &images[1]);
    guest.wait_mounted("/media/MIRROR");
    guest.settle();
    save(&guest, "raid-mounted");
}
