//! The import between real filesystems that are full, read-only, absent, damaged or lying.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};

use automount_tests::{Ran, Sandbox, Stick, binary, run, sandbox, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// A fresh filesystem, mounted at `@/NAME`.
fn drive(sandbox: &Sandbox, name: &str, fs_type: &str) -> Stick {
    let stick = Stick::plug(&sandbox.image(name, fs_type, name));
    let mount = if fs_type == "exfat" { "mount.exfat-fuse" } else { "mount" };
    sandbox.sh(&format!("mkdir -p @/{name}; {mount} {} @/{name}", stick.node));
    stick
}

fn import(sandbox: &Sandbox, arguments: &str) -> Ran {
    sandbox.ctl(&format!("import {arguments}").split(' ').collect::<Vec<_>>())
}

fn files(sandbox: &Sandbox, directory: &str) -> String {
    sandbox.sh(&format!(
        "cd @/{directory}; find . -type f ! -name checksums.b3 -printf '%P\\n' | LC_ALL=C sort | xargs"
    ))
}

/// Runs the import until its first `syscall` on `path` has returned, does `meanwhile`, and lets it go on.
fn import_paused_at(
    sandbox: &Sandbox,
    (syscall, path): (&str, &str),
    arguments: &str,
    meanwhile: impl FnOnce(),
) -> Ran {
    let strace = format!(
        "-D -f -o @/trace -P {path} -e trace={syscall} -e inject={syscall}:signal=STOP:when=1"
    );
    let child = Command::new("strace")
        .args(sandbox.fill(&strace).split(' '))
        .arg(binary("automountctl"))
        .args(sandbox.fill(&format!("import {arguments}")).split(' '))
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    wait_until("the import has stopped", || {
        fs::read_to_string(sandbox.path("trace")).is_ok_and(|trace| trace.contains("stopped by"))
    });
    meanwhile();
    kill(Pid::from_raw(child.id() as i32), Signal::SIGCONT).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { status: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

/// Changes a byte on the disk, behind the back of the kernel's cache.
fn corrupt(sandbox: &Sandbox, image: &str, text: &[u8]) {
    let path = sandbox.path("images").join(image);
    let offset = fs::read(&path).unwrap().windows(text.len()).position(|bytes| bytes == text);
    let file = fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(b"?", offset.expect("the copy has been flushed") as u64).unwrap();
}

#[test]
fn a_destination_that_returns_wrong_bytes_is_caught() {
    let sandbox = sandbox!();
    let _photos = drive(&sandbox, "photos", "ext4");
    sandbox.sh("mkdir @/card; echo first photo > @/card/A.JPG; echo second photo > @/card/B.JPG");
    let arguments = "--remove-source @/card @/out @/photos";
    import_paused_at(&sandbox, ("syncfs", "@/photos"), arguments, || {
        corrupt(&sandbox, "photos", b"first photo");
        assert_eq!(sandbox.sh("cat @/photos/.automount-import/0.part"), "first photo");
    })
    .fails(1, &["A.JPG came back from the disk with other bytes", "1 failed"]);
    assert_eq!([files(&sandbox, "card"), files(&sandbox, "photos")], ["A.JPG", "B.JPG"]);

    // An old copy that has rotted does not count either, however good it is in the cache.
    sandbox.sh("echo second photo > @/card/B.JPG; cmp @/card/B.JPG @/photos/B.JPG");
    corrupt(&sandbox, "photos", b"second photo");
    import(&sandbox, arguments).ok();
    assert_eq!(sandbox.sh("cat @/photos/A.JPG @/photos/B-2.JPG"), "first photo\nsecond photo");
}

#[test]
fn too_little_space_is_found_before_copying_and_a_disk_that_fills_later_loses_nothing() {
    let sandbox = sandbox!();
    let _photos = drive(&sandbox, "photos", "ext4");
    sandbox.sh("mkdir @/card @/photos/a @/photos/b; head -c 1600K /dev/urandom > @/card/A.MOV");
    import(&sandbox, "--remove-source @/card @/out @/photos/a @/photos/b")
        .fails(1, &["too little space", "needs 3.1 MiB"]);
    assert_eq!([files(&sandbox, "out"), files(&sandbox, "photos")], ["", ""]);

    import_paused_at(
        &sandbox,
        ("pread64", "@/card/A.MOV"),
        "--remove-source @/card @/photos",
        || {
            sandbox.sh("cat /dev/zero > @/photos/filler || true");
        },
    )
    .fails(1, &["No space left", "free some space"]);
    assert_eq!([files(&sandbox, "card"), files(&sandbox, "photos")], ["A.MOV", "filler"]);

    // What is there already needs no space.
    sandbox.sh("rm @/photos/filler");
    import(&sandbox, "@/card @/photos").ok();
    import(&sandbox, "@/card @/photos").ok();
}

#[test]
fn a_destination_that_is_read_only_unmounted_or_on_the_card_is_refused() {
    let sandbox = sandbox!();
    let _drives = ["card", "photos"].map(|name| drive(&sandbox, name, "ext4"));
    sandbox.own_etc();
    sandbox.sh("mkdir @/card/copies @/bound @/nas; echo a > @/card/A.JPG; mount --bind @/card/copies @/bound
        mount -o remount,ro @/photos; echo 'server:/photos @/nas nfs noauto' > /etc/fstab");
    for (destination, message) in [
        ("photos", "mount the destination writable"),
        ("bound", "is on the source"),
        ("nas", "is in /etc/fstab, but is not mounted"),
        ("nas/photos", "is in /etc/fstab, but is not mounted"),
    ] {
        import(&sandbox, &format!("--remove-source @/card @/{destination}")).fails(1, &[message]);
    }
    assert_eq!([files(&sandbox, "card"), sandbox.sh("ls -A @/nas")], ["A.JPG", ""]);
    sandbox.sh("mount -t tmpfs nas @/nas; mount -o remount,ro @/card");
    import(&sandbox, "--remove-source @/card @/nas")
        .fails(1, &["it is read-only", "1 file copied"]);
}

#[test]
fn the_source_under_another_name_is_no_destination() {
    let sandbox = sandbox!();
    sandbox.sh("mkdir -p @/upper/copies @/lower @/work @/view @/bound; echo a > @/upper/A.JPG
        mount --bind @/upper/copies @/bound
        mount -t overlay -o lowerdir=@/lower,upperdir=@/upper,workdir=@/work view @/view");
    for destination in ["view", "bound"] {
        import(&sandbox, &format!("--remove-source @/upper @/{destination}"))
            .fails(1, &["is on the source"]);
    }
    assert_eq!(files(&sandbox, "upper"), "A.JPG");
}

#[test]
fn an_unreadable_file_fails_the_run_after_the_others_and_keeps_its_sidecar() {
    let sandbox = sandbox!();
    let _card = drive(&sandbox, "card", "ext4");
    sandbox.sh("cd @/card; for name in A.JPG B.JPG B.XMP C.JPG; do echo $name > $name; done
        chown 1000 . *.*; chmod 0 B.JPG");
    let arguments = sandbox.fill("import --remove-source @/card @/out");
    run(sandbox.as_user(1000, &[]).args(arguments.split(' ')))
        .fails(1, &["error: cannot read", "B.JPG: Permission denied", "3 files copied"]);
    assert_eq!(
        [files(&sandbox, "card"), files(&sandbox, "out")],
        ["B.JPG B.XMP", "A.JPG B.XMP C.JPG"]
    );
}

#[test]
fn exfat_refuses_some_names_and_ignores_case() {
    let sandbox = sandbox!();
    let _photos = drive(&sandbox, "photos", "exfat");
    sandbox.sh("mkdir @/card; cd @/card; echo 1 > 12:00.JPG; echo 2 > A.JPG; echo 3 > a.jpg");
    let ran = import(&sandbox, "--remove-source @/card @/photos");
    let found = [files(&sandbox, "card"), files(&sandbox, "photos")];
    sandbox.sh("cd @/photos; b3sum --check checksums.b3; cd /; umount @/photos");
    ran.fails(1, &["12:00.JPG", "refuses the name"]);
    assert_eq!(found, ["12:00.JPG", "A.JPG a-2.jpg"]);
}

#[test]
fn a_file_that_is_too_large_for_the_destination_stays_on_the_card() {
    let sandbox = sandbox!();
    sandbox.sh("mkdir @/card; truncate -s 3M @/card/A.MOV; echo b > @/card/B.JPG");
    let ctl = binary("automountctl");
    let script = format!(
        "trap '' XFSZ; prlimit --fsize=2000000 {} import --remove-source @/card @/out",
        ctl.display()
    );
    run(Command::new("sh").args(["-c", &sandbox.fill(&script)]))
        .fails(1, &["A.MOV: File too large", "exFAT"]);
    assert_eq!([files(&sandbox, "card"), files(&sandbox, "out")], ["A.MOV", "B.JPG"]);
}

#[test]
fn a_directory_loop_is_reported_and_the_rest_is_copied_once() {
    let sandbox = sandbox!();
    let card = drive(&sandbox, "card", "ext4");
    sandbox.sh(&format!(
        "mkdir -p @/card/DCIM/100 @/card/DCIM/bound; echo a > @/card/DCIM/100/A.JPG; umount @/card
        debugfs -w -R 'link DCIM DCIM/100/again' {0}; mount -o ro {0} @/card; mount --bind @/card/DCIM @/card/DCIM/bound",
        card.node
    ));
    import(&sandbox, "@/card @/out").fails(1, &["DCIM/100/again", "DCIM/bound is a loop", "fsck"]);
    assert_eq!(files(&sandbox, "out"), "DCIM/100/A.JPG");

    sandbox.sh("mkdir -p @/deep/$(yes again/ | head -101 | tr -d '\\n')");
    import(&sandbox, "@/deep @/out").fails(1, &["it is a loop"]);
    import(&sandbox, "--exclude again @/deep @/out").ok();
}

/// The cache answers for this card as FAT does for a pulled one: with no files, and no error.
#[test]
fn a_pulled_card_that_lists_as_empty_is_no_success() {
    let sandbox = sandbox!();
    let card = drive(&sandbox, "card", "ext4");
    import(&sandbox, "@/card @/out").ok();
    card.yank();
    assert_eq!(files(&sandbox, "card"), "");
    import(&sandbox, "@/card @/out").fails(1, &["was pulled"]);
}
