//! `automountctl tray` of a user, on a real panel, with root's daemon. The guest has the test for unlocking.

use std::fs::File;

use automount_tests::{Stick, cannot_run, run, sandbox, wait_until};
use nix::sys::signal::Signal;

use crate::notify::{NOBODY, log_in};

#[test]
fn the_menu_follows_the_drives_and_outlives_the_daemon_and_the_panel() {
    let sandbox = sandbox!();
    let Some(desktop) = log_in(&sandbox) else { return };
    let mut without_bus = sandbox.as_user(NOBODY, &[]);
    let ran = run(without_bus
        .arg("tray")
        .env("DBUS_SESSION_BUS_ADDRESS", sandbox.fill("unix:path=@/none")));
    if ran.stderr.contains("this build has no tray") {
        return cannot_run("it needs `cargo build --features tray`");
    }
    ran.fails(1, &["there is no session bus", "start the tray from your desktop"]);

    let tray = desktop
        .spawn(sandbox.path("automountctl"), &["--state-dir", &sandbox.fill("@/state"), "tray"]);
    tray.wait_for_log("no panel shows tray icons, so this one waits; add a status tray");
    tray.wait_for_log("start automountd");
    sandbox.config(
        "owner = 'nobody'\n[[rule]]\nname = 'test'\nmatch = { backing_file = '@/images/*' }",
    );
    let daemon = sandbox.daemon("kernel");
    let stick = Stick::plug(&sandbox.image("stick", "ext4", "A_B"));
    let mounted = [&stick.node, "Open A__B", "Unmount A__B", "Eject A__B"];
    let choose = |label| {
        desktop.open_menu();
        desktop.choose(label);
    };
    let has_no_icon = || wait_until("the icon has gone", || desktop.menu().is_none());
    let panel = desktop.start_panel();
    desktop.wait_for_menu(&mounted);

    desktop.sh(&sandbox
        .fill("printf '#!/bin/sh\\necho $(id -un) $1 >@/out/opened' >xdg-open; chmod +x xdg-open"));
    choose("Open A__B");
    assert_eq!(sandbox.wait_for_line("opened"), sandbox.fill("nobody @/media/A_B"));
    choose("Unmount A__B");
    desktop.wait_for_menu(&[&stick.node, "Mount A__B", "Eject A__B"]);
    sandbox.wait_for_mounts(&[]);
    choose("Mount A__B");
    desktop.wait_for_menu(&mounted);

    daemon.end(Signal::SIGKILL);
    has_no_icon();
    let _daemon = sandbox.daemon("kernel");
    desktop.wait_for_menu(&mounted);
    drop(panel);
    let _panel = desktop.start_panel();
    desktop.wait_for_menu(&mounted);

    // A failure is in the menu if there is no notification server.
    let in_use = File::open(sandbox.path("media/A_B")).unwrap();
    choose("Eject A__B");
    wait_until("the menu has the failure", || {
        desktop.menu().unwrap().iter().any(|label| label.starts_with("Cannot eject A__B: "))
    });
    let _dunst = desktop.start_notification_server();
    choose("Unmount A__B");
    desktop.wait_for_notification("Cannot unmount A_B|");
    desktop.wait_for_menu(&mounted);

    drop(in_use);
    choose("Eject A__B");
    has_no_icon();
    assert!(!stick.is_attached());
}
