//! The import with the kernel's own FAT and exFAT.

use automount_vm_tests::{Fs, Guest, Usb};

#[test]
fn fat_as_a_destination() {
    let guest = Guest::with_product();
    guest.sh(
        "mkdir /tmp/card /mnt/to; cd /tmp/card; echo 1 > 12:00.JPG; echo 2 > A.JPG; echo 3 > a.jpg
        head -c 3000001 /dev/urandom > B.MOV",
    );
    for fs in [Fs::Exfat, Fs::Vfat] {
        let drive = guest.plug(Usb::Stick, &fs.image("TO"));
        guest.sh(&format!("mount {} /mnt/to", drive.node));
        let import = |expected: &[&str]| {
            let output = guest.sh("! automountctl import /tmp/card /mnt/to 2>&1");
            assert!(expected.iter().all(|part| output.contains(part)), "{output}");
        };
        import(&["3 files copied", "1 renamed", "12:00.JPG", "refuses the name"]);
        guest.sh(&format!(
            "umount /mnt/to; mount {} /mnt/to; cmp /tmp/card/B.MOV /mnt/to/B.MOV",
            drive.node
        ));
        import(&["nothing copied, 3 already there, 1 failed"]);
        if matches!(fs, Fs::Vfat) {
            guest.sh("truncate -s 4G /tmp/card/BIG.MOV");
            import(&["BIG.MOV: File too large", "2 failed"]);
        }
        assert_eq!(
            guest.sh("LC_ALL=C ls -A /mnt/to | xargs").trim(),
            "A.JPG B.MOV a-2.jpg checksums.b3"
        );
        guest.sh("umount /mnt/to");
    }
}

#[test]
fn a_pulled_fat_card_is_no_success() {
    let guest = Guest::with_product();
    guest.sh("mkdir /mnt/card /tmp/to");
    for is_yanked in [true, false] {
        let drive =
            guest.plug(Usb::Stick, &Fs::Vfat.image_with("CARD", &[("A.JPG", "a")]).in_partition());
        guest.sh(&format!(
            "mount -o ro {} /mnt/card; automountctl import /mnt/card /tmp/to",
            drive.partition(1)
        ));
        guest.sh("echo 0 >/sys/module/block/parameters/events_dfl_poll_msecs; echo 3 >/proc/sys/vm/drop_caches");
        if is_yanked {
            drive.yank()
        } else {
            drive.remove_medium()
        }
        let output = guest.sh("ls /mnt/card 2>&1; ! automountctl import /mnt/card /tmp/to 2>&1");
        assert!(output.contains("was pulled"), "{output}");
        guest.sh("umount /mnt/card");
    }
}

#[test]
fn a_user_notices_a_card_that_has_left_its_reader() {
    let guest = Guest::with_product();
    guest.sh("mkdir /mnt/card; mkdir -m 777 /tmp/to; echo 0 >/sys/module/block/parameters/events_dfl_poll_msecs");
    for fs in [Fs::Vfat, Fs::Exfat] {
        let drive = guest.plug(Usb::Stick, &fs.image("CARD").in_partition());
        let import = "setpriv --reuid 1234 --regid 1234 --clear-groups automountctl import /mnt/card /tmp/to";
        guest.sh(&format!(
            "mount {} /mnt/card; echo a >/mnt/card/A.JPG; mount -o remount,ro /mnt/card; {import}",
            drive.partition(1)
        ));
        drive.remove_medium();
        let output = guest.sh(&format!("! {import} 2>&1"));
        assert!(output.contains("was pulled"), "{output}");
        guest.sh("umount /mnt/card");
    }
}
