//! What `status` shows, and the warning that the daemon's config is not the one on disk.

use std::process::Command;

use automount_tests::{Daemon, Stick, binary, run, sandbox};
use nix::sys::signal::Signal;

use super::assert_has;

const WARNING: &str = "automountctl reload";

#[test]
fn a_disks_partitions_are_one_entry_with_their_steps_by_name() {
    let sandbox = sandbox!();
    sandbox.rule("mount = { options = ['ro'] }\non_mount = { name = 'index', run = 'true' }");
    sandbox.two_partitions();
    let disk =
        sandbox.ctl(&["attach", "@/images/disk", "--json"]).json()["volumes"][0]["disk"].clone();
    let (disk, status) = (disk.as_str().unwrap(), sandbox.ctl(&["status"]).ok());
    let [_headline, entry] = status.split("\n\n").collect::<Vec<_>>()[..] else {
        panic!("{status}")
    };
    assert!(entry.starts_with(&format!("{disk}\n")), "{status}");
    let second =
        sandbox.fill(&format!("\n  {disk}p2 \"two\": mounted at @/media/two, read-only\n"));
    assert_has(
        entry,
        &[&format!("\n  {disk}p1 \"one\""), &second, "    on_mount step 1 (index): ok"],
    );
}

#[test]
fn two_cards_with_one_label_have_their_own_uuid_and_last_success() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = 'test {mount_point} = @/media/EOS'");
    let cards = ["good", "bad"].map(|name| {
        let card = Stick::plug(&sandbox.image(name, "ext4", "EOS"));
        sandbox.ctl(&["apply"]);
        card
    });
    let status = sandbox.ctl(&["status"]).ok();
    for (card, has_succeeded) in cards.iter().zip([true, false]) {
        let uuid = sandbox.sh(&format!("blkid -po value -s UUID {}", card.node));
        let entry = status.split("\n\n").find(|entry| entry.contains(&uuid)).expect(&status);
        assert!(entry.starts_with(&format!("{} \"EOS\"", card.node)), "{status}");
        assert_eq!(entry.contains("last success: "), has_succeeded, "{status}");
    }
}

#[test]
fn commands_warn_of_an_edited_config_until_it_is_reloaded() {
    let sandbox = sandbox!();
    let rule =
        |word: &str| sandbox.rule(&format!("on_mount = {{ shell = 'echo {word} >> @/out/runs' }}"));
    rule("old");
    let daemon = sandbox.daemon("kernel");
    let disk = sandbox.plug("A");
    sandbox.ctl(&["apply"]).ok();
    rule("old");
    assert_eq!(sandbox.ctl(&["status"]).stderr, "", "the text is the same");

    rule("new");
    let node = disk.node.as_str();
    let commands: [&[&str]; 6] = [
        &["status"],
        &["explain"],
        &["apply", "--again", node],
        &["run", "test"],
        &["mount", node],
        &["browse", node],
    ];
    for command in commands {
        let ran = sandbox.ctl(command);
        assert_eq!(ran.stderr.matches(WARNING).count(), 1, "{command:?}: {ran:#?}");
        ran.ok();
    }
    assert_eq!(sandbox.lines("runs"), ["old"; 3]);
    assert_eq!(sandbox.ctl(&["status", "--json"]).json()["config_changed"], true);

    let reload = sandbox.ctl(&["reload"]);
    assert!(!reload.stderr.contains(WARNING), "{reload:#?}");
    assert_eq!(sandbox.ctl(&["status"]).stderr, "");
    daemon.signal(Signal::SIGSTOP);
    sandbox.ctl(&["explain"]).ok();
}

#[test]
fn a_drop_in_that_is_added_or_removed_is_an_edit() {
    let sandbox = sandbox!();
    sandbox.own_etc();
    sandbox.sh("mkdir -p /etc/automount/conf.d; cp @/config.toml /etc/automount/");
    let mut command = Command::new(binary("automountd"));
    command.args(["--source", "kernel", "--state-dir"]).arg(sandbox.path("state"));
    let _daemon = Daemon::start(command, &sandbox.path("log"));
    let is_changed_after = |script: &str| {
        sandbox.sh(&format!("cd /etc/automount/conf.d; {script}"));
        sandbox.ctl(&["status"]).stderr.contains(WARNING)
    };
    assert!(!is_changed_after("touch notes.txt"));
    assert!(is_changed_after("echo '# empty' > 50-new.toml"));
    sandbox.ctl(&["reload"]).ok();
    assert!(!is_changed_after("touch 50-new.toml"));
    assert!(is_changed_after("rm 50-new.toml"));
}

#[test]
fn check_and_the_daemon_warn_of_what_only_a_shell_would_expand() {
    let sandbox = sandbox!();
    sandbox.rule(
        r#"on_mount = [
            "cp -r {mount_point} ~/photos/", "cp {mount_point}/*.JPG @/out", "cp -r {mount_point} $HOME",
            { shell = 'cp -r $AUTOMOUNT_MOUNTPOINT/DCIM @/out' }, "find {mount_point} -name '*.CR3'",
        ]"#,
    );
    let check = run(sandbox.command("automountctl").args(["check", "--json"])).json();
    for said in [check["warnings"].to_string(), sandbox.daemon("kernel").log()] {
        assert_has(&said, &["~", "*.JPG", "$HOME", "AUTOMOUNT_MOUNTPOINT"]);
        assert!(!said.contains("CR3"), "{said}");
    }
}
