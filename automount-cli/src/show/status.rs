//! `status`, `doctor`, and what has been mounted by hand.

use std::time::{Duration, SystemTime};

use automount_core::{Finding, Severity, Status, StepResult, VolumeState, VolumeStatus, printable};

use super::style::{self, paint};

fn mount_points(volume: &VolumeStatus) -> String {
    volume.mount_points.iter().map(|path| super::path(path)).collect::<Vec<_>>().join(", ")
}

fn volume(volume: &VolumeStatus) -> String {
    let state_style = match volume.state {
        _ if volume.error.is_some() => style::BAD,
        VolumeState::Mounted | VolumeState::Ejected => style::GOOD,
        VolumeState::Working | VolumeState::Waiting => style::WARN,
        _ => style::PLAIN,
    };
    let name = volume
        .label
        .as_ref()
        .or(volume.uuid.as_ref())
        .map(|name| format!(" \"{name}\""))
        .unwrap_or_default();
    let age = SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |now| now.as_secs().saturating_sub(volume.inserted_at));
    let age = indicatif::HumanDuration(Duration::from_secs(age));
    let at = if volume.mount_points.is_empty() {
        String::new()
    } else {
        format!(" at {}", mount_points(volume))
    };
    let mut out = format!(
        "{}{name}: {}{at}\n",
        paint(style::STRONG, super::path(&volume.device)),
        paint(state_style, volume.state)
    );
    out +=
        &paint(style::FAINT, format!("  rule {}, inserted {age} ago\n", printable(&volume.rule)));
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
    out
}

pub fn all(status: &Status) -> String {
    let headline = match (status.daemon, status.inhibited) {
        (_, true) => "Automounting is held off by `automountctl inhibit`.\n",
        (true, _) => "The daemon is running.\n",
        (false, _) => "No daemon is running; this is how things were left.\n",
    };
    let none = status.volumes.is_empty().then(|| "No rule has taken a volume.\n".to_owned());
    [headline.to_owned()]
        .into_iter()
        .chain(status.volumes.iter().map(volume))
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
