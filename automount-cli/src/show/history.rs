//! `history`.

use std::time::{Duration, SystemTime};

use automount_core::{History, RunRecord, RunResult, StepResult, printable};
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::style::{self, paint};
use super::table;

const USUALLY_SHOWN: usize = 20;

pub(super) fn local(time: SystemTime) -> String {
    let civil = Timestamp::try_from(time).map(|moment| TimeZone::system().to_datetime(moment));
    civil.map(|civil| civil.strftime("%Y-%m-%d %H:%M").to_string()).unwrap_or_default()
}

pub(super) fn end(run: &RunRecord) -> String {
    let end = run.finished.unwrap_or(run.started);
    let age = |age| format!("{} ago", indicatif::HumanDuration(age));
    format!("{} ({})", local(end), end.elapsed().map_or_else(|_| "in the future".into(), age))
}

fn volume(run: &RunRecord) -> String {
    let label = run.label.as_ref().map(|label| format!("\"{label}\""));
    printable(label.into_iter().chain(run.uuid.clone()).collect::<Vec<_>>().join(" "))
}

fn one(run: &RunRecord) -> String {
    let took = run.finished.and_then(|end| end.duration_since(run.started).ok());
    let after = took.map(|took| format!(" after {}", humantime::format_duration(took)));
    let result = match run.result {
        RunResult::Interrupted if run.finished.is_none() => {
            paint(style::WARN, "interrupted, or still running")
        }
        RunResult::Ok => paint(style::GOOD, run.result),
        RunResult::Skipped => run.result.to_string(),
        _ => paint(style::BAD, run.result),
    };
    let mut out = format!(
        "{}  {} on {}, by {}: {result}{}\n",
        local(run.started),
        paint(style::STRONG, printable(&run.rule)),
        volume(run),
        run.trigger,
        after.unwrap_or_default()
    );
    out.extend(run.summary.iter().map(|summary| format!("  {}\n", printable(summary))));
    for step in
        run.steps.iter().filter(|step| !matches!(step.result, StepResult::Ok | StepResult::Skipped))
    {
        out += &format!("  {}: {}\n", step.title(), step.summary());
        out.extend(step.output.iter().map(|line| format!("    | {}\n", printable(line))));
    }
    out.extend(
        run.error
            .iter()
            .map(|error| format!("  {} {}\n", paint(style::BAD, "error:"), printable(error))),
    );
    out
}

fn of_rule(rule: Option<&str>) -> String {
    rule.map(|rule| format!(" of rule `{}`", printable(rule))).unwrap_or_default()
}

pub fn all(history: &History, rule: Option<&str>, shows_all: bool) -> String {
    let (runs, successes) = (history.runs(), history.last_successes());
    if runs.is_empty() {
        return format!("No run{} has been recorded.\n", of_rule(rule));
    }
    let row = |run: &RunRecord| {
        let serial = run.serial.as_ref().map(printable).unwrap_or_default();
        [printable(&run.rule), volume(run), serial, end(run)].map(|text| (style::PLAIN, text))
    };
    let mut out = if successes.is_empty() {
        "No run has succeeded.\n".to_owned()
    } else {
        table::render(
            ["RULE", "VOLUME", "SERIAL", "LAST SUCCESS"],
            successes.into_iter().map(row).collect(),
        )
    };
    let shown = if shows_all { runs.len() } else { runs.len().min(USUALLY_SHOWN) };
    out += "\n";
    out.extend(runs[..shown].iter().map(one));
    if shown < runs.len() {
        out += &format!("--all shows {} more.\n", runs.len() - shown);
    }
    out
}

pub fn overdue(history: &History, rule: Option<&str>, period: Duration) -> String {
    let last = match history.last_successes().first() {
        Some(run) => format!("the last success was on {}", end(run)),
        None if history.runs().is_empty() => "no run has been recorded at all".into(),
        None => "none ever has".into(),
    };
    format!(
        "no run{} has succeeded within {}: {last}",
        of_rule(rule),
        humantime::format_duration(period)
    )
}
