//! `status`, `doctor`, and what has been mounted by hand.

use std::time::{Duration, SystemTime};

use automount_core::{
    Drive, Finding, History, Severity, Status, StepResult, VolumeState, VolumeStatus, printable,
};
use indicatif::HumanDuration;

use super::history::{end, local};
use super::style::{self, paint};

fn mount_points(volume: &VolumeStatus) -> String {
    volume.mount_points.iter().map(|path| super::path(path)).collect::<Vec<_>>().join(", ")
}

fn headline(volume: &VolumeStatus, is_layer: bool) -> String {
    let state_style = match volume.state {
        _ if volume.error.is_some() => style::BAD,
        VolumeState::Mounted | VolumeState::Ejected => style::GOOD,
        VolumeState::Working | VolumeState::Waiting => style::WARN,
        _ => style::PLAIN,
    };
    let state = match volume.state {
        // It goes whenever its drive is locked.
        VolumeState::Removed if is_layer => "closed".to_owned(),
        state => state.to_string(),
    };
    let name = volume.label.as_ref().or(volume.uuid.as_ref()).map(|name| format!(" \"{name}\""));
    let at = match (volume.mount_points.is_empty(), volume.read_only) {
        (true, _) => String::new(),
        (false, false) => format!(" at {}", mount_points(volume)),
        (false, true) => format!(" at {}, read-only", mount_points(volume)),
    };
    format!(
        "{}{}: {}{at}\n",
        paint(style::STRONG, super::path(&volume.device)),
        name.unwrap_or_default(),
        paint(state_style, state)
    )
}

fn moment(unix_seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH
        .checked_add(Duration::from_secs(unix_seconds))
        .unwrap_or(SystemTime::UNIX_EPOCH)
}

/// Cards from one camera share a label, so the UUID and the serial number are here too.
fn particulars(volume: &VolumeStatus, is_layer: bool) -> String {
    let age = HumanDuration(moment(volume.inserted_at).elapsed().unwrap_or_default());
    let parts = [
        Some(format!("rule {}", printable(&volume.rule))),
        Some(format!("{} {age} ago", if is_layer { "opened" } else { "inserted" })),
        volume.label.as_ref().and(volume.uuid.as_ref()).map(|uuid| format!("UUID {uuid}")),
        volume.serial.as_ref().filter(|_| !is_layer).map(|serial| format!("serial {serial}")),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn volume(volume: &VolumeStatus, is_layer: bool, history: &History) -> String {
    let mut out = headline(volume, is_layer);
    out += &format!("  {}\n", paint(style::FAINT, particulars(volume, is_layer)));
    out.extend(volume.note.iter().map(|note| format!("  {note}\n")));
    for step in &volume.steps {
        let result_style = match step.result {
            StepResult::Ok => style::GOOD,
            StepResult::Running | StepResult::Skipped | StepResult::Detached => style::PLAIN,
            _ => style::BAD,
        };
        out += &format!("  {}: {}\n", step.title(), paint(result_style, step.summary()));
        out.extend(step.output.iter().map(|line| format!("    | {line}\n")));
    }
    out.extend(
        volume.error.iter().map(|error| format!("  {} {error}\n", paint(style::BAD, "error:"))),
    );
    if let Some(run) = history.last_success_on(volume) {
        let summary = run.summary.as_ref().map(|summary| format!(": {}", printable(summary)));
        out += &format!("  last success: {}{}\n", end(run), summary.unwrap_or_default());
    }
    if let Some(due) = volume.next_run.map(moment) {
        let left = HumanDuration(due.duration_since(SystemTime::now()).unwrap_or_default());
        out += &format!("  next run: {} (in {left})\n", local(due));
    }
    out
}

/// A disk gets a line of its own only if it has several partitions to show.
fn drive(drive: &Drive<'_>, history: &History) -> String {
    let has_heading = drive.volumes().iter().filter(|(depth, _)| *depth == 0).count() > 1;
    let mut out = String::new();
    if has_heading {
        out += &(paint(style::STRONG, super::path(drive.disk())) + "\n");
    }
    for (depth, status) in drive.volumes() {
        let indent = "  ".repeat(depth + usize::from(has_heading));
        out.extend(
            volume(status, *depth > 0, history).lines().map(|line| format!("{indent}{line}\n")),
        );
    }
    out
}

pub fn all(status: &Status, history: &History) -> String {
    let headline = match (status.daemon, status.inhibited) {
        (_, true) => "Automounting is held off by `automountctl inhibit`.\n",
        (true, _) => "The daemon is running.\n",
        (false, _) => "No daemon is running; this is how things were left.\n",
    };
    let none = status.volumes.is_empty().then(|| "No rule has taken a volume.\n".to_owned());
    [headline.to_owned()]
        .into_iter()
        .chain(status.drives().iter().map(|one| drive(one, history)))
        .chain(none)
        .collect::<Vec<_>>()
        .join("\n")
}

pub fn mounted(volumes: &[VolumeStatus]) -> String {
    let is_mounted = |volume: &&VolumeStatus| !volume.mount_points.is_empty();
    let line = |volume: &VolumeStatus| {
        let note = volume.note.as_ref().map(|note| format!(" ({note})")).unwrap_or_default();
        format!("{} is mounted at {}{note}.\n", super::path(&volume.device), mount_points(volume))
    };
    let lines: String = volumes.iter().filter(is_mounted).map(line).collect();
    if lines.is_empty() {
        let devices: String = volumes
            .first()
            .map(|volume| format!(" {}", super::path(&volume.device)))
            .unwrap_or_default();
        format!("Done, and nothing is mounted; `automountctl explain{devices}` says why.\n")
    } else {
        lines
    }
}

pub fn findings(findings: &[Finding]) -> String {
    let finding = |finding: &Finding| {
        let mark = match finding.severity {
            Severity::Ok => paint(style::GOOD, "ok     "),
            Severity::Warning => paint(style::WARN, "warning"),
            _ => paint(style::BAD, "error  "),
        };
        let cure = finding
            .cure
            .as_ref()
            .map(|cure| format!("{:21}{} {cure}\n", "", paint(style::HINT, "cure:")))
            .unwrap_or_default();
        format!("{mark} {:<12} {}\n{cure}", finding.check, finding.message)
    };
    findings.iter().map(finding).collect()
}
