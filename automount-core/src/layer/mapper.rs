//! The device mapper's mappings, by their kernel names. sysfs still lists them when the disk beneath has gone.

use std::path::Path;

use crate::device::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::host::files::{attribute, block_directory, names_in};
use crate::host::tools::Tool;
use crate::text::printable;

pub(super) fn blocks_named(prefix: &str) -> impl Iterator<Item = String> {
    names_in(Path::new("/sys/block")).into_iter().filter(move |name| name.starts_with(prefix))
}

pub(super) fn name_of(mapping: &str) -> Option<String> {
    attribute(&block_directory(mapping), "dm/name")
}

pub(super) fn uuid_of(mapping: &str) -> String {
    attribute(&block_directory(mapping), "dm/uuid").unwrap_or_default()
}

pub(super) fn named(name: &str) -> Option<String> {
    blocks_named("dm-").find(|mapping| name_of(mapping).as_deref() == Some(name))
}

pub(super) fn lower_devices(mapping: &str) -> Vec<String> {
    names_in(&block_directory(mapping).join("slaves"))
}

/// The mappings that are built directly on the device with this kernel name.
pub(super) fn holders(lower: &str) -> Vec<String> {
    let is_on_it = |mapping: &String| lower_devices(mapping).iter().any(|name| name == lower);
    blocks_named("dm-").filter(is_on_it).collect()
}

/// The same for one medium. A card reader's name goes to the next card while the last one's mappings are still there.
pub(super) fn holders_of(device: &Device) -> Vec<String> {
    let name = device.kernel_name();
    let is_replaced = diskseq(name).is_some() && !super::is_same_medium(device);
    let mut found = holders(name);
    found.retain(|mapping| is_from_earlier_medium(mapping, name) == is_replaced);
    found
}

fn disk_attribute(device: &str, name: &str) -> Option<u64> {
    let directory = block_directory(device);
    attribute(&directory, name).or_else(|| attribute(&directory.join(".."), name))
}

fn diskseq(device: &str) -> Option<u64> {
    disk_attribute(device, "diskseq")
}

fn is_from_earlier_medium(mapping: &str, lower: &str) -> bool {
    disk_attribute(lower, "removable") == Some(1) && diskseq(mapping) < diskseq(lower)
}

/// Fails if a program has the mapping open, or one that is built on it.
pub(super) fn require_unopened(mapping: &str) -> Result<()> {
    let (Some(name), holders) = (name_of(mapping), holders(mapping)) else { return Ok(()) };
    holders.iter().try_for_each(|holder| require_unopened(holder))?;
    let report = Tool::new("dmsetup")?
        .args(["info", "-c", "--noheadings", "-o", "open", "--", &name])
        .output()?;
    let opened: usize = String::from_utf8_lossy(&report.stdout).trim().parse().unwrap_or(0);
    if opened > holders.len() { Err(in_use(&name, mapping)) } else { Ok(()) }
}

fn in_use(name: &str, mapping: &str) -> Error {
    Error::new(ErrorKind::Busy, format!("the mapping {} is still in use", printable(name)))
        .with_cure(format!("close what has it open, which `fuser -v /dev/{mapping}` shows"))
}

/// Each after the mappings that are built on it. One whose disk `is_gone` goes as soon as nothing has it open.
pub(super) fn remove_all(mappings: Vec<String>, is_gone: bool) -> Result<()> {
    // A kernel name is reused at once, so each is looked up before anything is removed.
    let named: Vec<_> =
        mappings.into_iter().filter_map(|mapping| Some((name_of(&mapping)?, mapping))).collect();
    for (name, mapping) in named {
        let is_there = || name_of(&mapping).as_ref() == Some(&name);
        if !is_there() {
            continue;
        }
        remove_all(holders(&mapping), is_gone)?;
        let tool = Tool::new("dmsetup")?.arg("remove").args(is_gone.then_some("--deferred"));
        let output = tool.args(["--", &name]).output()?;
        if !output.status.success() && is_there() {
            return Err(in_use(&name, &mapping));
        }
    }
    Ok(())
}

pub(super) fn has_lost_its_disk(device: &str) -> bool {
    !block_directory(device).exists()
        || lower_devices(device)
            .iter()
            .any(|lower| has_lost_its_disk(lower) || is_from_earlier_medium(device, lower))
}
