//! Finding out without udevd what udevd would: the content, the drive's identity, and the state of a disc.
//!
//! This touches the hardware and can hang, so it runs on a thread of its own, and superblocks are parsed by a child.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, Instant};

use super::sysfs::Sysfs;
use super::uevent::pairs;
use crate::device::{Device, Facts, Kind};
use crate::error::{Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::disk_lock::DiskLock;
use crate::host::files::{attribute, attribute_bytes};
use crate::host::tools::Tool;
use crate::sys::{Cdrom, cdrom};
use crate::text::hex_escape;

/// Long enough for a disc or a sleeping disk to spin up.
const TIMEOUT: Duration = Duration::from_secs(20);

/// BusyBox has a `blkid` too, which ignores our options and prints nothing that we can use.
pub(crate) fn require_blkid() -> Result<()> {
    match Tool::new("blkid")?.arg("-V").timeout(Some(TIMEOUT)).output() {
        Ok(output) if !String::from_utf8_lossy(&output.stdout).contains("util-linux") => {
            Err(Error::new(
                ErrorKind::Unsupported,
                "the `blkid` that is installed is not util-linux's, and BusyBox's tells too little",
            )
            .with_cure("install the package util-linux, or blkid on Alpine and OpenWrt"))
        }
        // If it cannot be run just now, each probe says so.
        _ => Ok(()),
    }
}

fn describes_content(key: &str) -> bool {
    ["ID_FS_", "ID_PART_"].iter().any(|prefix| key.starts_with(prefix))
}

/// What udev stored may be about an earlier medium.
pub(super) fn forget_content(facts: &mut Facts) {
    facts.properties.remove_where(describes_content);
    let is_about_drive =
        |link: &&str| !["by-uuid/", "by-label/", "by-part"].iter().any(|kind| link.contains(kind));
    let links = facts
        .property("DEVLINKS")
        .unwrap_or_default()
        .split_whitespace()
        .filter(is_about_drive)
        .collect::<Vec<_>>()
        .join(" ");
    facts.set("DEVLINKS", links);
}

pub(super) fn is_locked(facts: &Facts) -> bool {
    DiskLock::shared(&Device::new(facts.clone()).disk())
        .is_err_and(|error| error.kind() == ErrorKind::Locked)
}

/// Without devtmpfs, a program such as mdev makes the node, and it hears of the device no sooner than we do.
pub(super) fn await_node(facts: &Facts, arrived: Instant, cancel: &Cancel) {
    const RETRY: Duration = Duration::from_millis(20);
    let number = rustix::fs::makedev(facts.number.0, facts.number.1);
    let is_there = || Path::new(&facts.node).metadata().is_ok_and(|meta| meta.rdev() == number);
    while !is_there() && arrived.elapsed() < TIMEOUT && !cancel.wait(Some(RETRY)) {}
}

pub(super) fn probe(sysfs: &Sysfs, facts: &mut Facts, cancel: &Cancel) {
    if let Err(error) = read_content(facts, cancel) {
        let is_still_there =
            attribute::<u64>(&sysfs.directory(&facts.devpath), "size").is_some_and(|size| size > 0);
        if is_still_there && !cancel.is_cancelled() {
            // A container or a hypervisor often keeps the system's own disk closed, which matters to no rule.
            let level = if Device::new(facts.clone()).is_system() {
                log::Level::Debug
            } else {
                log::Level::Warn
            };
            log::log!(
                level,
                "{}: cannot tell what it holds, so it is left alone: {error}",
                facts.node
            );
        }
    }
    if facts.property("ID_MODEL").is_none() {
        identify_drive(sysfs, facts);
    }
    add_links(facts);
}

fn read_content(facts: &mut Facts, cancel: &Cancel) -> Result<()> {
    const NOTHING_FOUND: i32 = 2;
    const SEVERAL_FOUND: i32 = 8;
    forget_content(facts);
    // Opening the disk is also what makes the kernel look at a new card.
    let lock = match DiskLock::shared(&Device::new(facts.clone()).disk()) {
        Err(error) if error.kind() == ErrorKind::Locked => None,
        lock => Some(lock?),
    };
    facts.is_locked = lock.is_none();
    if let Some(DiskLock(drive)) = lock.as_ref().filter(|_| facts.is_optical())
        && !read_disc(drive, facts)
    {
        return Ok(());
    }
    let output = Tool::new("blkid")?
        .args(["-p", "-o", "udev", &facts.node])
        .timeout(Some(TIMEOUT))
        .cancelled_by(cancel)
        .output()?;
    if !output.status.success()
        && !matches!(output.status.code(), Some(NOTHING_FOUND | SEVERAL_FOUND))
    {
        return Err(output.failure());
    }
    facts.properties.extend(
        pairs(String::from_utf8_lossy(&output.stdout).lines())
            .filter(|(key, _)| describes_content(key)),
    );
    if table_hides_content(facts) && lock.is_some_and(|lock| has_empty_mbr(&lock.0)) {
        facts.set("ID_PART_TABLE_EMPTY", "1");
    }
    Ok(())
}

fn table_hides_content(facts: &Facts) -> bool {
    facts.partitions_on_disk == 0
        && facts.has_content()
        && facts.has_partition_table()
        && facts.property("ID_PART_TABLE_TYPE") == Some("dos")
}

fn has_empty_mbr(disk: &std::fs::File) -> bool {
    const ENTRIES_OFFSET: u64 = 446;
    let mut entries = [0; 64];
    // An entry ends with its length in sectors.
    disk.read_exact_at(&mut entries, ENTRIES_OFFSET).is_ok()
        && entries.chunks(16).all(|entry| entry.ends_with(&[0; 4]))
}

/// Whether udev's word leaves open what a plugged-in drive holds. udev does not say that a table is empty, and where
/// it finds several signatures it says nothing at all.
pub(super) fn needs_second_look(facts: &Facts) -> bool {
    let layout =
        if facts.partition.is_some() { "ID_PART_ENTRY_TYPE" } else { "ID_PART_TABLE_TYPE" };
    let is_undescribed = !facts.has_content() && facts.property(layout).is_none();
    (is_undescribed || table_hides_content(facts))
        && facts.kind() == Kind::Physical
        && facts.has_medium()
        && !facts.is_optical()
        && !Device::new(facts.clone()).is_system()
}

/// Says whether there may be a filesystem to look for.
fn read_disc(drive: &std::fs::File, facts: &mut Facts) -> bool {
    const DISC_OK: i32 = 4;
    const NO_INFO: i32 = 0;
    const AUDIO: i32 = 100;
    const MIXED: i32 = 105;
    facts.set("ID_CDROM", "1");
    if cdrom(drive, Cdrom::DriveStatus).ok() != Some(DISC_OK) {
        facts.properties.remove_where(|key| key.starts_with("ID_CDROM_MEDIA"));
        return false;
    }
    let status = cdrom(drive, Cdrom::DiscStatus).unwrap_or(NO_INFO);
    if facts.property("ID_CDROM_MEDIA").is_none() {
        let detail: &[(&str, &str)] = match status {
            NO_INFO if facts.size.is_none_or(|size| size <= 2048) => &[("STATE", "blank")],
            AUDIO => &[("TRACK_COUNT_AUDIO", "1")],
            MIXED => &[("TRACK_COUNT_AUDIO", "1"), ("TRACK_COUNT_DATA", "1")],
            _ => &[("TRACK_COUNT_DATA", "1")],
        };
        facts.set("ID_CDROM_MEDIA", "1");
        detail.iter().for_each(|(key, value)| facts.set(&format!("ID_CDROM_MEDIA_{key}"), *value));
    }
    status != AUDIO
}

/// udev's spelling of a vendor, model or serial number.
fn with_underscores(text: &str) -> String {
    text.split_whitespace()
        .collect::<Vec<_>>()
        .join("_")
        .replace(|c: char| !c.is_alphanumeric() && !"#+-.:=@_".contains(c), "_")
}

fn identify_drive(sysfs: &Sysfs, facts: &mut Facts) {
    let disk =
        sysfs.directory(&facts.devpath).join(if facts.partition.is_some() { ".." } else { "." });
    let usb = facts.usb_devpath().map(|devpath| sysfs.directory(devpath));
    let text = |directory: &Path, name: &str| {
        attribute::<String>(directory, name).filter(|text| !text.is_empty())
    };
    // The kernel calls every SATA disk's maker ATA, and gives virtio's as a number; udev has none for either.
    let vendor =
        text(&disk, "device/vendor").filter(|vendor| vendor != "ATA" && !vendor.starts_with("0x"));
    let model = text(&disk, "device/model");
    for (key, value) in [("ID_VENDOR", &vendor), ("ID_MODEL", &model)]
        .into_iter()
        .filter_map(|(key, value)| Some((key, value.as_ref()?)))
    {
        facts.set(key, with_underscores(value));
        facts.set(&format!("{key}_ENC"), hex_escape(value.as_bytes()));
    }
    let serial_page = || {
        Some(
            String::from_utf8_lossy(attribute_bytes(&disk, "device/vpd_pg80")?.get(4..)?)
                .into_owned(),
        )
    };
    let serial = match &usb {
        Some(usb) => text(usb, "serial"),
        None => text(&disk, "device/serial").or_else(|| text(&disk, "serial")).or_else(serial_page),
    };
    let others = [
        ("ID_SERIAL_SHORT", serial),
        ("ID_NAME", text(&disk, "device/name")),
        ("ID_REVISION", text(&disk, "device/rev")),
        ("ID_BUS", facts.bus().map(str::to_owned)),
        ("ID_VENDOR_ID", usb.as_deref().and_then(|usb| text(usb, "idVendor"))),
        ("ID_MODEL_ID", usb.as_deref().and_then(|usb| text(usb, "idProduct"))),
    ];
    facts.properties.extend(
        others.into_iter().filter_map(|(key, value)| Some((key, with_underscores(&value?)))),
    );
    if let Some(address) = facts
        .devpath
        .split("/block/")
        .next()
        .and_then(|path| path.rsplit('/').next())
        .filter(|_| usb.is_some())
    {
        let names: Vec<&str> = ["ID_VENDOR", "ID_MODEL", "ID_SERIAL_SHORT"]
            .into_iter()
            .filter_map(|key| facts.property(key))
            .collect();
        facts.set(
            "ID_SERIAL",
            format!("{}-{}", names.join("_"), address.splitn(3, ':').last().unwrap_or_default()),
        );
    }
}

/// The links that udev would make, so that rules and fstab can name them even though they do not exist.
fn add_links(facts: &mut Facts) {
    let part = facts.partition.map(|number| format!("-part{number}")).unwrap_or_default();
    let kinds = [
        ("disk/by-uuid/", "ID_FS_UUID_ENC", ""),
        ("disk/by-label/", "ID_FS_LABEL_ENC", ""),
        ("disk/by-partuuid/", "ID_PART_ENTRY_UUID", ""),
        ("disk/by-partlabel/", "ID_PART_ENTRY_NAME", ""),
        ("mapper/", "DM_NAME", ""),
        (
            "disk/by-id/usb-",
            if facts.property("ID_BUS") == Some("usb") { "ID_SERIAL" } else { "" },
            &part,
        ),
    ];
    let made = kinds.into_iter().filter_map(|(prefix, key, suffix)| {
        Some(format!("/dev/{prefix}{}{suffix}", facts.property(key)?))
    });
    let mut links: Vec<String> = facts
        .property("DEVLINKS")
        .unwrap_or_default()
        .split_whitespace()
        .map(Into::into)
        .chain(made)
        .collect();
    links.sort_unstable();
    links.dedup();
    facts.set("DEVLINKS", links.join(" "));
}
