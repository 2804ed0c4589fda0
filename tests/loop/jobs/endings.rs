//! How a run ends: `unmount`, `eject`, `on_success` and `ok_status`.

use automount_tests::{Sandbox, sandbox, wait_until};

use super::{alone_and_with_daemon, assert_has, results};

/// Notes `on_success` only if the volume is no longer mounted.
const ON_SUCCESS: &str =
    "on_success = { shell = 'grep -q @/media/A /proc/mounts || echo A on_success >> @/out/hooks' }";

fn verdicts(sandbox: &Sandbox) -> Vec<String> {
    let mut hooks = sandbox.hooks("A");
    hooks.retain(|hook| hook == "on_success" || hook == "on_error");
    hooks
}

#[test]
fn each_ending_follows_a_success_and_only_always_follows_a_failure() {
    // The ending, the step's exit status, and whether the disk is then mounted and attached.
    for (ending, status, is_mounted, is_attached) in [
        ("unmount = true", 0, false, true),
        ("unmount = true", 1, true, true),
        ("unmount = 'always'", 0, false, true),
        ("unmount = 'always'", 1, false, true),
        ("eject = true", 0, false, false),
        ("eject = true", 1, true, true),
        ("eject = 'always'", 0, false, false),
        ("eject = 'always'", 1, false, false),
    ] {
        alone_and_with_daemon(|sandbox, daemon| {
            let case = format!("{ending}, status {status}");
            sandbox.noting_rule(&format!(
                "on_mount = {{ shell = 'exit {status}' }}\n{ON_SUCCESS}\n{ending}"
            ));
            let daemon = daemon();
            let disk = sandbox.plug("A");
            let said = sandbox.ctl(&["apply"]).stdout;
            let said = daemon.as_ref().map_or(said, |daemon| daemon.log());
            assert_eq!(said.contains("safe to remove"), !is_mounted, "{case}: {said}");
            assert_eq!(!sandbox.mounts().is_empty(), is_mounted, "{case}");
            wait_until(&case, || disk.is_attached() == is_attached);
            let (verdict, result) = if status == 0 {
                ("on_success", "insertion ok")
            } else {
                ("on_error", "insertion failed")
            };
            assert_eq!(verdicts(sandbox), [verdict], "{case}: {said}");
            assert_eq!(results(sandbox), [result], "{case}");
        });
    }
}

#[test]
fn on_error_sees_the_volume_before_always_takes_it_down() {
    let sandbox = sandbox!();
    sandbox.noting_rule(
        "on_mount = 'false'
         on_error = { shell = 'mountpoint -q @/media/A && echo A on_error >> @/out/hooks' }
         unmount = 'always'",
    );
    let _disk = sandbox.plug("A");
    sandbox.ctl(&["apply"]).fails(1, &["safe to remove"]);
    assert_eq!(sandbox.hooks("A"), ["on_insert", "on_error", "before_unmount", "on_unmount"]);
    assert_eq!(sandbox.status_of("A")["state"], "failed");
}

#[test]
fn a_warning_status_that_the_step_allows_stops_nothing() {
    for (status, result) in [(0, "insertion ok"), (1, "insertion ok"), (2, "insertion failed")] {
        let sandbox = sandbox!();
        sandbox.rule(&format!(
            "on_mount = [{{ shell = 'exit {status}', ok_status = [0, 1] }}, 'touch @/out/pruned']\neject = true"
        ));
        let disk = sandbox.plug("A");
        let is_ok = status < 2;
        assert_eq!(sandbox.ctl(&["apply"]).status, Some(i32::from(!is_ok)));
        assert_eq!(sandbox.path("out/pruned").exists(), is_ok);
        wait_until("only a success has ejected it", || disk.is_attached() != is_ok);
        assert_eq!(results(&sandbox), [result]);
    }
}

#[test]
fn there_is_no_success_if_every_step_was_skipped() {
    let sandbox = sandbox!();
    sandbox.noting_rule(&format!(
        "on_mount = {{ run = 'true', if_exists = 'DCIM' }}\n{ON_SUCCESS}\nunmount = true"
    ));
    let _disk = sandbox.plug("A");
    sandbox.ctl(&["apply"]).ok();
    assert!(verdicts(&sandbox).is_empty() && sandbox.mounts().is_empty());
    assert_eq!(results(&sandbox), ["insertion skipped"]);
}

#[test]
fn there_is_no_success_while_the_disk_cannot_be_unmounted() {
    let sandbox = sandbox!();
    sandbox.noting_rule(
        "on_mount = 'true'
         before_unmount = 'false'
         on_success = { shell = 'echo A on_success >> @/out/hooks' }
         unmount = true",
    );
    let _disk = sandbox.plug("A");
    let ran = sandbox.ctl(&["run", "test"]);
    assert!(!ran.stdout.contains("safe to remove"), "{ran:#?}");
    ran.fails(1, &["before_unmount"]);
    assert_eq!(verdicts(&sandbox), ["on_error"]);
    assert_eq!(results(&sandbox), ["command failed"]);
}

#[test]
fn a_rule_that_leaves_the_disk_mounted_succeeds_once_for_each_run() {
    let sandbox = sandbox!();
    sandbox.rule(
        "on_mount = 'touch {mount_point}/{date}T{time}'
         on_success = { shell = 'ls @/media/A/${AUTOMOUNT_DATE}T$AUTOMOUNT_TIME >> @/out/successes' }",
    );
    let _disk = sandbox.plug("A");
    for arguments in [&["apply"][..], &["apply"], &["run", "test"]] {
        assert!(!sandbox.ctl(arguments).ok().contains("safe to remove"));
    }
    assert_eq!(sandbox.lines("successes").len(), 2);
}

#[test]
fn a_disk_is_not_called_safe_while_another_partition_is_mounted() {
    let sandbox = sandbox!();
    sandbox.config(
        "[[rule]]\nname = 'one'\nmatch = { label = 'one', backing_file = '@/images/*' }\non_mount = 'true'\nunmount = true
         [[rule]]\nname = 'two'\nmatch = { label = 'two', backing_file = '@/images/*' }",
    );
    sandbox.two_partitions();
    sandbox.ctl(&["attach", "@/images/disk"]).ok();
    let said = sandbox.ctl(&["run", "one"]).ok();
    assert_has(&said, &["unmounted"]);
    assert!(!said.contains("safe to remove"), "{said}");
    assert_eq!(sandbox.mounts(), ["two"]);
}
