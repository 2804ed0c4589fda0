//! A udevd that keeps a drive from us, by being stuck or by its rules.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::modules::Modules;
use super::{Problem, Severity, problem};
use crate::host::files::{attribute, names_in};
use crate::host::processes;
use crate::host::tools::Tool;
use crate::source::udevd_is_running;
use crate::text::shown;

/// A file hides those of its name further down. The first two are the administrator's.
const RULE_DIRECTORIES: [&str; 4] =
    ["/etc/udev/rules.d", "/run/udev/rules.d", "/usr/lib/udev/rules.d", "/lib/udev/rules.d"];
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) fn problems() -> Vec<Problem> {
    let lacks_driver =
        Path::new("/sys/bus/usb").exists() && !Modules::read().to_load("usb_storage").is_empty();
    if !udevd_is_running() {
        return no_loader().filter(|_| lacks_driver).into_iter().collect();
    }
    // Root's daemon looks for itself.
    let purpose = "tell an ordinary user's daemon what a drive holds";
    let contents = missing_rules("60-persistent-storage.rules", purpose);
    let drivers = missing_rules("80-drivers.rules", "load the driver for USB drives");
    let problems = [stuck(), contents, drivers.filter(|_| lacks_driver)];
    problems.into_iter().flatten().chain(hiding_rules()).collect()
}

/// mdev loads modules too, as a daemon or as the kernel's hotplug helper.
fn no_loader() -> Option<Problem> {
    let helper = attribute::<String>(Path::new("/proc/sys/kernel"), "hotplug").unwrap_or_default();
    let has_mdev = || processes::all().any(|process| process.name().starts_with("mdev"));
    (helper.is_empty() && !has_mdev()).then(|| {
        problem(
            Severity::Warning,
            "usb_storage is not loaded, and no udevd will load it for a USB drive",
            "run `modprobe -a usb_storage uas sd_mod` at every boot",
        )
    })
}

fn stuck() -> Option<Problem> {
    let settle = Tool::new("udevadm").ok()?.arg("settle");
    let settle =
        settle.arg(format!("--timeout={}", PATIENCE.as_secs())).timeout(Some(2 * PATIENCE));
    settle.run().is_err().then(|| {
        problem(
            Severity::Warning,
            "udevd does not get through its events, so a new drive is not announced",
            "systemctl restart systemd-udevd",
        )
    })
}

fn missing_rules(name: &str, purpose: &str) -> Option<Problem> {
    let mut files = RULE_DIRECTORIES.into_iter().map(|directory| Path::new(directory).join(name));
    // A link to /dev/null has no length either.
    let (why, cure) = match files.find_map(|file| Some((file.metadata().ok()?.len(), file))) {
        Some((0, file)) => (format!("{} is empty", shown(&file)), "remove that file"),
        Some(_) => return None,
        None => (format!("{name} is missing"), "install the package udev again"),
    };
    Some(problem(Severity::Warning, format!("udevd does not {purpose}, because {why}"), cure))
}

fn hiding_rules() -> impl Iterator<Item = Problem> {
    let directories = RULE_DIRECTORIES.into_iter().take(2).map(Path::new);
    let files = directories
        .flat_map(|directory| names_in(directory).into_iter().map(|name| directory.join(name)));
    // After a jump, a line may be about fewer devices than it says.
    let hides = |file: &PathBuf| {
        let rules = fs::read_to_string(file).unwrap_or_default().replace("\\\n", " ");
        file.extension().is_some_and(|extension| extension == "rules")
            && !rules.contains("GOTO")
            && rules.lines().any(hides_every_stick)
    };
    files.filter(hides).map(|file| {
        problem(
            Severity::Warning,
            format!("{} hides every USB drive from automounters", shown(&file)),
            "remove that udev rule, unless it is meant for a desktop and your rules name each drive",
        )
    })
}

/// Whether a rule sets one of UDisks2's hints against mounting, on no condition that a stick could fail.
fn hides_every_stick(rule: &str) -> bool {
    const HINTS: [&str; 3] = ["ENV{UDISKS_IGNORE}=1", "ENV{UDISKS_SYSTEM}=1", "ENV{UDISKS_AUTO}=0"];
    const BROAD: [&str; 11] = [
        "ACTION==add",
        "ACTION==add|change",
        "ACTION!=remove",
        "SUBSYSTEM==block",
        "SUBSYSTEMS==usb",
        "DRIVERS==usb-storage",
        "KERNEL==sd*",
        "KERNEL==sd[a-z]*",
        "ENV{ID_BUS}==usb",
        "ENV{ID_FS_USAGE}==filesystem",
        "ENV{DEVTYPE}==partition",
    ];
    let rule = rule.replace(['"', ' ', '\t'], "");
    rule.split(',').any(|part| HINTS.contains(&part))
        && rule.split(',').all(|part| HINTS.contains(&part) || BROAD.contains(&part))
}

#[cfg(test)]
mod tests {
    use super::hides_every_stick;

    #[test]
    fn a_rule_for_one_drive_is_no_problem() {
        assert!(hides_every_stick(r#"SUBSYSTEMS=="usb", ENV{UDISKS_IGNORE}="1""#));
        assert!(!hides_every_stick(r#"# SUBSYSTEMS=="usb", ENV{UDISKS_IGNORE}="1""#));
        assert!(!hides_every_stick(r#"ENV{ID_FS_UUID}=="7A31-09C4", ENV{UDISKS_IGNORE}="1""#));
        assert!(!hides_every_stick(r#"SUBSYSTEMS=="usb", ENV{UDISKS_IGNORE}="0""#));
    }
}
