//! Default options of each filesystem, ownership, file names, and the fallbacks to FUSE and to
//! read-only.

use automount_vm_tests::{Fs, Guest, Image, Kernel, Mount, Usb, as_pi, on_both_kernels};

const OWNED_BY_PI: &str = "[settings]\nowner = 'pi'";
const AS_VISITOR: &str = "setpriv --reuid visitor --regid visitor --clear-groups";
const FILE_NAME: &str = "Grüße 写真 Ж.txt";

/// Makes the kernel refuse exFAT, like one built without the driver.
pub fn disable_exfat_driver(guest: &Guest) {
    guest.write("/etc/modprobe.d/no-exfat.conf", "install exfat /bin/false\n");
}

/// Plugs in a volume, lets `check` look at it as `/run/volume`, and takes it away again.
fn while_mounted(guest: &Guest, kind: Usb, image: &Image, check: impl FnOnce(&Mount)) {
    let drive = guest.plug(kind, image);
    // Filesystems without a label get another name.
    let target = guest.wait_until(&format!("findmnt -no TARGET -S {}", drive.node));
    let mount = guest.wait_mounted(&target);
    mount.assert_options(&["nosuid", "nodev"]);
    guest.sh(&format!("ln -sfn {target} /run/volume"));
    check(&mount);
    guest.sh("sync -f /run/volume/");
    drive.yank();
    guest.wait_cleaned_up(&target);
}

fn owner_writes(guest: &Guest) {
    guest.sh(&as_pi(&format!("echo text >'/run/volume/{FILE_NAME}'")));
    assert_eq!(guest.sh(&format!("stat -c %U '/run/volume/{FILE_NAME}'")), "pi");
    guest.exits(1, &format!("{AS_VISITOR} touch /run/volume/x"));
}

fn owner_reads(guest: &Guest) {
    // Dropping the caches makes the name come from the medium.
    guest.sh("sync; echo 2 >/proc/sys/vm/drop_caches");
    assert_eq!(guest.sh(&as_pi("cd /run/volume; grep -H text *.txt")), format!("{FILE_NAME}:text"));
}

fn with_file(fs: Fs) -> Image {
    fs.image_with("TEST", &[(FILE_NAME, "text")])
}

on_both_kernels!(the_owner_can_write_to_ownerless_filesystems);
fn the_owner_can_write_to_ownerless_filesystems(kernel: Kernel) {
    let guest = Guest::with_daemon_on(kernel, OWNED_BY_PI);
    let cases: [(Fs, &str, &[&str]); 5] = [
        (Fs::Vfat, "vfat", &["uid=1000", "shortname=mixed", "utf8", "flush"]),
        (Fs::Exfat, "exfat", &["uid=1000", "iocharset=utf8", "errors=remount-ro"]),
        (Fs::Ntfs, "fuseblk", &[]),
        (Fs::Udf, "udf", &["uid=1000", "iocharset=utf8"]),
        (Fs::HfsPlus, "hfsplus", &["uid=1000", "nls=utf8"]),
    ];
    for (fs, driver, options) in cases {
        while_mounted(&guest, Usb::Stick, &fs.image("TEST"), |mount| {
            assert_eq!(mount.fs_type, driver);
            mount.assert_options(options);
            guest.exits(1, "findmnt -O sync -S /dev/sda");
            owner_writes(&guest);
            owner_reads(&guest);
            if fs == Fs::Ntfs {
                // Windows could not open a file of this name.
                guest.exits(1, "touch '/run/volume/what?'");
            }
        });
    }
}

on_both_kernels!(unix_filesystems_keep_their_own_owners);
fn unix_filesystems_keep_their_own_owners(kernel: Kernel) {
    let guest = Guest::with_daemon_on(kernel, OWNED_BY_PI);
    for fs in [Fs::Ext2, Fs::Ext3, Fs::Ext4, Fs::Xfs, Fs::Btrfs, Fs::F2fs] {
        while_mounted(&guest, Usb::Stick, &fs.image("TEST"), |mount| {
            assert_eq!(mount.fs_type, format!("{fs:?}").to_lowercase());
            if mount.fs_type.starts_with("ext") {
                mount.assert_options(&["errors=remount-ro"]);
            }
            assert_eq!(guest.sh("stat -Lc %U /run/volume; chown pi /run/volume/"), "root");
            owner_writes(&guest);
            owner_reads(&guest);
        });
    }

    let xfs = Fs::Xfs.image("CLONE");
    let clone = xfs.in_partition();
    guest.plug(Usb::Stick, &xfs);
    guest.wait_mounted("/media/CLONE");
    guest.plug(Usb::Stick, &clone);
    guest.wait_mounted("/media/CLONE-2").assert_options(&["nouuid"]);
}

on_both_kernels!(read_only_media_are_mounted_read_only);
fn read_only_media_are_mounted_read_only(kernel: Kernel) {
    let guest = Guest::with_daemon_on(kernel, OWNED_BY_PI);
    let cases = [
        (Usb::ProtectedStick, Fs::Vfat),
        (Usb::ProtectedStick, Fs::Ext4),
        (Usb::ProtectedStick, Fs::Ntfs),
        (Usb::Optical, Fs::Iso9660),
        (Usb::Stick, Fs::Squashfs),
        (Usb::Stick, Fs::Erofs),
    ];
    for (kind, fs) in cases {
        while_mounted(&guest, kind, &with_file(fs), |mount| {
            mount.assert_options(&["ro"]);
            owner_reads(&guest);
            if fs == Fs::Iso9660 {
                mount.assert_options(&["uid=1000", "iocharset=utf8"]);
            }
        });
    }
    guest.wait_logged("read-only.*protect|protect.*read-only");

    while_mounted(&guest, Usb::Optical, &Image::udf_disc("TEST"), |mount| {
        assert_eq!(mount.fs_type, "udf");
        mount.assert_options(&["ro", "uid=1000"]);
    });
    while_mounted(&guest, Usb::Stick, &Image::hibernated_ntfs("TEST"), |mount| {
        mount.assert_options(&["ro"]);
        guest.wait_logged("read-only.*hibernat|hibernat.*read-only");
    });
}

#[test]
fn exfat_falls_back_to_fuse() {
    let guest = Guest::with_daemon(OWNED_BY_PI);
    disable_exfat_driver(&guest);
    while_mounted(&guest, Usb::Stick, &Fs::Exfat.image("TEST"), |mount| {
        assert_eq!(mount.fs_type, "fuseblk");
        owner_writes(&guest);
        owner_reads(&guest);
    });
}

#[test]
fn without_an_owner_everyone_reads_and_plugdev_writes() {
    let guest = Guest::with_daemon("");
    for fs in [Fs::Vfat, Fs::Exfat, Fs::Ntfs] {
        while_mounted(&guest, Usb::Stick, &fs.image("TEST"), |_| {
            guest.sh(&as_pi("echo text >/run/volume/file"));
            assert_eq!(guest.sh(&format!("{AS_VISITOR} cat /run/volume/file")), "text", "{fs:?}");
            guest.exits(1, &format!("{AS_VISITOR} rm -f /run/volume/file"));
        });
    }
}
