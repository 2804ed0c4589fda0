//! Running as an ordinary user through UDisks2, and notifications.

use automount_vm_tests::{Fs, Guest, Notification, Usb, as_pi};

const USER_CONFIG: &str = "/home/pi/.config/automount/config.toml";

fn desktop() -> Guest {
    let guest = Guest::with_product();
    guest.log_in();
    guest.start_udisks();
    guest
}

#[test]
fn a_user_mounts_and_ejects_through_udisks() {
    let guest = desktop();
    guest.write(USER_CONFIG, "[default]\non_mount = 'touch {mount_point}/seen'\nmount.idle = '1s'");
    guest.start_user_daemon("");
    let image = Fs::Vfat.image("STICK").in_partition();

    let stick = guest.plug(Usb::Stick, &image);
    guest.wait_logged("polkit");
    guest.exits(1, &format!("findmnt {}", stick.partition(1)));
    stick.yank();

    guest.allow_udisks();
    for action in ["filesystem-take-ownership", "ata-secure-erase", "modify-device"] {
        guest.sh(&as_pi(&format!("! pkcheck -a org.freedesktop.udisks2.{action} -p $$")));
    }
    let stick = guest.plug(Usb::Stick, &image);
    guest.wait_mounted("/media/pi/STICK").assert_options(&["uid=1000", "nosuid", "nodev"]);
    guest.wait_until("test -e /media/pi/STICK/seen");
    guest.wait_logged("`idle` is not in force: only root's mounter");
    guest.sh("test -d /run/user/1000/automount; test ! -e /run/automount");
    guest.exits(0, &as_pi("automountctl eject /media/pi/STICK")).says(&["safe to remove"]);
    guest.wait_cleaned_up("/media/pi/STICK");
    assert!(stick.is_ejected());
}

#[test]
fn a_user_unlocks_and_attaches_through_udisks() {
    let guest = desktop();
    guest.allow_udisks();
    guest.start_user_daemon("");
    let disk = guest.plug(Usb::Disk, &Fs::Ext4.image("SECRET").encrypted(2, "sesame"));
    guest.upload(Fs::Exfat.image("IMAGE").path(), "/home/pi/disk.img", "666");
    guest.sh("udevadm settle");

    for (label, command) in [
        ("SECRET", format!("echo sesame | automountctl unlock {}", disk.node)),
        ("IMAGE", "automountctl attach /home/pi/disk.img".to_owned()),
    ] {
        let target = format!("/media/pi/{label}");
        guest.sh(&as_pi(&command));
        guest.wait_mounted(&target);
        guest.sh(&as_pi(&format!("automountctl eject {target}")));
        guest.wait_cleaned_up(&target);
    }
    disk.wait_until_gone();
    guest.assert_no_virtual_devices();
}

#[test]
fn a_udisksevt_config_fires_each_trigger_once() {
    let guest = desktop();
    guest.allow_udisks();
    let triggers = ["added", "mounted", "unmounted", "removed"];
    let config = triggers.map(|on| format!("on {on}:\n  run echo {on} $IdLabel$ >>/tmp/fired\n"));
    guest.write("/home/pi/udisksevt.conf", &config.concat());
    guest.start_user_daemon("-c /home/pi/udisksevt.conf");
    let fired = |line: &str| guest.wait_until(&format!("grep -x '{line}' /tmp/fired"));

    let stick = guest.plug(Usb::Stick, &Fs::Vfat.image("STICK").in_partition());
    let partition = stick.partition(1);
    fired("added STICK");
    guest.wait_until(&format!("udisksctl info -b {partition} | grep UDisks2.Filesystem"));
    // This fails if the daemon has mounted the stick itself.
    guest.sh(&as_pi(&format!("udisksctl mount -b {partition}")));
    fired("mounted STICK");
    guest.sh(&as_pi(&format!("udisksctl unmount -b {partition}")));
    fired("unmounted STICK");
    stick.yank();
    fired("removed STICK");

    guest.plug(Usb::Stick, &Fs::Vfat.image("SENTINEL"));
    fired("added SENTINEL");
    let expected = triggers.map(|on| format!("{on} STICK\n")).concat() + "added SENTINEL";
    assert_eq!(guest.sh("cat /tmp/fired"), expected);
}

#[test]
fn notifications_reach_a_real_server_from_both_daemons() {
    const ICON: &str = "/usr/share/pixmaps/debian-logo.png";
    let config = |user: &str| {
        format!(
            r#"[[rule]]
            name = "announce"
            match = {{ usage = "filesystem" }}
            mount = false
            on_insert = [
              {{ notify = "Found {{label}}", summary = "New drive", icon = "{ICON}", timeout = "7s", urgency = "critical"{user} }},
              "touch /tmp/went-on",
            ]"#
        )
    };
    let guest = Guest::with_daemon(&config(""));
    let image = Fs::Ext4.image("<b>R&D");
    let insert = || {
        let stick = guest.plug(Usb::Stick, &image);
        guest.wait_until("rm /tmp/went-on");
        stick.yank();
    };
    let is_announced = || {
        insert();
        let expected = Notification {
            summary: "New drive".into(),
            body: "Found &lt;b&gt;R&amp;D".into(),
            icon: ICON.into(),
            timeout_ms: 7000,
            urgency: "CRITICAL".into(),
        };
        assert_eq!(guest.next_notification(), expected);
    };

    // With nobody logged in there is no bus, which must not stop the steps.
    insert();

    guest.log_in();
    guest.start_notification_server();
    is_announced();
    guest.start_daemon(&config(", user = 'pi'"));
    is_announced();

    guest.sh("systemctl stop automountd");
    guest.start_udisks();
    guest.write(USER_CONFIG, &config(""));
    guest.start_user_daemon("");
    is_announced();
}
