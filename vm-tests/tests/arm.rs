//! The main job in an arm64 guest: with the packages for 64 and 32 bits, and with the static programs under BusyBox.

use std::time::Duration;

use automount_vm_tests::{
    Build, Fs, Guest, Image, Init, Kernel, RootDisk, Usb, deb_package, recipe,
};

const CONFIG: &str = r#"
    [[rule]]
    name = "camera"
    match.label = "CARD"
    mount.options = ["ro"]
    on_mount = { import = "DCIM", to = "/media/ARCHIVE", by_date = "%Y" }
    eject = true

    [[rule]]
    match.label = "RESTS"
    mount = { path = "rests", idle = "2s" }

    [[rule]]
    match.label = "BUSY"
    on_mount = { run = "sleep 3601", user = "pi" }"#;

/// Neither the film's size nor its date fits in 32 signed bits.
const MAKE_CARD: &str = r#"
    mkdir "$2/DCIM"; cd "$2/DCIM"
    for mebibyte in 0 1024 2048; do dd if=/dev/urandom of=FILM.MOV bs=1M seek=$mebibyte count=1 conv=notrunc; done
    touch -d 2040-06-01 FILM.MOV
    mkfs.ext4 -q -L CARD "$1"
    printf '%s\n' 'mkdir DCIM' 'cd DCIM' 'write FILM.MOV FILM.MOV' 'set_inode_field FILM.MOV mtime 20400601000000' |
        debugfs -w -f - "$1""#;

fn guest() -> Guest {
    Guest::resume_on(Kernel::Arm64, RootDisk::Internal)
}

fn the_package_does_the_main_job(architecture: &str, elf_class: &str) {
    let guest = guest();
    guest.upload(&deb_package(architecture), "/root/package.deb", "644");
    guest.sh("dpkg --add-architecture armhf; dpkg --install /root/package.deb");
    guest.start_daemon(CONFIG);
    assert_eq!(guest.sh("od -An -j4 -N1 -td1 /proc/$(pidof automountd)/exe").trim(), elf_class);

    let image = Fs::Vfat.image("STICK").in_partition();
    let stick = guest.plug(Usb::Stick, &image);
    guest.wait_mounted("/media/STICK").assert_options(&["nosuid", "nodev", "flush"]);
    let as_pi = "setpriv --reuid pi --regid pi --init-groups";
    guest.sh(&format!("{as_pi} sh -c 'echo hello >/media/STICK/NOTE'"));
    guest.exits(0, &format!("{as_pi} automountctl eject STICK")).says(&["safe to remove"]);
    assert_eq!(image.edit(r#"mtype -i "$1@@1M" ::NOTE"#, &[]), "hello\n");
    stick.yank();

    let stick = guest.plug(Usb::Stick, &Fs::Vfat.image("BUSY"));
    guest.wait_until("pgrep -u pi -xf 'sleep 3601'");
    stick.yank();
    guest.wait_cleaned_up("/media/BUSY");
    guest.exits(1, "pgrep -xf 'sleep 3601'");

    // autofs has requests whose size depends on the program's word.
    let stick = guest.plug(Usb::Stick, &Fs::Vfat.image_with("RESTS", &[("NOTE", "awake")]));
    guest.wait_state("RESTS", "resting");
    assert_eq!(guest.sh("cat /media/rests/NOTE"), "awake");
    stick.yank();

    imports_a_large_film(&guest);
}

fn imports_a_large_film(guest: &Guest) {
    let (card, archive, files) =
        (Image::blank(64), Image::blank(2400), tempfile::tempdir().unwrap());
    let files = files.path().to_str().unwrap();
    card.edit(MAKE_CARD, &[files]);
    archive.edit(r#"mkfs.ext4 -q -L ARCHIVE "$1""#, &[]);
    let disk = guest.plug(Usb::Disk, &archive);
    guest.wait_mounted("/media/ARCHIVE");
    let card = guest.plug(Usb::Disk, &card);
    let until_gone = format!(
        "while [ -e {} ] && ! automountctl history camera | grep failed; do sleep 5; done",
        card.node
    );
    guest.run_within(Duration::from_secs(1800), &until_gone);
    card.wait_until_gone();
    assert_eq!(guest.json("automountctl history --json")[0]["result"], "ok");
    assert_eq!(guest.sh("date -r /media/ARCHIVE/2040/FILM.MOV +%F"), "2040-06-01");

    guest.exits(0, "automountctl eject ARCHIVE").says(&["safe to remove"]);
    disk.wait_until_gone();
    archive.edit(r#"debugfs -R 'cat 2040/FILM.MOV' "$1" | cmp - "$2/DCIM/FILM.MOV""#, &[files]);
}

#[test]
fn the_arm64_package_does_the_main_job() {
    the_package_does_the_main_job("arm64", "2");
}

#[test]
fn the_armhf_package_does_the_main_job() {
    the_package_does_the_main_job("armhf", "1");
}

#[test]
fn the_static_programs_mount_a_stick_under_busybox() {
    let [inittab] = recipe("BusyBox");
    let guest = guest();
    guest.install(Build::StaticArm64);
    guest.prepare_for(Init::BusyBox(inittab));
    guest.reset();
    guest.wait_for_daemon();
    let stick =
        guest.plug(Usb::Stick, &Fs::Vfat.image_with("STICK", &[("NOTE", "hello")]).in_partition());
    assert_eq!(guest.wait_until("cat /media/STICK/NOTE"), "hello");
    stick.yank();
    guest.wait_cleaned_up("/media/STICK");
}
