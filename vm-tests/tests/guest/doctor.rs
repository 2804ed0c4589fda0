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

#[test]
fn doctor_finds_each_obstacle_and_names_a_cure() {
    let guest = Guest::with_daemon("[settings]\nowner = 'pi'");
    guest.plug(Usb::Stick, &Fs::Vfat.image("CARD"));
    guest.wait_mounted("/media/CARD");
    guest.sh("automountctl doctor");

    // This kernel has no ntfs3, so the helper is the only driver.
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
