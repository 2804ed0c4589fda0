//! The eject button of an optical drive.

use automount_vm_tests::{Fs, Guest, Usb};

const RULE: &str = r#"[[rule]]
    match = { optical = true }
    before_unmount = { shell = 'udevadm settle 2>/dev/null; cat "$AUTOMOUNT_MOUNT_POINT/note" >>/run/steps' }"#;

#[test]
fn the_button_ejects_in_good_order_with_and_without_udevd() {
    let guest = Guest::with_daemon(RULE);
    let disc = Fs::Iso9660.image_with("DISC", &[("note", "still there\n")]);
    let drive = guest.plug(Usb::Optical, &disc);
    let press = || {
        guest.wait_mounted("/media/DISC");
        guest.settle();
        drive.press_button();
    };
    let change_disc = || {
        guest.wait_cleaned_up("/media/DISC");
        guest.wait_until("! automountctl list --json | grep DISC");
        assert!(drive.is_ejected());
        drive.remove_medium();
        drive.insert_medium(&disc);
    };
    press();
    change_disc();

    guest.stop_udevd();
    guest.start_daemon("");
    guest.wait_mounted("/media/DISC");
    guest.sh("systemd-run --unit holder --working-directory /media/DISC sleep infinity");
    guest.wait_until("fuser -m /media/DISC");
    press();
    guest.wait_logged("its eject button was pressed, but .*sleep");
    assert!(!drive.is_ejected());
    guest.sh("systemctl stop holder");
    press();
    change_disc();

    assert_eq!(guest.sh("cat /run/steps"), ["still there"; 3].join("\n"));
    guest.sh("! journalctl -t automountd | grep 'unsafe removal'");

    guest.wait_mounted("/media/DISC");
    drive.yank();
    guest.wait_logged("unsafe removal: .* read-only, so nothing on it is lost");
}
