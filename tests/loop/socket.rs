//! What users can and cannot do through the control socket.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use automount_tests::{Ran, Sandbox, run, sandbox, wait_until};

const OWNER: u32 = 4001;
const MEMBER: u32 = 4002;
const STRANGER: u32 = 4003;
const GROUP: u32 = 4100;

fn ask(sandbox: &Sandbox, uid: u32, arguments: &[&str]) -> Ran {
    let groups: &[u32] = if uid == MEMBER { &[GROUP] } else { &[] };
    run(sandbox.as_user(uid, groups).args(arguments.iter().map(|argument| sandbox.fill(argument))))
}

fn shared_config(sandbox: &Sandbox) {
    sandbox.config(&format!(
        "group = '{GROUP}'
        [[rule]]\nmatch = {{ backing_file = '*', label = 'owned*' }}\nmount = {{ owner = '{OWNER}' }}\non_mount = {{ shell = 'echo private output; false --password=hunter2' }}
        [[rule]]\nmatch = {{ backing_file = '*', label = 'roots*' }}"
    ));
}

#[test]
fn a_user_cannot_change_what_is_not_theirs() {
    let sandbox = sandbox!();
    shared_config(&sandbox);
    let _daemon = sandbox.daemon("kernel");
    let (owned, roots, unruled) =
        (sandbox.plug("owned"), sandbox.plug("roots"), sandbox.plug("unruled"));
    sandbox.image("spare", "ext4", "spare");
    sandbox.sh(&format!("mkdir @/admin; mount {} @/admin", unruled.node));
    sandbox.wait_for_mounts(&["owned", "roots"]);
    for uid in [OWNER, MEMBER, STRANGER] {
        for request in [
            &["apply"][..],
            &["apply", "--again", &owned.node],
            &["mount", &owned.node, "@/media/chosen"],
            &["mount", &owned.node, "-o", "suid"],
            &["mount", &owned.node, "-t", "minix"],
            &["unlock", &owned.node],
            &["unlock", &owned.node, "--key-file", "/etc/shadow"],
            &["attach", "@/images/spare"],
            &["inhibit", "--", "true"],
            &["inhibit", &owned.node, "--", "true"],
            &["eject", "--force", &owned.node],
            &["unmount", "--force", &owned.node],
            &["rescan"],
            &["reload"],
        ] {
            ask(&sandbox, uid, request).fails(1, &["only root may"]);
        }
        let not_theirs = [(&unruled, true), (&roots, uid != MEMBER), (&owned, uid == STRANGER)];
        for (stick, _) in not_theirs.into_iter().filter(|(_, applies)| *applies) {
            for verb in ["mount", "unmount", "eject"] {
                ask(&sandbox, uid, &[verb, &stick.node]).fails(1, &["is not yours"]);
            }
        }
    }
    assert_eq!(sandbox.sh("grep -c @/ /proc/mounts; losetup -j @/images/spare"), "3");
}

#[test]
fn the_owner_and_the_group_may_eject_and_only_they_see_the_steps() {
    let sandbox = sandbox!();
    shared_config(&sandbox);
    let daemon = sandbox.daemon("kernel");
    let (owned, roots) = (sandbox.plug("owned-2"), sandbox.plug("roots-2"));
    sandbox.wait_for_mounts(&["owned-2", "roots-2"]);
    wait_until("the step has failed", || sandbox.status_of("owned-2")["state"] == "failed");
    for (uid, sees_steps) in [(OWNER, true), (MEMBER, true), (STRANGER, false)] {
        let status = ask(&sandbox, uid, &["status", "--json"]).ok();
        assert!(status.contains("/media/owned-2") && !status.contains("hunter2"));
        assert_eq!(status.contains("private output"), sees_steps);
    }
    ask(&sandbox, MEMBER, &["unmount", &roots.node]).ok();
    ask(&sandbox, MEMBER, &["mount", &roots.node]).ok();
    ask(&sandbox, OWNER, &["eject", &owned.node]).ok();
    assert_eq!(sandbox.directories(), ["roots-2"]);

    drop(daemon);
    let status = ask(&sandbox, STRANGER, &["status", "--json"]).ok();
    assert!(
        status.contains("/media/roots-2")
            && status.contains("ejected")
            && !status.contains("private output")
    );
}

#[test]
fn a_bad_request_gets_an_error() {
    let sandbox = sandbox!();
    let _daemon = sandbox.daemon("kernel");
    let (deep, long) =
        (format!("{{\"version\":1,\"x\":{}\n", "[".repeat(10_000)), "x".repeat(70_000));
    for (request, expected) in [
        ("{\"version\":1,\"request\":\"status\"}\n", "\"result\":{\"daemon\":true"),
        ("{\"version\":2,\"request\":\"status\"}\n", "speaks version 1"),
        ("{\"version\":1,\"request\":\"status\",\"uid\":0}\n", "unknown field `uid`"),
        ("{\"version\":1,\"request\":\"format\"}\n", "unknown variant"),
        (
            "{\"version\":1,\"request\":\"mount\",\"device\":\"x\",\"path\":\"../..\"}\n",
            "holds `..`",
        ),
        ("\0\u{ff}\n", "bad request"),
        (&deep, "recursion limit"),
        (&long, "limit of 64 KiB"),
    ] {
        let mut stream = UnixStream::connect(sandbox.path("state/control.sock")).unwrap();
        let _ = stream.write_all(request.as_bytes());
        let mut answer = String::new();
        BufReader::new(stream).read_line(&mut answer).unwrap();
        assert!(answer.starts_with("{\"version\":1,") && answer.contains(expected), "{answer}");
    }
}

#[test]
fn silent_and_greedy_clients_harm_nobody() {
    let sandbox = sandbox!();
    let daemon = sandbox.daemon("kernel");
    // While anything is mounted, the daemon has the kernel's log open.
    let _first = sandbox.plug("first");
    sandbox.wait_for_mounts(&["first"]);
    sandbox.ctl(&["apply"]).ok();
    let idle = daemon.descriptors();
    let silent: Vec<UnixStream> = (0..100)
        .map(|_| UnixStream::connect(sandbox.path("state/control.sock")).unwrap())
        .collect();
    let wait = || {
        sandbox
            .as_user(STRANGER, &[])
            .args(["wait", "LABEL=never"])
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    };
    let mut greedy: Vec<_> = (0..24).map(|_| wait()).collect();
    wait_until("those beyond one user's share are turned away", || {
        greedy.iter_mut().filter_map(|client| client.try_wait().unwrap()).count() >= 8
    });

    let _stick = sandbox.plug("served");
    sandbox.wait_for_mounts(&["first", "served"]);
    ask(&sandbox, OWNER, &["status"]).ok();
    for mut client in greedy {
        client.kill().unwrap();
        client.wait().unwrap();
    }
    wait_until("the silent ones are hung up on", || daemon.descriptors() <= idle);
    drop(silent);
}

#[test]
fn anyone_may_read_the_history_but_not_what_its_steps_printed() {
    let sandbox = sandbox!();
    let fixture = automount_tests::repository().join("tests/fixtures/history-v1");
    sandbox.sh(&format!(
        "cp -r {} @/state; chmod -R a+rX @/state; chmod 600 @/state/history-output.jsonl",
        fixture.display()
    ));
    assert!(sandbox.ctl(&["history"]).ok().contains("No space left"));
    let seen = run(sandbox.as_user(1234, &[]).arg("history"));
    assert_eq!(seen.stderr, "");
    let seen = seen.ok();
    assert!(seen.contains("exited with status 2") && !seen.contains("No space left"), "{seen}");
}
