//! A card that takes the place of a mounted one, between two looks at the reader.

use automount_vm_tests::{Drive, Fs, Guest, Image, Kernel, Usb, on_both_kernels};

fn swap(guest: &Guest, reader: &Drive<'_>, next: &Image) {
    guest.sh("echo 0 >/sys/module/block/parameters/events_dfl_poll_msecs");
    reader.remove_medium();
    reader.insert_medium(next);
    guest.sh("echo 2000 >/sys/module/block/parameters/events_dfl_poll_msecs");
}

fn checksum(image: &Image) -> String {
    image.edit(r#"cksum <"$1""#, &[])
}

on_both_kernels!(cleaning_up_after_the_last_card_writes_nothing_to_the_next);
fn cleaning_up_after_the_last_card_writes_nothing_to_the_next(kernel: Kernel) {
    let guest = Guest::with_product_on(kernel);
    guest.write("/etc/automount/key", "key");
    guest.sh("chmod 600 /etc/automount/key");
    // What ext4 does in the background would reach the next card before any clean-up could.
    let mount = "mount.options = ['noinit_itable', 'no_prefetch_block_bitmaps']";
    guest.start_daemon(&format!(
        "ignore = [{{ label = 'NEXT' }}]
        [[rule]]
        match.fs_type = 'crypto_LUKS'
        unlock.key_file = '/etc/automount/key'
        {mount}
        [[rule]]
        match.fs_type = 'ext4'
        {mount}"
    ));
    // ext4 will not go read-only while its writes fail, so nothing helps if it is held beyond the clean-up.
    for (last, held) in [
        (Fs::Ext4.image("LAST"), "/"),
        (Fs::Exfat.image("LAST").in_partition(), "/media/LAST"),
        (Fs::Vfat.image("LAST").in_partition(), "/media/LAST"),
        (Fs::Ext4.image("LAST").encrypted(1, "key"), "/"),
    ] {
        // Large enough for every sector of the last.
        let next = Fs::Btrfs.image("NEXT");
        let before = checksum(&next);
        let reader = guest.plug(Usb::Stick, &last);
        guest.wait_mounted("/media/LAST");
        guest.settle();
        guest.sh(&format!(
            "touch /media/LAST/file; sync; systemctl stop automountd
             systemd-run -G -u holder --working-directory {held} sleep infinity"
        ));
        swap(&guest, &reader, &next);
        guest.wait_until(&format!("test $(blockdev --getsize64 {}) = $((128 << 20))", reader.node));
        guest.sh("systemctl start automountd");
        guest.wait_cleaned_up("/media/LAST");
        guest.sh("systemctl stop holder");
        guest.settle();
        assert_eq!(checksum(&next), before);
        guest.wait_until(&format!("blkid -p {} | grep NEXT", reader.node));
        reader.yank();
    }
}

#[test]
fn the_next_card_does_not_pass_for_the_last_on_udevs_late_word() {
    let guest = Guest::with_daemon("");
    let reader = guest.plug(Usb::Stick, &Fs::Ext2.image("LAST"));
    guest.wait_mounted("/media/LAST");
    guest.settle();
    // A probe that was handed the last card's sectors, and that is announced only once that card is unmounted.
    guest.write(
        "/etc/udev/rules.d/99-stale.rules",
        r#"KERNEL=="sd*", PROGRAM="/bin/sh -c 'test -e /media/LAST && touch /run/stale || exit; while test -e /media/LAST; do sleep 0.2; done'", ENV{ID_FS_LABEL_ENC}="LAST""#,
    );
    guest.sh("udevadm control --reload");
    guest.sh("pkill -STOP -x automountd");
    swap(&guest, &reader, &Fs::Ext2.image("NEXT"));
    guest.wait_until("test -e /run/stale");
    guest.sh("pkill -CONT -x automountd");
    guest.wait_mounted("/media/NEXT");
    guest.settle();
    guest.assert_media(&["NEXT"]);
}

on_both_kernels!(the_first_swap_in_a_reader_is_noticed_whatever_the_gap);
fn the_first_swap_in_a_reader_is_noticed_whatever_the_gap(kernel: Kernel) {
    let guest = Guest::with_daemon_on(kernel, "");
    // Waiting for the usual two seconds between polls would only add minutes.
    guest.sh("echo 300 >/sys/module/block/parameters/events_dfl_poll_msecs");
    let (last, next) =
        (Fs::Vfat.image("LAST").in_partition(), Fs::Vfat.image("NEXT").in_partition());
    for round in 0..30_u64 {
        let reader = guest.plug(Usb::Stick, &last);
        guest.wait_mounted("/media/LAST");
        reader.remove_medium();
        guest.wait_cleaned_up("/media/LAST");
        // The gap is the input here. It goes up to two seconds, and most are short.
        std::thread::sleep(std::time::Duration::from_millis(round.pow(3) * 2000 / 29_u64.pow(3)));
        reader.insert_medium(&next);
        guest.wait_mounted("/media/NEXT");
        reader.yank();
        guest.wait_cleaned_up("/media/NEXT");
    }
}

on_both_kernels!(the_next_card_is_noticed_although_udevd_found_the_reader_offline);
fn the_next_card_is_noticed_although_udevd_found_the_reader_offline(kernel: Kernel) {
    let guest = Guest::with_daemon_on(kernel, "");
    let reader = guest.plug(Usb::Stick, &Fs::Vfat.image("LAST").in_partition());
    guest.wait_mounted("/media/LAST");
    guest.settle();
    // udevd opens the reader during our unmount, which is held up for that, and reports only after it.
    guest.write(
        "/etc/udev/rules.d/99-late.rules",
        r#"KERNEL=="sda", PROGRAM="/bin/sh -c 'touch /run/opened; while ls /media | grep LAST; do sleep 0.2; done'""#,
    );
    guest.sh("udevadm control --reload --stop-exec-queue; daemon=$(pgrep -x automountd)
              systemd-run -u delay strace -f -e trace=umount2 -e inject=umount2:delay_enter=80s -p $daemon
              until grep -E 'TracerPid:.[1-9]' /proc/$daemon/status; do sleep 0.2; done");
    reader.remove_medium();
    guest.wait_until("grep offline /sys/block/sda/device/state");
    guest.sh("udevadm control --start-exec-queue");
    guest.wait_until("test -e /run/opened && systemctl stop delay");
    guest.wait_cleaned_up("/media/LAST");
    guest.sh("udevadm settle");
    reader.insert_medium(&Fs::Vfat.image("NEXT"));
    guest.wait_mounted("/media/NEXT");
}
