//! What a new user tries first: no config, no sudo, and names as they come to mind.

use std::process::Command;

use automount_tests::{Ran, Sandbox, Stick, binary, run, sandbox};

const NEWCOMER: u32 = 4001;
const PLUGDEV: u32 = 4046;

/// Gives this namespace the user `newcomer` and the group `plugdev`, with these members.
fn accounts(sandbox: &Sandbox, members: &str) {
    if !sandbox.path("etc").exists() {
        sandbox.own_etc();
        sandbox.sh(&format!("echo newcomer:x:{NEWCOMER}:{NEWCOMER}::@/home:/bin/sh >>/etc/passwd"));
    }
    sandbox.sh(&format!(
        "sed -i /^plugdev:/d /etc/group; echo plugdev:x:{PLUGDEV}:{members} >>/etc/group"
    ));
}

fn as_newcomer(sandbox: &Sandbox, groups: &[u32], arguments: &[&str]) -> Ran {
    let mut command = sandbox.as_user(NEWCOMER, groups);
    command.env("HOME", sandbox.path("home")).env_remove("XDG_CONFIG_HOME");
    run(command.args(arguments.iter().map(|argument| sandbox.fill(argument))))
}

/// An attached image counts as external, so the default takes it as it would a stick.
fn attach(sandbox: &Sandbox, fs_type: &str, label: &str) {
    sandbox.ctl(&["attach", sandbox.image(label, fs_type, label).to_str().unwrap()]).ok();
}

#[test]
fn plugdev_may_eject_what_the_default_mounted_unless_the_config_names_someone() {
    let sandbox = sandbox!();
    accounts(&sandbox, "");
    let rule = "[[rule]]\nmatch.label = 'RULED'";
    sandbox.config(rule);
    let _daemon = sandbox.daemon("kernel");
    ["PLAIN", "RULED"].into_iter().for_each(|label| attach(&sandbox, "ext4", label));
    let member = |arguments: &[&str]| as_newcomer(&sandbox, &[PLUGDEV], arguments);

    as_newcomer(&sandbox, &[], &["eject", "@/media/PLAIN"])
        .fails(1, &["is not yours", "usermod -aG plugdev"]);
    member(&["eject", "@/media/RULED"]).fails(1, &["is not yours", "`owner`"]);
    member(&["eject", "--force", "@/media/PLAIN"]).fails(1, &["only root"]);
    member(&["eject", "@/media/PLAIN"]).ok();
    assert_eq!(sandbox.mounts(), ["RULED"]);

    for (label, setting) in [("OWNED", "owner = '4002'"), ("GROUPED", "group = '4100'")] {
        sandbox.config(&format!("{setting}\n{rule}"));
        sandbox.ctl(&["reload"]).ok();
        attach(&sandbox, "ext4", label);
        member(&["unmount", &format!("@/media/{label}")]).fails(1, &["is not yours"]);
    }
}

#[test]
fn doctor_gives_a_cure_that_lets_the_user_write() {
    let sandbox = sandbox!();
    accounts(&sandbox, "");
    sandbox.config("");
    let _daemon = sandbox.daemon("kernel");
    attach(&sandbox, "ext4", "LINUX");
    attach(&sandbox, "exfat", "WINDOWS");
    let access = |ran: Ran| {
        let findings: Vec<serde_json::Value> = serde_json::from_str(&ran.stdout).unwrap();
        let found = findings.iter().filter(|it| it["check"] == "access" && it["level"] != "ok");
        found.map(|it| format!("{}: {}\n", it["message"], it["cure"])).collect::<String>()
    };
    let own = |groups: &[u32]| access(as_newcomer(&sandbox, groups, &["doctor", "--json"]));
    let by_sudo = || {
        let mut command = sandbox.command("automountctl");
        access(run(command.env("SUDO_UID", NEWCOMER.to_string()).args(["doctor", "--json"])))
    };

    let chown = sandbox.fill("chown newcomer: @/media/LINUX");
    for said in [own(&[]), by_sudo()] {
        assert_eq!(said.lines().count(), 2, "{said}");
        assert!(said.contains("usermod -aG plugdev newcomer") && said.contains(&chown), "{said}");
    }
    sandbox.sh(&chown);
    accounts(&sandbox, "newcomer");
    assert!(own(&[]).contains("log out and in again") && !own(&[]).contains("usermod"));
    assert_eq!((own(&[PLUGDEV]), by_sudo()), (String::new(), String::new()));
    sandbox.sh("setpriv --reuid newcomer --regid 4001 --init-groups touch @/media/LINUX/a @/media/WINDOWS/a");

    sandbox.ctl(&["eject", "--all"]).ok();
    accounts(&sandbox, "");
    assert!(by_sudo().contains("is not in the group plugdev"));
}

#[test]
fn a_bare_label_or_mount_name_works_unless_it_is_ambiguous() {
    let sandbox = sandbox!();
    let _daemon = sandbox.daemon("kernel");
    let plug = |image, label| Stick::plug(&sandbox.image(image, "ext4", label));
    let _sticks =
        [plug("a", "Holiday 24"), plug("b", "TWIN"), plug("c", "TWIN"), plug("d", "sdzz")];
    sandbox.wait_for_mounts(&["Holiday_24", "TWIN", "TWIN-2", "sdzz"]);
    for (typed, advice) in [
        ("holiday_24", "did you mean Holiday_24?"),
        ("LABEL=Holyday 24", "did you mean 'LABEL=Holiday 24'?"),
        ("@/media/Holiday_25", "did you mean @/media/Holiday_24?"),
        ("@/media/Holiday_24/lost+found", "did you mean @/media/Holiday_24?"),
        // A label does not pass for a drive that is absent.
        ("sdzz", "did you mean 'LABEL=sdzz'?"),
        ("TWIN", "is ambiguous"),
    ] {
        sandbox.ctl(&["eject", typed]).fails(2, &[&sandbox.fill(advice)]);
    }
    sandbox.ctl(&["unmount", "Holiday 24"]).ok();
    sandbox.ctl(&["mount", "Holiday_24"]).ok();
    sandbox.ctl(&["wait", "--mounted", "Holiday 24"]).ok();
    assert!(sandbox.ctl(&["info", "Holiday 24"]).ok().contains("Holiday_24"));
    assert!(sandbox.ctl(&["browse", "Holiday_24"]).ok().ends_with("/media/Holiday_24\n"));
    sandbox.ctl(&["eject", "TWIN-2"]).ok();

    // Nor does a folder of that name get in the way.
    sandbox.sh("mkdir @/out/TWIN");
    run(sandbox.command("automountctl").current_dir(sandbox.path("out")).args(["eject", "TWIN"]))
        .ok();
    assert_eq!(sandbox.mounts(), ["Holiday_24", "sdzz"]);
}

#[test]
fn an_eject_from_inside_says_to_cd_out_and_does_not_count_itself() {
    for has_daemon in [true, false] {
        let sandbox = sandbox!();
        let _daemon = has_daemon.then(|| sandbox.daemon("kernel"));
        let _stick = sandbox.plug("INSIDE");
        sandbox.ctl(&["apply"]).ok();
        let ctl = format!(
            "{} -c ../../config.toml --state-dir ../../state",
            binary("automountctl").display()
        );
        let inside = |script: String| {
            run(Command::new("sh").current_dir(sandbox.path("media/INSIDE")).args(["-c", &script]))
        };
        for command in ["eject .", "unmount INSIDE", "eject --all", "inhibit . -- true"] {
            // `timeout` stays and waits, as sudo does.
            let ran = inside(format!("timeout 90 {ctl} {command}; exit $?"));
            assert!(
                !ran.stderr.contains("automountctl (") && !ran.stderr.contains("timeout ("),
                "{ran:#?}"
            );
            ran.fails(1, &["in use by sh (", "`cd` out"]);
        }
        inside(format!("exec {ctl} eject .")).ok();
        assert!(sandbox.directories().is_empty());
    }
}

#[test]
fn a_command_says_when_the_daemon_has_another_config() {
    let sandbox = sandbox!();
    accounts(&sandbox, "");
    sandbox.sh("mkdir /etc/automount; cp @/config.toml /etc/automount");
    let roots = |program| {
        let mut command = Command::new(binary(program));
        command.arg("--state-dir").arg(sandbox.path("state"));
        command
    };
    let told = |verb| as_newcomer(&sandbox, &[], &[verb]).stderr;
    assert!(told("explain").contains("root has another in /etc/automount"));

    let daemon = automount_tests::Daemon::start(roots("automountd"), &sandbox.path("log"));
    let other = "your own config (no file, so it is empty), but the running daemon has another \
                 (/etc/automount/config.toml); to read that one, use sudo";
    assert!(told("explain").contains(other) && told("check").contains(other));
    assert!(as_newcomer(&sandbox, &[], &["doctor"]).stdout.contains("daemon has another"));
    assert_eq!(run(roots("automountctl").arg("explain")).stderr, "");
    // A shell that completes `sudo automountctl run` is the user's.
    let mut completing = Command::new("setpriv");
    completing.arg("--reuid=4001").arg(sandbox.path("automountctl")).arg("--complete");
    let rules = run(completing.arg("--state-dir").arg(sandbox.path("state")).arg("run")).ok();
    assert!(rules.lines().any(|name| name == "test"), "{rules}");

    drop(daemon);
    let _daemon = sandbox.daemon("kernel");
    let said = run(roots("automountctl").arg("explain")).stderr;
    assert!(
        said.contains("root's config") && said.contains(&sandbox.fill("-c @/config.toml")),
        "{said}"
    );
}
