//! Media on which it is not plain what to mount.

use automount_vm_tests::{Fs, Guest, Image, Usb};

fn ext4_with_empty_mbr() -> Image {
    let image = Fs::Ext4.image("WHOLE");
    image.edit(r#"printf '\125\252' | dd of="$1" bs=1 seek=510 conv=notrunc"#, &[]);
    image
}

fn exfat_over_btrfs() -> Image {
    let (image, old) = (Image::blank(128), Fs::Btrfs.image("OLD"));
    image.edit(
        r#"mkfs.exfat -L CARD "$1"; dd if="$2" of="$1" bs=4k skip=16 seek=16 count=1 conv=notrunc"#,
        &[&old.path().to_string_lossy()],
    );
    image
}

/// Sector 257 is the descriptor that leads to UDF's root directory.
fn dvd_with_bad_udf() -> Image {
    let image = Image::blank(0);
    image.edit(
        r#"genisoimage -quiet -udf -r -V FILM -graft-points -o "$1" film=/etc/passwd
           dd if=/dev/zero of="$1" bs=2k seek=257 count=1 conv=notrunc
           blkid -p "$1" | grep 'TYPE="udf"'"#,
        &[],
    );
    image
}

#[test]
fn leftovers_and_damage_do_not_hide_a_sound_filesystem() {
    let guest = Guest::with_daemon("");
    let disc = guest.plug(Usb::Optical, &dvd_with_bad_udf());
    assert_eq!(guest.wait_mounted("/media/FILM").fs_type, "iso9660");
    guest.sh("test -s /media/FILM/film");
    guest.wait_logged("as iso9660, because");
    disc.yank();

    let journaled = Fs::HfsPlus.image("MAC");
    journaled.edit(r#"printf '\41' | dd of="$1" bs=1 seek=1030 conv=notrunc"#, &[]);
    let mac = guest.plug(Usb::Stick, &journaled);
    guest.wait_mounted("/media/MAC").assert_options(&["ro"]);
    guest.wait_logged("read-only, because .* journaled HFS");
    guest.sh("automountctl status --json | grep 'journaled HFS'");
    mac.yank();

    for has_udevd in [true, false] {
        if !has_udevd {
            guest.stop_udevd();
            guest.start_daemon("");
        }
        let whole = guest.plug(Usb::Stick, &ext4_with_empty_mbr());
        guest.wait_mounted("/media/WHOLE");
        let card = guest.plug(Usb::Stick, &exfat_over_btrfs().in_partition());
        let node = card.partition(1);
        guest.wait_state(&node, "failed");
        guest.wait_logged("signatures of btrfs and exfat.*mount -t");
        guest.sh(&format!("automountctl mount -t exfat {node}; findmnt -t exfat -S {node}"));
        whole.yank();
        card.yank();
        guest.wait_until("test -z \"$(ls /media)\"");
    }
}
