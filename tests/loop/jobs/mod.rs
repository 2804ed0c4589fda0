//! Rules as jobs that people rely on: running, repeating, ending, restoring, and what is told of it all.

mod browse;
mod endings;
mod history;
mod photos;
mod repeats;
mod run;
mod status;

use std::fs::File;
use std::process::{Child, Stdio};

use automount_tests::{Daemon, Sandbox, sandbox};
use serde_json::Value;

/// Runs a test twice: with commands that work by themselves, and with a daemon, which the test starts when it is ready.
fn alone_and_with_daemon(test: impl Fn(&Sandbox, &dyn Fn() -> Option<Daemon>)) {
    for has_daemon in [false, true] {
        eprintln!("has_daemon: {has_daemon}");
        let sandbox = sandbox!();
        test(&sandbox, &|| has_daemon.then(|| sandbox.daemon("kernel")));
    }
}

/// Starts `automountctl`. What it prints goes to `out/stdout` and `out/stderr`.
fn start(sandbox: &Sandbox, arguments: &[&str]) -> Child {
    let file = |name: &str| File::create(sandbox.path("out").join(name)).unwrap();
    let mut command = sandbox.command("automountctl");
    command.args(arguments).stdin(Stdio::null()).stdout(file("stdout")).stderr(file("stderr"));
    command.spawn().unwrap()
}

/// The history, oldest first.
fn runs(sandbox: &Sandbox) -> Vec<Value> {
    sandbox.ctl(&["history", "--json"]).json().as_array().unwrap().iter().rev().cloned().collect()
}

/// Each run's trigger and result, oldest first.
fn results(sandbox: &Sandbox) -> Vec<String> {
    let word = |value: &Value| value.as_str().unwrap().to_owned();
    runs(sandbox).iter().map(|run| word(&run["trigger"]) + " " + &word(&run["result"])).collect()
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is missing from:\n{text}");
    }
}
