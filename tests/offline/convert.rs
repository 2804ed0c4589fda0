//! `convert` on the configs of udiskie and usbmount. That real udiskie decides the same is tested in the guest.

use std::path::Path;
use std::process::Command;

use automount_tests::{binary, run};
use serde_json::{Value, json};

use crate::{Scratch, camera, ctl, explain};

struct Converted {
    toml: String,
    warnings: Vec<String>,
}

impl Converted {
    #[track_caller]
    fn new(config: impl AsRef<[u8]>) -> Self {
        let scratch = Scratch::new();
        let result = ctl(&scratch.file("old", config), &camera(), &["convert", "--json"]).json();
        let toml = result["toml"].as_str().unwrap().to_owned();
        let warnings: Vec<String> = serde_json::from_value(result["warnings"].clone()).unwrap();
        assert!(warnings.iter().all(|warning| toml.contains(&format!("# Warning: {warning}"))));
        Self { toml, warnings }
    }

    fn without_comments(&self) -> Vec<&str> {
        self.toml.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).collect()
    }

    /// What becomes of the camera's card, after these changes to its record.
    #[track_caller]
    fn card(&self, changes: &[(&str, &str)]) -> Value {
        let scratch = Scratch::new();
        let record = std::fs::read_to_string(camera()).unwrap();
        let record = changes.iter().fold(record, |record, (from, to)| record.replace(from, to));
        explain(&scratch.file("new", &self.toml), &scratch.file("record", record)).remove(1)
    }

    /// `None` if the card is not mounted, else those of its options that the tests use.
    #[track_caller]
    fn mounts(&self, changes: &[(&str, &str)]) -> Option<String> {
        let card = self.card(changes);
        let options = card["mounts"][0]["options"].as_array()?.iter().filter_map(Value::as_str);
        let chosen = options.filter(|option| ["ro", "noexec", "noatime"].contains(option));
        Some(chosen.collect::<Vec<_>>().join(","))
    }

    #[track_caller]
    fn warns(&self, part: &str) {
        assert!(self.warnings.iter().any(|one| one.contains(part)), "{part}: {:#?}", self.warnings);
    }
}

const EXT4: (&str, &str) = ("=vfat", "=ext4");
const OTHER_UUID: (&str, &str) = ("7A31-09C4", "1111-2222");
const INTERNAL: &[(&str, &str)] =
    &[("usb1/1-1/1-1.2/1-1.2:1.0", "ata1"), ("=usb", "=ata"), ("removable=1", "removable=0")];
const LOCKED: &[(&str, &str)] = &[("=filesystem", "=crypto"), ("=vfat", "=crypto_LUKS")];

const YAML: &str = "\
program_options:
  notify: no
device_config:
  - id_uuid: 7a31-09c4
    options: [ro, noexec]
  - id_label: 'eos_*'
    id_type: ext4
    automount: false
  - id_type: vfat
    options: noatime
";

#[test]
fn each_action_takes_its_own_first_match() {
    let config = Converted::new(YAML);
    config.warns("old:4: entries such as this are not compared with the filesystem inside");
    assert_eq!(config.warnings.len(), 1);
    assert_eq!(config.mounts(&[]).unwrap(), "ro,noexec");
    assert_eq!(config.mounts(&[EXT4]), None);
    assert_eq!(config.mounts(&[OTHER_UUID]).unwrap(), "noatime");
    assert_eq!(config.mounts(&[OTHER_UUID, EXT4, ("EOS_", "X")]).unwrap(), "");
}

#[test]
fn files_as_people_save_them_convert_alike() {
    let utf16 = format!("\u{feff}{YAML}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let json = r#"{ "program_options": { "notify": false }, // quiet
        "device_config": [{ "id_uuid": "7a31-09c4", "options": ["ro", "noexec"] }, # "first"
        { "id_label": "eos_*", "id_type": "ext4", "automount": false },
        { "id_type": "vfat", "options": "noatime" }] }"#;
    let toml = "[program_options]\nnotify = false\n\
        [[device_config]]\nid_uuid = '7a31-09c4'\noptions = ['ro', 'noexec']\n\
        [[device_config]]\nid_label = 'eos_*'\nid_type = 'ext4'\nautomount = false\n\
        [[mount_options]]\nid_type = 'vfat'\noptions = 'noatime'";
    let merged = format!("base: &base {{ id_type: ext4, automount: on }}\n{YAML}");
    let expected = Converted::new(YAML);
    for variant in [
        format!("\u{feff}{}", YAML.replace('\n', "\r\n")).into_bytes(),
        utf16,
        format!("# mine\n---\n{}", YAML.replace('\n', "\t# why\n\n")).into(),
        YAML.replace("  ", "\t").into(),
        YAML.replace("    ", "\t").into(),
        YAML.replace(": ", ":\t").into(),
        merged.replace("    id_type: ext4", "    <<: *base").into(),
        json.into(),
        toml.into(),
    ] {
        let text = String::from_utf8_lossy(&variant).into_owned();
        assert_eq!(
            Converted::new(variant).without_comments(),
            expected.without_comments(),
            "{text}"
        );
    }
    let scratch = Scratch::new();
    let pasted = scratch.file("old", YAML.replace("options: [", "options:\u{a0}["));
    ctl(&pasted, &camera(), &["convert"]).fails(2, &["old:5:", "non-breaking space"]);
    let usbmount = Converted::new(USBMOUNT);
    let saved = format!("\u{feff}# a\n{}", USBMOUNT.replace("\"\n", "\"\t# why\n\t"));
    assert_eq!(
        Converted::new(saved.replace('\n', "\r\n")).without_comments(),
        usbmount.without_comments()
    );
}

#[test]
fn an_internal_disk_is_mounted_only_where_udiskie_did() {
    let with = |entry: &str| Converted::new(format!("device_config: [{entry}]")).mounts(INTERNAL);
    assert_eq!(with("{id_uuid: 7A31-09C4, options: ro, automount: true}"), None);
    assert_eq!(with("{id_uuid: 7A31-09C4, options: ro, ignore: false}").unwrap(), "ro");
    assert_eq!(with("{id_label: eos_digital, ignore: false}").unwrap(), "");
    assert_eq!(with("{symlinks: /dev/disk/by-label/eos_digital, ignore: false}").unwrap(), "");
    assert_eq!(with("{id_label: other, ignore: false}"), None);
    assert_eq!(with("{id_type: vfat, automount: no}, {id_uuid: 7A31-09C4, ignore: no}"), None);
}

#[test]
fn what_cannot_be_expressed_is_warned_of_and_mounts_no_more() {
    for (entries, warning) in [
        ("{id_lable: x, ignore: false}, {ignore: true}", "did you mean `id_label`?"),
        ("{ui_label: '*EOS*', ignore: true}", "`ui_label` cannot be compared"),
        ("{in_use: true, automount: true}, {automount: false}", "`in_use` cannot be compared"),
        ("{id_label: 2026, ignore: false}, {ignore: true}", "put that in quotes"),
        ("{id_type: vfat, ignore: 'false'}", "takes for true"),
        ("{id_type: vfat, automount: false, options: ro}", "give them to `automountctl mount`"),
    ] {
        let config = Converted::new(format!("device_config: [{entries}]"));
        config.warns(warning);
        assert_eq!(config.mounts(&[]), None, "{entries}");
    }
    let config =
        Converted::new("program_options:\n  tray: auto\n  event_hook: sh -c 'echo {id_label}'");
    config.warns("old:2: `tray` is left out");
    config.warns("old:3: this command is left out: a placeholder inside the script");
    assert!(!config.toml.contains("echo"));
}

#[test]
fn commands_keys_and_notifications_are_carried_over() {
    let config = Converted::new(
        r#"program_options:
  password_prompt: [pass, "usb/{id_uuid}"]
  notify_command: "logger #1 '{event} {{x}}' {id_label} {mount_path}"
notifications: {timeout: 1.5, device_unmounted: false}
device_config: [{id_uuid: 7a31-09c4, keyfile: /etc/keys/card}]"#,
    );
    let steps = &config.card(&[])["steps"];
    assert_eq!(
        steps["on_mount"][1]["argv"],
        json!(["logger", "#1", "device_mounted {x}", "EOS_DIGITAL", "/media/EOS_DIGITAL"])
    );
    assert!(
        steps["on_mount"][0]["notify"].to_string().contains("is mounted at /media/EOS_DIGITAL")
    );
    assert_eq!(steps["on_unmount"].as_array().unwrap().len(), 1);
    assert!(config.toml.contains("1s 500ms"));
    let key_of = |card: Value| {
        assert_eq!(card["opens"], true);
        let rule = config.toml.split(&format!("name = {}", card["rule"])).nth(1).unwrap();
        rule.lines().find(|line| line.starts_with("unlock")).unwrap().to_owned()
    };
    assert!(key_of(config.card(LOCKED)).contains("key_file = \"/etc/keys/card\""));
    assert!(key_of(config.card(&[LOCKED, &[OTHER_UUID]].concat())).contains("pass usb/{uuid|''}"));
}

#[test]
fn the_built_in_prompt_asks_and_remembers() {
    let asks = Converted::new("program_options: {password_cache: 30}");
    assert!(asks.toml.contains(r#"unlock = { ask = true, remember = "30m" }"#), "{}", asks.toml);
    assert_eq!(asks.card(LOCKED)["opens"], true);
    assert_eq!(asks.warnings, [""; 0]);
    assert_eq!(
        Converted::new("program_options: {password_prompt: no}").card(LOCKED)["opens"],
        false
    );
}

const USBMOUNT: &str = r#"ENABLED=1
BASE=/media/usb
MOUNTPOINTS="${BASE}0 /media/usb1
    $BASE"2
export FILESYSTEMS="vfat ext4 jfs fuseblk"
MOUNTOPTIONS="noatime"
FS_MOUNTOPTIONS="-fstype=vfat,users,gid=root -fstype=vfat,ro"
"#;

#[test]
fn usbmount_mounts_its_types_with_their_options_and_runs_its_scripts() {
    let config = Converted::new(USBMOUNT);
    config.warns("`fuseblk` is left out");
    assert!(config.toml.contains(r#"path = ["/media/usb0", "/media/usb1", "/media/usb2"]"#));
    assert_eq!(config.mounts(&[]).unwrap(), "noatime,noexec");
    assert_eq!(config.mounts(&[EXT4]).unwrap(), "noatime");
    assert_eq!(config.mounts(&[("=vfat", "=jfs")]).unwrap(), "noatime");
    for others in [&[("=vfat", "=ntfs")], INTERNAL, &[("sdb", "mmcblk0p")]] {
        assert_eq!(config.mounts(others), None);
    }
    let card = config.card(&[]);
    assert_eq!(card["mounts"][0]["path"], "/media/usb0");
    assert!(card["mounts"][0]["options"].as_array().unwrap().contains(&json!("gid=0")));
    let scripts = &card["steps"]["on_mount"][0];
    assert!(scripts["argv"].to_string().contains("run-parts /etc/usbmount/mount.d"));
    assert_eq!(scripts["env"]["UM_MOUNTPOINT"], "/media/usb0");
    assert_eq!(scripts["env"]["UM_MODEL"], "Card Reader");

    let disabled = Converted::new(USBMOUNT.replace("ENABLED=1", "ENABLED=0"));
    disabled.warns("nothing is mounted");
    assert_eq!(disabled.mounts(&[]), None);
}

#[test]
fn usbmounts_config_is_never_run() {
    let scratch = Scratch::new();
    let witness = scratch.0.path().join("ran");
    let touch = format!("touch {}", witness.display());
    for line in [format!("A=$({touch})"), format!("A=\"`{touch}`\""), format!("A=1 {touch}"), touch]
    {
        let config = scratch.file("old", format!("ENABLED=1\n{line}"));
        ctl(&config, &camera(), &["convert"]).fails(2, &["old:2:", "is never run"]);
    }
    assert!(!witness.exists());
}

#[test]
fn the_daemon_and_check_point_to_convert() {
    let scratch = Scratch::new();
    for (name, text, tool) in [
        ("a", YAML, "udiskie"),
        ("b", r#"{"program_options": {"tray": true}}"#, "udiskie"),
        ("c", "[[device_config]]\nignore = true", "udiskie"),
        ("d", "notifications: {timeout: 1}", "udiskie"),
        ("e", USBMOUNT, "usbmount"),
        ("usbmount.conf", "# ENABLED=1", "usbmount"),
    ] {
        let file = scratch.file(name, text);
        let cure = format!("automountctl convert {}", file.display());
        let said = [&format!("a config of {tool}"), cure.as_str()];
        ctl(&file, &camera(), &["check"]).fails(2, &said);
        let mut daemon = Command::new("timeout");
        daemon.arg("20").arg(binary("automountd")).args(["--dry-run", "--state-dir"]);
        run(daemon.arg(scratch.0.path()).arg("-c").arg(&file)).fails(2, &said);
    }
}

#[test]
fn a_file_of_no_known_tool_is_no_empty_config() {
    let scratch = Scratch::new();
    ctl(&scratch.file("old", "/* udisks-glue's, with nothing in it yet */"), &camera(), &["check"])
        .ok();
    for (text, said) in [
        (r#"{"name": "app", "version": "1.0"}"#, "not the config of any tool"),
        (r#"{"rule": []}"#, "did you mean `rules`?"),
        ("set folder = \"~/Mail\"", "not the config of any tool"),
        ("services:\n  web: nginx", "old:1:"),
    ] {
        for command in ["check", "convert"] {
            ctl(&scratch.file("old", text), &camera(), &[command]).fails(2, &[said]);
        }
    }
}

#[test]
fn runaway_input_is_refused_within_a_second_and_100_mib() {
    let scratch = Scratch::new();
    let level = |n: usize| format!("a{}: &a{0} [{}]\n", n + 1, format!("*a{n}, ").repeat(9));
    let laughs =
        format!("a0: &a0 lol\n{}device_config: *a30", (0..30).map(level).collect::<String>());
    let long = format!("a: &a {}\ndevice_config: [{}]", "x".repeat(100_000), "*a, ".repeat(9000));
    for (text, limit) in [
        (laughs, "limit of 10000 values"),
        (long, "limit of 10000 values"),
        ("device_config: &a [*a]".into(), "inside its own anchor"),
        (format!("device_config:\n{}x", "- ".repeat(50_000)), "limit of 32 levels"),
        (format!("device_config: []\n{}", "# filler\n".repeat(40_000)), "limit of 256 KiB"),
        (format!("ENABLED=1\nA=a\n{}", "A=$A$A\n".repeat(99)), "limit of 64 KiB"),
    ] {
        // The kernel enforces both. Time is the processor's, which a busy machine does not stretch.
        let mut limited = Command::new("prlimit");
        limited.arg(format!("--data={}", 100 << 20)).arg("--cpu=1").arg(binary("automountctl"));
        run(limited.arg("convert").arg(scratch.file("old", text))).fails(2, &[limit]);
    }
}

#[test]
fn only_automountctl_links_the_yaml_parser() {
    let has_parser = |program: &Path| {
        let message = "while scanning a directive";
        run(Command::new("grep").args(["-qF", message]).arg(program)).status == Some(0)
    };
    assert!(has_parser(&binary("automountctl")) && !has_parser(&binary("automountd")));
}
