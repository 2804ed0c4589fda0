//! Reading records: umockdev's format, and the output of `udevadm info` that it grew from.

use std::collections::{BTreeMap, HashMap};

use crate::device::{Ancestor, Facts, path_from_bytes};
use crate::error::{Error, Result};
use crate::text::{TextMap, Undecodable, decode_file, excerpt, octal_unescape};

pub(super) const LARGEST_MIB: u64 = 64;
/// Far more than any real sysfs path has.
const MOST_ANCESTORS: usize = 64;

/// One paragraph of a record.
#[derive(Default)]
struct Stanza<'a> {
    devpath: &'a str,
    node: Option<&'a str>,
    symlinks: Vec<&'a str>,
    properties: BTreeMap<&'a str, &'a str>,
    attributes: BTreeMap<&'a str, &'a str>,
    links: Vec<(&'a str, &'a str)>,
}

/// The block devices in the record.
pub(crate) fn parse(bytes: &[u8], name: &str) -> Result<Vec<Facts>> {
    let text = decode_file(bytes).map_err(|Undecodable { text, offset }| {
        Error::invalid(format!(
            "{name}:{}: {}",
            text[..offset].matches('\n').count() + 1,
            Undecodable::CAUSE
        ))
        .with_cure(Undecodable::CURE)
    })?;
    let stanzas = stanzas(&text, name)?;
    let by_path: HashMap<&str, &Stanza<'_>> =
        stanzas.iter().map(|stanza| (stanza.devpath, stanza)).collect();
    let mut devices: Vec<Facts> = stanzas
        .iter()
        .filter(|stanza| stanza.is_block())
        .map(|stanza| stanza.to_facts(&by_path))
        .collect();
    if devices.is_empty() {
        return Err(
            Error::invalid(format!("{name} describes no block device")).with_cure(HOW_TO_RECORD)
        );
    }
    let mut partitions: HashMap<String, usize> = HashMap::new();
    for partition in devices.iter().filter(|facts| facts.partition.is_some()) {
        *partitions.entry(partition.disk_name().to_owned()).or_default() += 1;
    }
    for facts in &mut devices {
        facts.partitions_on_disk = partitions.get(facts.disk_name()).copied().unwrap_or(0);
    }
    Ok(devices)
}

const HOW_TO_RECORD: &str =
    "make a record with `automountctl record`, `umockdev-record` or `udevadm info --export-db`";

fn stanzas<'a>(text: &'a str, name: &str) -> Result<Vec<Stanza<'a>>> {
    let mut stanzas: Vec<Stanza<'a>> = Vec::new();
    for (index, line) in text
        .lines()
        .map(str::trim)
        .enumerate()
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
    {
        let malformed = || {
            Error::invalid(format!(
                "{name}:{}: `{}` is not a line of a record",
                index + 1,
                excerpt(line, 60)
            ))
            .with_cure(HOW_TO_RECORD)
        };
        let (kind, value) =
            line.split_once(':').filter(|(kind, _)| kind.len() == 1).ok_or_else(malformed)?;
        let value = value.trim_start();
        if kind == "P" && value.starts_with('/') && !value.ends_with('/') {
            stanzas.push(Stanza {
                devpath: value.strip_prefix("/sys").unwrap_or(value),
                ..Stanza::default()
            });
            continue;
        }
        let stanza = stanzas.last_mut().ok_or_else(malformed)?;
        match (kind, value.split_once('=')) {
            ("N", pair) => stanza.node = Some(pair.map_or(value, |(node, _contents)| node)),
            ("S", _) => stanza.symlinks.push(value),
            ("U", _) => drop(stanza.properties.insert("SUBSYSTEM", value)),
            ("E", Some((key, value))) => drop(stanza.properties.insert(key, value)),
            ("A", Some((key, value))) => drop(stanza.attributes.insert(key, value)),
            ("L", Some(link)) => stanza.links.push(link),
            ("P" | "E" | "A", _) => return Err(malformed()),
            _ => {}
        }
    }
    Ok(stanzas)
}

/// umockdev writes attributes with C's escapes.
fn unescaped(value: &str) -> Vec<u8> {
    let parts = value.split(r"\\").map(|part| {
        octal_unescape(part.replace(r"\n", "\n").replace(r"\t", "\t").as_bytes()).into_owned()
    });
    let bytes = parts.collect::<Vec<_>>().join(&b'\\');
    bytes.strip_suffix(b"\n").unwrap_or(&bytes).to_vec()
}

fn parent(devpath: &str) -> Option<&str> {
    devpath.rsplit_once('/').map(|(parent, _)| parent).filter(|parent| !parent.is_empty())
}

fn last_part(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

impl Stanza<'_> {
    fn is_block(&self) -> bool {
        self.properties
            .get("SUBSYSTEM")
            .map_or(self.devpath.contains("/block/"), |subsystem| *subsystem == "block")
    }

    fn attribute(&self, name: &str) -> Option<String> {
        Some(String::from_utf8_lossy(&unescaped(self.attributes.get(name)?)).trim().to_owned())
    }

    fn all_attributes(&self) -> TextMap {
        self.attributes.keys().filter_map(|name| Some((name, self.attribute(name)?))).collect()
    }

    fn number<T: std::str::FromStr>(&self, attribute: &str, properties: &[&str]) -> Option<T> {
        self.attribute(attribute)
            .and_then(|text| text.parse().ok())
            .or_else(|| properties.iter().find_map(|key| self.properties.get(key)?.parse().ok()))
    }

    fn to_ancestor(&self) -> Ancestor {
        let linked_driver = self
            .links
            .iter()
            .find(|(name, _)| *name == "driver")
            .map(|(_, target)| last_part(target));
        Ancestor {
            kernel: last_part(self.devpath).to_owned(),
            subsystem: self.properties.get("SUBSYSTEM").map(|text| (*text).to_owned()),
            driver: self.properties.get("DRIVER").copied().or(linked_driver).map(str::to_owned),
            attributes: self.all_attributes(),
        }
    }

    fn to_facts(&self, by_path: &HashMap<&str, &Self>) -> Facts {
        let property = |key: &str| self.properties.get(key).copied();
        let name = last_part(self.devpath);
        let is_partition = property("DEVTYPE") == Some("partition");
        let disk = if is_partition {
            parent(self.devpath).and_then(|path| by_path.get(path)).copied().unwrap_or(self)
        } else {
            self
        };
        let above: Vec<&Self> = std::iter::successors(parent(self.devpath), |path| parent(path))
            .take(MOST_ANCESTORS)
            .filter_map(|path| by_path.get(path).copied())
            .collect();
        let trailing_number = || name.rsplit(|c: char| !c.is_ascii_digit()).next()?.parse().ok();
        let node = property("DEVNAME").or(self.node).unwrap_or(name);
        let mut facts = Facts {
            devpath: self.devpath.to_owned(),
            node: format!("/dev/{}", node.strip_prefix("/dev/").unwrap_or(node)),
            number: (
                self.number("", &["MAJOR"]).unwrap_or(0),
                self.number("", &["MINOR"]).unwrap_or(0),
            ),
            diskseq: disk.number("diskseq", &["DISKSEQ"]),
            size: self
                .number::<u64>("size", &["ID_PART_ENTRY_SIZE"])
                .and_then(|sectors| sectors.checked_mul(512)),
            read_only: self.number("ro", &[]) == Some(1),
            partition: is_partition.then(|| {
                self.number("partition", &["PARTN", "ID_PART_ENTRY_NUMBER"])
                    .or_else(trailing_number)
                    .unwrap_or(0)
            }),
            lower: disk
                .links
                .iter()
                .filter_map(|(name, _)| Some(name.strip_prefix("slaves/")?.to_owned()))
                .collect(),
            backing_file: disk
                .attributes
                .get("loop/backing_file")
                .map(|value| path_from_bytes(&unescaped(value))),
            properties: self.properties.iter().collect(),
            attributes: self.all_attributes(),
            ancestors: above.iter().map(|stanza| stanza.to_ancestor()).collect(),
            ..Facts::default()
        };
        // udevadm shows no attributes, so there we go by what such drives nearly always say.
        facts.removable = disk
            .number::<u8>("removable", &[])
            .map_or(facts.is_optical() || property("ID_BUS") == Some("usb"), |flag| flag == 1);
        if !self.symlinks.is_empty() {
            let mut links: Vec<String> =
                self.symlinks.iter().map(|link| format!("/dev/{link}")).collect();
            links.extend(
                property("DEVLINKS")
                    .unwrap_or_default()
                    .split_whitespace()
                    .filter(|link| !self.symlinks.contains(&link.trim_start_matches("/dev/")))
                    .map(Into::into),
            );
            facts.set("DEVLINKS", links.join(" "));
        }
        if facts.bus() == Some("mmc") && property("MMC_TYPE").is_none() {
            // The host gives eMMC the address 0001, while an SD card picks its own.
            let recorded =
                above.iter().find_map(|stanza| stanza.properties.get("MMC_TYPE").copied());
            facts.set(
                "MMC_TYPE",
                recorded.unwrap_or(if self.devpath.contains(":0001/block/") {
                    "MMC"
                } else {
                    "SD"
                }),
            );
        }
        facts
    }
}
