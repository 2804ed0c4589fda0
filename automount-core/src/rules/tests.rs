use proptest::prelude::*;

use crate::{Config, Device, DeviceBuilder, MockSource, RuleSet};

fn stick() -> DeviceBuilder {
    Device::builder("/dev/sdb1")
        .partition_of("/dev/sdb", 1)
        .bus("usb")
        .filesystem("vfat")
        .label("EOS_DIGITAL")
        .uuid("7A31-09C4")
}

fn takes(keys: &str, device: &Device) -> bool {
    let config = Config::parse(format!("[[rule]]\nname = 'r'\nmatch = {{ {keys} }}")).unwrap();
    config.decide(device).rule().is_some_and(|rule| rule.name() == "r")
}

fn recorded(node: &str) -> Device {
    let mut source =
        MockSource::from_record(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/camera.umockdev"))
            .unwrap();
    crate::Inspector::new(&mut source, None).unwrap().find(node).unwrap()
}

#[test]
fn every_key_tells_devices_apart() {
    let card = recorded("/dev/sdb1");
    for (holds, fails) in [
        ("uuid = '7a31-09c4'", "uuid = '7a31'"),
        ("label = 'EOS_*'", "label = 'eos_*'"),
        ("label = ['x', 'EOS_DIGITAL']", "label = ''"),
        ("label_regex = 'DIG.TAL$'", "label_regex = '^DIG'"),
        ("partuuid = '5EEDCA4D-01'", "partuuid = '5eedca4d-02'"),
        ("partlabel = ''", "partlabel = '*'"),
        ("fs_type = 'vfat|exfat'", "fs_type = 'ext?'"),
        ("usage = 'filesystem'", "usage = 'crypto'"),
        ("device = '/dev/disk/by-label/EOS_DIGITAL'", "device = '/dev/sdb'"),
        ("serial = 'A1B2C3D4'", "serial = 'a1b2c3d4'"),
        ("vendor = 'Example'", "vendor = 'Other'"),
        ("model = 'Card Reader'", "model = 'Card'"),
        ("model = 'Card_Reader'", "backing_file = '*'"),
        ("bus = 'usb'", "bus = 'ata'"),
        ("port = '1-1.2'", "port = '1-1'"),
        ("tag = 'systemd'", "tag = 'seat'"),
        ("min_size = '30GB', max_size = '32GB'", "min_size = '30GiB'"),
        ("max_size = '1TB'", "max_size = 1000"),
        ("system = false", "system = true"),
        ("removable = true", "removable = false"),
        ("read_only = false", "read_only = true"),
        ("partition = true", "partition_table = true"),
        ("optical = false", "optical = true"),
        ("property = { ID_VENDOR_ID = '1D6B' }", "property = { ID_FS_VERSION = 'fat32' }"),
        ("attribute = { start = '2048' }", "attribute = { missing = '*' }"),
        (
            "parent = { subsystem = 'usb', attribute = { idVendor = '1d6b' } }",
            "parent = { driver = 'usb-storage', attribute = { idVendor = '1d6b' } }",
        ),
        (
            "parent = { kernel = '1-1.2:*', driver = 'usb-storage' }",
            "parent = { subsystem = 'mmc' }",
        ),
        ("not = { label = 'EOS_*', bus = 'ata' }", "not = { label = 'EOS_*' }"),
        (
            "any = [{ bus = 'ata' }, { label = 'EOS_*' }]",
            "any = [{ bus = 'ata' }, { label = 'x' }]",
        ),
        ("label = 'EOS_*', bus = 'usb'", "label = 'EOS_*', bus = 'ata'"),
    ] {
        assert!(takes(holds, &card), "{holds}");
        assert!(!takes(fails, &card), "{fails}");
    }
}

#[test]
fn discs_are_told_apart() {
    let keys = ["optical_closed", "optical_blank", "optical_audio", "optical_audio_only"];
    for (media, expected) in [
        (&[("STATE", "blank"), ("TRACK_COUNT", "1")][..], [false, true, false, false]),
        (&[("TRACK_COUNT_AUDIO", "9")], [true, false, true, true]),
        (
            &[("STATE", "appendable"), ("TRACK_COUNT_AUDIO", "9"), ("TRACK_COUNT_DATA", "1")],
            [false, false, true, false],
        ),
    ] {
        let disc = media.iter().fold(
            Device::builder("/dev/sr0").property("ID_CDROM_MEDIA", "1"),
            |disc, (key, value)| disc.property(&format!("ID_CDROM_MEDIA_{key}"), value),
        );
        assert_eq!(
            keys.map(|key| takes(&format!("{key} = true"), &disc.clone().build())),
            expected,
            "{media:?}"
        );
    }
}

#[test]
fn only_a_pin_reaches_beyond_external_devices() {
    let described = |builder: DeviceBuilder| {
        builder.filesystem("ext4").label("L").uuid("u").property("ID_SERIAL_SHORT", "s").build()
    };
    let system = described(Device::builder("/dev/sda").bus("ata"));
    let r#virtual = described(Device::builder("/dev/loop0"));
    let hidden = described(stick().property("ID_PART_ENTRY_TYPE", "0xef"));
    for (keys, expected) in [
        ("", [false, false, false]),
        ("label = 'L'", [false, false, false]),
        ("uuid = 'U'", [true, true, true]),
        ("uuid = '*'", [false, false, false]),
        ("serial = 's'", [true, true, false]),
        ("device = ['/dev/sda', '/dev/loop0', '/dev/sdb1']", [true, true, true]),
        ("device = '/dev/*'", [false, true, false]),
        ("system = true", [true, false, false]),
        ("not = { uuid = 'other' }", [false, false, false]),
        ("any = [{ uuid = 'other' }, { label = 'L' }]", [false, false, false]),
        ("any = [{ label = 'L' }, { uuid = 'u' }]", [true, true, true]),
    ] {
        assert_eq!(
            [&system, &r#virtual, &hidden].map(|device| takes(keys, device)),
            expected,
            "{keys}"
        );
    }
    let everything = Config::parse("settings.include_system = true").unwrap();
    assert_eq!(
        [&system, &r#virtual, &hidden].map(|device| everything.decide(device).rule().is_some()),
        [true, false, false]
    );
}

#[test]
fn a_plain_filesystem_cannot_pass_for_an_encrypted_volume() {
    let decide = |keys: &str, usage: &str| {
        let config =
            Config::parse(format!("[[rule]]\nmatch = {{ {keys} }}\nunlock.key_file = '/key'"))
                .unwrap();
        config.decide(&stick().property("ID_FS_USAGE", usage).build()).rule().is_some()
    };
    assert!(!decide("uuid = '7a31-09c4'", "filesystem"));
    assert!(decide("uuid = '7a31-09c4'", "crypto") && decide("bus = 'usb'", "filesystem"));
}

#[test]
fn an_accent_matches_in_either_normal_form() {
    for (pattern, label) in [("Café", "Cafe\u{301}"), ("Cafe\u{301}", "Café")] {
        let device = stick().label(label).build();
        assert!(
            takes(&format!("label = '{pattern}'"), &device)
                && takes(&format!("label_regex = '^{pattern}$'"), &device)
        );
    }
}

#[test]
fn ignores_come_first_and_each_loser_has_its_reason() {
    let rules = "[[rule]]\nname = 'a'\nmatch.bus = 'ata'\n[[rule]]\nname = 'b'\nmatch.serial = 'x'\n[[rule]]\nname = 'c'\nmatch = {}\n[[rule]]\nname = 'd'\nmatch = {}\n";
    let config = Config::parse(rules).unwrap();
    assert_eq!(config.decide(&stick().build()).rule().unwrap().name(), "c");
    assert_eq!(
        config.passed_over(&stick().build()),
        [
            ("a".into(), "bus usb does not match ata".into()),
            ("b".into(), "it has no serial".into())
        ]
    );
    let decision = Config::parse(format!("{rules}[[ignore]]\nuuid = '7a31-09c4'"))
        .unwrap()
        .decide(&stick().build());
    assert_eq!(
        (decision.rule(), decision.reason()),
        (None, "it is ignored: uuid 7A31-09C4 matches 7a31-09c4")
    );
}

fn condition() -> impl Strategy<Value = String> {
    let leaf = prop_oneof![
        "(uuid|serial|label) = '[abAé*?|]{0,3}'",
        r"label = \['[ab]{1,2}', '\[ab\]\*?'\]",
        r"label_regex = '\^?(a|b|é|\.|\(a\|b\)|a\?|b\+|\(\?i\)A){1,3}\$?'",
        r"device = '/dev/(sd|loop|\*)[ab0*]'",
        "(system|removable) = (true|false)",
        "bus = '(usb|ata)'",
    ];
    leaf.prop_recursive(2, 6, 2, |inner| {
        prop_oneof![
            inner.clone().prop_map(|inner| format!("not = {{ {inner} }}")),
            (inner.clone(), inner).prop_map(|(a, b)| format!("any = [{{ {a} }}, {{ {b} }}]"))
        ]
    })
}

proptest! {
    #![proptest_config(crate::seeded(300))]

    #[test]
    fn the_index_and_the_plain_loop_pick_the_same_rule(
        rules in prop::collection::vec(prop::collection::vec(condition(), 1..4), 9..40),
        devices in prop::collection::vec(("sda|sdb|loop0", "usb|ata", "[abAé]{0,3}|e\u{301}", "[abA]{0,2}", "[ab]{0,2}"), 30),
    ) {
        let table = |conditions: Vec<String>| {
            let by_key: std::collections::BTreeMap<_, _> = conditions.iter().map(|text| (text.split(' ').next(), text.as_str())).collect();
            format!("[[rule]]\nmatch = {{ {} }}\n", by_key.into_values().collect::<Vec<_>>().join(", "))
        };
        let config = Config::parse(rules.into_iter().map(table).collect::<String>()).unwrap();
        for (name, bus, label, uuid, serial) in devices {
            let device = Device::builder(format!("/dev/{name}")).bus(&bus).label(label).uuid(&uuid).property("ID_SERIAL_SHORT", &serial).build();
            prop_assert_eq!(config.list.winner(&device), config.list.winner_by_plain_loop(&device));
        }
    }
}
