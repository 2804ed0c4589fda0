//! Writing records in umockdev's format.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;

use super::Inspector;
use crate::device::{Ancestor, Class, Device, Kind};

/// Shorter values are not serial numbers, and replacing them everywhere would wreck the record.
const SHORTEST_SERIAL: usize = 4;

fn names_a_unit(key: &str) -> bool {
    let key = key.to_ascii_lowercase();
    ["serial", "wwn", "wwid", "nguid"].iter().any(|part| key.contains(part))
        || matches!(key.as_str(), "eui" | "cid" | "subsysnqn")
}

/// C's escapes, which umockdev undoes.
fn escaped(value: &[u8]) -> String {
    let mut out = String::new();
    for byte in value {
        let _ = match byte {
            b'\\' => write!(out, r"\\"),
            b'\n' => write!(out, r"\n"),
            b' '..=b'~' => write!(out, "{}", char::from(*byte)),
            _ => write!(out, "\\{byte:03o}"),
        };
    }
    out
}

fn write_attribute(out: &mut String, name: &str, value: &[u8]) {
    let _ = writeln!(out, "A: {name}={}\\n", escaped(value));
}

fn write_ancestor(out: &mut String, devpath: &str, ancestor: &Ancestor, subsystem: &str) {
    let _ = writeln!(out, "P: {devpath}\nE: SUBSYSTEM={subsystem}");
    if let Some(driver) = ancestor.driver() {
        let up = "../".repeat(devpath.matches('/').count());
        let _ = writeln!(out, "E: DRIVER={driver}\nL: driver={up}bus/{subsystem}/drivers/{driver}");
    }
    // umockdev takes `dev` as the number of a node, which an ancestor does not get here.
    for (name, value) in ancestor.attributes.iter().filter(|(name, _)| *name != "dev") {
        write_attribute(out, name, value.as_bytes());
    }
    out.push('\n');
}

fn write_device(out: &mut String, device: &Device) {
    let facts = device.facts();
    let _ = writeln!(out, "P: {}\nN: {}", facts.devpath, facts.node.trim_start_matches("/dev/"));
    let mut properties: BTreeMap<&str, &str> =
        device.properties().filter(|(key, value)| *key != "DEVPATH" && !value.is_empty()).collect();
    let (major, minor) = (facts.number.0.to_string(), facts.number.1.to_string());
    let kind = if device.is_partition() { "partition" } else { "disk" };
    properties.extend([
        ("SUBSYSTEM", "block"),
        ("DEVTYPE", kind),
        ("DEVNAME", &facts.node),
        ("MAJOR", &major),
        ("MINOR", &minor),
    ]);
    // Whoever reads the record does not have this machine's mounts or journal, from which these follow.
    if device.holds_running_system() {
        properties.insert("UDISKS_SYSTEM", "1");
    } else if device.class() == Class::External && facts.kind() != Kind::Physical {
        properties.insert("UDISKS_SYSTEM", "0");
    }
    for (key, value) in properties {
        let _ = writeln!(out, "E: {key}={}", value.replace(char::is_control, "_"));
    }
    let mut attributes = facts.attributes.clone();
    attributes.remove_where(|name| matches!(name, "stat" | "inflight" | "loop/backing_file"));
    let whole_disk = (!device.is_partition()).then_some(());
    let own = [
        ("size", device.size().map(|bytes| bytes / 512)),
        ("ro", Some(device.is_read_only().into())),
        ("partition", device.partition_number().map(u64::from)),
        ("removable", whole_disk.map(|()| device.is_removable().into())),
        ("diskseq", whole_disk.and(device.diskseq())),
    ];
    attributes.extend(
        own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?.to_string()))),
    );
    attributes.iter().for_each(|(name, value)| write_attribute(out, name, value.as_bytes()));
    if let Some(image) = whole_disk.and(device.backing_file()) {
        write_attribute(out, "loop/backing_file", image.as_os_str().as_bytes());
    }
    for lower in device.backing_devices().filter(|_| whole_disk.is_some()) {
        let _ = writeln!(out, "L: slaves/{lower}=../../../../../class/block/{lower}");
    }
    out.push('\n');
}

/// Replaces each serial number wherever it stands, as in the links of `/dev/disk/by-id`.
fn masked(mut record: String, devices: &[Device]) -> String {
    let mut serials: BTreeSet<&str> = BTreeSet::new();
    for device in devices {
        let attributes = device
            .ancestors()
            .iter()
            .flat_map(|ancestor| ancestor.attributes.iter())
            .chain(device.facts().attributes.iter());
        let values = device.properties().chain(attributes);
        // A USB controller gives its bus address as its serial number, and that is part of every path.
        serials.extend(
            values
                .filter(|(key, value)| {
                    names_a_unit(key)
                        && value.len() >= SHORTEST_SERIAL
                        && !device.facts().devpath.contains(value)
                })
                .map(|(_, value)| value),
        );
    }
    let mut serials: Vec<&str> = serials.into_iter().collect();
    // The shortest first: the longer ones are mostly a vendor and a model with that inside.
    serials.sort_by_key(|serial| serial.len());
    for (index, serial) in serials.into_iter().enumerate() {
        let mask = format!("MASKED{}", index + 1);
        let mask_line = |line: &str| match line.split_once('=') {
            Some((key, value))
                if names_a_unit(key.get(3..).unwrap_or_default())
                    || !(key.contains("_FS_")
                        || key.contains("_PART_")
                        || value
                            .bytes()
                            .all(|byte| byte.is_ascii_digit() || b"\\n".contains(&byte))) =>
            {
                format!(
                    "{key}={}\n",
                    value.replace(serial, &mask).replace(&escaped(serial.as_bytes()), &mask)
                )
            }
            _ => format!("{line}\n"),
        };
        record = record.lines().map(mask_line).collect();
    }
    record
}

impl Inspector {
    /// A record of these devices, or of all that have a medium if there are none, for `umockdev-run` and
    /// [`MockSource::from_record`](crate::MockSource::from_record).
    ///
    /// It takes in each one's whole disk and what that is built on. It holds labels and UUIDs, and nothing else from the media.
    pub fn record(&self, devices: &[Device], mask_serials: bool) -> String {
        let is_worth_it = |device: &&Device| {
            devices.is_empty() && (device.has_medium() || device.facts().kind() == Kind::Physical)
        };
        let mut disks: BTreeSet<&str> = devices
            .iter()
            .chain(self.devices.iter().filter(is_worth_it))
            .map(|device| device.facts().disk_name())
            .collect();
        for upper in self.devices.iter().rev().chain(self.devices.iter().rev()) {
            if disks.contains(upper.facts().disk_name()) {
                let is_beneath = |lower: &&Device| {
                    upper.backing_devices().any(|name| name == lower.kernel_name())
                };
                disks.extend(
                    self.devices.iter().filter(is_beneath).map(|lower| lower.facts().disk_name()),
                );
            }
        }
        let chosen: Vec<Device> = self
            .devices
            .iter()
            .filter(|device| disks.contains(device.facts().disk_name()))
            .map(|device| self.in_full(device.clone()))
            .collect();
        // umockdev wants children before their parents.
        let mut stanzas: BTreeMap<String, String> = BTreeMap::new();
        for device in &chosen {
            write_device(stanzas.entry(device.facts().devpath.clone()).or_default(), device);
        }
        for device in &chosen {
            let mut rest = device.facts().devpath.as_str();
            for ancestor in device.ancestors() {
                let Some(start) = rest.rfind(&format!("/{}/", ancestor.kernel_name())) else {
                    break;
                };
                rest = &rest[..start + 1 + ancestor.kernel_name().len()];
                if let Some(subsystem) =
                    ancestor.subsystem().filter(|_| !stanzas.contains_key(rest))
                {
                    write_ancestor(
                        stanzas.entry(rest.to_owned()).or_default(),
                        rest,
                        ancestor,
                        subsystem,
                    );
                }
            }
        }
        let record: String = stanzas.into_values().rev().collect();
        if mask_serials { masked(record, &chosen) } else { record }
    }
}
