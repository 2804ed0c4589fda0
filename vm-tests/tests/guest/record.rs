//! `record`: a real device, replayed elsewhere.

use automount_vm_tests::{Fs, Guest, Usb};

#[test]
fn a_record_replays_like_the_live_device_and_keeps_secrets() {
    let guest = Guest::with_product();
    // The rule needs the volume, udev's view of the drive, and an ancestor in sysfs.
    guest.write(
        "/etc/automount/config.toml",
        r#"[[rule]]
        name = "camera"
        match = { label = "EOS *", bus = "usb", parent = { driver = "usb-storage" } }
        on_mount = "echo {label} {uuid} {model} {size} {mount_point}"
        "#,
    );
    let image = Fs::Vfat.image_with("EOS CARD", &[("DIARY.TXT", "dear diary")]).in_partition();
    let stick = guest.plug(Usb::Stick, &image);
    let partition = stick.partition(1);
    let decision = |options: &str| {
        let all = guest.json(&format!("udevadm settle; automountctl explain --json {options}"));
        let ours = all.as_array().into_iter().flatten().find(|d| d["device"] == partition);
        let ours = ours.unwrap_or_else(|| panic!("no {partition} in {all:#}"));
        ["rule", "mounts", "steps"].map(|key| ours[key].clone())
    };
    let live = decision("");
    assert_eq!(live[0], "camera");

    for (options, has_serial) in [("", true), ("--mask-serials", false)] {
        let record =
            guest.sh(&format!("automountctl record {options} {partition} >/run/r; cat /run/r"));
        assert_eq!(decision("--from /run/r"), live, "{options}");
        let replay = "umockdev-run -d /run/r -- udevadm info /sys/class/block/sda1";
        guest.exits(0, replay).says(&["ID_FS_LABEL=EOS_CARD", "DEVTYPE=partition"]);

        assert_eq!(holds(&record, &stick.serial), has_serial, "{record}");
        for content in ["DIARY", "dear diary", "mkfs.fat"] {
            assert!(!holds(&record, content), "{content} is in {record}");
        }
    }
}

/// Whether the record has `text` in plain or in umockdev's hexadecimal.
fn holds(record: &str, text: &str) -> bool {
    let hex: String = text.bytes().map(|byte| format!("{byte:02X}")).collect();
    record.contains(text) || record.to_uppercase().contains(&hex)
}
