//! The guarantees of the lifecycle, each tried where it is easiest to break.

mod order;
mod safe_to_remove;
mod true_status;

use automount_tests::Sandbox;
use serde_json::Value;

fn is_under_way(status: &Value) -> bool {
    status["state"] == "working" || status["state"] == "waiting"
}

/// Waits until the volume says why it cannot go on, and fails if it goes on to the end instead.
#[track_caller]
fn assert_held_back(sandbox: &Sandbox, volume: &str) {
    let status = sandbox
        .wait_for_status(volume, |status| !is_under_way(status) || status["note"].is_string());
    assert!(is_under_way(&status), "it did not wait: {status:#}");
}

/// Waits until nothing more is planned for the volume, which must then have been ejected.
#[track_caller]
fn assert_ends_ejected(sandbox: &Sandbox, volume: &str) -> Value {
    sandbox.wait_for_status(volume, |status| !is_under_way(status));
    // Its status says whether a step has failed, which is not the question here.
    sandbox.ctl(&["apply"]);
    let status = sandbox.status_of(volume);
    assert_eq!(status["state"], "ejected", "{status:#}");
    assert!(sandbox.mounts().is_empty());
    status
}
