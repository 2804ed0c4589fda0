//! `apply` with no daemon.

use std::process::Stdio;

use automount_tests::{is_alive, sandbox, wait_until};

#[test]
fn twice_acts_once_and_again_repeats() {
    let sandbox = sandbox!();
    sandbox.noting_rule("");
    let stick = sandbox.plug("disk");
    assert!(sandbox.ctl(&["apply"]).ok().contains("mounted at"));
    assert_eq!(sandbox.ctl(&["apply"]).ok(), "Nothing to do.\n");
    assert_eq!(sandbox.hooks("disk"), ["on_insert", "on_mount"]);
    sandbox.ctl(&["apply", "--again", &stick.node]).ok();
    assert_eq!(sandbox.hooks("disk"), ["on_insert", "on_mount", "on_insert", "on_mount"]);
    assert_eq!(sandbox.mounts(), ["disk"]);
}

#[test]
fn many_at_once_act_once() {
    let sandbox = sandbox!();
    sandbox.noting_rule("");
    let _stick = sandbox.plug("disk");
    let racers: Vec<_> = (0..8)
        .map(|_| {
            sandbox.command("automountctl").arg("apply").stdout(Stdio::null()).spawn().unwrap()
        })
        .collect();
    assert!(racers.into_iter().all(|mut racer| racer.wait().unwrap().success()));
    assert_eq!(sandbox.hooks("disk"), ["on_insert", "on_mount"]);
}

#[test]
fn with_a_device_leaves_the_others() {
    let sandbox = sandbox!();
    let _sticks = [sandbox.plug("one"), sandbox.plug("other")];
    sandbox.ctl(&["apply", "LABEL=other"]).ok();
    assert_eq!(sandbox.mounts(), ["other"]);
    sandbox
        .ctl(&["apply", "LABEL=no-such-label"])
        .fails(2, &["no device is LABEL=no-such-label", "automountctl list"]);
}

#[test]
fn a_dry_run_changes_nothing_and_prints_the_plan() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = 'touch @/out/ran {mount_point}/a'\neject = true");
    let stick = sandbox.plug("dry");
    let plan = sandbox.ctl(&["apply", "--dry-run"]).ok();
    for part in [
        "would mount at @/media/dry: ext4 with nosuid,nodev",
        "would run on_mount step 1: touch @/out/ran @/media/dry/a",
        "would eject",
    ] {
        assert!(plan.contains(&sandbox.fill(part)), "{plan}");
    }
    assert!(
        ["media", "state", "out/ran"].iter().all(|path| !sandbox.path(path).exists())
            && stick.is_attached()
    );
}

#[test]
fn after_a_yank_cleans_up_even_with_no_rules() {
    let sandbox = sandbox!();
    sandbox.noting_rule("");
    let sticks = [sandbox.plug("first"), sandbox.plug("second")];
    sandbox.ctl(&["apply"]).ok();
    sticks[0].yank();
    assert!(sandbox.ctl(&["apply", "--dry-run"]).ok().contains("would unmount"));
    assert_eq!(sandbox.mounts(), ["first", "second"]);
    assert!(sandbox.ctl(&["apply"]).ok().contains("unsafe removal"));
    assert_eq!(sandbox.hooks("first"), ["on_insert", "on_mount", "on_unmount", "on_remove"]);
    sticks[1].yank();
    sandbox.config("");
    sandbox.ctl(&["apply"]).ok();
    assert!(sandbox.mounts().is_empty() && sandbox.directories().is_empty());
}

#[test]
fn a_volume_that_will_not_mount_fails_alone() {
    let sandbox = sandbox!();
    sandbox.noting_rule("mount = { path = 'deep/{name}' }\non_error = { shell = 'echo \"$AUTOMOUNT_ERROR\" > @/out/error' }");
    let image = sandbox.image("broken", "ext4", "broken");
    sandbox.sh("debugfs -w -R 'clri <2>' @/images/broken");
    let _sticks = [automount_tests::Stick::plug(&image), sandbox.plug("sound")];
    sandbox.ctl(&["apply"]).fails(1, &["cannot mount", "dmesg"]);
    assert_eq!(sandbox.mounts(), ["deep/sound"]);
    assert!(!sandbox.path("media/deep/broken").exists());
    assert_eq!(
        (sandbox.hooks("broken"), sandbox.hooks("sound")),
        (vec!["on_insert".into()], vec!["on_insert".into(), "on_mount".into()])
    );
    assert!(sandbox.lines("error")[0].contains("it is damaged"));
}

#[test]
fn a_broken_config_touches_nothing() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = 'echo {lable}'");
    let _stick = sandbox.plug("untouched");
    sandbox.ctl(&["apply"]).fails(2, &["config.toml:8:18", "did you mean `{label}`?"]);
    automount_tests::run(&mut sandbox.daemon_command("kernel")).fails(2, &["config.toml:8:18"]);
    assert!(!sandbox.path("media").exists() && !sandbox.path("state").exists());
}

#[test]
fn a_yank_while_it_waits_kills_the_step() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = { shell = 'echo $$ > @/out/step; sleep 3600' }");
    let stick = sandbox.plug("pulled");
    let mut apply = sandbox
        .command("automountctl")
        .args(["apply", "-q"])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let step = sandbox.wait_for_line("step");
    stick.yank();
    assert_eq!(apply.wait().unwrap().code(), Some(1));
    assert!(!is_alive(&step) && sandbox.directories().is_empty());
}

#[test]
fn a_step_that_is_not_waited_for_outlives_it_but_not_the_volume() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = { shell = 'echo $$ > @/out/step; while echo on and on; do sleep 1; done', wait = false }");
    let stick = sandbox.plug("player");
    sandbox.ctl(&["apply"]).ok();
    let step = sandbox.wait_for_line("step");
    sandbox.ctl(&["apply"]).ok();
    assert!(is_alive(&step));
    stick.yank();
    sandbox.ctl(&["apply"]).ok();
    wait_until("the step is dead", || !is_alive(&step));
}

#[test]
fn one_that_a_step_has_started_does_not_kill_itself_with_that_step() {
    let sandbox = sandbox!();
    // `timeout` makes a process group of its own.
    let apply = format!(
        "timeout 600 {} -c @/config.toml --state-dir @/state apply",
        automount_tests::binary("automountctl").display()
    );
    sandbox.rule(&format!("on_mount = {{ shell = 'until test -e @/out/go; do sleep 0.01; done; {apply}; true', wait = false }}"));
    let stick = sandbox.plug("disk");
    sandbox.ctl(&["apply"]).ok();
    stick.yank();
    sandbox.write("out/go", "");
    sandbox.wait_for_mounts(&[]);
}
