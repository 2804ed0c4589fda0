//! Configs and records that other people published. They are not part of the repository, so these tests are ignored
//! unless asked for, and then `AUTOMOUNT_SAMPLES` names their folder. Nothing in them is ever run.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::{Scratch, camera, ctl, explain, mounts};

fn sample(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("AUTOMOUNT_SAMPLES").expect("AUTOMOUNT_SAMPLES is not set"))
        .join(path)
}

fn all_in(folder: &str) -> Vec<PathBuf> {
    let paths: Vec<PathBuf> =
        sample(folder).read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty());
    paths
}

#[test]
#[ignore = "needs the samples"]
fn with_an_empty_config_each_record_gets_what_its_owner_would_want() {
    let scratch = Scratch::new();
    for record in all_in("devices") {
        let expected: &[&str] = match record.file_stem().unwrap().to_str().unwrap() {
            "usb-stick-vfat" => &["/dev/sda1 /media/KIOXIA"],
            "usb-stick-vfat-nolabel" => &["/dev/sda1 /media/CA62-3F45"],
            "usb-isohybrid-ubuntu" => &["/dev/sda1 /media/Ubuntu_24.04.3_LTS_amd64"],
            "usb-cardreader-4slot" => &["/dev/sdd1 /media/3666-6461"],
            "optical-data-iso9660" => &["/dev/sr0 /media/Data_disc__10_Mar_26_"],
            "optical-audio-cd" | "sata-windows-ntfs-recovery" | "usb-hdd-luks-bus-ata" => &[],
            other => panic!("say here what should become of {other}"),
        };
        let explanations = explain(&scratch.file("empty", ""), &record);
        assert_eq!(mounts(&explanations), expected, "{}", record.display());
        assert_eq!(
            explanations.iter().filter(|explanation| !explanation["rule"].is_null()).count(),
            expected.len()
        );
    }
    assert_eq!(
        explain(&scratch.file("empty", ""), &sample("devices/usb-hdd-luks-bus-ata.txt"))[0]["class"],
        "external"
    );
}

#[test]
#[ignore = "needs the samples"]
fn pautomounts_configs_behave_as_they_did() {
    let scratch = Scratch::new();
    let stick = |label: &str, uuid: &str| {
        scratch.file(
            "stick",
            std::fs::read_to_string(camera())
                .unwrap()
                .replace("EOS_DIGITAL", label)
                .replace("7A31-09C4", uuid),
        )
    };
    let config = |name: &str| sample(&format!("configs/pautomount/{name}.json"));
    for name in ["upstream-example", "article-1"] {
        assert_eq!(
            mounts(&explain(&config(name), &stick("X", "7F22-AD64"))),
            ["/dev/sdb1 /media/16G-DT100G3"]
        );
        assert_eq!(
            mounts(&explain(&config(name), &stick("X", "ceb62844-7cc8-4dcc-8127-105253a081fc"))),
            [""; 0]
        );
        assert_eq!(
            mounts(&explain(&config(name), &sample("devices/sata-windows-ntfs-recovery.txt"))),
            ["/dev/sda5 /media/OS"]
        );
        assert!(ctl(&config(name), &camera(), &["apply"]).stderr.contains("DRY RUN"));
    }
    let second =
        |label: &str, uuid: &str| explain(&config("article-2"), &stick(label, uuid)).remove(1);
    assert_eq!(mounts(&[second("Root", "7F22-AD64"), second("other", "1")]), [""; 0]);
    assert_eq!(mounts(&[second("MULTISYSTEM", "1")]), ["/dev/sdb1 /media/MULTISYSTEM"]);
    let music = second("X", "406C9EEE6C9EDE4A");
    assert_eq!(music["steps"]["on_mount"][0]["argv"].as_array().unwrap()[..2], ["/bin/sh", "-c"]);
    assert!(music["mounts"][0]["options"].as_array().unwrap().contains(&json!("noexec")));
    assert_eq!(
        second(r"My\x20iPhone", "1")["steps"]["on_mount"][0]["argv"].as_array().unwrap()[1..],
        ["/dev/sdb1", "1", "/media/My_iPhone", "My iPhone"]
    );
}

#[test]
#[ignore = "needs the samples"]
fn every_config_passes_check_and_converts_to_one_that_does_the_same() {
    let scratch = Scratch::new();
    let has_work = |explanation: &Value| {
        explanation["mounts"] != json!([]) || explanation["steps"] != json!({})
    };
    for original in ["pautomount", "udisks-glue", "udisksevt"]
        .into_iter()
        .flat_map(|tool| all_in(&format!("configs/{tool}")))
    {
        let format = ctl(&original, &camera(), &["check", "--json"]).json()["format"].clone();
        assert!(original.parent().unwrap().ends_with(format.as_str().unwrap()));
        let conversion =
            scratch.file("converted.toml", ctl(&original, &camera(), &["convert"]).ok());
        let mut does_something = format == "pautomount";
        for record in all_in("devices") {
            let explanations = explain(&original, &record);
            assert_eq!(
                explain(&conversion, &record),
                explanations,
                "{} on {}",
                original.display(),
                record.display()
            );
            does_something |= explanations.iter().any(has_work);
        }
        assert!(does_something, "{} does nothing with any device", original.display());
    }
}

#[test]
#[ignore = "needs the samples"]
fn the_configs_of_udiskie_and_usbmount_are_recognised_and_convert() {
    let scratch = Scratch::new();
    for tool in ["udiskie", "usbmount"] {
        for original in all_in(&format!("configs/{tool}")) {
            ctl(&original, &camera(), &["check"]).fails(2, &[tool, "automountctl convert"]);
            let converted = scratch.file("new.toml", ctl(&original, &camera(), &["convert"]).ok());
            let warnings = &ctl(&converted, &camera(), &["check", "--json"]).json()["warnings"];
            assert!(!warnings.to_string().contains("never match"), "{warnings}");
            let expected: &[&str] = match original.file_stem().unwrap().to_str().unwrap() {
                "tray-only" => &[],
                "pool" => &["/dev/sdb1 /media/usb0"],
                _ => &["/dev/sdb1 /media/EOS_DIGITAL"],
            };
            assert_eq!(mounts(&explain(&converted, &camera())), expected);
        }
    }
}
