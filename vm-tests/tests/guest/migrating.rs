//! Real udiskie against its converted configs, and the lines that the manual gives for devmon. One guest serves all, and
//! its drives are plugged in once.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use automount_vm_tests::{Build, Fs, Guest, Image, Table, Usb};
use serde_json::Value;

/// Each becomes a config that gives `noexec` to what it matches. `sda` and `sdc` have partitions, and `sdb` has none.
const FILTERS: &[&str] = &[
    "is_drive: true",
    "is_block: true",
    "is_loopfile: true",
    "is_partition_table: true",
    "is_partition: true",
    "is_partition: false",
    "is_filesystem: true",
    "is_filesystem: false",
    "is_luks: true",
    "is_crypto: false",
    "is_luks_cleartext: true",
    "is_loop: true",
    "is_toplevel: true, id_type: ext4",
    "is_detachable: true",
    "is_ejectable: true",
    "has_media: true, id_usage: filesystem",
    "is_ignored: false",
    "is_external: true",
    "is_systeminternal: true, ignore: false",
    "should_automount: true",
    "is_mounted: false",
    "is_unlocked: true",
    "mount_path: '/media/*'",
    "mount_paths: '*'",
    "loop_file: '/home/*'",
    "autoclear: true",
    "setup_by_uid: 1000",
    "device_file: /dev/sda",
    "device_file: '/dev/SD[!a]*'",
    "device_file: '*1'",
    "device_file: /dev/disk/by-label/PHOTOS",
    "device_presentation: /dev/sda2",
    "ui_device_presentation: /dev/mmcblk0",
    "device_size: 33554432",
    "device_size: 67108864",
    "device_id: 'usb-qemu_*_serial004-0:0'",
    "symlinks: /dev/disk/by-label/photos",
    "symlinks: '/dev/disk/by-id/*CD-ROM*'",
    "id_usage: FileSystem",
    "id_type: 'EXT?'",
    "id_label: 'backup d*'",
    "id_label: ''",
    "id_label: 2026",
    "ui_id_label: '[o-q]hotos'",
    "id_uuid: abcd-1234",
    "ui_id_uuid: 'ABCD-*'",
    "drive_vendor: qemu",
    "drive_model: qemu harddisk",
    "drive_model: qemu harddisk, id_type: ext4",
    "drive_label: 'qemu q*rom'",
    "id_label: inside, ignore: false",
    "device_file: /dev/sdc, ignore: false",
    "device_file: /dev/sdc1, automount: true",
    "device_file: /dev/sda4, automount: true",
    "device_file: /dev/sda4, ignore: false",
];

/// For the actions, their order, and the sections.
const CONFIGS: &[&str] = &[
    "device_config: []",
    MIXED,
    "device_config: [{drive_model: '*harddisk', ignore: false}, {id_type: ext4, ignore: true}]",
    "device_config: [{id_uuid: ABCD-1234, ignore: false}, {ignore: true}]",
    "device_config: [{id_label: photos, ignore: false}, {is_toplevel: true, ignore: true}]",
    "device_config: [{id_type: ext4, skip: true}, {is_filesystem: true, automount: false},
       {device_file: /dev/sda, options: noexec}]",
    "device_config: [{id_type: vfat, skip: options}, {is_partition: true, options: 'ro, noexec'},
       {id_label: card, automount: off}]",
    "device_config: [{id_lable: x, id_type: vfat, ignore: yes}]",
    "program_options: {automount: false}\ndevice_config: [{id_type: vfat, automount: true}]",
    "ignore_device: [{id_type: vfat}, {id_label: whole, ignore: false}, {is_partition: false, id_type: ext4}]
mount_options: [{id_label: whole}, {id_type: ext4, options: [noatime]}]
device_config: [{id_label: photos, ignore: false}]",
    "device_config: [{is_luks: true, keyfile: /etc/key}]",
    "device_config: [{device_file: /dev/sda, keyfile: /etc/key}, {id_type: crypto_luks, automount: false}]",
    "program_options: {password_prompt: 'pass {id_uuid}'}\ndevice_config: [{id_uuid: x, keyfile: /etc/key}]",
    "program_options: {password_prompt: false}\ndevice_config: [{keyfile: /etc/key}]",
];

/// Both tools also carry this one out.
const MIXED: &str = "
program_options: {password_prompt: 'false', notify: false}
device_config:
- {id_uuid: abcd-1234, options: [ro]}
- {id_label: whole, automount: false}
- {id_type: iso9660, ignore: true}
- {is_luks: true, keyfile: /etc/key, options: [noatime]}
- {id_label: inside, ignore: false}
- {id_type: vfat, options: [noexec]}
";

/// The options that the configs use, and that no filesystem gets anyway.
const OPTIONS: [&str; 3] = ["noatime", "noexec", "ro"];
const LINUX: &str = "0fc63daf-8483-4772-8e79-3d69d8477de4";
const EFI: &str = "c12a7328-f81f-11d2-ba4b-00a0c93ec93b";

/// For each volume that is mounted or unlocked, how.
type Decisions = BTreeMap<String, String>;

#[test]
fn converted_configs_decide_as_udiskie_and_devmon_do() {
    let guest = Guest::with_product();
    // The key is the file's own name, which shows in udiskie's decision.
    guest.sh("umask 077; printf /etc/key >/etc/key");
    let _media = plug_drives(&guest);
    guest.start_udisks();
    compare_decisions(&guest);
    compare_mounts(&guest);
    run_devmons_lines(&guest);
}

fn plug_drives(guest: &Guest) -> Vec<Image> {
    let photos = Fs::Vfat.image("PHOTOS");
    photos.edit(r#"fatlabel -i "$1" ABCD1234"#, &[]);
    let partitions = [
        (LINUX, &photos),
        (LINUX, &Fs::Ext4.image("Backup Disk")),
        (LINUX, &Fs::Ext4.image("SECRET").encrypted(2, "/etc/key")),
        (EFI, &Fs::Vfat.image("2026")),
        (LINUX, &Fs::Squashfs.image("")),
    ];
    let disc = |label: &str, directory: &str| {
        let image = Image::blank(0);
        let script = r#"tree=$(mktemp -d); mkdir "$tree/$3"; xorrisofs -quiet -r -V "$2" -o "$1" "$tree"; rm -r "$tree""#;
        image.edit(script, &[label, directory]);
        image
    };
    let drives = [
        (Usb::Stick, Image::partitioned(Table::Gpt, &partitions)),
        (Usb::Disk, Fs::Ext4.image("WHOLE")),
        (Usb::Disk, Fs::Vfat.image("INSIDE").in_partition()),
        (Usb::Optical, disc("FILM", "VIDEO_TS")),
        (Usb::Optical, disc("DATA", "files")),
    ];
    guest.write("/etc/udev/rules.d/99-internal.rules", r#"KERNEL=="sdc*", ENV{UDISKS_SYSTEM}="1""#);
    guest.sh("udevadm control --reload");
    let nodes = drives.each_ref().map(|(kind, image)| guest.plug(*kind, image).node);
    assert_eq!(nodes, ["/dev/sda", "/dev/sdb", "/dev/sdc", "/dev/sr0", "/dev/sr1"]);
    let card = Fs::Vfat.image("CARD").in_partition();
    card.edit(r#"truncate -s 64M "$1""#, &[]);
    guest.sd_slot().insert_medium(&card);
    guest.wait_until("cd /dev/disk/by-label && ls PHOTOS WHOLE INSIDE FILM DATA CARD");
    guest.sh("udevadm settle");
    drives.into_iter().map(|(_, image)| image).chain([card]).collect()
}

/// Other people's configs are not part of the repository. They are used if they lie beside it.
fn samples() -> Vec<PathBuf> {
    let beside = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/samples");
    let folder = std::env::var_os("AUTOMOUNT_SAMPLES").map_or(beside, PathBuf::from);
    let Ok(entries) = folder.join("configs/udiskie").read_dir() else {
        eprintln!("SKIPPED: udiskie's samples, since there are none in {}", folder.display());
        return Vec::new();
    };
    entries.map(|entry| entry.unwrap().path()).collect()
}

/// The host explains a record of the guest's drives, which spares the emulator a hundred and fifty commands.
fn compare_decisions(guest: &Guest) {
    let share = guest.share();
    let filters =
        FILTERS.iter().map(|keys| format!("device_config: [{{{keys}, options: noexec}}]"));
    let own =
        filters.chain(CONFIGS.iter().map(ToString::to_string)).map(|text| (text, "yml".into()));
    let published = samples().into_iter().map(|path| {
        (
            fs::read_to_string(&path).unwrap(),
            path.extension().unwrap().to_string_lossy().into_owned(),
        )
    });
    let mut configs = Vec::new();
    for (number, (text, extension)) in own.chain(published).enumerate() {
        let name = format!("config-{number}.{extension}");
        fs::write(share.join(&name), &text).unwrap();
        configs.push((name, text));
    }
    fs::write(share.join("decide.py"), include_str!("udiskie.py")).unwrap();
    fs::write(share.join("record"), guest.sh("automountctl record")).unwrap();
    let theirs = guest.json("cd /share; python3 decide.py config-*");
    assert_eq!(theirs[format!("config-{}.yml", FILTERS.len())].as_object().unwrap().len(), 8);

    let mut differences = Vec::new();
    for (name, text) in configs {
        let theirs = comparable(serde_json::from_value(theirs[&name].clone()).unwrap());
        let (toml, ours) = our_decisions(&share, &name);
        let ours = comparable(ours);
        if ours != theirs {
            differences.push(format!("{text}\n{toml}\nours:    {ours:?}\nudiskie: {theirs:?}"));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n\n"));
}

/// The guest's own disk is no part of this, and discs and the squashfs are read-only whatever the config says.
fn comparable(mut decisions: Decisions) -> Decisions {
    decisions.retain(|device, _| !device.starts_with("/dev/vd"));
    let is_read_only = |device: &str| device.starts_with("/dev/sr") || device == "/dev/sda5";
    for (_, how) in decisions.iter_mut().filter(|(device, _)| is_read_only(device)) {
        *how = how.trim_end_matches("ro").trim_end_matches(',').to_owned();
    }
    decisions
}

fn our_decisions(share: &Path, config: &str) -> (String, Decisions) {
    let ctl = |arguments: &[&str]| {
        let mut command = Command::new(Build::Default.directory().join("automountctl"));
        let output = command.current_dir(share).args(arguments).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    let toml = ctl(&["convert", config]);
    fs::write(share.join("new.toml"), &toml).unwrap();
    let explained = ctl(&["-c", "new.toml", "--from", "record", "explain", "--json"]);
    let decision = |volume: Value| {
        let how = if volume["opens"] == true {
            let rule = toml.split(&format!("name = {}\n", volume["rule"])).nth(1)?;
            let key = rule.lines().find_map(|line| line.strip_prefix("unlock = { "))?;
            let file = key.strip_prefix("key_file = \"").and_then(|rest| rest.split('"').next());
            format!("unlock {}", file.or(key.split(' ').next())?)
        } else {
            let options = volume["mounts"][0]["options"].as_array()?;
            let chosen = OPTIONS.into_iter().filter(|option| options.contains(&(*option).into()));
            format!("mount {}", chosen.collect::<Vec<_>>().join(","))
        };
        Some((volume["device"].as_str()?.to_owned(), how))
    };
    let volumes: Vec<Value> = serde_json::from_str(&explained).unwrap();
    let decisions = volumes.into_iter().filter_map(decision).collect();
    (toml, decisions)
}

fn compare_mounts(guest: &Guest) {
    let mounted = || {
        let list = guest.sh("findmnt -rno LABEL,OPTIONS,TARGET | grep ' /media/' | sort");
        let volume = |line: &str| {
            let (label, rest) = line.split_once(' ').unwrap();
            let is_set = |option: &&str| rest.split([',', ' ']).any(|set| set == *option);
            format!("{label} {}", OPTIONS.into_iter().filter(is_set).collect::<Vec<_>>().join(","))
        };
        list.lines().map(volume).collect::<Vec<_>>()
    };
    guest.write("/root/mixed.yml", MIXED);
    guest.sh("udiskie-mount --config /root/mixed.yml --all --recursive");
    let theirs = mounted();
    for expected in ["PHOTOS ro", "SECRET noatime", "INSIDE noexec"] {
        assert!(theirs.iter().any(|volume| volume == expected), "{theirs:?}");
    }
    guest.sh("umount /media/root/*; systemctl mask --now udisks2; udevadm settle
              dmsetup remove_all; udevadm settle
              automountctl convert /root/mixed.yml >/root/mixed.toml
              automountctl -c /root/mixed.toml apply");
    assert_eq!(mounted(), theirs);
}

fn run_devmons_lines(guest: &Guest) {
    let section = include_str!("../../../docs/migrating.md").split("\n## From devmon").nth(1);
    let config = section.and_then(|text| text.split("```").nth(1)?.strip_prefix("toml\n"));
    guest.write("/root/discs.toml", config.expect("the section has a config"));
    guest.write("/usr/local/bin/play-dvd", "#!/bin/sh\necho \"${0##*/} $*\" >>/tmp/ran");
    let ran = guest.sh("cd /usr/local/bin; chmod +x play-dvd; cp play-dvd open-disc
         automountctl -c /root/discs.toml apply --again /dev/sr0 /dev/sr1 >&2; sort /tmp/ran");
    assert_eq!(ran.trim(), "open-disc /media/DATA\nplay-dvd /dev/sr0");
}
