//! `doctor` on a machine that is broken in one way after another.

use std::time::Duration;

use automount_vm_tests::{Fs, Guest, Usb};
use serde_json::Value;

/// The warnings and errors of the given checks that mention `word`.
fn complaints(guest: &Guest, checks: &[&str], word: &str) -> Vec<Value> {
    let output = guest.run_within(Duration::from_secs(90), "automountctl doctor --json");
    let findings: Vec<Value> = serde_json::from_str(&output.stdout)
        .unwrap_or_else(|error| panic!("{error} in {output:?}"));
    let has_error = findings.iter().any(|finding| finding["level"] == "error");
    assert_eq!(output.status, i32::from(has_error), "{output:?}");
    let relevant = |finding: &Value| {
        finding["level"] != "ok"
            && checks.iter().any(|check| finding["check"] == *check)
            && finding["message"].to_string().to_lowercase().contains(word)
    };
    findings.into_iter().filter(relevant).collect()
}

#[track_caller]
fn finds(guest: &Guest, checks: &[&str], word: &str, damage: &str) {
    assert_eq!(complaints(guest, checks, word), [] as [Value; 0], "before {damage}");
    guest.sh(damage);
    let found = complaints(guest, checks, word);
    assert!(!found.is_empty(), "no complaint about {word} after {damage}");
    for finding in found {
        assert!(finding["cure"].as_str().is_some_and(|cure| !cure.is_empty()), "{finding}");
    }
}

fn says_after(guest: &Guest, checks: &[&str], damage: &str, expected: &[&str]) {
    guest.sh(damage);
    let found = complaints(guest, checks, "");
    assert!(found.iter().all(|finding| finding["cure"].is_string()), "{found:?}");
    let said = Value::from(found).to_string();
    let missing: Vec<_> = expected.iter().filter(|words| !said.contains(**words)).collect();
    assert!(missing.is_empty(), "no {missing:?} after {damage}: {said}");
}

#[test]
fn doctor_finds_each_obstacle_and_names_a_cure() {
    let guest = Guest::with_daemon("[settings]\nowner = 'pi'");
    guest.plug(Usb::Stick, &Fs::Vfat.image("CARD"));
    guest.wait_mounted("/media/CARD");
    guest.sh("automountctl doctor");

    // Without ntfs3, the helper is the only driver.
    guest.write("/etc/modprobe.d/no-ntfs3.conf", "blacklist ntfs3\n");
    let drivers = ["filesystems", "tools"];
    finds(&guest, &drivers, "ntfs", "rm /usr/bin/{,low}ntfs-3g /usr/sbin/mount.*ntfs*");
    finds(&guest, &drivers, "cryptsetup", "rm /usr/sbin/cryptsetup");
    finds(
        &guest,
        &["namespace"],
        "",
        "mkdir /etc/systemd/system/automountd.service.d; cd $_
         printf '[Service]\\nPrivateMounts=yes\\n' >sandbox.conf
         systemctl daemon-reload; systemctl restart automountd",
    );
    finds(
        &guest,
        &["rivals"],
        "devmon",
        "systemd-run --uid pi devmon; until pgrep -x udevil; do sleep 0.2; done",
    );
    finds(
        &guest,
        &["polling"],
        "",
        "systemctl stop automountd
         echo 0 >/sys/module/block/parameters/events_dfl_poll_msecs
         echo -1 | tee /sys/block/sd?/events_poll_msecs",
    );
    guest.start_udisks();
    guest.allow_udisks();
    finds(
        &guest,
        &["polkit"],
        "",
        r#"echo 'polkit.addRule(function (action, subject) {
            if (action.id.indexOf("org.freedesktop.udisks2.") == 0 && action.id.indexOf("-system") < 0)
                return polkit.Result.YES;
        });' >/etc/polkit-1/rules.d/50-automount.rules"#,
    );
    finds(&guest, &["config"], "config.toml", "chmod 666 /etc/automount/config.toml");
}

#[test]
fn doctor_finds_what_keeps_a_running_daemon_from_mounting() {
    let guest = Guest::with_daemon("[settings]\nowner = 'pi'");
    // One look at the sound machine serves for all, since a look takes seconds here.
    let all = ["daemon", "config", "filesystems", "mount_root", "devices", "usb"];
    assert_eq!(complaints(&guest, &all, ""), [] as [Value; 0]);
    let after = |damage, expected: &[&str]| says_after(&guest, &all, damage, expected);
    after(
        "printf 'blacklist vfat\\ninstall usb-storage /bin/true\\n' >/etc/modprobe.d/hardening.conf
         rmmod uas usb_storage; echo 0 >/sys/bus/usb/devices/usb1/authorized_default; chattr +i /media
         systemd-run automountctl inhibit -- sleep infinity
         until automountctl status --json | grep -E '\"inhibited\": *true'; do sleep 0.2; done",
        &["hardening.conf keeps vfat", "hardening.conf keeps usb_storage", "new devices on usb1", "made in /media", "inhibited"],
    );
    guest.sh("chattr -i /media; mkdir /etc/systemd/system/automountd.service.d; cd $_
              printf '[Service]\\nPrivateDevices=yes\\nReadOnlyPaths=/media\\nCapabilityBoundingSet=~CAP_SYS_ADMIN\\n' >a.conf
              systemctl daemon-reload");
    guest.start_daemon("");
    after(
        "echo 1 >/proc/sys/kernel/modules_disabled",
        &["CAP_SYS_ADMIN", "devtmpfs", "Read-only file system", "modules_disabled keeps udf"],
    );
    guest.stop_udevd();
    after(
        "mv /lib/modules/$(uname -r) /lib/modules/next; touch /file
         printf '[settings]\\ndry_run=true\\nsource=\"udev\"\\nmount_root=\"/file/media\"\\n[default]\\nmount=false' >/etc/automount/config.toml",
        &["modules are gone", "`dry_run` is set", "udevd is not running", "nor the default", "Not a directory"],
    );
}

#[test]
fn doctor_finds_what_keeps_the_kernel_or_udevd_from_handing_over_a_stick() {
    let guest = Guest::with_daemon("[settings]\nowner = 'pi'");
    let all = ["filesystems", "usb", "udev", "limits"];
    assert_eq!(complaints(&guest, &all, ""), [] as [Value; 0]);
    let after = |damage, expected: &[&str]| says_after(&guest, &all, damage, expected);
    after(
        "echo 0 | tee /sys/bus/{usb,scsi}/drivers_autoprobe /sys/bus/usb/devices/usb1/interface_authorized_default
         printf manual >/sys/module/scsi_mod/parameters/scan
         echo 46f4:0001:i >/sys/module/usb_storage/parameters/quirks
         printf 'install %s /bin/false\\n' fat nls_cp437 >/etc/modprobe.d/a.conf
         rm /dev/fuse /lib/modules/$(uname -r)/kernel/fs/udf/udf.ko
         cd /etc/udev/rules.d; ln -s /dev/null 60-persistent-storage.rules
         echo 'SUBSYSTEMS==\"usb\", ENV{UDISKS_IGNORE}=\"1\"' >99-hide.rules
         mount -t tmpfs -o nr_inodes=1 full /media
         echo $(($(wc -l </proc/self/mountinfo) + 1)) >/proc/sys/fs/mount-max",
        &[
            "usb/drivers_autoprobe is 0",
            "scsi/drivers_autoprobe is 0",
            "new interfaces on usb1",
            "scan is manual",
            "ignore the drive 46f4:0001",
            "a.conf keeps vfat",
            "a.conf keeps nls_cp437",
            "/dev/fuse is missing",
            "loss of kernel/fs/udf",
            "60-persistent-storage.rules is empty",
            "99-hide.rules hides",
            "/media is full",
            "fs.mount-max",
        ],
    );
    guest.sh("echo 100000 >/proc/sys/fs/mount-max; umount /media
              mkdir /etc/systemd/system/automountd.service.d; cd $_
              printf '[Service]\\nSystemCallFilter=~@mount\\nDevicePolicy=closed\\nPrivateUsers=yes\\n' >a.conf
              systemctl daemon-reload");
    guest.start_daemon("");
    after(
        "systemctl set-property automountd TasksMax=6
         rmmod uas usb_storage; echo 'blacklist uas' >/etc/modprobe.d/a.conf
         cd /sys/bus/pci/drivers/xhci_hcd; echo 0000:* >unbind; udevadm settle
         echo /nowhere >/proc/sys/kernel/modprobe; ln -s /dev/null /etc/udev/rules.d/80-drivers.rules
         udevadm control --stop-exec-queue; udevadm trigger /dev/vda",
        &[
            "may not mount",
            "may not open a drive",
            "TasksMax",
            "user namespace",
            "a.conf keeps uas",
            "USB controller at 0000",
            "kernel.modprobe",
            "80-drivers.rules is empty",
            "does not get through its events",
        ],
    );
    guest.stop_udevd();
    after("true", &["no udevd will load it"]);
}
