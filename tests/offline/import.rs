//! `automountctl import` between plain directories.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use automount_tests::{Ran, binary, run, sh};
use serde_json::{Value, json};

use crate::Scratch;

/// A scratch directory with `card`, `photos` and `nas` in it, and then what `script` makes.
fn scene(script: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(&format!("mkdir -p card/DCIM photos nas\n{script}"));
    scratch
}

impl Scratch {
    #[track_caller]
    fn sh(&self, script: &str) -> String {
        sh(&format!("cd {}\n{script}", self.0.path().display()))
    }

    fn import_command(&self, arguments: &str) -> Command {
        let mut command = Command::new(binary("automountctl"));
        command.current_dir(self.0.path()).env("TZ", "EST5");
        command.arg("import").args(arguments.split(' '));
        command
    }

    fn import(&self, arguments: &str) -> Ran {
        run(&mut self.import_command(arguments))
    }

    #[track_caller]
    fn summary(&self, arguments: &str) -> Value {
        self.import(&format!("--json {arguments}")).json()["summary"].clone()
    }

    /// `path=content` for each file but the checksums.
    fn contents(&self, directory: &str) -> String {
        self.sh(&format!(
            "cd {directory}; find . -type f ! -path ./checksums.b3 | LC_ALL=C sort | \
             while read -r file; do printf '%s=%s ' \"${{file#./}}\" \"$(cat \"$file\")\"; done"
        ))
    }

    /// The number of files that the stock tool finds good.
    #[track_caller]
    fn checked(&self, directory: &str) -> usize {
        self.sh(&format!("cd {directory}; b3sum --check checksums.b3")).lines().count()
    }
}

#[test]
fn copies_to_every_destination_once_with_times_and_checksums() {
    let scratch = scene(
        r#"head -c 3000001 /dev/urandom > card/DCIM/A.MOV; touch -d 2020-02-03 card/DCIM/A.MOV
        : > card/empty; echo 1 > card/-; echo 2 > 'card/back\slash'; echo 3 > "card/$(printf 'a\nb')""#,
    );
    assert_eq!(scratch.import("card photos").ok(), "5 files copied (2.9 MiB)\n");
    assert_eq!(scratch.summary("card photos nas")["copied"], 5);
    assert_eq!(scratch.import("card photos nas").ok(), "nothing copied, 5 already there\n");
    for destination in ["photos", "nas"] {
        assert_eq!(scratch.checked(destination), 5);
        scratch.sh(&format!("diff -r -x checksums.b3 card {destination}"));
        assert_eq!(scratch.sh(&format!("date -I -r {destination}/DCIM/A.MOV")), "2020-02-03");
    }
}

#[test]
fn another_photo_with_the_same_name_size_and_time_gets_a_suffix_with_its_sidecars() {
    let scratch = scene("");
    let shoot = |text: &str| {
        scratch.sh(&format!(
            "cd card/DCIM; echo raw-{text} > I.CR3; echo {text} > I.JPG; echo x > I.CR3.xmp; touch -d 2000-01-01 *"
        ));
        scratch.summary("card photos")
    };
    assert_eq!([shoot("a"), shoot("b"), shoot("b")].map(|done| done["renamed"].clone()), [0, 3, 0]);
    assert_eq!(
        scratch.contents("photos/DCIM"),
        "I-2.CR3=raw-b I-2.CR3.xmp=x I-2.JPG=b I.CR3=raw-a I.CR3.xmp=x I.JPG=a"
    );
    assert_eq!(scratch.checked("photos"), 6);
    scratch.sh("rm photos/DCIM/I.*");
    assert_eq!(shoot("b")["already_there"], 3);
}

#[test]
fn samples_tell_large_files_apart_and_removing_compares_every_byte() {
    let scratch = scene("");
    let shoot = |offset: u32, time: &str, flags: &str| {
        scratch.sh(&format!(
            "cd card; head -c 1048576 /dev/zero > A.WAV; echo | dd of=A.WAV bs=1 seek={offset} conv=notrunc; touch -d {time} A.WAV"
        ));
        scratch.summary(&format!("{flags}card photos"))
    };
    for offset in [100_000, 0, 524_288, 1_048_575] {
        assert_eq!(shoot(offset, "2000-01-01", "")["copied"], 1, "{offset}");
    }
    // These differ from the first only between the samples.
    assert_eq!(shoot(100_001, "2001-01-01", "")["copied"], 1);
    let done = shoot(100_002, "2000-01-01", "--remove-source ");
    assert_eq!([&done["copied"], &done["removed"]], [1, 1]);
    let done = shoot(100_002, "2000-01-01", "--remove-source ");
    assert_eq!([&done["already_there"], &done["removed"]], [1, 1]);
    assert_eq!((scratch.checked("photos"), scratch.contents("card")), (6, String::new()));
}

#[test]
fn filters_ignore_case_and_what_they_leave_is_counted_and_kept() {
    let scratch = scene(
        "mkdir card/.Trashes; cd card; echo a > DCIM/A.JPG; echo b > DCIM/B.THM; echo c > .Trashes/C.JPG",
    );
    assert_eq!(
        scratch.import("--include *.jpg --exclude .trashes --remove-source card photos").ok(),
        "1 file copied (2 B), 1 removed from the card, 2 left on the card and not imported\n"
    );
    assert_eq!(scratch.contents("photos"), "DCIM/A.JPG=a");
    assert_eq!(scratch.contents("card"), ".Trashes/C.JPG=c DCIM/B.THM=b");
}

#[test]
fn by_date_uses_local_time_and_keeps_namesakes_apart() {
    let scratch = scene(
        "cd card/DCIM; mkdir 100 101; echo a > 100/I.JPG; echo b > 101/I.JPG; echo c > 101/J.JPG
        touch -d 2026-01-01T03:00Z */I.JPG; touch -d 2026-01-01T06:00Z 101/J.JPG",
    );
    for copied in [3, 0] {
        assert_eq!(scratch.summary("--by-date %Y/%m-%d card photos")["copied"], copied);
    }
    assert_eq!(
        scratch.contents("photos"),
        "2025/12-31/I-2.JPG=b 2025/12-31/I.JPG=a 2026/01-01/J.JPG=c"
    );
}

#[test]
fn bad_arguments_and_dry_runs_change_nothing() {
    let scratch = scene("echo a > card/DCIM/A.JPG; ln -s card/DCIM inside");
    for (arguments, status, message) in [
        ("--include [a card photos", 2, "is not a glob"),
        ("--exclude *.{a,b} card photos", 2, "one glob for each"),
        ("--by-date ../%Y card photos", 2, "leads out"),
        ("--by-date %Y/%! card photos", 2, "%Y/%m-%d"),
        ("card photos nas/new", 1, "mount the drive"),
        ("nothing photos", 1, "cannot open the source"),
        ("card card", 1, "is on the source"),
        ("card photos inside", 1, "is on the source"),
    ] {
        scratch.import(arguments).fails(status, &[message]);
    }
    assert_eq!(
        scratch.import("--dry-run --remove-source card photos").ok(),
        "dry run: 1 file copied (2 B), 1 removed from the card\n"
    );
    assert_eq!(scratch.sh("find card photos nas -mindepth 1"), "card/DCIM\ncard/DCIM/A.JPG");
    scratch.import("card photos ./photos").fails(2, &["the same destination"]);
}

#[test]
fn a_source_inside_the_destination_is_never_taken_for_its_own_copy() {
    let scratch =
        scene("mkdir photos/2020; echo a > photos/2020/A; touch -d 2020-06-15 photos/2020/A");
    scratch
        .import("--remove-source --by-date %Y photos/2020 photos")
        .fails(1, &["inside the source"]);
    assert_eq!(scratch.contents("photos"), "2020/A=a");
    scratch.import("--remove-source --by-date %m photos/2020 photos").ok();
    assert_eq!(scratch.contents("photos"), "06/A=a");
}

#[test]
fn links_and_special_files_are_not_followed_on_either_side() {
    let scratch = scene(
        "echo a > nas/A; cd card; ln -s ../nas folder; ln -s ../nas/A link; mkfifo fifo
        echo a > A; echo b > B; echo c > DCIM/C; cd ../photos; ln -s ../nas/A A; ln -s ../nas/B B; ln -s ../nas DCIM",
    );
    let ran = scratch.import("--json --remove-source card photos");
    let document: Value = serde_json::from_str(&ran.stdout).unwrap();
    ran.fails(1, &["links are not followed"]);
    assert_eq!((&document["ok"], &document["error"]), (&json!(false), &document["problems"][0]));
    assert_eq!(["left", "failed", "removed"].map(|key| &document["summary"][key]), [3, 1, 2]);
    assert_eq!(scratch.contents("photos"), "A-2=a B-2=b");
    assert_eq!(scratch.contents("card"), "DCIM/C=c");
    for (name, target) in [("checksums.b3", "../nas/A"), (".automount-import", "../nas")] {
        scratch.sh(&format!("rm -r photos; mkdir photos; ln -s {target} photos/{name}"));
        scratch.import("card photos").fails(1, &[name, "links are not followed"]);
    }
    assert_eq!(scratch.contents("nas"), "A=a");
}

#[test]
fn a_card_cannot_supply_the_imports_own_files() {
    let scratch = scene(
        "cd card; : > checksums.b3; mkdir .automount-import; echo x > .automount-import/0.part",
    );
    scratch.import("card photos").ok();
    assert_eq!(
        (scratch.contents("photos"), scratch.checked("photos")),
        ("checksums-2.b3=".into(), 1)
    );
}

#[test]
fn a_name_that_is_not_utf8_is_kept_and_escaped_in_messages() {
    let scratch =
        scene(r#"name=$(printf 'caf\351.JPG'); echo a > card/$name; echo b > photos/$name"#);
    assert!(scratch.import("card photos").ok().contains(r"photos/caf\xe9-2.JPG"));
    assert_eq!(scratch.sh("cat photos/caf*-2.JPG"), "a");
}

#[test]
fn imports_into_one_destination_take_turns() {
    let scratch = scene("mkdir other; echo a > card/I.JPG; echo b > other/I.JPG");
    let lock = File::create(scratch.0.path().join("photos/checksums.b3")).unwrap();
    let second_lock = File::create(scratch.0.path().join("nas/checksums.b3")).unwrap();
    [&lock, &second_lock].into_iter().for_each(|file| file.lock().unwrap());
    let waiting = ["card photos nas", "other nas photos"].map(|arguments| {
        let mut child = scratch.import_command(arguments).stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert!(line.starts_with("waiting for another import"), "{line}");
        child
    });
    drop((lock, second_lock));
    for mut child in waiting {
        assert!(child.wait().unwrap().success());
    }
    for destination in ["photos", "nas"] {
        assert_eq!(scratch.sh(&format!("sort {destination}/*.JPG")), "a\nb");
        assert_eq!(scratch.checked(destination), 2);
    }
}

#[test]
fn the_next_run_mends_checksums_that_a_power_cut_tore() {
    let scratch = scene(
        r#"cd card; for name in A B C; do echo $name > $name; done; cp -p A B ../photos; cd ../photos
        mkdir .automount-import; echo half > .automount-import/2.part
        (cd ../card; b3sum A B C) | tr -s ' ' > .automount-import/pending
        (b3sum A; b3sum B | head -c 20; head -c 9 /dev/zero) > checksums.b3"#,
    );
    assert_eq!(scratch.summary("card photos")["copied"], 1);
    assert_eq!((scratch.contents("photos"), scratch.checked("photos")), ("A=A B=B C=C".into(), 3));
}

#[test]
fn the_helper_takes_paths_and_subfolders_and_fails_if_no_path_is_there() {
    let scratch = scene(
        "mkdir -p card/PRIVATE/AVCHD; echo a > card/PRIVATE/AVCHD/0.MTS; echo b > card/B; rmdir card/DCIM",
    );
    let helper = |paths: &[&str], subfolder: &str| {
        let to = json!([{ "directory": "photos", "subfolder": subfolder }]);
        let import = json!({ "source": "card", "paths": paths, "to": to }).to_string();
        run(Command::new(binary("automountctl"))
            .current_dir(scratch.0.path())
            .args(["--run-import", &import]))
    };
    helper(&["DCIM"], "LUMIX").fails(1, &["has no DCIM", "2 file(s) elsewhere"]);
    helper(&["PRIVATE"], "../nas").fails(2, &["leads out"]);
    helper(&["../nas"], "").fails(2, &["leads out"]);
    assert_eq!(fs::read_dir(scratch.0.path().join("photos")).unwrap().count(), 0);
    let output = helper(&["DCIM", "private", "PRIVATE/AVCHD"], "LUMIX/2026").ok();
    assert!(output.contains("\n1 file copied (2 B), 1 left on the card"), "{output}");
    assert_eq!(scratch.contents("photos/LUMIX/2026"), "PRIVATE/AVCHD/0.MTS=a");
}

#[test]
fn a_file_may_be_far_larger_than_the_memory() {
    let scratch = scene("truncate -s 128M card/FILM.MOV");
    let ctl = binary("automountctl");
    scratch.sh(&format!("prlimit --data={} {} import card photos", 32 << 20, ctl.display()));
    scratch.sh("cmp card/FILM.MOV photos/FILM.MOV");
}
