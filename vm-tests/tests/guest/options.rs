//! Options that must have the effect that their names promise.

use automount_vm_tests::{Fs, Guest, Image, Kernel, Usb, on_both_kernels};

const CONFIG: &str = "
    [[rule]]
    match.label = 'TOOLS'
    mount.options = ['exec', 'noflush']
    [[rule]]
    match.label = 'DOS'
    mount.fs_type = 'msdos'
    [[rule]]
    match.label = 'FLASH'
    mount.options = ['errors=remount-ro']";

/// A card with a file that a camera has stamped 21:48, with no offset from UTC.
fn card(guest: &Guest) -> Image {
    let image = Fs::Exfat.image("CARD");
    let reader = guest.plug(Usb::Stick, &image);
    guest.sh(&format!(
        "mount {} /mnt; touch -d '2026-07-01 21:48 UTC' /mnt/photo; umount /mnt",
        reader.node
    ));
    reader.yank();
    // Linux always writes offsets, so they are taken out of the file's three entries, and their checksum made anew.
    let mut bytes = std::fs::read(image.path()).unwrap();
    let name = bytes.chunks(32).position(|entry| entry.starts_with(b"\xc1\0p\0h\0o\0")).unwrap();
    let entries = &mut bytes[(name - 2) * 32..(name + 1) * 32];
    entries[22..25].fill(0);
    let summed = entries[..2].iter().chain(&entries[4..]);
    let sum = summed.fold(0_u16, |sum, byte| sum.rotate_right(1).wrapping_add((*byte).into()));
    entries[2..4].copy_from_slice(&sum.to_le_bytes());
    std::fs::write(image.path(), bytes).unwrap();
    image
}

on_both_kernels!(options_do_what_they_say);
fn options_do_what_they_say(kernel: Kernel) {
    let guest = Guest::with_product_on(kernel);
    let card = card(&guest);
    guest.sh("ln -sf /usr/share/zoneinfo/Etc/GMT-2 /etc/localtime");
    guest.start_daemon(CONFIG);

    let stick = Fs::Vfat.image_with("TOOLS", &[("run", "#!/bin/sh\necho ran")]);
    stick.edit(
        r#"cd "$(mktemp -d)"; export TZ=UTC; touch -d '2026-07-01 21:48' photo; mcopy -m -i "$1" photo ::; rm -r "$PWD""#,
        &[],
    );
    let disc = Image::blank(0);
    disc.edit(
        r#"cd "$(mktemp -d)"; mkdir -m 700 private; echo text >private/file; chmod 600 private/file
           xorrisofs -quiet -R -V DISC -o "$1" .; rm -r "$PWD""#,
        &[],
    );
    for image in [&card, &stick, &Fs::Vfat.image("DOS"), &Fs::F2fs.image("FLASH")] {
        guest.plug(Usb::Stick, image);
    }
    guest.plug(Usb::Optical, &disc);

    for label in ["CARD", "TOOLS"] {
        guest.wait_mounted(&format!("/media/{label}"));
        assert_eq!(guest.sh(&format!("date -r /media/{label}/photo +%R")), "21:48", "{label}");
    }
    assert_eq!(guest.sh("/media/TOOLS/run"), "ran");
    guest.exits(1, "findmnt -O flush -M /media/TOOLS");
    assert_eq!(guest.wait_mounted("/media/DOS").fs_type, "msdos");
    let flash = guest.wait_mounted("/media/FLASH");
    match kernel {
        Kernel::Linux6_1 | Kernel::Arm64 => {
            guest.wait_logged("without errors=remount-ro, which this kernel's f2fs");
        }
        Kernel::Linux6_12 => flash.assert_options(&["errors=remount-ro"]),
    }
    guest.wait_mounted("/media/DISC");
    guest.sh("setpriv --reuid visitor --regid visitor --clear-groups cat /media/DISC/private/file");
}
