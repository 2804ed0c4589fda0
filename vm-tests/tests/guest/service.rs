//! The daemon as a systemd service.

use automount_vm_tests::{Fs, Guest, Usb};

use crate::filesystems::disable_exfat_driver;

#[test]
fn fuse_mounts_survive_a_restart_of_the_shipped_unit() {
    fuse_mounts_survive_a_restart(&Guest::with_product());
}

#[test]
fn fuse_mounts_survive_a_restart_of_a_bare_unit() {
    let guest = Guest::with_product();
    guest.write(
        "/etc/systemd/system/automountd.service",
        "[Service]\nExecStart=/usr/bin/automountd",
    );
    fuse_mounts_survive_a_restart(&guest);
}

fn fuse_mounts_survive_a_restart(guest: &Guest) {
    disable_exfat_driver(guest);
    guest.start_daemon(
        r#"[default]
        on_mount = { shell = 'echo "$AUTOMOUNT_LABEL" >>/run/steps' }"#,
    );
    let sticks = [(Fs::Ntfs, "NTFS"), (Fs::Exfat, "EXFAT")].map(|(fs, label)| {
        let stick = guest.plug(Usb::Stick, &fs.image(label));
        assert_eq!(guest.wait_mounted(&format!("/media/{label}")).fs_type, "fuseblk");
        stick
    });
    guest.settle();

    let helpers = "pgrep 'ntfs|exfat'";
    assert_eq!(guest.sh(helpers).lines().count(), 2);
    let held = guest
        .sh(&format!("for p in $({helpers}); do cat /proc/$p/cgroup; ls -l /proc/$p/fd; done"));
    assert!(!held.contains("automountd.service") && !held.contains("/run/automount/"), "{held}");

    let write_and_read = "for v in NTFS EXFAT; do date >/media/$v/f; sync /media/$v/f; done";
    guest.sh(&format!("systemctl restart automountd; {write_and_read}"));
    guest.sh(&format!("systemctl stop automountd; {write_and_read}"));
    guest.start_daemon("");
    guest.settle();
    guest.assert_media(&["EXFAT", "NTFS"]);
    assert_eq!(guest.sh("sort /run/steps"), "EXFAT\nNTFS");

    for stick in sticks {
        stick.yank();
    }
    guest.wait_cleaned_up("/media/NTFS");
    guest.wait_cleaned_up("/media/EXFAT");
    guest.wait_until(&format!("! {helpers}"));
}

#[test]
fn the_unit_reloads_and_lets_steps_do_their_work() {
    let guest = Guest::with_daemon("");
    let pid = guest.sh("systemctl show -P MainPID automountd");
    assert_eq!(guest.sh("systemd-analyze verify --man=no automountd.service 2>&1"), "");
    guest.sh(&format!("test /proc/1/ns/mnt -ef /proc/{pid}/ns/mnt"));

    guest.write(
        "/etc/automount/config.toml",
        r#"[default]
        mount = { path = "reloaded" }
        on_mount = [{ run = "touch /home/pi/done", user = "pi" }, "touch /srv/done /tmp/done"]"#,
    );
    guest.sh("systemctl reload automountd");
    guest.settle();
    guest.plug(Usb::Stick, &Fs::Vfat.image("STICK"));
    guest.wait_mounted("/media/reloaded");
    guest.settle();
    assert_eq!(guest.sh("stat -c %U /home/pi/done /srv/done /tmp/done"), "pi\nroot\nroot");
    assert_eq!(guest.sh("systemctl show -P MainPID automountd"), pid);

    guest.sh("systemctl stop automountd");
    assert_eq!(guest.sh("systemctl show -P Result automountd"), "success");
    guest.assert_media(&["reloaded"]);
}

#[test]
fn a_steps_cgroup_is_found_again_after_a_restart_and_then_removed() {
    for kill_mode in ["process", "mixed"] {
        let guest = Guest::with_product();
        guest.write(
            "/etc/systemd/system/automountd.service.d/kill.conf",
            &format!("[Service]\nKillMode={kill_mode}"),
        );
        guest
            .start_daemon("[default]\non_mount = { shell = '(env -i sleep 3601 <&- >&- 2>&- &)' }");
        let stick = guest.plug(Usb::Stick, &Fs::Vfat.image("STICK"));
        let stray = guest.wait_until("pgrep -xf 'sleep 3601'");
        guest.sh(&format!("grep automountd.service/automount-step: /proc/{stray}/cgroup"));
        guest.wait_logged("on_mount step 1: ok");

        guest.sh("systemctl daemon-reload");
        guest.start_daemon("");
        stick.yank();
        guest.wait_cleaned_up("/media/STICK");
        guest.exits(1, "pgrep -xf 'sleep 3601'");
        assert_eq!(guest.sh("find /sys/fs/cgroup -name 'automount-step:*'"), "");
    }
}

#[test]
fn the_daemon_stays_small_and_off_the_bus() {
    let guest = Guest::with_daemon("");
    for _ in 0..3 {
        let stick = guest.plug(Usb::Stick, &Fs::Vfat.image("STICK").in_partition());
        guest.wait_mounted("/media/STICK");
        stick.yank();
        guest.wait_cleaned_up("/media/STICK");
    }
    let maps = guest.sh("cat /proc/$(pidof automountd)/smaps");
    let kibibytes = |key: &str| -> u64 {
        let value =
            |line: &str| line.strip_prefix(key)?.split_whitespace().next()?.parse::<u64>().ok();
        maps.lines().filter_map(value).sum()
    };
    let anonymous = kibibytes("Anonymous:");
    eprintln!("anonymous {anonymous} KiB, proportional {} KiB", kibibytes("Pss:"));
    assert!((1..2 << 10).contains(&anonymous), "{maps}");
    guest.exits(1, "busctl list --no-legend --unique | grep automountd");
}
