//! `automountctl history`, on files that are there already.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use automount_tests::{Ran, binary, repository, run, sh};
use serde_json::{Value, json};

use crate::Scratch;

fn fixture() -> PathBuf {
    repository().join("tests/fixtures/history-v1")
}

fn history(directory: &Path, arguments: &[&str]) -> Ran {
    let mut command = Command::new(binary("automountctl"));
    run(command.env("TZ", "EAST-2").arg("--data-dir").arg(directory).arg("history").args(arguments))
}

fn success(id: usize, rule: &str, time: &str) -> String {
    let step =
        json!({ "event": "on_mount", "number": 1, "result": "ok", "duration_ms": 5, "output": [] });
    let run = json!({
        "id": id.to_string(), "rule": rule, "trigger": "timer", "label": "RED", "uuid": format!("{:036}", id % 50),
        "serial": "WD-WX11A12B3456", "started": time, "finished": time, "result": "ok", "steps": [step],
    });
    format!("{run}\n")
}

#[test]
fn runs_are_shown_newest_first_below_the_last_successes() {
    let text = history(&fixture(), &[]).ok();
    let (successes, runs) = text.split_once("\n\n").unwrap();
    assert!(
        successes.lines().count() == 3
            && successes.contains("\"RED\" 5d1f0c3e    SN-RED   2026-12-21 14:01 ("),
        "{text}"
    );
    assert_eq!(
        runs,
        r#"2026-12-21 14:05  backup on "BLUE" 0b6a1c52, by timer: interrupted, or still running
2026-12-21 14:03  backup on "RED" 5d1f0c3e, by timer: failed after 1m 2s
  on_mount step 1 (copy): failed after 1m 1s
    | No space left on device
  error: on_mount step 1 exited with status 2
2026-12-21 14:01  camera on "Café" 7A31-09C4, by command: ok after 1m 2s
  12 files copied
2026-12-21 14:00  backup on "RED" 5d1f0c3e, by insertion: ok after 1m 2s
"#
    );
}

#[test]
fn json_has_the_runs_of_the_rule_that_is_named() {
    let mut runs = history(&fixture(), &["camera", "--json"]).json();
    assert_eq!(runs[0]["steps"].take()[0]["name"], "copy");
    let expected = json!([{
        "id": "a-2", "rule": "camera", "trigger": "command", "label": "Café", "uuid": "7A31-09C4", "serial": "SN-Café",
        "started": "2026-12-21T12:01:40Z", "finished": "2026-12-21T12:02:42Z", "result": "ok", "error": null,
        "summary": "12 files copied", "steps": null,
    }]);
    assert_eq!(runs, expected);
    assert_eq!(history(&fixture(), &["other"]).ok(), "No run of rule `other` has been recorded.\n");
    assert_eq!(history(Path::new("/no/such/directory"), &["--json"]).json(), json!([]));
}

#[test]
fn a_state_directory_that_is_given_alone_serves_for_the_history() {
    let with = |flags: &[&str]| {
        let mut command = Command::new(binary("automountctl"));
        let runs =
            run(command.arg("--state-dir").arg(fixture()).args(["history", "--json"]).args(flags));
        runs.json().as_array().unwrap().len()
    };
    assert_eq!((with(&[]), with(&["--data-dir", "/no/such/directory"])), (4, 0));
}

#[test]
fn within_fails_if_the_last_success_is_too_old() {
    let scratch = Scratch::new();
    let two_days_ago = sh("date -d '48 hours ago' -Iseconds");
    scratch.file(
        "history.jsonl",
        format!("{{\"version\":1}}\n{}", success(1, "backup", &two_days_ago)),
    );
    let directory = scratch.0.path();
    assert_eq!(history(directory, &["-q", "backup", "--within", "3d"]).ok(), "");
    history(directory, &["-q", "backup", "--within", "1d"])
        .fails(1, &["no run of rule `backup` has succeeded within 1day", "(2 days ago)"]);
    history(directory, &["bakup", "--within", "3d"]).fails(1, &["no run has been recorded"]);
    history(directory, &["--within", "soon"]).fails(2, &["--within"]);
    let overdue = history(directory, &["--json", "--within", "1d"]);
    assert!(
        overdue.status == Some(1)
            && serde_json::from_str::<Value>(&overdue.stdout).unwrap().is_array()
    );
}

#[test]
fn a_damaged_history_is_reported_and_the_rest_is_shown() {
    let scratch = Scratch::new();
    let whole = fs::read(fixture().join("history.jsonl")).unwrap();
    scratch.file("history.jsonl", &whole[..whole.len() - 20]);
    let torn = history(scratch.0.path(), &["--json"]);
    assert!(torn.stderr.contains("history.jsonl is damaged: line 6 cannot be read"), "{torn:?}");
    assert_eq!(torn.json().as_array().unwrap().len(), 3);
    scratch.file("history.jsonl", "{\"version\":2}\n");
    history(scratch.0.path(), &[]).fails(1, &["version 2, from a later release"]);
}

#[test]
fn a_history_at_its_size_limit_is_read_whole() {
    let scratch = Scratch::new();
    let (mut text, mut count) = (String::from("{\"version\":1}\n"), 0);
    while text.len() < 2 << 20 {
        text += &success(count, "backup", "2026-01-01T00:00:00Z");
        count += 1;
    }
    scratch.file("history.jsonl", text);
    let shown = history(scratch.0.path(), &[]).ok();
    assert!(shown.ends_with(&format!("--all shows {} more.\n", count - 20)), "{shown}");
}
