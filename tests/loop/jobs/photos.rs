//! A camera's cards, from plugging in to the signal that they are safe to format.

use std::process::Command;

use automount_tests::{Daemon, Sandbox, Stick, sandbox, wait_until};

use super::{assert_has, results, runs};

const CAMERA: &str = "mount = { options = ['ro'] }
    on_mount = { import = ['DCIM', 'PRIVATE'], to = '@/photos' }
    eject = true
    on_success = { shell = 'echo \"green $AUTOMOUNT_SUMMARY\" >> @/out/led' }
    on_error = { shell = 'echo red >> @/out/led' }";

/// Plugs in a card with one file, whose time is always the same, and returns what the LED shows next.
fn import_card(sandbox: &Sandbox, path: &str, content: &str) -> (Stick, String) {
    let signals = sandbox.lines("led").len();
    sandbox.sh(&format!(
        "cd @; rm -rf card; mkdir -p photos $(dirname card/{path}); echo {content} > card/{path}
         touch -d 2000-01-01 card/{path}; mkfs.ext4 -q -L LUMIX -d card images/{signals} 4M"
    ));
    let card = Stick::plug(&sandbox.path(&format!("images/{signals}")));
    wait_until("the LED is lit", || sandbox.lines("led").len() > signals);
    (card, sandbox.lines("led").remove(signals))
}

#[test]
fn a_card_that_comes_back_with_a_new_photo_of_the_same_name_overwrites_nothing() {
    let sandbox = sandbox!();
    sandbox.rule(CAMERA);
    let _daemon = sandbox.daemon("kernel");
    for content in ["first", "other", "other"] {
        let (card, led) = import_card(&sandbox, "DCIM/100/IMG_0001.JPG", content);
        assert_has(&led, &["green"]);
        wait_until("the card is ejected", || !card.is_attached());
    }
    assert_eq!(
        sandbox.sh("cd @/photos/DCIM/100; grep -r . | sort"),
        "IMG_0001-2.JPG:other\nIMG_0001.JPG:first"
    );
    sandbox.ctl(&["apply"]).ok();
    assert_eq!(results(&sandbox), ["insertion ok"; 3]);
    assert_has(runs(&sandbox)[1]["summary"].as_str().unwrap(), &["1 file copied"]);
}

#[test]
fn a_card_of_videos_is_imported_and_one_with_neither_folder_is_a_failure() {
    let sandbox = sandbox!();
    sandbox.rule(CAMERA);
    let _daemon = sandbox.daemon("kernel");
    let (_card, led) = import_card(&sandbox, "PRIVATE/AVCHD/00000.MTS", "video");
    assert_has(&led, &["green 1 file copied"]);
    assert_eq!(sandbox.sh("cat @/photos/PRIVATE/AVCHD/00000.MTS"), "video");

    let (card, led) = import_card(&sandbox, "CLIPS/0001.MP4", "video");
    assert!(led == "red" && card.is_attached(), "{led}");
}

#[test]
fn status_shows_how_far_an_import_is() {
    let sandbox = sandbox!();
    sandbox.rule("on_mount = { name = 'photos', import = 'DCIM', to = '@/out' }");
    sandbox.sh("cd @; mkdir -p card/DCIM; echo photo > card/DCIM/A.JPG; mkfs.ext4 -q -L EOS -d card images/card 4M");
    // Holds the first read of the photo for a few reports of progress, and then stops the import.
    let strace = "-D -f -o @/trace -P @/media/EOS/DCIM/A.JPG -e trace=read,pread64 -e inject=read,pread64:delay_enter=3s:signal=STOP:when=1";
    let (daemon, mut traced) = (sandbox.daemon_command("kernel"), Command::new("strace"));
    traced.args(sandbox.fill(strace).split(' ')).arg(daemon.get_program()).args(daemon.get_args());
    let _daemon = Daemon::start(traced, &sandbox.path("log"));
    let _card = Stick::plug(&sandbox.path("images/card"));
    let status =
        sandbox.wait_for_status("EOS", |card| card["steps"][0]["progress"]["files_total"] == 1);
    assert_eq!(status["steps"][0]["progress"]["bytes_total"], 6);
    assert_has(&sandbox.ctl(&["status"]).ok(), &["(photos): running for", "0 of 1 files"]);

    wait_until("the import is done", || {
        sandbox.sh(
            "for id in $(grep 'stopped by' @/trace | cut -d' ' -f1); do kill -CONT $id || :; done",
        );
        results(&sandbox) == ["insertion ok"]
    });
    assert_has(
        &sandbox.ctl(&["status"]).ok(),
        &["(photos): ok", "last success: ", "1 file copied"],
    );
}
