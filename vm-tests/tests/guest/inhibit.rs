//! `inhibit`: formatting a stick in peace.

use automount_vm_tests::{Fs, Guest, Usb};

/// Starts `inhibit` on a command that runs `first` and then waits to be killed.
fn start_inhibit(guest: &Guest, device: &str, first: &str) {
    guest.sh(&format!(
        "rm -f /run/command.pid
         automountctl inhibit {device} -- \
             sh -ec '{first}; echo $$ >/run/command.pid; exec sleep infinity' &
         echo $! >/run/automountctl.pid"
    ));
    guest.wait_until("test -s /run/command.pid");
}

#[test]
fn a_stick_is_formatted_with_no_mount_in_between() {
    let guest = Guest::with_daemon("");
    let stick = guest.plug(Usb::Stick, &Fs::Vfat.image("OLD").in_partition());
    let partition = stick.partition(1);
    guest.wait_mounted("/media/OLD");
    guest.sh(&format!("automountctl inhibit {partition} -- mkfs.vfat -n NEW {partition}"));
    guest.exits(7, &format!("automountctl inhibit {partition} -- sh -c 'exit 7'"));
    guest.plug(Usb::Stick, &Fs::Vfat.image("SENTINEL"));
    guest.wait_mounted("/media/SENTINEL");
    guest.settle();
    guest.assert_media(&["SENTINEL"]);

    let lock_is_free = format!("flock --shared --nonblock {} true", stick.node);
    for victim in ["command", "automountctl"] {
        start_inhibit(&guest, &partition, &format!("mkfs.vfat -n NEW {partition}"));
        guest.exits(1, &lock_is_free);
        guest.sh(&format!("kill -KILL $(cat /run/{victim}.pid)"));
        guest.wait_until(&lock_is_free);
    }
    guest.settle();
    assert_eq!(guest.times_mounted("/media/OLD"), 1);
    assert_eq!(guest.times_mounted("/media/NEW"), 0);
    guest.sh(&format!("automountctl mount {partition}"));
    guest.assert_media(&["NEW", "SENTINEL"]);
}

#[test]
fn a_hold_on_everything_ends_when_either_process_is_killed() {
    let guest = Guest::with_daemon("");
    for victim in ["command", "automountctl"] {
        start_inhibit(&guest, "", "true");
        let stick = guest.plug(Usb::Stick, &Fs::Ext4.image(victim));
        guest.wait_state(victim, "waiting");
        guest.assert_media(&[]);

        guest.sh(&format!("kill -KILL $(cat /run/{victim}.pid)"));
        guest.wait_mounted(&format!("/media/{victim}"));
        stick.yank();
        guest.wait_cleaned_up(&format!("/media/{victim}"));
    }
}
