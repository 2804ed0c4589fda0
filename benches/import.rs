//! The import beside `rsync -a` and `cp -r`, from one loop device to another, and how its cost grows.
//!
//! The contenders take turns, so that a change of load hits all. Each starts on a fresh destination and a cold cache:
//! both filesystems are mounted anew, and the loop devices use direct I/O, so their images are not cached either.
//! The arguments `photos`, `small` and `growth` pick parts, and `ROUNDS` sets the number of turns.

use std::error::Error;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use nix::sched::{CloneFlags, unshare};

const CTL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/release/automountctl");
const IMPORT: &str = r#""$CTL" import --quiet card disk/photos"#;
const RSYNC: &str = "rsync -a card/ disk/photos/ && sync -f disk";
const CP: &str = "cp -r card/. disk/photos/ && sync -f disk";
const FILES_PER_FOLDER: u64 = 1000;

type Outcome<T> = Result<T, Box<dyn Error>>;

fn sh(directory: &Path, script: &str) -> Outcome<String> {
    let mut command = Command::new("sh");
    command.args(["-ec", script]).current_dir(directory).env("CTL", CTL).stderr(Stdio::inherit());
    let output = command.output()?;
    output.status.success().then_some(()).ok_or_else(|| format!("`{script}` failed"))?;
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

/// A loop device whose image has no name, and which is detached when it is closed. Even a kill leaves neither behind.
struct Drive {
    node: String,
    mount_point: PathBuf,
    inodes: u64,
    _open: File,
}

impl Drive {
    fn new(mount_point: PathBuf, files: u64, size: u64) -> Outcome<Self> {
        fs::create_dir(&mount_point)?;
        let mebibytes = ((files * (size + 8192)) >> 20) * 11 / 10 + 400;
        // Written in full, so that no contender pays for the image's growth.
        let script = format!(
            "dd if=/dev/zero of=image bs=1M count={mebibytes} oflag=direct status=none
            losetup --find --show --direct-io=on image; rm image"
        );
        let node = sh(&mount_point, &script)?;
        let open = File::open(&node)?;
        sh(&mount_point, &format!("losetup --detach {node}"))?;
        Ok(Self { node, mount_point, inodes: files + 10_000, _open: open })
    }

    fn format(&self) -> Outcome<()> {
        let Self { node, inodes, .. } = self;
        self.sh(&format!(
            "mkfs.ext4 -qF -b 4096 -m 0 -N {inodes} -E nodiscard,lazy_journal_init {node}"
        ))
    }

    fn mount(&self) -> Outcome<()> {
        self.sh(&format!(r#"mount -o noatime,noinit_itable {} "$PWD""#, self.node))
    }

    fn unmount(&self) -> Outcome<()> {
        sh(Path::new("/"), &format!("umount {}", self.node)).map(drop)
    }

    fn sh(&self, script: &str) -> Outcome<()> {
        sh(&self.mount_point, script).map(drop)
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        let _ = sh(Path::new("/"), &format!("umount -q {}", self.node));
    }
}

/// A card with files of random bytes, and a disk to copy them to.
struct Scene {
    card: Drive,
    disk: Drive,
    files: u64,
    directory: tempfile::TempDir,
}

#[derive(Clone, Copy)]
struct Cost {
    seconds: f64,
    mebibytes: f64,
}

impl Scene {
    fn new(files: u64, size: u64) -> Outcome<Self> {
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let drive = |name| Drive::new(directory.path().join(name), files, size);
        let (card, disk) = (drive("card")?, drive("disk")?);
        card.format()?;
        card.mount()?;
        let (mut random, mut bytes) = (File::open("/dev/urandom")?, vec![0; size as usize]);
        for file in 0..files {
            let folder = card.mount_point.join(format!("DCIM/{}", 100 + file / FILES_PER_FOLDER));
            fs::create_dir_all(&folder)?;
            random.read_exact(&mut bytes)?;
            fs::write(folder.join(format!("IMG_{file:06}.JPG")), &bytes)?;
        }
        card.unmount()?;
        Ok(Self { card, disk, files, directory })
    }

    fn first_time(&self, script: &str) -> Outcome<Cost> {
        self.disk.format()?;
        self.again(script)
    }

    fn again(&self, script: &str) -> Outcome<Cost> {
        self.card.mount()?;
        self.disk.mount()?;
        let directory = self.directory.path();
        fs::create_dir_all(directory.join("disk/photos"))?;
        let started = Instant::now();
        let peak = sh(directory, &format!("command time -f %M -o /dev/stdout {script}"))?;
        let seconds = started.elapsed().as_secs_f64();
        let copies: u64 = sh(directory, "find disk/photos -name '*.JPG' | wc -l")?.parse()?;
        self.card.unmount()?;
        self.disk.unmount()?;
        (copies == self.files)
            .then_some(())
            .ok_or_else(|| format!("`{script}` made {copies} copies"))?;
        Ok(Cost { seconds, mebibytes: peak.parse::<f64>()? / 1024.0 })
    }
}

fn median<T>(turns: &[T], figure: impl Fn(&T) -> f64) -> f64 {
    let mut series: Vec<f64> = turns.iter().map(figure).collect();
    *series.select_nth_unstable_by(turns.len() / 2, f64::total_cmp).1
}

fn compare(title: &str, files: u64, size: u64, rounds: usize) -> Outcome<()> {
    let (scene, mut turns) = (Scene::new(files, size)?, Vec::new());
    for _ in 0..rounds {
        let (rsync, cp) = (scene.first_time(RSYNC)?, scene.first_time(CP)?);
        let (import, known) = (scene.first_time(IMPORT)?, scene.again(IMPORT)?);
        turns.push([rsync, cp, import, known].map(|cost| cost.seconds));
    }
    let [rsync, cp, import, known] = [0, 1, 2, 3].map(|column| median(&turns, |turn| turn[column]));
    println!(
        "| Median of {rounds} | rsync | cp | import | import / rsync | Known card | Known / import |"
    );
    println!("|---|---|---|---|---|---|---|");
    println!(
        "| {title} | {rsync:.2} s | {cp:.2} s | {import:.2} s | {:.2} | {known:.2} s | {:.2} |\n",
        median(&turns, |turn| turn[2] / turn[0]),
        median(&turns, |turn| turn[3] / turn[2])
    );
    Ok(())
}

fn growth(rounds: usize) -> Outcome<()> {
    let scenes = [Scene::new(20_000, 1024)?, Scene::new(200_000, 1024)?];
    let (mut first, mut known) = (Vec::new(), Vec::new());
    for _ in 0..rounds {
        first.push([scenes[0].first_time(IMPORT)?, scenes[1].first_time(IMPORT)?]);
        known.push([scenes[0].again(IMPORT)?, scenes[1].again(IMPORT)?]);
    }
    println!(
        "| Files of 1 KiB, median of {rounds} | 20,000 | 200,000 | Ratio | Peak memory, 20,000 | 200,000 |"
    );
    println!("|---|---|---|---|---|---|");
    for (title, turns) in [("First import", first), ("Known card", known)] {
        println!(
            "| {title} | {:.2} s | {:.2} s | {:.1} | {:.1} MiB | {:.1} MiB |",
            median(&turns, |turn| turn[0].seconds),
            median(&turns, |turn| turn[1].seconds),
            median(&turns, |turn| turn[1].seconds / turn[0].seconds),
            median(&turns, |turn| turn[0].mebibytes),
            median(&turns, |turn| turn[1].mebibytes)
        );
    }
    Ok(())
}

fn main() -> Outcome<()> {
    if !Path::new("/dev/loop-control").exists() || unshare(CloneFlags::CLONE_NEWNS).is_err() {
        eprintln!("*** SKIPPED the import's benchmark: it needs root and loop devices ***");
        return Ok(());
    }
    sh(Path::new("/"), "mount --make-rprivate /")?;
    let rounds = std::env::var("ROUNDS").map_or(Ok(5), |text| text.parse())?.max(1);
    let parts: Vec<String> = std::env::args().skip(1).filter(|part| part != "--bench").collect();
    let wants = |part: &str| parts.is_empty() || parts.iter().any(|wanted| wanted == part);
    if wants("photos") {
        compare("200 files of 6 MiB", 200, 6 << 20, rounds)?;
    }
    if wants("small") {
        compare("10,000 files of 30 KiB", 10_000, 30 << 10, rounds)?;
    }
    if wants("growth") {
        growth(rounds)?;
    }
    Ok(())
}
