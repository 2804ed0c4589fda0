//! Stacks of LUKS, LVM and RAID, which go up and come down whole.

use automount_vm_tests::{Drive, Guest, Image, Usb};

use crate::eject::eject;

const TOOLS: &str = "
    encrypt() {
        cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 --key-file /run/key $1
        cryptsetup open --key-file /run/key $1 made
    }
    group() { lvm vgcreate -q -s 1m \"$@\"; }
    format() { mkfs.ext4 -q -L $1 $2; }
    (umask 077; printf secret >/run/key)";

const RULE: &str = r#"
    [[rule]]
    name = "stack"
    match = { bus = "usb" }
    unlock = { key_file = "/run/key" }
    assemble = true
    on_mount = { shell = 'echo on_mount >>/run/steps' }
    on_unmount = { shell = 'echo on_unmount >>/run/steps' }
    on_error = { shell = 'echo "$AUTOMOUNT_ERROR" >>/run/steps' }
"#;

/// Runs `build` on new disks from /dev/sda on, then `undo` while udev is kept from starting anything again.
fn make<const N: usize>(guest: &Guest, build: &str, undo: &str) -> [Image; N] {
    let images = [(); N].map(|()| Image::blank(48));
    let disks = images.each_ref().map(|image| guest.plug(Usb::Disk, image));
    guest.sh(&format!("{TOOLS}\nudevadm settle\n{build}\nudevadm settle"));
    guest.wait_until("! systemctl list-units --no-legend 'lvm-activate*' | grep .");
    guest.sh(&format!("{undo}; sync"));
    disks.into_iter().for_each(Drive::yank);
    guest.sh("udevadm settle; mdadm --stop --scan");
    guest.assert_no_virtual_devices();
    images
}

fn assert_nothing_is_left(guest: &Guest) {
    guest.wait_cleaned_up("/media/DATA");
    guest.wait_until("! grep -E ' (dm-|md)[0-9]' /proc/partitions");
    guest.settle();
    guest.assert_media(&[]);
    guest.assert_no_virtual_devices();
    assert_eq!(guest.sh("dmsetup ls"), "No devices found");
}

fn survives_everything(guest: &Guest, images: &[Image]) {
    guest.start_daemon(RULE);
    // Copies, since the disks of a mirror are never pulled at quite the same moment, and then differ.
    let plug = || {
        let plug_copy = |image: &Image| {
            let copy = Image::blank(0);
            copy.edit(r#"cp --sparse=always "$2" "$1""#, &[image.path().to_str().unwrap()]);
            guest.plug(Usb::Disk, &copy)
        };
        let disks: Vec<Drive> = images.iter().map(plug_copy).collect();
        guest.wait_mounted("/media/DATA");
        guest.settle();
        disks
    };

    plug().into_iter().for_each(Drive::yank);
    assert_nothing_is_left(guest);

    let disks = plug();
    guest.crash_daemon();
    guest.start_daemon("");
    eject(guest, "/media/DATA");
    disks.iter().for_each(Drive::wait_until_gone);
    assert_nothing_is_left(guest);
    disks.into_iter().for_each(Drive::yank);

    let disks = plug();
    guest.crash_daemon();
    disks.into_iter().for_each(Drive::yank);
    guest.start_daemon("");
    assert_nothing_is_left(guest);
    assert_eq!(guest.sh("cat /run/steps"), ["on_mount\non_unmount"; 3].join("\n"));
    assert_eq!(guest.json("cat /run/automount/journal.json")["state"]["volumes"].to_string(), "[]");
}

#[test]
fn lvm_on_luks() {
    let guest = Guest::with_product();
    let build = "encrypt /dev/sda; group usb /dev/mapper/made
                 lvm lvcreate -q -n data -L 16m usb; format DATA /dev/usb/data
                 lvm lvcreate -q -n swap -L 4m usb; mkswap -q /dev/usb/swap";
    let images = make::<1>(&guest, build, "lvm vgchange -q -an usb; cryptsetup close made");
    survives_everything(&guest, &images);

    // Without `assemble`, what udev activates inside our mapping must not keep that open.
    guest.start_daemon(&RULE.replace("assemble = true", ""));
    let disk = guest.plug(Usb::Disk, &images[0]);
    guest.wait_logged("LVM2_member.*`assemble = true`");
    guest.sh("lvm vgchange -q -ay usb");
    disk.yank();
    assert_nothing_is_left(&guest);
}

#[test]
fn luks_on_lvm() {
    let guest = Guest::with_product();
    let build = "group usb /dev/sda; lvm lvcreate -q -n data -L 24m usb
                 encrypt /dev/usb/data; format DATA /dev/mapper/made";
    let images = make::<1>(&guest, build, "cryptsetup close made; lvm vgchange -q -an usb");
    survives_everything(&guest, &images);
}

#[test]
fn luks_on_raid() {
    let guest = Guest::with_product();
    let build =
        "mdadm --create /dev/md0 --run --level 1 --raid-devices 2 --assume-clean /dev/sda /dev/sdb
                 encrypt /dev/md0; format DATA /dev/mapper/made";
    let images =
        make::<2>(&guest, build, "cryptsetup close made; udevadm settle; mdadm --stop /dev/md0");
    survives_everything(&guest, &images);

    // The disk that went first is out of date. That is a failure, but must not keep the other from being mounted.
    let plug_both = || {
        let disks = images.each_ref().map(|image| guest.plug(Usb::Disk, image));
        guest.wait_mounted("/media/DATA");
        guest.settle();
        disks
    };
    let [first, second] = plug_both();
    first.yank();
    guest.sh("echo later >/media/DATA/file; sync");
    second.yank();
    assert_nothing_is_left(&guest);
    let disks = plug_both();
    assert_eq!(guest.sh("cat /media/DATA/file"), "later");
    guest.wait_until("grep 'runs without it' /run/steps");
    disks.into_iter().for_each(Drive::yank);
    assert_nothing_is_left(&guest);
}

#[test]
fn a_volume_group_waits_for_its_members_and_for_its_last_visit() {
    let guest = Guest::with_product();
    // The first disk holds no volume, and the snapshot puts mappings of LVM's own between disk and volume.
    let build = "group usb /dev/sda /dev/sdb
                 lvm lvcreate -q -n data -L 16m usb /dev/sdb; format DATA /dev/usb/data
                 lvm lvcreate -q --monitor n -s -n old -L 4m usb/data /dev/sdb; e2label /dev/usb/old OLD";
    let images = make::<2>(&guest, build, "lvm vgchange -q -an usb");
    guest.sh("ln -s /dev/null /etc/udev/rules.d/69-lvm.rules; udevadm control -R; rm -rf /etc/lvm/backup/*");
    guest.start_daemon(RULE);
    let first = guest.plug(Usb::Disk, &images[0]);
    guest.wait_logged("waiting: its volume group usb lacks 1 of its 2 members");
    let second = guest.plug(Usb::Disk, &images[1]);
    guest.wait_mounted("/media/DATA");
    guest.wait_mounted("/media/OLD");
    guest.wait_state(&first.node, "idle");
    guest.settle();
    guest.assert_media(&["DATA", "OLD"]);
    assert_eq!(guest.sh("ls -A /etc/lvm/backup"), "");

    guest.sh("umount /media/OLD; systemd-run --unit reader -p StandardInput=file:/dev/usb/old sleep infinity");
    guest.wait_until("fuser /dev/usb/old");
    guest.exits(1, "automountctl eject /media/DATA").says(&["usb-old is still in use"]);
    assert_eq!(guest.times_mounted("/media/DATA"), 1, "the refusal has changed nothing");
    guest.sh("systemctl stop reader; mountpoint /media/DATA");

    guest.sh("systemd-run --unit holder --working-directory /media/DATA sleep infinity");
    guest.wait_until("fuser -m /media/DATA");
    second.yank();
    guest.wait_logged("its mapping is removed as soon as");
    let second = guest.plug(Usb::Disk, &images[1]);
    guest.wait_logged("waiting: .* is left over from a disk that was pulled out");
    guest.sh("systemctl stop holder");
    guest.wait_mounted("/media/DATA");
    guest.wait_mounted("/media/OLD");
    guest.settle();
    eject(&guest, &second.node);
    assert_nothing_is_left(&guest);
}
