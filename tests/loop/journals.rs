//! Has the last release write the journals in `tests/fixtures`, which every later release must open.
//!
//! After a release with a new format: `cargo test -p automount-tests --test loop journals -- --ignored`, and the same
//! with `-p automount-vm-tests --test guest`.

use std::fs;
use std::process::{Child, Stdio};

use automount_tests::{
    PAUSE, Sandbox, Stick, has_last_release, repository, run, sandbox, wait_until,
};
use serde_json::Value;

/// Saves the journal as it is once `reach` has returned. What that returns is kept until then.
fn save<T>(state: &str, actions: &str, reach: impl FnOnce(&Sandbox) -> T) {
    let sandbox = sandbox!();
    sandbox.rule(&actions.replace("PAUSE", &format!("echo > @/out/paused; {PAUSE}")));
    let _daemon = sandbox.released_daemon();
    let _kept = reach(&sandbox);
    // The daemon answers only when it has written down all that came before.
    ctl(&sandbox, &["status"]);
    let text = fs::read_to_string(sandbox.path("state/journal.json")).unwrap();
    sandbox.let_steps_go_on();

    let mut journal: Value =
        serde_json::from_str(&text.replace(&sandbox.fill("@"), "/sandbox")).unwrap();
    journal["boot_id"] = "00000000-0000-4000-8000-000000000001".into();
    let file = format!("tests/fixtures/journal-v{}/{state}.json", journal["version"]);
    fs::write(repository().join(file), format!("{journal:#}\n")).unwrap();
}

fn ctl(sandbox: &Sandbox, arguments: &[&str]) -> String {
    run(sandbox
        .released_command("automountctl")
        .args(arguments.iter().map(|word| sandbox.fill(word))))
    .ok()
}

/// An `automountctl` that is left running, and is killed when this is dropped.
struct Background(Child);

impl Background {
    fn start(sandbox: &Sandbox, arguments: &[&str]) -> Self {
        let mut command = sandbox.released_command("automountctl");
        command.args(arguments.iter().map(|word| sandbox.fill(word)));
        Self(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn plug_until(sandbox: &Sandbox, state: &str) -> Stick {
    let stick = sandbox.plug("disk");
    wait_until(&format!("it is {state}"), || {
        let status: Value = serde_json::from_str(&ctl(sandbox, &["status", "--json"])).unwrap();
        status["volumes"][0]["state"] == state
    });
    stick
}

fn mounted(sandbox: &Sandbox) -> Stick {
    plug_until(sandbox, "mounted")
}

fn paused(sandbox: &Sandbox) -> Stick {
    let stick = sandbox.plug("disk");
    sandbox.wait_for_line("paused");
    stick
}

#[test]
#[ignore = "rewrites the fixtures"]
fn write_the_fixtures() {
    if !has_last_release() {
        return;
    }
    save("mounted", "on_mount = 'true'\nmount.owner = '1234'", mounted);
    save("mounted-twice", "mount = [{ path = 'first' }, { path = 'made/for/it' }]", mounted);
    save("mid-on-insert", "on_insert.shell = 'PAUSE'", paused);
    save("mid-step", "on_mount = ['true', { shell = 'PAUSE' }, 'true']\neject = true", paused);
    save("detached-step", "on_mount = { shell = 'PAUSE', wait = false }\neject = true", paused);
    save("left-running", "on_mount.shell = '(PAUSE) &'", mounted);
    save("mid-on-error", "on_mount = 'false'\non_error.shell = 'PAUSE'", paused);
    save("failed", "on_mount.shell = 'echo no space; false'", |s| plug_until(s, "failed"));
    save("failed-unmounted", "on_insert = 'false'", |sandbox| plug_until(sandbox, "failed"));
    save("ejected", "on_mount = 'true'\neject = true", |sandbox| {
        let stick = plug_until(sandbox, "ejected");
        ctl(sandbox, &["apply"]);
        stick
    });
    save("left-alone", "", |sandbox| {
        let stick = mounted(sandbox);
        ctl(sandbox, &["unmount", &stick.node]);
        stick
    });
    save("mid-mount", "mount.fs_type = 'ntfs-3g'", |sandbox| {
        sandbox.replace_tool("ntfs-3g", &format!("echo > @/out/paused; {PAUSE}; exit 1"));
        let stick = Stick::plug(&sandbox.image("disk", "ntfs", "disk"));
        sandbox.wait_for_line("paused");
        stick
    });
    save("mid-before-unmount", "before_unmount.shell = 'PAUSE'", |sandbox| {
        let stick = mounted(sandbox);
        let eject = Background::start(sandbox, &["eject", &stick.node]);
        sandbox.wait_for_line("paused");
        (eject, stick)
    });
    save("yanked", "on_unmount = 'true'\non_remove = 'true'", |sandbox| {
        let stick = mounted(sandbox);
        // The cover keeps it from being cleaned up.
        sandbox.sh("mount -t tmpfs cover @/media/disk");
        stick.yank();
        wait_until("cleaning up has failed", || {
            sandbox.sh("cat @/released-log").contains("mounted over")
        });
        stick
    });
    save("yanked-mid-on-unmount", "on_unmount.shell = 'PAUSE'\non_remove = 'true'", |sandbox| {
        let stick = mounted(sandbox);
        stick.yank();
        sandbox.wait_for_line("paused");
        stick
    });
    save("inhibited", "on_mount = 'true'", |sandbox| {
        let script = format!("echo > @/out/paused; {PAUSE}");
        let hold = Background::start(sandbox, &["inhibit", "--", "sh", "-c", &script]);
        sandbox.wait_for_line("paused");
        (hold, plug_until(sandbox, "waiting"))
    });
    save("attached-image", "", |sandbox| {
        sandbox.two_partitions();
        ctl(sandbox, &["attach", "@/images/disk"]);
        ctl(sandbox, &["apply"]);
    });
    save("foreign-mount", "mount = false\non_mount.shell = 'echo > @/out/seen'", |sandbox| {
        let stick = plug_until(sandbox, "idle");
        sandbox.sh(&format!("mkdir @/theirs; mount {} @/theirs", stick.node));
        sandbox.wait_for_line("seen");
        ctl(sandbox, &["apply"]);
        stick
    });
}
