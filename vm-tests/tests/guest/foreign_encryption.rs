//! BitLocker, VeraCrypt and FileVault. Linux cannot make these, so the volumes are published ones.

use std::path::PathBuf;
use std::time::Duration;

use automount_vm_tests::{Fs, Guest, Image, Usb};

const BEK: &str = "4381F759-C4F8-4DE0-BB61-FC33A831BDA5.BEK";
const RECOVERY_KEY: &str = "243067-548680-059818-148852-287771-550088-628265-631653";

/// It takes all that it can read for one answer, so each has to wait for its prompt.
const TCPLAY: &str = r#"
    node=$(losetup --find --show "$1"); trap 'losetup -d $node' EXIT
    coproc stdbuf -o0 tcplay --create --device $node --keyfile "$2" --insecure-erase --weak-keys \
        --pbkdf-prf SHA512 --cipher TWOFISH-256-XTS,AES-256-XTS
    exec 3<&${COPROC[0]} 4>&${COPROC[1]}; pid=$COPROC_PID
    for answer in '' '' y; do read -d : -u 3; echo $answer >&4; done
    wait $pid"#;

fn rule(unlock: &str) -> String {
    format!(
        r#"[[rule]]
        match = {{ bus = "usb" }}
        unlock = {{ {unlock} }}
        mount = {{ path = "open" }}
        on_mount = "cp {{mount_point}}/note /run/note"
        unmount = true"#
    )
}

/// Only the headers of a sample are real, so it gets a filesystem inside, by way of `open`.
fn fill(guest: &Guest, node: &str, open: &str) {
    guest.upload(Fs::Squashfs.image_with("", &[("note", "inside")]).path(), "/run/content", "600");
    guest.sh(&format!(
        "udevadm settle; {open} {node} made
         dd if=/run/content of=/dev/mapper/made bs=4k count=1 conv=fsync
         udevadm settle; cryptsetup close made"
    ));
}

fn assert_read_and_locked(guest: &Guest) {
    // A key derivation is slow under emulation.
    guest.run_within(Duration::from_secs(600), "until [ -s /run/note ]; do sleep 2; done");
    assert_eq!(guest.sh("cat /run/note"), "inside");
    guest.settle();
    guest.assert_media(&[]);
    guest.assert_no_virtual_devices();
    guest.sh("rm /run/note");
}

#[test]
#[ignore = "needs AUTOMOUNT_SAMPLES: run `make test-vm SAMPLES=DIR`"]
fn each_sample_is_unlocked_by_a_rule_read_and_locked() {
    let samples = PathBuf::from(std::env::var_os("AUTOMOUNT_SAMPLES").expect("AUTOMOUNT_SAMPLES"));
    let archive = samples.join("volumes/encrypted.tar.xz");
    let sample = |name: &str| {
        let image = Image::blank(0);
        let unpack = r#"tar -xOf "$2" "$3" | dd of="$1" bs=64k conv=sparse iflag=fullblock"#;
        image.edit(unpack, &[archive.to_str().unwrap(), name]);
        image
    };
    let guest = Guest::with_product();
    guest.upload(sample(BEK).path(), "/run/bek", "600");
    guest.sh(&format!(
        "umask 077; cd /run; echo anaconda >bitlk; echo {RECOVERY_KEY} >recovery
         printf 'aaaaaaaaaaaa\\r\\n' >tcrypt; printf heslo123 >fvault2"
    ));
    for (name, open, unlock) in [
        (
            "bitlk-togo-aes-xts-128.img",
            "cryptsetup bitlkOpen </run/bitlk",
            "key_file = '/run/recovery'",
        ),
        ("bitlk-aes-xts-128.img", "cryptsetup bitlkOpen </run/bitlk", "key_file = '/run/bitlk'"),
        (
            "bitlk-aes-xts-128-startup-key.img",
            "cryptsetup bitlkOpen -d /run/bek",
            "key_file = '/run/bek'",
        ),
        (
            "vc_1-sha512-xts-aes",
            "echo aaaaaaaaaaaa | cryptsetup tcryptOpen --hash sha512 --cipher aes",
            "type = 'veracrypt', key_file = '/run/tcrypt'",
        ),
        (
            "fvault2-small.img",
            "cryptsetup fvault2Open </run/fvault2",
            "type = 'fvault2', key_command = 'cat /run/fvault2'",
        ),
    ] {
        let image = sample(name);
        let stick = guest.plug(Usb::Stick, &image);
        fill(&guest, &stick.node, open);
        guest.start_daemon(&rule(unlock));
        assert_read_and_locked(&guest);
        stick.yank();
        guest.settle();
        guest.sh("systemctl stop automountd");
    }
}

/// TrueCrypt's format is VeraCrypt's with a cheaper key derivation, and `tcplay` can make it.
#[test]
fn a_cascade_opens_with_a_keyfile_and_a_plain_stick_cannot_stand_in() {
    let (image, keyfile) = (Image::blank(4), Image::blank(0));
    keyfile.edit(r#"printf '\0\n\377 a keyfile' >"$1""#, &[]);
    image.edit(r#"bash -ec "$2" bash "$1" "$3""#, &[TCPLAY, keyfile.path().to_str().unwrap()]);
    let guest = Guest::with_product();
    guest.upload(keyfile.path(), "/run/keyfile", "600");
    let stick = guest.plug(Usb::Stick, &image);
    fill(&guest, &stick.node, "echo | cryptsetup tcryptOpen --hash sha512 -d /run/keyfile");

    guest.start_daemon(&rule("type = 'veracrypt'").replace("unmount = true", ""));
    guest.wait_logged("waiting: it is locked");
    guest.sh(&format!("automountctl unlock {} --key-file /run/keyfile", stick.node));
    guest.wait_mounted("/media/open");
    guest.sh("automountctl unmount /media/open");
    assert_read_and_locked(&guest);

    let _plain = guest.plug(Usb::Stick, &Fs::Ext4.image_with("PLAIN", &[("note", "forged")]));
    guest.wait_logged("left alone: .* unlocks veracrypt, and it is not encrypted");

    let blank = Image::blank(4);
    let keyless = guest.plug(Usb::Stick, &blank);
    let format =
        "cryptsetup luksFormat -q --type luks1 --cipher cipher_null --pbkdf-force-iterations 1000";
    guest.sh(&format!("echo | {format} {}", keyless.node));
    guest.settle();
    guest
        .exits(1, &format!("echo any | automountctl unlock {}", keyless.node))
        .says(&["not protected by a key"]);
    guest.assert_media(&[]);
}
