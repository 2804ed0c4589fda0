//! Filesystems that the kernel stops writing to while they are mounted.

use automount_vm_tests::{Fs, Guest, Kernel, Usb, on_both_kernels};

on_both_kernels!(an_error_that_comes_later_is_logged_and_shown);

fn an_error_that_comes_later_is_logged_and_shown(kernel: Kernel) {
    let guest = Guest::with_daemon_on(kernel, "");
    let fat = Fs::Vfat.image_with("FAT", &[("file", "content")]);
    // The file's cluster is marked as free, which the driver notices only when it frees it.
    fat.edit(
        r#"start=$(( $(od -An -tu2 -j14 -N2 "$1") * 512 ))
           dd if=/dev/zero of="$1" bs=1 seek=$((start + 4)) count=32 conv=notrunc"#,
        &[],
    );
    let (_fat, ext4) =
        (guest.plug(Usb::Stick, &fat), guest.plug(Usb::Stick, &Fs::Ext4.image("EXT")));
    let name = ext4.node.trim_start_matches("/dev/");
    for (label, damage) in [
        ("FAT", "rm /media/FAT/file".to_owned()),
        ("EXT", format!("echo test >/sys/fs/ext4/{name}/trigger_fs_error")),
    ] {
        let source = guest.wait_mounted(&format!("/media/{label}")).source;
        assert_eq!(guest.wait_state(label, "mounted")["read_only"], false);
        guest.sh(&format!("{damage}; ! touch /media/{label}/new"));
        guest.wait_logged(&format!(
            "^{source}.*now read-only, because the kernel has found an error"
        ));
        let status = guest.wait_state(label, "mounted");
        assert_eq!(status["read_only"], true);
        assert!(status["note"].as_str().unwrap().contains("found an error"), "{status}");
    }
    guest.start_daemon("");
    assert_eq!(guest.wait_state("EXT", "mounted")["read_only"], true);
}
