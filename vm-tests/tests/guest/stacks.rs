//! Volumes that rest on RAID arrays and loop devices.

use automount_vm_tests::{Drive, Fs, Guest, Image, Table, Usb};

use crate::eject::eject;

#[test]
fn a_two_stick_mirror_is_assembled() {
    let guest = Guest::with_product();
    guest.sh("ln -s /dev/null /etc/udev/rules.d/64-md-raid-assembly.rules; udevadm control -R");
    mirror_comes_and_goes(&guest);
}

/// Debian's mdadm package has udev start arrays too, under names of its own.
#[test]
fn a_two_stick_mirror_works_when_udev_assembles_it_too() {
    mirror_comes_and_goes(&Guest::with_product());
}

fn mirror_comes_and_goes(guest: &Guest) {
    let images = make_mirror(guest);
    guest.start_daemon(
        r#"[[rule]]
        name = "mirror"
        match = { fs_type = "linux_raid_member" }
        assemble = true
        on_mount = { shell = 'echo "$AUTOMOUNT_LABEL" >>/run/steps' }
        "#,
    );
    let plug_both = || {
        let first = guest.plug(Usb::Stick, &images[0]);
        guest.settle();
        guest.assert_media(&[]);
        let second = guest.plug(Usb::Stick, &images[1]);
        assert!(guest.wait_mounted("/media/MIRROR").source.starts_with("/dev/md"));
        guest.settle();
        guest.assert_media(&["MIRROR"]);
        guest.sh("grep -F '[UU]' /proc/mdstat");
        [first, second]
    };

    let sticks = plug_both();
    eject(guest, "/media/MIRROR");
    guest.settle();
    guest.assert_media(&[]);
    guest.assert_no_virtual_devices();
    assert!(sticks.iter().all(Drive::is_ejected));
    sticks.into_iter().for_each(Drive::yank);

    plug_both().into_iter().for_each(Drive::yank);
    guest.wait_cleaned_up("/media/MIRROR");
    guest.wait_until("! grep ^md /proc/mdstat");
    assert_eq!(guest.sh("cat /run/steps"), "MIRROR\nMIRROR");
}

/// Made in the guest, since the host's kernel may lack RAID.
pub fn make_mirror(guest: &Guest) -> [Image; 2] {
    let images = [Image::blank(16), Image::blank(16)];
    let sticks = images.each_ref().map(|image| guest.plug(Usb::Stick, image));
    guest.sh("udevadm settle
              mdadm --create /dev/md0 --run --level 1 --raid-devices 2 --assume-clean \
                  --homehost elsewhere /dev/sda /dev/sdb
              mkfs.ext4 -q -L MIRROR /dev/md0
              udevadm settle; udevadm control --stop-exec-queue
              mdadm --stop /dev/md0");
    // With udev paused, nothing starts the array again before the sticks are out.
    sticks.into_iter().for_each(Drive::yank);
    guest.sh("udevadm control --start-exec-queue; udevadm settle");
    guest.assert_no_virtual_devices();
    images
}

#[test]
fn a_partitioned_image_is_attached_and_detached() {
    let guest = Guest::with_daemon("");
    let (one, two) = (Fs::Exfat.image("ONE"), Fs::Ext2.image("TWO"));
    let image = Image::partitioned(Table::Mbr, &[("7", &one), ("83", &two)]);
    guest.upload(image.path(), "/srv/disk.img", "600");

    for crash in [false, true] {
        guest.sh("automountctl attach /srv/disk.img");
        assert!(guest.wait_mounted("/media/ONE").source.ends_with("p1"));
        assert!(guest.wait_mounted("/media/TWO").source.ends_with("p2"));
        guest.settle();
        if crash {
            guest.crash_daemon();
            guest.start_daemon("");
            guest.settle();
        }
        guest.assert_media(&["ONE", "TWO"]);
        eject(&guest, "/media/ONE");
        guest.settle();
        guest.assert_media(&[]);
        guest.assert_no_virtual_devices();
    }
}
