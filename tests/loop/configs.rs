//! Configs in their usual places, and the older tools' defaults. Each test has its own copy of `/etc`.

use std::process::Command;

use automount_tests::{Ran, Sandbox, Stick, binary, is_alive, run, sandbox, wait_until};

/// With no `-c`.
fn ctl(sandbox: &Sandbox, arguments: &[&str]) -> Ran {
    run(Command::new(binary("automountctl"))
        .arg("--state-dir")
        .arg(sandbox.path("state"))
        .args(arguments))
}

fn install_config(sandbox: &Sandbox, text: &str) {
    sandbox.own_etc();
    sandbox.config(text);
    sandbox.sh("mkdir -p /etc/automount/conf.d; cp @/config.toml /etc/automount/");
}

#[test]
fn drop_ins_follow_the_main_file_in_name_order() {
    let sandbox = sandbox!();
    install_config(&sandbox, "");
    sandbox.sh(r#"cd /etc/automount/conf.d; for name in 20-b.toml 10-a.toml 05-off.toml.bak .00-hidden.toml; do printf '[[rule]]\nname="%s"\nmatch.backing_file="*"\n' $name > $name; done"#);
    let stick = sandbox.plug("disk");
    assert_eq!(ctl(&sandbox, &["explain", "--json", &stick.node]).json()[0]["rule"], "10-a.toml");
    assert_eq!(
        ctl(&sandbox, &["check", "--json"]).json()["files"],
        serde_json::json!([
            "/etc/automount/config.toml",
            "/etc/automount/conf.d/10-a.toml",
            "/etc/automount/conf.d/20-b.toml"
        ])
    );
}

#[test]
fn root_refuses_a_config_that_others_can_write() {
    let sandbox = sandbox!();
    install_config(&sandbox, "");
    for (spoil, mend) in [
        ("chown 1234 /etc/automount/config.toml", "chown 0 /etc/automount/config.toml"),
        ("chmod o+w /etc/automount", "chmod o-w /etc/automount"),
    ] {
        sandbox.sh(spoil);
        ctl(&sandbox, &["apply"]).fails(2, &["writable by someone besides root", "chmod go-w"]);
        ctl(&sandbox, &["doctor"]).fails(1, &["writable by someone besides root"]);
        sandbox.sh(mend);
    }
    ctl(&sandbox, &["check"]).ok();
    sandbox.sh("chmod 666 @/config.toml");
    sandbox.ctl(&["check"]).fails(2, &["world-writable"]);
}

#[test]
fn add_rule_writes_a_drop_in_for_that_volume_alone() {
    let sandbox = sandbox!();
    install_config(&sandbox, "");
    let image = sandbox.image("original", "ext4", "My \"Disk\"");
    sandbox.sh("cp @/images/original @/images/clone");
    let (stick, _clone, _other) =
        (Stick::plug(&image), Stick::plug(&sandbox.path("images/clone")), sandbox.plug("other"));
    assert!(
        ctl(&sandbox, &["add-rule", &stick.node])
            .ok()
            .contains("/etc/automount/conf.d/50-My__Disk_.toml")
    );
    assert!(sandbox.sh("cat /etc/automount/conf.d/*").starts_with("# My \"Disk\", ext4"));
    assert_eq!(ctl(&sandbox, &["check", "--json"]).json()["warnings"], serde_json::json!([]));
    ctl(&sandbox, &["apply"]).ok();
    assert!(
        matches!(&sandbox.mount_table()[..], [(name, line)] if name == "My__Disk_" && line.contains(&format!("{} ", stick.node)))
    );
    ctl(&sandbox, &["add-rule", &stick.node]).fails(1, &["exists"]);
}

#[test]
fn an_older_tools_file_is_found_and_a_drop_in_does_not_displace_it() {
    let sandbox = sandbox!();
    sandbox.own_etc();
    sandbox.sh("echo '{}' > /etc/pautomount.conf");
    assert_eq!(ctl(&sandbox, &["check", "--json"]).json()["format"], "pautomount");
    let stick = sandbox.plug("disk");
    ctl(&sandbox, &["add-rule", &stick.node]).fails(1, &["automountctl convert"]);
}

#[test]
fn as_udisks_glue_it_shows_config_errors_and_then_goes_into_the_background() {
    let sandbox = sandbox!();
    sandbox.own_etc();
    sandbox.sh(&format!("ln -s {} @/udisks-glue", binary("automountd").display()));
    let start = || {
        run(Command::new(sandbox.path("udisks-glue"))
            .arg("--state-dir")
            .arg(sandbox.path("state"))
            .arg("-p")
            .arg(sandbox.path("out/pid")))
    };
    start().fails(2, &["there is no config for udisks-glue", "/etc/udisks-glue.conf"]);
    sandbox.sh("echo 'match nothing { }' > /etc/udisks-glue.conf");
    start().fails(2, &["/etc/udisks-glue.conf:1:7", "no filter named `nothing`"]);

    let stick = sandbox.plug("glued");
    let uuid = sandbox.sh(&format!("blkid -po value -s UUID {}", stick.node));
    sandbox.write("etc/udisks-glue.conf", &format!("filter ours {{ uuid = {uuid} }} match ours {{ post_insertion_command = 'echo %device_file > @/out/inserted' }}"));
    start().ok();
    assert_eq!(sandbox.wait_for_line("inserted"), stick.node);
    let daemon = sandbox.wait_for_line("pid");
    assert_eq!(
        sandbox.sh(&format!("cut -d' ' -f6 /proc/{daemon}/stat")),
        daemon,
        "it leads a session of its own"
    );
    sandbox.sh(&format!("kill {daemon}"));
    wait_until("it has gone, with its pid file", || {
        !is_alive(&daemon) && !sandbox.path("out/pid").exists()
    });
}

#[test]
fn as_pautomount_it_logs_to_its_file_unless_told_otherwise() {
    let sandbox = sandbox!();
    sandbox.write("p.conf", r#"{ "globals": { "logfile": "@/out/plog", "noexecute": true } }"#);
    sandbox.sh(&format!("ln -s {} @/pautomount", binary("automountd").display()));
    let command = |flags: &[&str]| {
        let mut command = Command::new(sandbox.path("pautomount"));
        command
            .arg("-c")
            .arg(sandbox.path("p.conf"))
            .arg("--state-dir")
            .arg(sandbox.path("state"))
            .args(flags);
        command
    };
    let to_terminal = automount_tests::Daemon::start(command(&["-e"]), &sandbox.path("log"));
    assert!(to_terminal.log().contains("`noexecute` is ON") && !sandbox.path("out/plog").exists());
    let _to_file = automount_tests::Daemon::spawn(command(&[]), &sandbox.path("silent"));
    wait_until("its file has the log", || {
        sandbox.lines("plog").iter().any(|line| line.ends_with("ready"))
    });
}

#[test]
fn with_the_session_flag_it_exits_at_log_out() {
    let sandbox = sandbox!();
    sandbox.sh("mount -t tmpfs run /run; mkdir -p /run/systemd/sessions; echo STATE=active > /run/systemd/sessions/7");
    let mut command = sandbox.daemon_command("kernel");
    command.arg("-s").env("XDG_SESSION_ID", "7");
    let daemon = automount_tests::Daemon::start(command, &sandbox.path("log"));
    sandbox.sh("cd /run/systemd/sessions; echo STATE=closing > .7; mv .7 7");
    wait_until("it has exited", || !is_alive(&daemon.id().to_string()));
    assert!(daemon.log().contains("the login session has ended"));
}

#[test]
fn legacy_tokens_arrive_intact_and_a_label_runs_nothing() {
    let sandbox = sandbox!();
    let label = "$(touch x)'\"";
    let image = sandbox.image("hostile", "ext4", label);
    let fixture = |name: &str| {
        std::fs::read_to_string(automount_tests::repository().join("tests/fixtures").join(name))
            .unwrap()
    };
    std::fs::write(
        sandbox.path("note.sh"),
        "#!/bin/sh\nname=$1; shift; printf '%s\\n' \"$@\" > $name\n",
    )
    .unwrap();
    sandbox.sh("chmod +x @/note.sh");
    // These configs would take any external drive, so they are held to ours by converting them first.
    for (name, value, reduced) in [
        ("tokens.udisksevt", label.to_owned(), "__touch_x___".to_owned()),
        ("tokens.glue", sandbox.fill(&format!("@/{label}")), sandbox.fill("@/__touch_x___")),
    ] {
        sandbox
            .write("legacy", &fixture(name).replace("NOTE", "@/note.sh").replace("OUT", "@/out"));
        let converted = sandbox.ctl(&["convert", "@/legacy"]).ok();
        sandbox.write(
            "config.toml",
            &format!(
                "[[ignore]]\nnot.backing_file = '@/images/*'\n{}",
                converted.replace("match = { ", "match = { backing_file = '*', ")
            ),
        );
        let (_daemon, stick) = (sandbox.daemon("kernel"), Stick::plug(&image));
        sandbox.ctl(&["apply"]).ok();
        std::fs::create_dir_all(sandbox.path(label)).unwrap();
        run(Command::new("mount").arg(&stick.node).arg(sandbox.path(label))).ok();
        sandbox.wait_for_line("done");
        for quoting in ["bare", "single", "double", "nested", "backquoted"] {
            assert_eq!(sandbox.lines(quoting), [value.as_str()], "{name}: {quoting}");
        }
        for script in ["inner-single", "inner-double", "inner-split"] {
            assert_eq!(sandbox.lines(script), [reduced.as_str()], "{name}: {script}");
        }
        assert!(!sandbox.path("out/x").exists());
        sandbox.ctl(&["eject", &stick.node]).ok();
        sandbox.sh("rm @/out/*");
    }
}
