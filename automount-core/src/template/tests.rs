use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use proptest::prelude::*;

use super::*;
use crate::device::Device;

fn stick(label: &[u8]) -> Device {
    Device::builder("/dev/sdb1")
        .partition_of("/dev/sdb", 1)
        .bus("usb")
        .filesystem("vfat")
        .uuid("7A31-09C4")
        .label(label)
        .build()
}

fn run(line: &str, label: &[u8]) -> Result<Vec<OsString>> {
    let device = stick(label);
    Argv::split(line)?
        .expand(&Values { mount_point: Some(Path::new("/media/x")), ..Values::new(&device, "r") })
}

#[test]
fn fills_inside_single_arguments() {
    assert_eq!(
        run("cp {mount_point}/a '/b c/{label}' {{now}} {disk}", b"x y").unwrap(),
        ["cp", "/media/x/a", "/b c/x y", "{now}", "/dev/sdb"]
    );
    assert_eq!(
        run("echo {label} {label:raw} {label:plain} {name}", b"-a/$b").unwrap(),
        ["echo", "_a_$b", "-a/$b", "_a__b", "_a__b"]
    );
}

#[test]
fn a_value_is_never_scanned_again() {
    assert_eq!(run("echo {label}", b"{uuid} 'x").unwrap(), ["echo", "{uuid} 'x"]);
}

#[test]
fn falls_back_in_order() {
    assert_eq!(
        run("echo {label|uuid} {label|'no name'} x{label|''}", b"").unwrap(),
        ["echo", "7A31-09C4", "no name", "x"]
    );
}

#[test]
fn a_hole_fails_the_step() {
    let error = run("rsync --delete {mount_point}/ /backup/{label}/", b"").unwrap_err();
    assert_eq!(
        error.to_string(),
        "{label} has no value here; give it a fallback, as in {label|'none'}"
    );
}

#[test]
fn loading_refuses_what_a_medium_could_exploit() {
    for (line, complaint) in [
        ("sh -c 'echo {label}'", "script of `sh`"),
        ("sudo -u pi /bin/bash -lc 'ls {mount_point}'", "script of `bash`"),
        ("bash -o pipefail -c -e -- 'echo {uuid}'", "script of `bash`"),
        ("su pi -c 'play {mount_point}'", "script of `su`"),
        ("su --command='play {label}' pi", "script of `su`"),
        ("flock /run/x.lock -c 'cp {label} /'", "script of `flock`"),
        ("python3.11 -c 'print(\"{label}\")'", "script of `python3.11`"),
        ("perl -e'print \"{label}\"'", "script of `perl`"),
        ("awk 'BEGIN {{ print \"{label}\" }}'", "script of `awk`"),
        ("env -S 'echo {label}'", "script of `env`"),
        ("ssh nas mkdir {label}", "script of `ssh`"),
        ("timeout 1h sudo -n -u pi ssh nas mkdir /b/{label}", "script of `ssh`"),
        ("perl -MFile::Copy -e 'print {label}'", "script of `perl`"),
        ("bash --rcfile /x -c 'echo {label}'", "script of `bash`"),
        ("bash {mount_point}/autorun.sh", "script of `bash`"),
        ("tmux new -d 'ls {label}'", "script of `tmux`"),
        ("sudo -u pi {label}", "program name"),
        ("nice -n 5 {mount_point}/run", "program name"),
        ("{mount_point}/autorun", "program name"),
        ("a; b", "`;` needs a shell"),
        ("a | b", "`|` needs a shell"),
        ("a && b", "`&&` needs a shell"),
        ("a >/tmp/x", "`>` needs a shell"),
        ("a &", "`&` needs a shell"),
        ("a #1 b", "`#` needs a shell"),
        ("echo {lable}", "did you mean `{label}`"),
        ("echo {label", "unmatched brace"),
        ("echo 'x", "never closed"),
        (" ", "empty"),
    ] {
        let error = Argv::split(line).unwrap_err().to_string();
        assert!(error.contains(complaint), "{line}: {error}");
    }
}

#[test]
fn loading_accepts_the_safe_spellings() {
    for line in [
        r#"sh -c 'echo "$1"' sh {label}"#,
        "bash /opt/import.sh -c {label}",
        "python3 /opt/import.py -c {label}",
        "rsync -c -e ssh {mount_point}/ nas:/x",
        r"find {mount_point} -exec rm {{}} \;",
        "awk -v l={label} 'BEGIN {{ print l }}'",
        "env LABEL={label} import",
        "flock -n /run/{uuid}.lock nice -n 5 sudo -u pi import {label}",
        "perl -e 'print @ARGV' {label}",
        "ssh nas mkdir {name} {label:plain}",
        "curl http://localhost/?a=1&b=2 'a|b' {label|uuid}",
    ] {
        assert_eq!(Argv::split(line).err(), None, "{line}");
    }
}

#[test]
fn a_shell_script_takes_no_placeholders() {
    assert!(
        Argv::check_script("ls {mount_point}")
            .unwrap_err()
            .to_string()
            .contains("$AUTOMOUNT_MOUNT_POINT")
    );
    assert_eq!(Argv::check_script("label=1; echo ${label} {a,b}; awk '{print}'"), Ok(()));
}

proptest! {
    #![proptest_config(crate::seeded(1024))]

    #[test]
    fn no_label_changes_the_argument_count_or_leaves_its_directory(label in crate::hostile_label()) {
        let argv = run("cp {label} '{name}' /backup/{label}/x \"{label:plain} y\"", &label).unwrap();
        prop_assert_eq!(argv.len(), 5);
        for value in &argv[1..3] {
            let text = value.to_str().unwrap();
            prop_assert!(!text.is_empty() && text.len() < 256 && !text.starts_with(['-', '.']));
            prop_assert!(!text.contains(|c: char| c == '/' || c.is_control()));
        }
        prop_assert_eq!(Path::new(&argv[3]).components().count(), 4);
        let syntax = b"$`'\";|&<>(){}*\\\n";
        prop_assert!(!argv[4].as_bytes().iter().any(|byte| syntax.contains(byte)));
    }

    #[test]
    fn a_printed_command_loads_as_the_same_command(line in r#"x( |[a'"\\#;$é]|\{label\}|\{\{|\{uuid\|'a b'\}){0,12}"#) {
        if let Ok(argv) = Argv::split(&line) {
            prop_assert_eq!(Argv::split(&argv.line()).unwrap(), argv);
        }
    }
}
