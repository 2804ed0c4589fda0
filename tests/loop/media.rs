//! Media as strangers and accidents make them, and mount roots that are not as they should be.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use automount_tests::{Stick, sandbox, wait_until};

#[test]
fn a_hostile_label_gets_one_directory_and_is_one_argument() {
    let sandbox = sandbox!();
    sandbox.rule(
        r#"on_mount = { run = ["sh", "-c", 'echo "$#:$1" >> @/out/arguments', "sh", "{label}"] }"#,
    );
    let _daemon = sandbox.daemon("kernel");
    let longest = "x".repeat(255);
    for (index, (label, directory, argument)) in [
        (&b"../../etc"[..], "_._.._etc", "_._.._etc"),
        (b"$(reboot)", "__reboot_", "$(reboot)"),
        (b"--delete", "_-delete", "_-delete"),
        (b"two\r\nlines", "two__lines", "two__lines"),
        (b"caf\xe9 \x1b[2J", "caf____2J", "caf_ _[2J"),
        ("写真 2026".as_bytes(), "写真_2026", "写真 2026"),
        (b"..", "_.", "_."),
        (&longest.as_bytes()[..254], &longest[..240], &longest[..240]),
    ]
    .into_iter()
    .enumerate()
    {
        let fs_type = if label.len() > 16 { "btrfs" } else { "ext4" };
        let stick =
            Stick::plug(&sandbox.image(&index.to_string(), fs_type, OsStr::from_bytes(label)));
        sandbox.ctl(&["apply"]).ok();
        sandbox.wait_for_mounts(&[directory]);
        assert_eq!(sandbox.lines("arguments")[index], format!("1:{argument}"));
        stick.yank();
        sandbox.wait_for_mounts(&[]);
    }
    assert!(
        !std::fs::read(sandbox.path("log"))
            .unwrap()
            .iter()
            .any(|byte| b"\x1b\r\xe9".contains(byte))
    );
}

#[test]
fn clones_get_a_directory_each() {
    for fs_type in ["ext4", "xfs"] {
        let sandbox = sandbox!();
        let _daemon = sandbox.daemon("kernel");
        let original = sandbox.image("original", fs_type, "twin");
        sandbox.sh("cp --sparse=always @/images/original @/images/clone");
        let first = Stick::plug(&original);
        sandbox.wait_for_mounts(&["twin"]);
        let _second = Stick::plug(&sandbox.path("images/clone"));
        sandbox.wait_for_mounts(&["twin", "twin-2"]);
        sandbox.ctl(&["eject", "LABEL=twin"]).fails(2, &["ambiguous", &first.node]);
        first.yank();
        sandbox.wait_for_mounts(&["twin-2"]);
        sandbox.sh("touch @/media/twin-2/still-works");
    }
}

#[test]
fn fstab_claims_only_what_no_other_device_satisfies() {
    let sandbox = sandbox!();
    sandbox.own_etc();
    let _daemon = sandbox.daemon("kernel");
    sandbox.sh("mkdir @/data; printf 'LABEL=rootfs / ext4 defaults\\nLABEL=data @/data ext4 noauto\\n' > /etc/fstab");
    let sticks = [sandbox.plug("rootfs"), sandbox.plug("data")];
    sandbox.ctl(&["apply"]).ok();
    assert_eq!(sandbox.mounts(), ["rootfs"]);
    assert!(sandbox.ctl(&["explain", &sticks[1].node]).ok().contains("fstab claims it"));
    sandbox.ctl(&["mount", &sticks[1].node]).fails(1, &["fstab claims"]);
}

#[test]
fn errors_panic_in_a_superblock_is_overridden() {
    let sandbox = sandbox!();
    let image = sandbox.image("panic", "ext4", "panic");
    sandbox.sh("tune2fs -e panic @/images/panic");
    let _stick = Stick::plug(&image);
    sandbox.ctl(&["apply"]).ok();
    assert!(sandbox.mount_table()[0].1.contains("errors=remount-ro"));
}

#[test]
fn a_btrfs_on_two_devices_is_mounted_once_when_both_are_there() {
    let sandbox = sandbox!();
    sandbox.noting_rule("");
    sandbox.sh("cd @/images; truncate -s 200M a b; mkfs.btrfs -q -L pool -d raid1 -m raid1 a b");
    let _daemon = sandbox.daemon("kernel");
    let first = Stick::plug(&sandbox.path("images/a"));
    sandbox.ctl(&["apply"]).ok();
    assert!(sandbox.directories().is_empty() && sandbox.status_of("pool")["state"] == "waiting");
    let second = Stick::plug(&sandbox.path("images/b"));
    sandbox.ctl(&["apply"]).ok();
    assert_eq!(sandbox.mounts(), ["pool"]);
    assert_eq!(sandbox.hooks("pool"), ["on_insert", "on_insert", "on_mount"]);
    // Ejecting the member that it was not mounted by must unmount it too.
    sandbox.ctl(&["eject", &first.node]).ok();
    assert!(sandbox.directories().is_empty());
    wait_until("both members are let go", || !first.is_attached() && !second.is_attached());
}

#[test]
fn partitions_win_over_a_stale_signature_and_an_efi_partition_is_hidden() {
    let sandbox = sandbox!();
    let image = sandbox.image("disk", "ext4", "stale");
    sandbox.sh(
        "cd @/images; truncate -s 16M disk; printf ',6M,83\\n,,ef\\n' | sfdisk -q --wipe never disk 2>/dev/null
         mkfs.ext4 -qF -L fresh -E offset=1048576 disk 6M; mkfs.ext4 -qF -L efi -E offset=7340032 disk 6M",
    );
    let _daemon = sandbox.daemon("kernel");
    let stick = Stick::plug_with(&image, &["--partscan"]);
    sandbox.ctl(&["apply"]).ok();
    assert!(!sandbox.mounts().contains(&"stale".into()));
    sandbox.sh(&format!("partx --update {}", stick.node));
    sandbox.ctl(&["apply"]).ok();
    assert_eq!(sandbox.mounts(), ["fresh"]);
}

#[test]
fn an_empty_directory_is_reused_and_anything_else_is_left_alone() {
    let sandbox = sandbox!();
    sandbox.sh("mkdir -p @/media/empty @/media/full @/elsewhere; touch @/media/full/precious; ln -s @/elsewhere @/media/link");
    let sticks = ["empty", "full", "link"].map(|label| sandbox.plug(label));
    sandbox.ctl(&["apply"]).ok();
    assert_eq!(sandbox.mounts(), ["empty", "full-2", "link-2"]);
    sticks.iter().for_each(Stick::yank);
    sandbox.ctl(&["apply"]).ok();
    assert_eq!(sandbox.directories(), ["full", "link"]);
    assert!(sandbox.path("media/full/precious").exists());
}

#[test]
fn an_explicit_path_must_be_free_and_real() {
    let sandbox = sandbox!();
    sandbox.sh("mkdir -p @/media/full @/media/kept @/elsewhere; touch @/media/full/file; ln -s @/elsewhere @/media/link; ln -s @/elsewhere @/planted; chown -h 1234 @/planted");
    let stick = sandbox.plug("disk");
    for (path, complaint) in [
        ("full", "is not empty"),
        ("link", "is a file or a link"),
        ("link/below", "leads through one"),
        ("@/planted/below", "a link that is not root's"),
    ] {
        sandbox.rule(&format!("mount = {{ path = '{path}' }}"));
        sandbox.ctl(&["apply", "--again", &stick.node]).fails(1, &[complaint]);
    }
    assert_eq!(sandbox.sh("ls -A @/elsewhere"), "");

    sandbox.rule("mount = [{ path = 'kept' }, { path = 'made/for/it' }]");
    sandbox.ctl(&["apply", "--again", &stick.node]).ok();
    assert_eq!(sandbox.mounts(), ["kept", "made/for/it"]);
    sandbox.ctl(&["unmount", &stick.node]).ok();
    assert_eq!(sandbox.directories(), ["full", "kept", "link"]);
}

#[test]
fn a_mount_root_that_is_roots_own_link_works() {
    let sandbox = sandbox!();
    sandbox.sh("mkdir @/real; ln -s real @/media");
    let stick = sandbox.plug("disk");
    sandbox.ctl(&["apply"]).ok();
    sandbox.sh("mountpoint -q @/real/disk");
    stick.yank();
    sandbox.ctl(&["apply"]).ok();
    assert_eq!(sandbox.sh("ls -A @/real"), "");
}

#[test]
fn write_protected_media_are_mounted_read_only_with_the_reason() {
    let sandbox = sandbox!();
    let image = sandbox.image("locked", "ext4", "locked");
    sandbox.sh("debugfs -w -R 'feature needs_recovery' @/images/locked");
    let _stick = Stick::plug_with(&image, &["--read-only"]);
    assert!(
        sandbox.ctl(&["apply"]).ok().contains("read-only, because the medium is write-protected")
    );
    assert!(sandbox.mount_table()[0].1.contains(" ro,"));
}

#[test]
fn fuse_mounts_belong_to_the_owner_even_under_a_root_that_others_can_write() {
    for root_mode in ["755", "777"] {
        let sandbox = sandbox!();
        sandbox.sh(&format!("mkdir -m {root_mode} @/media"));
        sandbox.rule("mount = { owner = '1234' }\non_mount = { run = 'touch {mount_point}/żółć-写真', user = '1234' }");
        let _sticks =
            ["exfat", "ntfs"].map(|fs_type| Stick::plug(&sandbox.image(fs_type, fs_type, fs_type)));
        sandbox.ctl(&["apply"]).ok();
        assert_eq!(
            sandbox.sh("cd @/media; stat -c '%u %n' */*"),
            "1234 exfat/żółć-写真\n1234 ntfs/żółć-写真"
        );
        assert!(sandbox.mount_table().iter().all(|(_, line)| line.contains("nosuid,nodev")));
        sandbox.ctl(&["eject", "@/media/exfat"]).ok();
        sandbox.ctl(&["eject", "@/media/ntfs"]).ok();
        assert_eq!(sandbox.sh("grep @/ /proc/mounts || ls -A @/media"), "");
    }
}

#[test]
fn check_repairs_what_it_can_and_mounts_nothing_else() {
    let sandbox = sandbox!();
    sandbox.noting_rule("mount = { check = true }");
    let images = ["mendable", "hopeless"].map(|name| sandbox.image(name, "ext4", name));
    sandbox.sh("cd @/images; debugfs -w -R 'ssv state 2' mendable; debugfs -w -R 'clri <2>' hopeless; debugfs -w -R 'ssv state 2' hopeless");
    let _sticks = images.map(|image| Stick::plug(&image));
    sandbox.ctl(&["apply"]).fails(1, &["cannot be repaired", "run e2fsck on"]);
    assert_eq!(sandbox.directories(), ["mendable"]);
    assert_eq!(sandbox.hooks("hopeless"), ["on_insert", "on_error"]);
    assert!(
        sandbox
            .sh("dumpe2fs -h @/images/mendable 2>&1 | grep 'Filesystem state'")
            .ends_with("clean")
    );
}

#[test]
fn folders_that_docker_left_on_the_mount_point_are_named_in_the_log() {
    let sandbox = sandbox!();
    sandbox.sh("mkdir -p @/media/Storage/movies");
    let daemon = sandbox.daemon("kernel");
    let _stick = sandbox.plug("Storage");
    daemon
        .wait_for_log(&sandbox.fill("it gets another name, because @/media/Storage is not empty"));
    daemon.wait_for_log("clear it, or give the rule another `path`. Docker");
    daemon.wait_for_log(&sandbox.fill("mounted at @/media/Storage-2"));
}
