//! What loop devices cannot show: layers, and nodes that are used again.

use serde_json::{Value, from_value, json};

use super::board::Board;
use crate::report::{Event, Status};

/// A LUKS partition, and the filesystem in it.
fn luks(state: &str) -> Value {
    json!({
        "device": "/dev/sdz1", "disk": "/dev/sdz", "uuid": "outer", "state": state,
        "inserted_at": 1, "rule": "backup", "mount_points": [], "steps": [],
    })
}

fn inner(state: &str) -> Value {
    let mount_points = if state == "mounted" { vec!["/media/VAULT"] } else { Vec::new() };
    json!({
        "device": "/dev/dm-99", "disk": "/dev/dm-99", "uuid": "inner", "label": "VAULT",
        "state": state, "beneath": ["/dev/sdz1"], "inserted_at": 2, "rule": "backup",
        "mount_points": mount_points, "steps": [],
    })
}

fn event(kind: &str, of: &Value, message: &str) -> Event {
    let (device, uuid) = (&of["device"], &of["uuid"]);
    let event = json!({
        "event": kind, "device": device, "uuid": uuid, "rule": "backup", "message": message,
        "dry_run": false,
    });
    from_value(event).unwrap()
}

fn disk() -> Value {
    json!({ "device": "/dev/sdz" })
}

/// Each update as its drive, `!` if it is news, and its text.
fn told(board: &mut Board, events: &[Event], volumes: &[Value]) -> Vec<String> {
    let status = Status { volumes: from_value(json!(volumes)).unwrap(), ..Status::default() };
    let updates = board.update(events, &status).into_iter().map(|update| {
        let text = update.popup.map(|popup| format!("{} | {}", popup.summary, popup.body));
        let mark = if update.is_news { "!" } else { "" };
        format!("{}{mark} {}", update.drive, text.as_deref().unwrap_or("withdrawn").trim_end())
    });
    updates.collect()
}

fn mounted() -> Board {
    let mut board = Board::default();
    assert!(told(&mut board, &[event("inserted", &luks(""), "")], &[luks("working")]).is_empty());
    let events = [event("unlocked", &luks(""), ""), event("mounted", &inner(""), "")];
    let said = told(&mut board, &events, &[luks("idle"), inner("mounted")]);
    assert_eq!(said, ["1! VAULT is mounted | /media/VAULT"]);
    board
}

#[test]
fn waking_a_volume_that_rests_is_no_news() {
    let mut board = mounted();
    let rests = [event("unmounted", &inner(""), "")];
    assert_eq!(told(&mut board, &rests, &[luks("idle"), inner("resting")]), ["1 withdrawn"]);
    let wakes = [event("mounted", &inner(""), "")];
    let said = told(&mut board, &wakes, &[luks("idle"), inner("mounted")]);
    assert_eq!(said, ["1 VAULT is mounted | /media/VAULT"]);
}

#[test]
fn a_yank_of_two_layers_is_one_message_with_the_worse_news() {
    let events = [
        event("yanked", &luks(""), "it was still in use, so data may be lost"),
        event("yanked", &inner(""), "it is read-only, so nothing on it is lost"),
    ];
    let said = told(&mut mounted(), &events, &[luks("removed"), inner("working")]);
    let text =
        "VAULT was pulled out while in use | Data may be lost. Check it before you trust it.";
    assert_eq!(said, [format!("1! {text}")]);
}

#[test]
fn safe_to_remove_waits_for_the_disk_and_does_not_hide_a_failure() {
    let mut board = mounted();
    let failed = [event("failed", &inner(""), "borg exited with status 2")];
    assert!(told(&mut board, &failed, &[luks("idle"), inner("mounted")])[0].contains("a problem"));
    let lowered = [event("unmounted", &inner(""), ""), event("locked", &luks(""), "")];
    let said = told(&mut board, &lowered, &[luks("working"), inner("removed")]);
    assert_eq!(said, ["1 VAULT has a problem | Error: borg exited with status 2"]);
    let said = told(&mut board, &[event("ejected", &disk(), "")], &[luks("ejected")]);
    let text = "VAULT had a problem, but is safe to remove | Error: borg exited with status 2";
    assert_eq!(said, [format!("1! {text}")]);
}

#[test]
fn safe_to_remove_is_withdrawn_when_the_next_run_begins() {
    let mut board = mounted();
    let said = told(&mut board, &[event("unmounted", &inner(""), "")], &[luks("working")]);
    assert_eq!(said, ["1 VAULT is not safe to remove yet |"]);
    let safe = [event("note", &disk(), "unmounted, and safe to remove")];
    assert_eq!(told(&mut board, &safe, &[luks("working")]), ["1! VAULT is safe to remove |"]);
    assert!(told(&mut board, &[], &[luks("idle")]).is_empty());
    assert!(board.is_watchful());
    assert_eq!(told(&mut board, &[], &[luks("working")]), ["1 withdrawn"]);
}

#[test]
fn safe_to_remove_is_withdrawn_when_the_drive_is_back_and_not_for_another() {
    let mut board = mounted();
    told(&mut board, &[event("ejected", &disk(), "")], &[luks("ejected")]);
    let mut next = luks("working");
    (next["uuid"], next["inserted_at"]) = (json!("another"), json!(8));
    assert!(told(&mut board, &[event("inserted", &next, "")], &[next.clone()]).is_empty());
    assert_eq!(
        told(&mut board, &[event("ejected", &disk(), "")], &[]),
        ["2! sdz is safe to remove |"]
    );
    (next["uuid"], next["inserted_at"]) = (json!("outer"), json!(9));
    assert_eq!(told(&mut board, &[event("inserted", &next, "")], &[next]), ["1 withdrawn"]);
}
