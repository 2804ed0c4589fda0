//! What the commands print.

use std::io::Read;
use std::process::{Command, Stdio};

use automount_tests::{binary, run};
use serde_json::json;

use crate::{Scratch, camera, ctl, explain};

const CAMERA_RULE: &str = r#"
[[rule]]
name = "backup"
match = { uuid = "5d1f0c3e" }

[[rule]]
name = "camera"
match = { label = "EOS_*" }
mount = { path = "camera", options = ["ro"], owner = "0" }
on_mount = ["rsync -a {mount_point}/DCIM/ /srv/photos/{uuid}/", "echo {partlabel}"]
"#;

#[test]
fn explain_has_the_promised_fields() {
    let scratch = Scratch::new();
    let [disk, card] = &explain(&scratch.file("config", CAMERA_RULE), &camera())[..] else {
        panic!()
    };
    assert_eq!(
        (&disk["device"], &disk["rule"], &disk["mounts"]),
        (&json!("/dev/sdb"), &json!(null), &json!([]))
    );
    assert_eq!(
        (&card["rule"], &card["reason"]),
        (&json!("camera"), &json!("label EOS_DIGITAL matches EOS_*"))
    );
    assert_eq!(card["passed_over"], json!([["backup", "uuid 7A31-09C4 does not match 5d1f0c3e"]]));
    assert_eq!(
        (&card["mounts"][0]["path"], &card["mounts"][0]["fs_type"]),
        (&json!("/media/camera"), &json!("vfat"))
    );
    assert_eq!(
        card["mounts"][0]["options"],
        json!([
            "nosuid",
            "nodev",
            "uid=0",
            "gid=0",
            "dmask=0022",
            "fmask=0133",
            "shortname=mixed",
            "utf8=1",
            "quiet",
            "flush",
            "ro"
        ])
    );
    let steps = &card["steps"]["on_mount"];
    assert_eq!(
        steps[0]["argv"],
        json!(["rsync", "-a", "/media/camera/DCIM/", "/srv/photos/7A31-09C4/"])
    );
    assert!(
        steps[1].get("argv").is_none()
            && steps[1]["error"].as_str().unwrap().contains("{partlabel} has no value")
    );
}

#[test]
fn list_is_a_tree_and_info_shows_what_to_match_on() {
    let scratch = Scratch::new();
    let config = scratch.file("config", "");
    assert_eq!(
        ctl(&config, &camera(), &["list"]).ok(),
        "DEVICE       SIZE      CLASS     TYPE  LABEL OR DRIVE       UUID       MOUNTED AT\n\
         /dev/sdb     31.91 GB  external        Example Card Reader\n\
         └─/dev/sdb1  31.91 GB  external  vfat  EOS_DIGITAL          7A31-09C4\n"
    );
    let info = ctl(&config, &camera(), &["info", "UUID=7a31-09c4"]).ok();
    assert!(
        [
            "  port = \"1-1.2\"\n",
            "  ID_FS_VERSION = \"FAT32\"\n",
            "  attribute.idVendor = \"1d6b\"\n"
        ]
        .iter()
        .all(|line| info.contains(line)),
        "{info}"
    );
    assert_eq!(
        ctl(&config, &camera(), &["list", "--json"]).json()[1],
        ctl(&config, &camera(), &["info", "--json", "sdb1"]).json()
    );
    let colored = run(Command::new(binary("automountctl"))
        .arg("--from")
        .arg(camera())
        .arg("list")
        .env("CLICOLOR_FORCE", "1")
        .env_remove("NO_COLOR"))
    .ok();
    assert!(colored.starts_with("\x1b[1mDEVICE"));
}

#[test]
fn a_dry_run_keeps_the_lines_of_a_volume_together() {
    let scratch = Scratch::new();
    let stick = |name| {
        format!(
            "P: /devices/usb1/1-1/block/{name}\nE: ID_FS_USAGE=filesystem\nE: ID_FS_TYPE=ext4\nA: size=8\n"
        )
    };
    let record = scratch.file("record", stick("sdb") + &stick("sdc"));
    let printed =
        ctl(&scratch.file("config", "default.on_mount = 'true'"), &record, &["apply"]).ok();
    let devices: Vec<&str> = printed.lines().filter_map(|line| line.get(..8)).collect();
    assert_eq!(devices, [["/dev/sdb"; 3], ["/dev/sdc"; 3]].concat(), "{printed}");
}

#[test]
fn apply_on_a_record_is_a_dry_run() {
    let scratch = Scratch::new();
    let config = scratch
        .file("config", format!("default.on_mount = 'touch {}/ran'", scratch.0.path().display()));
    let report = ctl(&config, &camera(), &["apply", "--json"]).json();
    let events = report["events"].as_array().unwrap();
    assert_eq!(
        events.iter().map(|event| event["event"].as_str().unwrap()).collect::<Vec<_>>(),
        ["inserted", "mounted", "step_started", "step_finished"]
    );
    assert!(
        events.iter().all(|event| event["dry_run"] == true)
            && !scratch.0.path().join("ran").exists()
    );
    ctl(&scratch.file("config", CAMERA_RULE), &camera(), &["apply"])
        .fails(1, &["would run on_mount step 1: rsync -a /media/camera/DCIM/"]);
}

#[test]
fn a_bad_config_or_record_is_status_2_also_in_json() {
    let scratch = Scratch::new();
    let (bad, empty) =
        (scratch.file("bad.toml", "[default]\nejct = true"), scratch.file("empty", ""));
    let check = ctl(&bad, &camera(), &["check", "--json"]);
    let error = &serde_json::from_str::<serde_json::Value>(&check.stdout).unwrap()["error"];
    assert_eq!(
        (&error["line"], &error["column"], &error["suggestion"]),
        (&json!(2), &json!(1), &json!("did you mean `eject`?"))
    );
    check.fails(2, &["bad.toml:2:1: unknown key `ejct`", "2 | ejct = true", "^^^^"]);
    ctl(&scratch.0.path().join("missing"), &camera(), &["check"])
        .fails(2, &["missing: No such file"]);
    ctl(&empty, &bad, &["list"])
        .fails(2, &["bad.toml:1: `[default]` is not a line of a record", "automountctl record"]);
    ctl(&empty, &empty, &["list"]).fails(2, &["describes no block device"]);
    ctl(&empty, &camera(), &["info", "LABEL=none"]).fails(2, &["no device is LABEL=none"]);
}

#[test]
fn a_record_means_the_same_however_it_was_saved() {
    let scratch = Scratch::new();
    let (config, clean) =
        (scratch.file("config", CAMERA_RULE), std::fs::read_to_string(camera()).unwrap());
    let notepad: Vec<u8> = format!("\u{feff}{}", clean.replace('\n', "\r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let rewritten = ctl(&config, &camera(), &["record"]).ok();
    for variant in [
        notepad,
        format!("\u{feff}{}", clean.trim_end()).into(),
        clean.replace('\n', " \t\n  ").replace(": ", ":\t").into(),
        rewritten.into(),
    ] {
        assert_eq!(
            explain(&config, &scratch.file("variant", variant)),
            explain(&config, &camera())
        );
    }
    ctl(
        &config,
        &scratch.file("latin1", b"P: /devices/block/sda\nE: ID_FS_LABEL=caf\xe9"),
        &["list"],
    )
    .fails(2, &["latin1:2:", "legacy code page"]);
}

#[test]
fn masking_takes_out_every_serial_number_and_nothing_else() {
    let scratch = Scratch::new();
    let config = scratch.file("config", CAMERA_RULE);
    assert!(ctl(&config, &camera(), &["record"]).ok().contains("A1B2C3D4"));
    let masked = ctl(&config, &camera(), &["record", "--mask-serials"]).ok();
    assert!(!masked.contains("A1B2C3D4") && masked.contains("ID_SERIAL_SHORT=MASKED"), "{masked}");
    assert_eq!(explain(&config, &scratch.file("masked", masked)), explain(&config, &camera()));
}

#[test]
fn a_closed_pipe_is_not_an_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut list = Command::new(binary("automountctl"))
        .arg("--from")
        .arg(camera())
        .arg("list")
        .stdout(writer)
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut complaints = String::new();
    list.stderr.take().unwrap().read_to_string(&mut complaints).unwrap();
    assert_eq!((list.wait().unwrap().code(), complaints.as_str()), (Some(0), ""));
}

#[test]
fn a_record_is_said_not_to_show_what_is_mounted() {
    let scratch = Scratch::new();
    // The card that a Raspberry Pi runs from, as `udevadm info --export-db` has it.
    let card = "P: /devices/platform/emmc2bus/mmc_host/mmc0/mmc0:aaaa/block/mmcblk0/mmcblk0p2
        E: DEVTYPE=partition\nE: ID_FS_USAGE=filesystem\nE: ID_FS_TYPE=ext4\nE: ID_FS_LABEL_ENC=rootfs";
    for verb in ["explain", "apply"] {
        let ran = ctl(&scratch.file("config", ""), &scratch.file("record", card), &[verb]);
        assert_eq!(ran.stderr.matches("does not show what is mounted").count(), 1, "{ran:#?}");
        assert!(ran.ok().contains("/media/rootfs"));
    }
}
