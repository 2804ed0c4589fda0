use proptest::prelude::*;

use crate::config::tests::{complaint, converted};
use crate::{Config, Device, Format, RuleSet};

/// The value of the first line of the conversion that sets `key`.
fn value_of(key: &str, text: &str) -> String {
    let toml = converted(text);
    toml.lines()
        .find_map(|line| line.strip_prefix(key)?.strip_prefix(" = "))
        .unwrap_or_else(|| panic!("no {key} in {toml}"))
        .to_owned()
}

fn rule_for(text: &str, device: crate::DeviceBuilder) -> Option<String> {
    Config::parse(text)
        .unwrap()
        .decide(&device.filesystem("ext4").build())
        .rule()
        .map(|rule| rule.name().to_owned())
}

#[test]
fn a_format_is_told_by_its_content() {
    for (text, format) in [
        ("", Format::Native),
        ("# match a {\ndefault.mount = false", Format::Native),
        ("default = { mount = false }", Format::Native),
        (" {}", Format::Pautomount),
        ("default{}", Format::UdisksGlue),
        ("/* a */ filter\na\n{}", Format::UdisksGlue),
        ("# a\n\nset a = 1\nset start-udisks-daemon = no", Format::Udisksevt),
        ("on added:", Format::Udisksevt),
    ] {
        assert_eq!(Config::parse(text).unwrap().format(), format, "{text}");
    }
}

#[test]
fn pautomount_ors_its_keys_and_sees_internal_disks_but_no_loops() {
    let text = r#"{ "exceptions": [{ "label": "Root" }], "rules": [
        { "comment": "never matches" },
        { "uuid": "AB", "label": "My\\x20Disk" },
        { "label_regex": "iP.*e" },
        { "label": "a*" } ] }"#;
    let internal = |label: &str, uuid: &str| {
        rule_for(text, Device::builder("/dev/sda").label(label).uuid(uuid))
    };
    let outcomes = [
        ("x", "ab"),
        ("My Disk", "x"),
        ("iPhone 7", "x"),
        ("my iPhone", "x"),
        ("ab", "x"),
        ("Root", "ab"),
        ("My Disk", ""),
    ]
    .map(|(label, uuid)| internal(label, uuid).unwrap_or_default());
    assert_eq!(outcomes, ["rule-2", "rule-2", "rule-3", "default", "default", "", ""]);
    assert_eq!(rule_for(text, Device::builder("/dev/loop0").uuid("AB")), None);
}

#[test]
fn pautomount_mounts_only_when_told_and_runs_a_list_as_several_commands() {
    let default = |body: &str| {
        converted(format!(
            r#"{{ "globals": {{ "default_mount_option": "noexec" }}, "default": {body} }}"#
        ))
        .split("[default]\n")
        .nth(1)
        .unwrap()
        .to_owned()
    };
    assert_eq!(default("{}"), "mount = false");
    assert_eq!(default(r#"{ "mount": true, "mount": {} }"#), "mount = false");
    assert_eq!(
        default(r#"{ "mount": [true, { "mountpoint": "a{b}", "options": "ro" }] }"#),
        r#"mount = [{ options = ["noexec"] }, { path = "a{{b}}", options = ["ro"] }]"#
    );
    assert_eq!(
        default(r#"{ "script": "s -x", "command": ["a", "b; c"], "umount": "u" }"#),
        r#"mount = false
on_insert = [
  { run = "a", continue_on_error = true },
  { shell = "b; c", continue_on_error = true },
  { run = "s -x {device} {uuid|'None'} {mount_point|'None'} {label|'None'}", continue_on_error = true },
]
on_remove = { run = "u", timeout = "never", continue_on_error = true }"#
    );
}

#[test]
fn pautomount_warns_of_near_misses_and_of_noexecute() {
    let config = Config::parse(r#"{ "globals": { "noexecute": true, "interval": 0.5, "anything": 1 }, "rules": [{ "uuid": "a", "comand": "x", "comment": "" }] }"#).unwrap();
    assert!(
        matches!(config.warnings(), [dry, typo] if dry.contains("DRY RUN") && typo.contains("did you mean `command`?")),
        "{:?}",
        config.warnings()
    );
    assert_eq!(
        (config.settings().dry_run, config.settings().poll_interval.as_millis()),
        (true, 500)
    );
}

#[test]
fn glue_reads_libconfuse() {
    let label =
        |value: &str| value_of("match", &format!("filter f {{ label = {value} }} match f {{}}"));
    for (written, meant) in [
        (r#""a\tb\x41\101\q\"""#, "'a\tbAAq\"'"),
        ("\"a\\\nb\"", r#""ab""#),
        (r"'a\'b\n${PATH}'", r"'''a'b\\n${PATH}'''"),
        ("${NO_SUCH_VARIABLE:-fallback}", r#""fallback""#),
        ("first label = last # comment\n// another\n/* and\nmore */", r#""last""#),
        ("\"*\"", r"'\*'"),
    ] {
        assert_eq!(label(written), format!("{{ label = {meant} }}"), "{written}");
    }
    assert_eq!(
        value_of(
            "mount",
            "default{automount=YES automount_options={a,'b',}automount_options+=c automount_filesystem=ext4}"
        ),
        r#"{ options = ["a", "b", "c"], fs_type = "ext4" }"#
    );
}

#[test]
fn glues_first_match_supplies_everything() {
    let text = "match b { automount = true } default { automount = true } match a { } filter a { } filter b { label = B readonly = no } match b { automount = false }";
    assert!(converted(text).contains("name = \"b\"\nmatch = { label = \"B\", read_only = false }\nmount = false\n[[rule]]\nname = \"a\""));
    assert_eq!(rule_for(text, Device::builder("/dev/sdb").bus("usb")).as_deref(), Some("a"));
    assert_eq!(
        rule_for("filter a { uuid = u } match a {}", Device::builder("/dev/sda").uuid("u")),
        None
    );
}

#[test]
fn a_token_is_handed_over_as_its_place_demands() {
    let step = |command: &str| {
        value_of(
            "on_mount",
            &format!("on mounted:\nrun {command}\nset shell-command = \"/bin/sh\""),
        )
        .replace(", wait = false", "")
    };
    for (command, expected) in [
        (
            "play '$MOUNTPATH$'/music $IdLabel$",
            r#"{ run = "play {mount_point}/music {label|''}" }"#,
        ),
        (
            "say \"got $IdLabel$\" $DeviceIsRemovable$",
            r#"{ run = "say 'got {label:plain|''}' {udisks.DeviceIsRemovable|''}" }"#,
        ),
        (
            "ls $MOUNTPATH$/* $HOME/$USER",
            r#"{ shell = 'ls "$AUTOMOUNT_MOUNT_POINT"/* $HOME/$USER' }"#,
        ),
        (
            "a \"$(basename \"$MOUNTPATH$\")\"",
            r#"{ shell = 'a "$(basename "$AUTOMOUNT_MOUNT_POINT")"' }"#,
        ),
        ("cd \"$LABEL$x\"", r#"{ shell = 'cd "${AUTOMOUNT_LABEL}x"' }"#),
        ("$MOUNTPATH$/autorun", r#"{ shell = '"$AUTOMOUNT_MOUNT_POINT"/autorun' }"#),
    ] {
        assert_eq!(step(command), expected);
    }
    for command in [
        "su pi -c 'play $LABEL$'",
        "sh -c $LABEL$",
        "eval echo $LABEL$",
        "ssh nas ls $LABEL$",
        "echo $LABEL$ | sh",
        "x=$LABEL$; sh -c \"ls $x\"",
        "echo 'f(\"$LABEL$\")' | lua",
        "su -c \"ls $(echo $LABEL$)\"",
        "echo $(($LABEL$))",
    ] {
        assert!(
            step(command).contains("{label:plain|''}")
                && !step(command).contains("AUTOMOUNT_LABEL"),
            "{}",
            step(command)
        );
    }
}

#[test]
fn a_call_to_udisks_becomes_our_own() {
    let glue = |command: &str| format!("default {{ post_insertion_command = \"{command}\" }}");
    assert_eq!(
        value_of("mount", &glue("/usr/bin/udisks --mount %device_file --mount-options ro,noatime")),
        r#"{ options = ["ro", "noatime"] }"#
    );
    assert!(
        value_of("on_insert", &glue("sleep 1; udisks --mount %device_file --mount-options ro"))
            .contains(r#"automountctl mount "$AUTOMOUNT_DEVICE" --options ro"#)
    );
}

#[test]
fn udisksevt_appends_sections_and_mounts_nothing() {
    let text = "on added:\n notify \"a\" \"b\" default 1500 critical\non typo:\n run x\non added:\n notify \"c\" \"d\" \"e\" -1\n run f | g\nset default-notification-icon = \"usb\"\nset unknown = 3";
    assert!(converted(text).contains(
        r#"mount = false
on_insert = [
  { notify = "a", summary = "b", icon = "usb", urgency = "critical", timeout = "1s 500ms" },
  { notify = "c", summary = "d", icon = "e" },
  { run = "/bin/bash -c 'f | g'", wait = false },
]"#
    ));
    assert!(Config::parse(text).unwrap().warnings()[0].contains("`typo` never fires"));
}

#[test]
fn their_mistakes_are_pointed_at_as_ours_are() {
    for (text, expected) in [
        ("{\n\"rules\": [,]}", "config:2:11: expected value"),
        ("{\"rules\": [{\n\"label_regex\": \"(\"}]}", "config:2:16: bad regex"),
        ("{\"rules\": [{\"command\": 3}]}", "config:1:24: this value does not fit here"),
        ("filter a {\n lable = x }", "config:2:2: unknown key `lable`; did you mean `label`?"),
        (
            "filter disks {} match disk {}",
            "config:1:23: there is no filter named `disk`; did you mean `disks`?",
        ),
        ("filter a { optical = maybe }", "config:1:22: `maybe` is not a boolean"),
        ("filter a { label = My Disk }", "config:1:23: `Disk` has no `=` after it"),
        ("filter a { label = \"x }", "config:1:20: this quote is never closed"),
        ("filter a { label = x", "the file ends here"),
        ("filtre a {}", "did you mean `filter`?"),
        ("on added:\n  notfy \"x\"", "config:2:3: unknown command `notfy`; did you mean `notify`?"),
        ("run x", "config:1:1: this command is in no section"),
        ("on added:\nnotify \"a\" \"b\" \"c\" 1 urgent", "unknown urgency"),
        ("on added:\nrun echo “a b”", "config:2:10: “ is a typographic quote"),
    ] {
        assert!(complaint(text).contains(expected), "{text}\n{}", complaint(text));
    }
}

const SHELL_SOUP: &str = r#"( |a|é|'|"|`|\$\(|\)|\\|;|\||#|\{|\}|\{label\}|sh -c |<<E|%mount_point|%device_file|\$LABEL\$|\$DeviceIsDrive\$){0,14}"#;

/// It is refused with a position, or else its conversion loads and converts to itself.
fn is_refused_or_converts(text: &str) -> Result<(), TestCaseError> {
    match Config::parse(text) {
        Ok(config) => prop_assert_eq!(converted(config.to_toml()), converted(text)),
        Err(error) => prop_assert!(error.position().is_some() && !error.to_string().is_empty()),
    }
    Ok(())
}

proptest! {
    #![proptest_config(crate::seeded(2000))]

    #[test]
    fn any_glue_command_loads_and_survives_conversion(command in SHELL_SOUP, more in SHELL_SOUP) {
        let quoted = format!("{command}\n{more}").replace('\\', r"\\").replace('\'', r"\'");
        let text = format!("default {{ post_removal_command = '{quoted}' }}");
        prop_assert!(Config::parse(&text).is_ok());
        is_refused_or_converts(&text)?;
    }

    #[test]
    fn any_udisksevt_line_is_refused_or_survives_conversion(verb in "run|notify|set|on", rest in SHELL_SOUP) {
        is_refused_or_converts(&format!("on mounted:\n{verb} {rest}"))?;
    }

    #[test]
    fn any_glue_text_is_refused_or_survives_conversion(text in r#"filter a \{(filter |match |default|a|é|label|automount| |\n|=|\+=|\{|\}|,|"|'|\\|x4|/\*|\*/|#|\$\{|yes){0,16}\}"#) {
        is_refused_or_converts(&text)?;
    }
}
