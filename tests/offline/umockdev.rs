//! The udev source through the real libudev, in a test bed that umockdev keeps in the place of `/sys`.

use std::process::Command;

use automount_tests::{binary, cannot_run, repository, run};

use crate::{Scratch, camera};

#[test]
fn add_change_and_remove_come_through_libudev() {
    // The system's own, since only that sees the distribution's bindings.
    const PYTHON: &str = "/usr/bin/python3";
    let import = "import gi; gi.require_version('UMockdev', '1.0')";
    if !Command::new(PYTHON)
        .args(["-c", import])
        .output()
        .is_ok_and(|output| output.status.success())
    {
        return cannot_run("it needs umockdev with its Python bindings; `make test` installs them");
    }
    let scratch = Scratch::new();
    let config = scratch.file("config", "[[rule]]\nname = 'ready'\nmatch.property.READY = '1'\nmatch.partition = true\non_remove = 'goodbye {label}'\n[default]\nmount = false");
    let mut driver = Command::new("umockdev-wrapper");
    driver.arg(PYTHON).arg(repository().join("tests/fixtures/udev_events.py")).arg(camera());
    let log = run(driver
        .arg(binary("automountd"))
        .args(["--dry-run", "--source", "udev", "-c"])
        .arg(config)
        .arg("--state-dir")
        .arg(scratch.0.path().join("state")))
    .ok();
    let log = log.replace("sdc", "sdb");
    let after_start: Vec<&str> = log
        .lines()
        .skip_while(|line| !line.ends_with(" ready"))
        .skip(1)
        .map(|line| line.split_once(' ').unwrap().1)
        .collect();
    let starts = [
        "/dev/sdb1 [ready]: inserted \"EOS_DIGITAL\"",
        "/dev/sdb1 [ready]: would mount at /media/EOS_DIGITAL: vfat",
        "warning: /dev/sdb1 [ready]: unsafe removal",
        "/dev/sdb1 [ready]: would unmount /media/EOS_DIGITAL",
        "/dev/sdb1 [ready]: would run on_remove step 1: goodbye EOS_DIGITAL",
        "/dev/sdb1 [ready]: removed",
    ];
    assert_eq!(after_start.len(), 2 * starts.len(), "{log}");
    assert!(
        after_start.iter().zip(starts.iter().cycle()).all(|(line, start)| line.starts_with(start)),
        "{log}"
    );
}
