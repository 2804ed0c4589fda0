//! Ejecting a drive that other mount namespaces know of.

use std::process::{Child, Command, Stdio};

use automount_tests::{Sandbox, Stick, sandbox, wait_until};

/// A process in a mount namespace of its own, which ends when this is dropped.
struct Container(Child);

impl Container {
    fn start(sandbox: &Sandbox, propagation: &str, script: &str) -> Self {
        let script = sandbox.fill(&format!("{script}; exec cat"));
        let mut command = Command::new("unshare");
        command.args(["--mount", "--propagation", propagation, "sh", "-ec", &script]);
        let child = command.stdin(Stdio::piped()).spawn().unwrap();
        let name = format!("/proc/{}/comm", child.id());
        wait_until("it is set up", || std::fs::read_to_string(&name).unwrap() == "cat\n");
        Self(child)
    }

    fn name(&self) -> String {
        format!("cat ({})", self.0.id())
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        // Waiting closes its input.
        self.0.wait().unwrap();
    }
}

/// Mounts are shared, as under systemd.
fn prepare(sandbox: &Sandbox) {
    sandbox.sh("mount --make-shared @; mkdir @/data");
    sandbox.noting_rule("");
}

#[track_caller]
fn assert_refused(sandbox: &Sandbox, stick: &Stick, words: &[&str]) {
    let before = sandbox.mount_table();
    sandbox.ctl(&["eject", &stick.node]).fails(1, words);
    sandbox.ctl(&["apply"]).ok();
    assert_eq!(sandbox.mount_table(), before);
    assert!(stick.is_attached());
    assert!(!sandbox.lines("hooks").iter().any(|line| line.ends_with("on_unmount")));
}

#[test]
fn an_eject_that_a_container_refuses_changes_nothing_and_names_it() {
    let sandbox = sandbox!();
    prepare(&sandbox);
    let _daemon = sandbox.daemon("kernel");
    let stick = sandbox.plug("films");
    sandbox.wait_for_hook("films", "on_mount");
    for (propagation, script, place) in [
        ("private", "mount --bind @/media/films @/data; umount @/media/films", "/data"),
        ("private", "mount --bind @/media/films/lost+found @/data", "/data"),
        ("private", "cd @/media/films", "/media/films"),
        ("slave", "mount --bind @/media/films @/data", "/data"),
        ("slave", "exec 3>@/media/films/open", "/media/films"),
    ] {
        let container = Container::start(&sandbox, propagation, script);
        let holder = format!("{place} in the mount namespace of {}", container.name());
        assert_refused(&sandbox, &stick, &[&holder]);
    }

    // Idle copies go with ours. The first is what PrivateTmp gives a service.
    let _service = Container::start(&sandbox, "slave", "mount -t tmpfs tmp @/data");
    let _bystander = Container::start(&sandbox, "private", "true");
    assert!(sandbox.ctl(&["eject", &stick.node]).ok().contains("safe to remove"));
    sandbox.wait_for_mounts(&[]);
}

#[test]
fn a_namespace_without_a_process_is_named_by_its_file() {
    let sandbox = sandbox!();
    prepare(&sandbox);
    let _daemon = sandbox.daemon("kernel");
    let stick = sandbox.plug("films");
    sandbox.wait_for_hook("films", "on_mount");
    // Only a namespace with a higher id than ours can be kept, and since Linux 6.18 each CPU has its own range of ids.
    sandbox.sh(
        "mkdir @/pins; mount -t tmpfs pins @/pins; mount --make-private @/pins; touch @/pins/idle @/pins/busy
        pin() { for cpu in $(seq 0 $(nproc --all)); do taskset -c $cpu unshare $* && return; done; }
        pin --mount=@/pins/idle --propagation slave true
        pin --mount=@/pins/busy mount --bind @/media/films @/data",
    );
    assert_refused(&sandbox, &stick, &["/data in the mount namespace that", "/pins/busy keeps"]);
    sandbox.sh("umount @/pins/busy");
    sandbox.ctl(&["eject", &stick.node]).ok();
}

#[test]
fn a_container_that_holds_one_partition_keeps_the_other_mounted() {
    let sandbox = sandbox!();
    prepare(&sandbox);
    sandbox.two_partitions();
    let _daemon = sandbox.daemon("kernel");
    let disk = Stick::plug_with(&sandbox.path("images/disk"), &["--partscan"]);
    sandbox.sh(&format!("partx -u {}", disk.node));
    sandbox.wait_for_mounts(&["one", "two"]);
    sandbox.ctl(&["apply"]).ok();
    for name in ["one", "two"] {
        let container =
            Container::start(&sandbox, "private", &format!("mount --bind @/media/{name} @/data"));
        assert_refused(&sandbox, &disk, &[&container.name()]);
    }

    // The holder is still named once the host has let go of that partition.
    let container = Container::start(&sandbox, "private", "mount --bind @/media/two @/data");
    sandbox.ctl(&["unmount", "@/media/two"]).ok();
    sandbox.ctl(&["eject", &disk.node]).fails(1, &[&container.name()]);
    assert!(!sandbox.hooks("one").contains(&"on_unmount".into()));
}

#[test]
fn a_rules_unmount_does_not_call_a_disk_safe_while_a_container_has_another_partition() {
    let sandbox = sandbox!();
    sandbox.sh("mkdir @/data");
    sandbox.config(
        "[[rule]]\nname = 'job'\nmatch = { backing_file = '*', label = 'one' }\non_mount = 'true'\nunmount = true",
    );
    sandbox.two_partitions();
    let disk = Stick::plug_with(&sandbox.path("images/disk"), &["--partscan"]);
    sandbox.sh(&format!("partx -u {}", disk.node));
    let container = Container::start(&sandbox, "private", &format!("mount {}p2 @/data", disk.node));
    let daemon = sandbox.daemon("kernel");
    sandbox.ctl(&["apply"]).ok();
    assert!(daemon.log().contains("unmounted") && !daemon.log().contains("safe to remove"));
    drop(container);
    sandbox.ctl(&["run", "job"]).ok();
    daemon.wait_for_log("safe to remove");
}
