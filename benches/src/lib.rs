//! Made-up fleets of drives, and rules for them.

mod stages;

use std::fmt::Write;
use std::fs;
use std::path::Path;

use automount_core::internals::{Scan, read_record};
use automount_core::{Config, Device};
use tempfile::TempDir;

pub use stages::{Run, STAGES};

/// What the rules match on.
#[derive(Debug, Clone, Copy)]
pub enum Mix {
    Uuid,
    Glob,
    Regex,
    /// The three in turn.
    Mixed,
}

fn uuid(number: usize) -> String {
    format!("{:08x}-2b7a-4c19-8e64-{number:012x}", (number as u32).wrapping_mul(2_654_435_761))
}

/// Rule `n` takes drive `n`, so a plain loop goes half way down on average.
pub fn config_text(count: usize, mix: Mix) -> String {
    let rule = |number: usize| {
        let condition = match (mix, number % 3) {
            (Mix::Uuid, _) | (Mix::Mixed, 0) => format!("uuid = '{}'", uuid(number)),
            (Mix::Glob, _) | (Mix::Mixed, 1) => format!("label = 'DISK{number}_*'"),
            _ => format!("label_regex = '^DISK{number}_[0-9]+$'"),
        };
        format!(
            "[[rule]]\nname = 'r{number}'\nmatch = {{ {condition} }}\non_mount = 'rsync -a {{mount_point}}/ /srv/{{uuid}}/'\n"
        )
    };
    (0..count).map(rule).collect()
}

pub fn config(count: usize, mix: Mix) -> Config {
    Config::parse(config_text(count, mix)).expect("the rules are valid")
}

fn devpath(number: usize) -> String {
    format!("/devices/pci0000:00/usb1/1-{number}/1-{number}:1.0/host{number}/block/disk{number}x")
}

/// The lines that udev's database and a record have in common.
fn properties(number: usize, prefix: &str) -> String {
    let (uuid, label) = (uuid(number), format!("DISK{number}_2026"));
    let pairs = [
        ("ID_BUS", "usb"),
        ("ID_VENDOR", "Example"),
        ("ID_MODEL", "Stick"),
        ("ID_SERIAL_SHORT", &format!("S{number:011}")),
        ("ID_FS_USAGE", "filesystem"),
        ("ID_FS_TYPE", "ext4"),
        ("ID_FS_UUID", &uuid),
        ("ID_FS_LABEL_ENC", &label),
    ];
    pairs.iter().fold(format!("S:{prefix}disk/by-uuid/{uuid}\n"), |mut lines, (key, value)| {
        let _ = writeln!(lines, "E:{prefix}{key}={value}");
        lines
    })
}

pub fn record(count: usize) -> String {
    let stanza = |number| {
        format!(
            "P: {}\nE: MAJOR=8\nE: MINOR={number}\nA: size=2048\nA: diskseq={number}\n{}\n",
            devpath(number),
            properties(number, " ")
        )
    };
    (0..count).map(stanza).collect()
}

pub fn devices(count: usize) -> Vec<Device> {
    read_record(record(count).as_bytes()).expect("the record is valid")
}

/// Real directories, shaped like sysfs and udev's database, in memory as those are.
pub struct Tree(TempDir);

impl Tree {
    pub fn new(count: usize) -> std::io::Result<Self> {
        let root = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
        let (class, database) = (root.path().join("class/block"), root.path().join("udev"));
        [&class, &database].into_iter().try_for_each(fs::create_dir_all)?;
        for number in 0..count {
            let (devpath, name) = (devpath(number), format!("disk{number}x"));
            let directory = root.path().join(&devpath[1..]);
            fs::create_dir_all(&directory)?;
            let uevent = format!("MAJOR=8\nMINOR={number}\nDEVNAME={name}\nDEVTYPE=disk\n");
            for (attribute, value) in [
                ("uevent", uevent.as_str()),
                ("size", "2048\n"),
                ("ro", "0\n"),
                ("removable", "1\n"),
                ("diskseq", &format!("{number}\n")),
            ] {
                fs::write(directory.join(attribute), value)?;
            }
            std::os::unix::fs::symlink(format!("../..{devpath}"), class.join(name))?;
            fs::write(database.join(format!("b8:{number}")), properties(number, ""))?;
        }
        Ok(Self(root))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

pub fn scanner(tree: &Path) -> Scan {
    Scan::new(tree, &tree.join("udev")).expect("a scanner needs only an eventfd")
}
