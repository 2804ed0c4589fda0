//! `check = true` on media that cannot be written.

use automount_vm_tests::{Fs, Guest, Image, Usb};

const CHECK: &str = "[default]\nmount.check = true";

/// FAT32 with the dirty bit, after `more` has been done to it.
fn dirty_fat(label: &str, more: &str) -> Image {
    let image = Image::blank(64);
    let script = format!(
        r#"mkfs.vfat -F 32 -n "$2" "$1"; printf '\1' | dd of="$1" bs=1 seek=65 conv=notrunc; {more}"#
    );
    image.edit(&script, &[label]);
    image
}

#[test]
fn only_real_damage_keeps_a_protected_medium_from_being_mounted() {
    let guest = Guest::with_daemon(CHECK);
    guest.plug(Usb::ProtectedStick, &dirty_fat("DIRTY", ""));
    guest.wait_mounted("/media/DIRTY").assert_options(&["ro"]);
    let cut_chain =
        r#"mcopy -i "$1" /bin/sh ::; dd if=/dev/zero of="$1" bs=4 seek=4100 count=8 conv=notrunc"#;
    guest.plug(Usb::ProtectedStick, &dirty_fat("BROKEN", cut_chain));
    guest.wait_state("BROKEN", "failed");

    guest.sh("systemctl stop automountd");
    guest.log_in();
    guest.start_udisks();
    guest.allow_udisks();
    guest.write("/home/pi/.config/automount/config.toml", CHECK);
    guest.start_user_daemon("");
    guest.plug(Usb::Optical, &Fs::Iso9660.image("DISC"));
    guest.wait_mounted("/media/pi/DISC");
    guest.wait_logged("mounted at /media/pi/DISC: iso9660 with ro,.*uid=1000");
}
