use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;
use tempfile::tempdir;

use super::write::KEPT_BYTES;
use super::*;

const NOON: u64 = 1_797_854_400;

fn run(id: impl ToString, rule: &str, uuid: &str, result: RunResult) -> RunRecord {
    let begun = RunRecord::begun(id.to_string(), rule.into(), Trigger::Timer, NOON);
    RunRecord { uuid: Some(uuid.into()), ..begun.ended(result, NOON + 90) }
}

fn with_output(mut run: RunRecord, line: &str) -> RunRecord {
    let step = json!({ "event": "on_mount", "number": 1, "result": "failed", "duration_ms": 5, "output": [line] });
    run.steps.push(serde_json::from_value(step).unwrap());
    run
}

fn read(directory: &Path) -> History {
    History::read(Some(directory)).unwrap()
}

fn ids<'a>(runs: impl IntoIterator<Item = &'a RunRecord>) -> Vec<&'a str> {
    runs.into_iter().map(|run| run.id.as_str()).collect()
}

/// A history of the runs `0`, `1` and `2`, and its bytes.
fn three_runs() -> (tempfile::TempDir, Vec<u8>) {
    let directory = tempdir().unwrap();
    for id in 0..3 {
        append(directory.path(), &run(id, "café", "a", RunResult::Ok)).unwrap();
    }
    let bytes = fs::read(directory.path().join(RUNS)).unwrap();
    (directory, bytes)
}

#[test]
fn the_end_of_a_run_replaces_its_beginning() {
    let scratch = tempdir().unwrap();
    let directory = scratch.path().join("made/for/it");
    assert!(read(&directory).runs().is_empty());
    let first = RunRecord::begun("1".into(), "backup".into(), Trigger::Insertion, NOON);
    append(&directory, &first).unwrap();
    assert_eq!(read(&directory).runs(), std::slice::from_ref(&first));

    let second = run(2, "camera", "b", RunResult::Ok);
    let first = with_output(first.ended(RunResult::Failed, u64::MAX), "no space");
    append(&directory, &second).unwrap();
    append(&directory, &first).unwrap();
    assert_eq!(read(&directory).runs(), [second, first]);
}

#[test]
fn only_the_owner_can_read_what_steps_printed() {
    let directory = tempdir().unwrap();
    append(directory.path(), &with_output(run(1, "r", "a", RunResult::Failed), "secret.txt"))
        .unwrap();
    for entry in fs::read_dir(directory.path()).unwrap().map(Result::unwrap) {
        let is_public = entry.metadata().unwrap().permissions().mode() & 0o077 != 0;
        assert_eq!(is_public, entry.file_name() == RUNS);
        assert_eq!(
            fs::read_to_string(entry.path()).unwrap().contains("secret"),
            entry.file_name() == OUTPUT
        );
    }
}

#[test]
fn each_rule_and_volume_has_its_last_success() {
    let directory = tempdir().unwrap();
    let clone =
        RunRecord { serial: Some("other".into()), ..run("clone", "backup", "a", RunResult::Ok) };
    for record in [
        run("old", "backup", "a", RunResult::Ok),
        run("a", "backup", "a", RunResult::Ok),
        run("b", "backup", "b", RunResult::Ok),
        clone,
        run("scan", "scan", "a", RunResult::Ok),
        run("failed", "backup", "a", RunResult::Failed),
        run("skipped", "backup", "b", RunResult::Skipped),
    ] {
        append(directory.path(), &record).unwrap();
    }
    assert_eq!(ids(read(directory.path()).last_successes()), ["scan", "clone", "b", "a"]);
    assert_eq!(ids(read(directory.path()).of_rule("scan").runs()), ["scan"]);
}

#[test]
fn only_a_success_near_now_is_within_a_period() {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    for (result, end, expected) in [
        (RunResult::Ok, now - 3000, true),
        (RunResult::Ok, now - 4000, false),
        (RunResult::Ok, now + 4000, false),
        (RunResult::Skipped, now, false),
        (RunResult::Failed, now, false),
    ] {
        let history = History {
            runs: vec![run(1, "r", "a", result).ended(result, end)],
            warnings: Vec::new(),
        };
        assert_eq!(history.has_success_within(Duration::from_secs(3600)), expected);
    }
}

#[test]
fn it_is_bounded_and_keeps_the_last_successes() {
    let directory = tempdir().unwrap();
    let directory = directory.path();
    append(directory, &run("older", "backup", "offsite", RunResult::Ok)).unwrap();
    append(directory, &run("offsite", "backup", "offsite", RunResult::Ok)).unwrap();
    append(directory, &run("here", "backup", "here", RunResult::Ok)).unwrap();
    let flood = "😀".repeat(3000);
    for id in 0..600 {
        let failure = RunRecord {
            error: Some(flood.clone()),
            ..run(id, "backup", "here", RunResult::Failed)
        };
        append(directory, &with_output(failure, &flood)).unwrap();
        for file in [RUNS, OUTPUT] {
            assert!(directory.join(file).metadata().unwrap().len() < 2 * KEPT_BYTES + 20_000);
        }
    }
    let history = read(directory);
    let (recent, successes) = history.runs().split_at(history.runs().len() - 2);
    assert_eq!(ids(successes), ["here", "offsite"]);
    assert!(
        recent.len() > 100
            && recent.iter().zip((0..600).rev()).all(|(run, id)| run.id == id.to_string())
    );
    assert!(recent[0].steps[0].output[0].starts_with('😀') && history.warnings().is_empty());
}

#[test]
fn writers_take_turns() {
    let directory = tempdir().unwrap();
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let directory = directory.path().join("new");
            // Large enough that it is cut back meanwhile.
            scope.spawn(move || {
                for id in (0..80).map(|count| format!("{thread}-{count}")) {
                    let record = RunRecord {
                        summary: Some("😀".repeat(2000)),
                        ..run(&id, "r", &id, RunResult::Ok)
                    };
                    append(&directory, &record).unwrap();
                }
            });
        }
    });
    let history = read(&directory.path().join("new"));
    assert_eq!((history.runs().len(), history.warnings()), (320, &[][..]));
}

#[test]
fn a_file_that_is_torn_anywhere_keeps_its_whole_lines_and_takes_more() {
    let (directory, bytes) = three_runs();
    let directory = directory.path();
    for length in (0..bytes.len()).step_by(7) {
        fs::write(directory.join(RUNS), &bytes[..length]).unwrap();
        let lines = bytes[..=length].iter().filter(|byte| **byte == b'\n').count();
        let is_torn = length > 0 && !bytes[length - 1..=length].contains(&b'\n');
        let torn = read(directory);
        assert_eq!(
            (torn.runs().len(), torn.warnings().len()),
            (lines.saturating_sub(1), usize::from(is_torn))
        );

        append(directory, &run("next", "r", "a", RunResult::Ok)).unwrap();
        let repaired = read(directory);
        assert_eq!((&repaired.runs()[1..], repaired.warnings()), (torn.runs(), &[][..]));
    }
    assert!(fs::read(directory.join("history.damaged")).unwrap().starts_with(b"{\"versi\n"));
}

#[test]
fn damage_costs_only_the_lines_that_it_touches() {
    let (directory, bytes) = three_runs();
    let ends: Vec<usize> = (0..bytes.len()).filter(|index| bytes[*index] == b'\n').collect();
    for (range, filler, left, line) in [
        (0..5, b'x', &["2", "1", "0"][..], 1),
        (ends[1] + 9..ends[1] + 20, 0xff, &["2", "0"], 3),
        (ends[1] + 9..ends[2] + 1, 0, &["2", "0"], 3),
    ] {
        let mut damaged = bytes.clone();
        damaged[range].fill(filler);
        fs::write(directory.path().join(RUNS), damaged).unwrap();
        let history = read(directory.path());
        assert_eq!(ids(history.runs()), left);
        assert!(
            history.warnings()[0]
                .contains(&format!("history.jsonl is damaged: line {line} cannot be read"))
        );
        append(directory.path(), &run("next", "r", "a", RunResult::Ok)).unwrap();
        assert_eq!(ids(&read(directory.path()).runs()[1..]), left);
    }
}

#[test]
fn a_file_that_an_editor_has_saved_is_read_and_added_to() {
    let (directory, bytes) = three_runs();
    let text = format!("\u{feff}{}", String::from_utf8(bytes).unwrap().replace('\n', "\r\n"));
    for saved in [text.encode_utf16().flat_map(u16::to_le_bytes).collect(), text.into_bytes()] {
        fs::write(directory.path().join(RUNS), saved).unwrap();
        append(directory.path(), &run(3, "café", "a", RunResult::Ok)).unwrap();
        assert_eq!(ids(read(directory.path()).of_rule("café").runs()), ["3", "2", "1", "0"]);
    }
}

#[test]
fn a_later_version_is_left_whole() {
    let directory = tempdir().unwrap();
    let later = "{\"version\":2,\"more\":[]}\nanything";
    fs::write(directory.path().join(RUNS), later).unwrap();
    let refusals = [
        History::read(Some(directory.path())).unwrap_err(),
        append(directory.path(), &with_output(run(1, "r", "a", RunResult::Failed), "x"))
            .unwrap_err(),
    ];
    assert!(
        refusals.iter().all(|error| error.cause().ends_with("has version 2, from a later release"))
    );
    assert_eq!(fs::read_to_string(directory.path().join(RUNS)).unwrap(), later);
    assert!(!directory.path().join(OUTPUT).exists());
}

#[test]
fn a_directory_that_anyone_can_write_is_refused() {
    let directory = tempdir().unwrap();
    fs::set_permissions(directory.path(), fs::Permissions::from_mode(0o777)).unwrap();
    let error = append(directory.path(), &run(1, "r", "a", RunResult::Ok)).unwrap_err();
    assert!(error.to_string().contains("--data-dir"));
}

#[test]
fn the_fixture_of_version_1_reads_as_it_was_written() {
    let directory = tempdir().unwrap();
    let volume = |id: &str, rule: &str, trigger, label: &str, uuid: &str, start| RunRecord {
        label: Some(label.into()),
        uuid: Some(uuid.into()),
        serial: Some(format!("SN-{label}")),
        ..RunRecord::begun(id.into(), rule.into(), trigger, NOON + start)
    };
    let steps = |result: &str, output: &[&str]| {
        let step = json!({ "event": "on_mount", "number": 1, "name": "copy", "result": result, "duration_ms": 61_500, "output": output });
        vec![serde_json::from_value(step).unwrap()]
    };
    let first = volume("a-1", "backup", Trigger::Insertion, "RED", "5d1f0c3e", 0);
    let records = [
        first.clone(),
        RunRecord { steps: steps("ok", &[]), ..first.ended(RunResult::Ok, NOON + 62) },
        RunRecord {
            summary: Some("12 files copied".into()),
            steps: steps("ok", &[]),
            ..volume("a-2", "camera", Trigger::Command, "Café", "7A31-09C4", 100)
                .ended(RunResult::Ok, NOON + 162)
        },
        RunRecord {
            error: Some("on_mount step 1 exited with status 2".into()),
            steps: steps("failed", &["No space left on device"]),
            ..volume("a-3", "backup", Trigger::Timer, "RED", "5d1f0c3e", 200)
                .ended(RunResult::Failed, NOON + 262)
        },
        volume("b-1", "backup", Trigger::Timer, "BLUE", "0b6a1c52", 300),
    ];
    records.iter().try_for_each(|record| append(directory.path(), record)).unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/history-v1");
    assert!(read(&fixture).runs().iter().eq(records[1..].iter().rev()));
    assert_eq!(read(&fixture).runs(), read(directory.path()).runs());
}
