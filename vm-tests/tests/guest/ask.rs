//! Root's daemon asking for a passphrase on a machine with no display.

use automount_vm_tests::{Fs, Guest, Usb};

const QUESTIONS: &str = "systemd-tty-ask-password-agent --list";

/// The agent reads from a terminal, and throws away what is typed before its prompt.
fn answer(guest: &Guest, prompt: &str, passphrase: &str) {
    guest.wait_until(&format!("{QUESTIONS} | grep -F \"'{prompt}\""));
    guest.sh(&format!(
        "coproc script -qec 'systemd-tty-ask-password-agent --query' /dev/null
         exec 4<&${{COPROC[0]}} 5>&${{COPROC[1]}}; pid=$COPROC_PID
         read -d : -u 4; echo '{passphrase}' >&5; wait $pid"
    ));
}

#[test]
fn root_asks_through_the_password_agents_and_remembers() {
    let guest = Guest::with_daemon(
        "[[rule]]\nmatch.fs_type = 'crypto_LUKS'\nunlock = { ask = true, remember = '1h' }
         on_error = 'touch /run/failed'",
    );
    let image = Fs::Ext4.image("PRIVATE").encrypted(1, "s3same");
    let stick = guest.plug(Usb::Stick, &image);
    guest.wait_until(&format!("{QUESTIONS} | grep Passphrase"));
    let _other = guest.plug(Usb::Stick, &Fs::Vfat.image("OTHER"));
    guest.settle();
    guest.assert_media(&["OTHER"]);
    stick.yank();
    guest.wait_until("! ls /run/systemd/ask-password | grep ^ask");

    let stick = guest.plug(Usb::Stick, &image);
    answer(&guest, "Passphrase", "one");
    answer(&guest, "That was wrong", "two");
    guest.sh("test ! -e /run/failed");
    answer(&guest, "That was wrong", "three");
    guest.wait_until("test -e /run/failed");
    assert_eq!(guest.sh(QUESTIONS), "");

    guest.sh(&format!("automountctl apply --again {}", stick.node));
    answer(&guest, "Passphrase", "s3same");
    guest.wait_mounted("/media/PRIVATE");
    guest.sh("automountctl eject /media/PRIVATE");
    stick.yank();

    guest.start_daemon("");
    let _stick = guest.plug(Usb::Stick, &image);
    guest.wait_mounted("/media/PRIVATE");
    guest.sh("grep -E ' (59m|1h) .*automount:' /proc/keys
              ! { journalctl; cat /run/automount/*.json; } | grep s3same");
}
