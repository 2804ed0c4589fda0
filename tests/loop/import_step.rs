//! An import as a step of a rule.

use std::process::Command;

use automount_tests::{Sandbox, Stick, binary, run, sandbox};

/// A card with a photo, its thumbnail, and a file that is no photo.
fn card(sandbox: &Sandbox, label: &str) -> Stick {
    sandbox.sh(&format!(
        "cd @; mkdir -p card/DCIM/100 card/MISC; echo photo > card/DCIM/100/A.JPG; echo small > card/DCIM/100/A.THM
         echo other > card/MISC/B; touch -d '2020-02-03 12:00' card/DCIM/100/*; mkfs.ext4 -q -L '{label}' -d card images/card 4M"
    ));
    Stick::plug(&sandbox.path("images/card"))
}

/// One of our programs, from a directory that every user can reach and that holds only `programs`.
fn installed(sandbox: &Sandbox, programs: &[&str], program: &str) -> Command {
    for name in programs {
        sandbox.sh(&format!("mkdir -p @/bin; cp {} @/bin/", binary(name).display()));
    }
    let mut command = Command::new(sandbox.path("bin").join(program));
    command.args(sandbox.command("automountctl").get_args()).env("PATH", "/usr/bin:/bin");
    command
}

#[test]
fn the_daemon_imports_as_the_steps_user_to_every_destination() {
    let sandbox = sandbox!();
    sandbox.sh("mkdir @/photos @/nas; chown nobody @/photos @/nas");
    sandbox.rule(
        "on_mount = { import = ['DCIM', 'PRIVATE'], to = ['@/photos', '@/nas/card-{label}'], exclude = '*.thm', user = 'nobody' }
         eject = true",
    );
    let command = installed(&sandbox, &["automountd", "automountctl"], "automountd");
    let daemon = automount_tests::Daemon::start(command, &sandbox.path("log"));
    let _card = card(&sandbox, "../EOS");
    daemon.wait_for_log("[test]: removed");
    assert_eq!(
        sandbox.sh("cd @; find photos nas -name 'A.*' -printf '%u %p\\n' -o -name B -print"),
        "nobody photos/DCIM/100/A.JPG\nnobody nas/card-_._EOS/DCIM/100/A.JPG"
    );
    assert_eq!(sandbox.sh("cat @/photos/DCIM/100/A.JPG"), "photo");
    assert!(daemon.log().contains("1 file copied"));
}

#[test]
fn an_import_sorts_by_date_and_removes_its_source_only_in_a_real_run() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = { import = '/', to = '@/out', include = '*.jpg', by_date = '%Y/%m', remove_source = true }");
    let _card = card(&sandbox, "EOS");
    let words = sandbox.fill(
        "import @/media/EOS to @/out, only *.jpg, in folders by date (%Y/%m), and remove what was imported from the source",
    );
    for arguments in [&["explain"][..], &["apply", "--dry-run"]] {
        let said = sandbox.ctl(arguments).ok();
        assert!(said.contains(&words), "{said}");
    }
    assert_eq!(sandbox.sh("ls -A @/out"), "");

    sandbox.ctl(&["apply"]).ok();
    assert_eq!(sandbox.lines("2020/02/A.JPG"), ["photo"]);
    assert_eq!(sandbox.sh("ls @/media/EOS/DCIM/100"), "A.THM");
}

#[test]
fn a_card_that_could_not_be_imported_is_not_ejected() {
    for (step, complaint) in [
        ("import = 'PRIVATE', to = '@/out'", "PRIVATE"),
        ("import = 'DCIM', to = '@/nas/{name}'", "/nas"),
    ] {
        let sandbox = sandbox!();
        sandbox.rule(&format!("on_mount = {{ {step} }}\neject = true"));
        let card = card(&sandbox, "EOS");
        sandbox.ctl(&["apply"]).fails(1, &["on_mount step 1"]);
        let status = sandbox.status_of("EOS");
        assert!(status["steps"][0]["output"].to_string().contains(complaint), "{status:#}");
        assert!(card.is_attached() && !sandbox.path("nas").exists());
    }
}

#[test]
fn without_the_helper_check_and_doctor_say_so_and_the_step_fails() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = { import = 'DCIM', to = '@/out' }");
    // Hides any that is installed on this machine.
    sandbox.sh("for path in /usr/local/sbin /usr/local/bin /usr/sbin /usr/bin; do
                    ! test -e $path/automountctl || mount --bind /dev/null $path/automountctl
                done");
    let renamed = || installed(&sandbox, &[], "renamed");
    sandbox.sh(&format!("mkdir @/bin; cp {} @/bin/renamed", binary("automountctl").display()));
    let complaint = "an import step needs `automountctl`, which is not installed";
    assert!(run(renamed().args(["check", "--json"])).ok().contains(complaint));
    assert!(run(renamed().arg("doctor")).stdout.contains(complaint));
    let card = card(&sandbox, "EOS");
    run(renamed().arg("apply")).fails(1, &[complaint]);

    let search_path = format!(
        "{}:/usr/bin",
        binary("automountctl").parent().unwrap().canonicalize().unwrap().display()
    );
    run(renamed().args(["apply", "--again", &card.node]).env("PATH", search_path)).ok();
    assert_eq!(sandbox.lines("DCIM/100/A.JPG"), ["photo"]);
}
