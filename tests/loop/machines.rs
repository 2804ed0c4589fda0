//! Machines whose udevd or tools are not Debian 12's.

use std::os::unix::net::UnixListener;

use automount_tests::{run, sandbox};

#[test]
fn udevd_is_found_behind_a_link() {
    let sandbox = sandbox!();
    sandbox
        .sh("mount -t tmpfs run /run; mkdir /run/udev; ln -s @/io.systemd.Udev /run/udev/control");
    let socket = UnixListener::bind(sandbox.path("io.systemd.Udev")).unwrap();
    assert!(sandbox.daemon("auto").log().contains("device source: udev\n"));
    // The file outlives the socket, as it outlives udevd.
    drop(socket);
    automount_tests::wait_until("no udevd is seen", || {
        sandbox.daemon("auto").log().contains("device source: kernel\n")
    });
}

#[test]
fn busyboxs_blkid_is_named_at_start_and_by_doctor() {
    let sandbox = sandbox!();
    // It takes every argument for a device, and prints a line of its own format for those that are one.
    sandbox.replace_tool("blkid", r#"for name; do test -b "$name" && $REAL "$name"; done; exit 0"#);
    run(&mut sandbox.daemon_command("kernel")).fails(1, &["BusyBox", "util-linux"]);
    assert!(sandbox.ctl(&["doctor"]).stdout.contains("BusyBox"));
}

#[test]
fn doctor_names_a_daemon_that_does_not_answer() {
    let sandbox = sandbox!();
    let daemon = sandbox.daemon("kernel");
    daemon.signal(nix::sys::signal::Signal::SIGSTOP);
    sandbox.ctl(&["doctor"]).fails(1, &[&format!("(process {}) does not answer", daemon.id())]);
}
