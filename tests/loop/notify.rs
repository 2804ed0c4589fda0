//! `settings.notify`: root's daemon, and a real notification server in a user's session.

use std::path::Path;
use std::process::Command;

use automount_tests::{Daemon, Desktop, PAUSE, Sandbox, Stick, binary, sandbox, wait_until};
use nix::sys::signal::Signal;

pub const NOBODY: u32 = 65534;

/// Notes the folders that it is asked to show.
const FILE_MANAGER: &str = "
from gi.repository import Gio, GLib
name = 'org.freedesktop.FileManager1'
xml = f'''<node><interface name='{name}'><method name='ShowFolders'><arg type='as'/><arg type='s'/></method></interface></node>'''
def show(bus, sender, path, interface, method, arguments, call):
    print(*arguments[0], flush=True)
    call.return_value(None)
bus = Gio.bus_get_sync(Gio.BusType.SESSION)
bus.register_object('/org/freedesktop/FileManager1', Gio.DBusNodeInfo.new_for_xml(xml).interfaces[0], show)
Gio.bus_own_name_on_connection(bus, name, 0)
GLib.MainLoop().run()";

/// Hides the machine's sessions from the sandbox.
fn log_everyone_out(sandbox: &Sandbox) {
    sandbox.sh("mount -t tmpfs -o mode=755 run /run");
}

pub fn log_in(sandbox: &Sandbox) -> Option<Desktop> {
    log_everyone_out(sandbox);
    Desktop::start(Path::new("/run/user/65534"), NOBODY)
}

fn notify(sandbox: &Sandbox, actions: &str) {
    sandbox.config(&format!(
        "notify = true\n[[rule]]\nname = 'test'\nmatch = {{ backing_file = '@/images/*' }}\n{actions}"
    ));
}

#[test]
fn a_drive_has_one_notification_that_stays_true() {
    let sandbox = sandbox!();
    let Some(desktop) = log_in(&sandbox) else { return };
    let _dunst = desktop.start_notification_server();
    notify(&sandbox, "");
    let config = std::fs::read_to_string(sandbox.path("config.toml")).unwrap();
    let markup = "[[rule]]\nname = 'markup'\nmatch = { backing_file = '@/images/markup' }\nmount = { path = '<i>/{label}' }\n[[rule]]";
    sandbox.write("config.toml", &config.replace("[[rule]]", markup));
    let daemon = sandbox.daemon("kernel");

    sandbox.two_partitions();
    let disk = Stick::plug_with(&sandbox.path("images/disk"), &["--partscan"]);
    sandbox.sh(&format!("partx -u {}", disk.node));
    sandbox.wait_for_mounts(&["one", "two"]);
    let (id, _) = desktop
        .wait_for_notification(&sandbox.fill("one + two is mounted|@/media/one|@/media/two"));
    desktop.wait_until_on_screen(1);
    sandbox.ctl(&["unmount", "LABEL=one"]).ok();
    assert_eq!(desktop.wait_for_notification(&sandbox.fill("is mounted|@/media/two")).0, id);
    sandbox.ctl(&["unmount", "LABEL=two"]).ok();
    desktop.wait_until_on_screen(0);
    sandbox.ctl(&["eject", &disk.node]).ok();
    assert_eq!(
        desktop.wait_for_notification("is safe").1,
        "NORMAL|-1|one + two is safe to remove|"
    );
    desktop.sh("dunstctl close-all");

    let stick = Stick::plug(&sandbox.image("markup", "ext4", "<b>R&D 1"));
    let (_, text) = desktop.wait_for_notification("<b>R&D 1 is mounted");
    assert!(text.ends_with("/&lt;i&gt;/&lt;b&gt;R&amp;D 1"), "{text}");
    let files = desktop.spawn("/usr/bin/python3", &["-c", FILE_MANAGER]);
    desktop.wait_for_name("org.freedesktop.FileManager1");
    desktop.sh("dunstctl action 0");
    files.wait_for_log("/media/%3Ci%3E/%3Cb%3ER%26D%201\n");
    stick.yank();
    let (_, text) = desktop.wait_for_notification("pulled out");
    assert!(text.starts_with("CRITICAL") && text.contains("Data may be lost"), "{text}");
    desktop.wait_until_on_screen(1);

    // A button needs the daemon; a warning does not.
    let _last = sandbox.plug("last");
    desktop.wait_until_on_screen(2);
    daemon.end(Signal::SIGTERM);
    desktop.wait_until_on_screen(1);
}

#[test]
fn an_import_is_followed_in_place_and_safe_to_remove_hides_no_failure() {
    let sandbox = sandbox!();
    let Some(desktop) = log_in(&sandbox) else { return };
    let _dunst = desktop.start_notification_server();
    notify(
        &sandbox,
        "on_mount = [{ import = 'DCIM', to = '@/out' }, 'test {label} != BAD']\neject = 'always'",
    );
    // The import stays a running step until the test lets it end.
    let real = binary("automountctl").canonicalize().unwrap();
    sandbox
        .write("automountctl", &format!("#!/bin/sh -e\n{} \"$1\" \"$2\"\n{PAUSE}", real.display()));
    sandbox.sh(&format!("chmod +x @/automountctl; cp {} @/", binary("automountd").display()));
    let mut command = Command::new(sandbox.path("automountd"));
    command.args(sandbox.daemon_command("kernel").get_args());
    let _daemon = Daemon::start(command, &sandbox.path("log"));
    let card = |label: &str| {
        sandbox.sh(&format!("cd @; mkdir -p card/DCIM; echo photo > card/DCIM/A.JPG; mkfs.ext4 -q -L {label} -d card images/{label} 4M"));
        Stick::plug_with(&sandbox.path("images").join(label), &["--read-only"])
    };

    let pulled = card("PULLED");
    let (id, _) = desktop.wait_for_notification("|100|Importing from PULLED|1 of 1 files");
    pulled.yank();
    let (same, text) = desktop
        .wait_for_notification("PULLED was pulled out while in use|The import is not complete.");
    assert!(id == same && text.ends_with("nothing on it is lost."), "{text}");

    let _good = card("EOS");
    let (id, _) = desktop.wait_for_notification("Importing from EOS");
    assert!(!desktop.notifications().iter().any(|line| line.contains("is safe")));
    sandbox.let_steps_go_on();
    let done = "NORMAL|-1|EOS is safe to remove|The import is done: 1 file.";
    assert_eq!(desktop.wait_for_notification("EOS is safe"), (id, done.into()));

    let _bad = card("BAD");
    let (_, text) = desktop.wait_for_notification("BAD had a problem, but is safe to remove");
    assert!(text.starts_with("CRITICAL") && text.contains("on_mount step 2"), "{text}");
    desktop.wait_until_on_screen(3);
}

#[test]
fn with_nobody_to_tell_the_log_says_so_and_no_mount_waits() {
    let sandbox = sandbox!();
    log_everyone_out(&sandbox);
    notify(&sandbox, "unmount = true");
    let mut command = sandbox.daemon_command("kernel");
    command.env_remove("DBUS_SESSION_BUS_ADDRESS");
    let daemon = Daemon::start(command, &sandbox.path("log"));
    let _first = sandbox.plug("first");
    daemon.wait_for_log("not shown: nobody with a session bus is logged in; log in");

    let Some(desktop) = log_in(&sandbox) else { return };
    let _second = sandbox.plug("second");
    daemon.wait_for_log("to user 65534: no notification server is running; log in");

    let dunst = desktop.start_notification_server();
    dunst.signal(Signal::SIGSTOP);
    let third = sandbox.plug("third");
    daemon.wait_for_log(&format!("{} [test]: note: unmounted, and safe to remove", third.node));
    dunst.signal(Signal::SIGCONT);
    desktop.wait_for_notification("third is safe to remove");

    sandbox.rule("");
    sandbox.ctl(&["reload"]).ok();
    let has_thread = format!("cat /proc/{}/task/*/comm || true", daemon.id());
    wait_until("all that it cost has gone", || {
        daemon.children() == 0 && !sandbox.sh(&has_thread).contains("notify")
    });
}
