//! Machines with no systemd, and roots that cannot or should not be written to.

use automount_vm_tests::{Build, Fs, Guest, Image, Init, RootDisk, Table, Usb, recipe};

use crate::boot::start_a_backup;

const CONFIG: &str = "/etc/automount/config.toml";

/// A guest that will have only BusyBox, `blkid` and the static programs after its restart.
fn busybox(config: &str) -> Guest {
    let [inittab] = recipe("BusyBox");
    let guest = Guest::resume(RootDisk::Internal);
    guest.install(Build::Static);
    guest.write(CONFIG, config);
    guest.prepare_for(Init::BusyBox(inittab));
    guest
}

#[test]
fn busybox_with_mdev_mounts_runs_steps_and_unmounts_at_shutdown() {
    let guest = busybox(
        r#"[[rule]]
        match.label = "BACKUP"
        on_mount = { shell = 'echo begun >"$AUTOMOUNT_MOUNT_POINT/state"; sleep 3601' }
        on_unmount = { shell = 'echo "left: $(ps | grep "sleep 360[1]") $(ls /media)." >/dev/console' }
        [default]
        on_mount = { shell = 'id >>/run/steps/ids', user = "pi" }"#,
    );
    guest.append("/appliance/etc/rc", "mkdir -m 777 /run/steps");
    // A source of names that this machine lacks.
    guest.write("/appliance/etc/nsswitch.conf", "passwd: ldap\ngroup: ldap\n");
    let early = guest.plug(Usb::Stick, &Fs::Vfat.image("EARLY").in_partition());
    guest.reset();
    guest.exits(1, "find /lib /usr -name '*.so*' | grep .");
    guest.wait_until("test -s /run/steps/ids");
    guest.settle();
    assert_eq!(
        guest.sh("cat /run/steps/ids"),
        "uid=1000(pi) gid=1000(pi) groups=46(plugdev),1000(pi)"
    );
    early.yank();
    guest.wait_cleaned_up("/media/EARLY");

    guest.sh("killall -STOP mdev");
    let stick =
        guest.plug(Usb::Stick, &Fs::Vfat.image_with("STICK", &[("NOTE", "hello")]).in_partition());
    guest.sh(&format!("automountctl status; test ! -e {}; killall -CONT mdev", stick.node));
    assert_eq!(guest.wait_until("cat /media/STICK/NOTE"), "hello");
    assert_eq!(guest.sh("stat -c %G /media/STICK"), "plugdev");
    guest.settle();
    guest.exits(0, "automountctl eject STICK").says(&["safe to remove"]);
    guest.wait_until("logread | grep 'automountd.*ejected'");

    let image = Fs::Ext4.image("BACKUP");
    guest.plug(Usb::Disk, &image);
    guest.wait_until("test -s /media/BACKUP/state");
    // So that the rule does not run again after the restart.
    guest.sh("mount -t ext4 /dev/vda1 /mnt; rm /mnt/appliance/usr/bin/automountd; umount /mnt");
    guest.restart_by("reboot");
    assert!(guest.console().contains("left:  ."), "{}", guest.console());
    let found = image.edit(r#"dumpe2fs -h "$1"; debugfs -R 'cat state' "$1""#, &[]);
    assert!(found.ends_with("begun\n") && !found.contains("needs_recovery"), "{found}");
}

/// The initramfs mounts the partition `first` at `/lower`, and then runs `afterwards`.
fn assert_overlay_keeps_its_disk(guest: &Guest, first: &str, fs_type: &str, afterwards: &str) {
    guest.in_initramfs(&format!(
        "chroot /root /sbin/modprobe -a overlay {fs_type} sdhci_pci mmc_block
         mkdir /lower /overlay; until mount -r -t {fs_type} {first} /lower; do sleep 0.2; done
         mkdir /rw; mount -t tmpfs rw /rw; mkdir /rw/work; cp -a $root /rw/upper
         mount -t overlay -o lowerdir=/lower,upperdir=/rw/upper,workdir=/rw/work overlay /overlay
         root=/overlay; {afterwards}"
    ));
    guest.reset();
    guest.wait_for_daemon();
    let stick = guest.plug(Usb::Stick, &Fs::Vfat.image("STICK").in_partition());
    guest.wait_until("grep /media/STICK /proc/mounts");
    guest.settle();
    assert_eq!(guest.sh("cat /FROM_THE_CARD; ls /media"), "STICK");
    assert_eq!(guest.json("automountctl info --json BOOTFS")["class"], "system");
    guest.exits(1, "automountctl eject BOOTFS").says(&["running system"]);

    // What is plugged in at a restart of the daemon is no layer.
    guest.sh("kill $(pidof automountd); while pidof automountd; do sleep 0.1; done");
    guest.wait_for_daemon();
    guest
        .exits(0, "automountctl eject --all")
        .says(&[&format!("{} \"STICK\" is safe", stick.node)]);
    guest.sh(&format!("test -e {first}; cat /FROM_THE_CARD"));
}

fn system_disk(root: Fs) -> Image {
    let root = root.image_with("ROOTFS", &[("FROM_THE_CARD", "")]);
    Image::partitioned(Table::Mbr, &[("83", &root), ("c", &Fs::Vfat.image("BOOTFS"))])
}

#[test]
fn the_sd_card_beneath_an_overlay_is_the_systems_though_its_mount_is_out_of_sight() {
    let (guest, card) = (busybox(""), system_disk(Fs::Ext4));
    card.edit(r#"truncate -s 128M "$1""#, &[]);
    guest.sd_slot().insert_medium(&card);
    assert_overlay_keeps_its_disk(&guest, "/dev/mmcblk0p1", "ext4", "");
}

#[test]
fn so_is_a_usb_disk_with_a_filesystem_that_sysfs_does_not_show() {
    let (guest, disk) = (busybox(""), system_disk(Fs::Squashfs));
    guest.plug(Usb::Disk, &disk);
    assert_overlay_keeps_its_disk(&guest, "/dev/sda1", "squashfs", "");
}

#[test]
fn so_is_a_usb_disk_whose_mount_the_initramfs_has_moved() {
    let (guest, disk) = (busybox(""), system_disk(Fs::Ext4));
    guest.plug(Usb::Disk, &disk);
    let moves = "mkdir $root/ro; mount --move /lower $root/ro";
    assert_overlay_keeps_its_disk(&guest, "/dev/sda1", "ext4", moves);
}

#[test]
fn a_read_only_root_gets_its_mount_points_in_memory() {
    let guest = Guest::with_product();
    guest.write(
        CONFIG,
        "[[rule]]\nmatch.label = 'CARD'\non_mount = 'cp {mount_point}/NOTE /run'\neject = true",
    );
    guest.sh("sed -i s/noatime/ro/ /etc/fstab; mkdir /media/cdrom0; ln -s cdrom0 /media/cdrom
              systemctl enable automountd");
    guest.in_initramfs("mount -o remount,ro /root");
    guest.reset();
    guest.wait_for_daemon();
    guest.exits(1, "touch /media/file").says(&["Read-only file system"]);
    let doctor = guest.sh("automountctl doctor || true");
    assert!(doctor.contains("mount_root") && !doctor.contains("/media"), "{doctor}");

    let stick = guest.plug(Usb::Stick, &Fs::Vfat.image("STICK").in_partition());
    guest.wait_mounted("/media/STICK");
    assert_eq!(guest.sh("ls /media; readlink /media/cdrom"), "STICK\ncdrom\ncdrom0\ncdrom0");
    guest.exits(1, "cp /usr/bin/automountd /media").says(&["No space"]);

    guest.plug(Usb::Disk, &Fs::Vfat.image_with("CARD", &[("NOTE", "hello")])).wait_until_gone();
    assert_eq!(guest.sh("cat /run/NOTE"), "hello");
    guest.wait_logged("missing from the history.*read-only");
    stick.yank();
    guest.wait_cleaned_up("/media/STICK");
    assert_eq!(guest.wait_mounted("/media").fs_type, "tmpfs");
}

#[test]
fn a_plug_that_runs_no_step_writes_nothing_to_the_root_disk() {
    let [keep_media_in_memory] = recipe("Spare the SD card");
    let guest = Guest::with_daemon("[[rule]]\nmatch.label = 'OTHER'\non_mount = 'true'");
    guest.sh("journalctl --relinquish-var");
    let visit = || {
        for is_ejected in [true, false] {
            let stick = guest.plug(Usb::Stick, &Fs::Vfat.image("STICK").in_partition());
            guest.wait_mounted("/media/STICK");
            if is_ejected {
                guest.sh("automountctl eject STICK");
            }
            stick.yank();
            guest.wait_cleaned_up("/media/STICK");
        }
        guest.settle();
    };
    guest.sh("touch /run/before");
    visit();
    assert_eq!(
        guest.sh("find /etc /home /root /tmp /var /media -xdev -cnewer /run/before"),
        "/media"
    );

    guest.sh(&keep_media_in_memory.replace("sudo ", ""));
    let sectors_written = || guest.sh("sync; awk '{ print $7 }' /sys/block/vda/stat");
    let before = sectors_written();
    visit();
    assert_eq!(sectors_written(), before);

    guest.plug(Usb::Stick, &Fs::Vfat.image("OTHER"));
    guest.wait_runs(1);
    assert_ne!(sectors_written(), before, "a step's run goes into the history");
}

#[test]
fn the_openrc_script_starts_after_fstab_and_unmounts_only_at_shutdown() {
    let [install] = recipe("OpenRC");
    let guest = Guest::resume(RootDisk::Internal);
    guest.install(Build::Static);
    guest.install_shipped("automountd.openrc", "/usr/share/automount/openrc/automountd", "755");
    guest.append("/etc/fstab", "/dev/vda2 /srv ext4 defaults 0 0");
    guest.write(CONFIG, "[default]\non_mount = { shell = 'findmnt -no SOURCE /srv >>/run/steps' }");
    guest.prepare_for(Init::OpenRc);
    guest.reset();
    guest.sh(install);
    guest.wait_for_daemon();

    let stick = guest.plug(Usb::Stick, &Fs::Vfat.image("STICK").in_partition());
    guest.reset();
    guest.wait_until("logread | grep 'automountd.*STICK.*vfat'");
    guest.settle();
    guest.sh(
        "rc-service automountd reload; rc-service automountd restart; rc-service automountd status",
    );
    guest.settle();
    guest.assert_media(&["STICK"]);
    assert_eq!(guest.sh("cat /run/steps"), "/dev/vda2");
    stick.yank();

    // Debian's way to shut down, and then everyone else's.
    start_a_backup(&guest, "automountctl reload");
    guest.restart_by("reboot");
    assert_eq!(guest.sh("cat /var/steps"), "on_error\non_unmount");
    guest.wait_until("pgrep -xf 'sleep 3601'");
    guest.sh("openrc shutdown");
    guest.exits(1, "pidof automountd || pgrep -xf 'sleep 3601'");
    guest.assert_media(&[]);
    guest.assert_no_virtual_devices();
}
