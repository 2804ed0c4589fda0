//! The tray, with a real panel, pinentry and notification server on the host, and a user's daemon in the guest.

use std::path::Path;

use automount_tests::{Desktop, wait_until};
use automount_vm_tests::{Build, Fs, Guest, Usb};

/// `SCREENSHOT=$PWD/docs/tray.png` renews the picture in the manual.
#[test]
fn a_volume_is_unlocked_through_the_dialog_and_ejected_through_the_menu() {
    let home = tempfile::tempdir().unwrap();
    let Some(desktop) = Desktop::start(home.path(), rustix::process::getuid().as_raw()) else {
        return;
    };
    // With its grab, the menu could not be opened beside it.
    desktop.sh(
        "printf '#!/bin/sh\\nexec pinentry-gtk-2 --no-global-grab' >pinentry; chmod +x pinentry",
    );
    let (_panel, _dunst) = (desktop.start_panel(), desktop.start_notification_server());
    let guest = Guest::with_product();
    guest.log_in();
    guest.start_udisks();
    guest.allow_udisks();
    guest.start_notification_server();
    let config = "[settings]\nnotify = true\n[default]\nunlock = true";
    guest.write("/home/pi/.config/automount/config.toml", config);
    guest.start_user_daemon("");
    guest.bridge_control_socket(home.path());
    let program = Build::Default.directory().join("automountctl");
    let _tray = desktop.spawn(program, &["--state-dir", ".", "tray"]);
    let told = |summary: &str| while guest.next_notification().summary != summary {};

    let disk = guest.plug(Usb::Disk, &Fs::Ext4.image("BACKUP").encrypted(2, "sesame"));
    let locked = ["/dev/sda", "Unlock sda", "Eject sda"];
    desktop.wait_for_menu(&locked);
    desktop.open_menu();
    desktop.choose("Unlock sda");
    desktop.answer_dialog("wrong");
    desktop.answer_dialog("sesame");
    guest.wait_mounted("/media/pi/BACKUP");
    told("BACKUP is mounted");

    let stick = guest.plug(Usb::Stick, &Fs::Ext4.image("").encrypted(2, "other"));
    let unlocked = ["/dev/sda", "Open BACKUP", "Unmount BACKUP", "Eject BACKUP"];
    desktop.wait_for_menu(&[&unlocked[..], &["/dev/sdb", "Unlock sdb", "Eject sdb"]].concat());
    desktop.open_menu();
    desktop.choose("Unlock sdb");
    desktop.wait_for_dialog(true);
    if let Some(file) = std::env::var_os("SCREENSHOT") {
        desktop.sh("xdotool search --onlyvisible --class pinentry windowmove 220 90");
        desktop.open_menu();
        desktop.screenshot(Path::new(&file));
        desktop.sh("xdotool key Escape");
    }
    stick.yank();
    desktop.wait_for_dialog(false);

    desktop.wait_for_menu(&unlocked);
    desktop.open_menu();
    desktop.choose("Eject BACKUP");
    told("BACKUP is safe to remove");
    disk.wait_until_gone();
    guest.assert_no_virtual_devices();
    wait_until("the icon has gone", || desktop.menu().is_none());
}
