//! The match keys in TOML.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::Texts;
use super::value::{Many, NoTable, One, Size, Value};
use crate::error::{Error, Result};
use crate::rules::{Condition, Field, LabelRegex, Matcher, Parent, Patterns};

/// Keys are ANDed; a list means any of. Text is compared exactly or as a udev-style glob.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct MatchTable {
    /// The filesystem's UUID, in either case. An exact one reaches any device.
    uuid: Option<Texts>,
    /// The filesystem's label.
    label: Option<Texts>,
    /// A regex that is searched for in the label.
    label_regex: Option<Many<LabelRegex>>,
    /// The partition's UUID, in either case. An exact one reaches any device.
    partuuid: Option<Texts>,
    /// The partition's name.
    partlabel: Option<Texts>,
    /// The type of the content as blkid names it, such as "vfat".
    fs_type: Option<Texts>,
    /// "filesystem", "crypto", "raid" or "other".
    usage: Option<Texts>,
    /// The node or any link to it. An exact one reaches any device.
    device: Option<Texts>,
    /// The drive's serial number. An exact one reaches system and virtual devices.
    serial: Option<Texts>,
    /// The drive's maker.
    vendor: Option<Texts>,
    /// The drive's model.
    model: Option<Texts>,
    /// "usb", "ieee1394", "mmc", "ata", "nvme", "virtio" or "scsi".
    bus: Option<Texts>,
    /// The USB socket, such as "1-1.2".
    port: Option<Texts>,
    /// A udev tag.
    tag: Option<Texts>,
    /// The image behind a loop device. Reaches virtual devices.
    backing_file: Option<Texts>,
    /// At least this large.
    min_size: Option<One<Size>>,
    /// At most this large.
    max_size: Option<One<Size>>,
    /// Internal, or on the running system's disk. `true` reaches system devices.
    system: Option<bool>,
    /// The drive says that its medium can be removed.
    removable: Option<bool>,
    /// The medium is write-protected.
    read_only: Option<bool>,
    /// It is a partition.
    partition: Option<bool>,
    /// It is a whole disk that has partitions.
    partition_table: Option<bool>,
    /// It is a disc.
    optical: Option<bool>,
    /// It is a disc that takes no further session.
    optical_closed: Option<bool>,
    /// It is a blank disc.
    optical_blank: Option<bool>,
    /// It is a disc with audio tracks.
    optical_audio: Option<bool>,
    /// It is a disc with audio tracks and no data.
    optical_audio_only: Option<bool>,
    /// udev properties.
    property: Option<BTreeMap<String, Texts>>,
    /// sysfs attributes of the device itself.
    attribute: Option<BTreeMap<String, Texts>>,
    /// Conditions that all hold on one ancestor in sysfs.
    parent: Option<ParentTable>,
    /// Conditions that must not all hold.
    not: Option<One<Matcher>>,
    /// Tables of which at least one must hold.
    any: Option<Many<Matcher>>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table such as { subsystem = \"usb\" }")]
struct ParentTable {
    /// Its subsystem, such as "usb".
    subsystem: Option<Texts>,
    /// Its driver, such as "usb-storage".
    driver: Option<Texts>,
    /// Its kernel name.
    kernel: Option<Texts>,
    /// Its sysfs attributes.
    attribute: Option<BTreeMap<String, Texts>>,
}

impl Value for LabelRegex {
    const EXPECTED: &str = "a regex in quotes";
    type Table = NoTable;

    fn from_text(text: &str) -> Result<Self> {
        Self::new(text)
    }
}

/// An empty list or table would make its rule match nothing or everything, and is never what was meant.
fn filled<T>(key: &str, items: Vec<T>) -> Result<Vec<T>> {
    if items.is_empty() {
        return Err(
            Error::invalid(format!("`{key}` is empty")).with_cure("fill it in, or remove the key")
        );
    }
    Ok(items)
}

fn keyed(key: &str, table: Option<BTreeMap<String, Texts>>) -> Result<Vec<(String, Patterns)>> {
    let entry = |(name, texts): (String, Texts)| {
        let patterns = Patterns::for_key(&name, filled(&name, texts.into_strings())?)?;
        Ok((name, patterns))
    };
    table.map_or(Ok(Vec::new()), |table| {
        filled(key, table.into_iter().map(entry).collect::<Result<_>>()?)
    })
}

impl ParentTable {
    fn into_condition(self) -> Result<Condition> {
        let patterns = |key, texts: Option<Texts>| {
            texts.map(|texts| Patterns::new(filled(key, texts.into_strings())?, false)).transpose()
        };
        let parent = Parent {
            subsystem: patterns("subsystem", self.subsystem)?,
            driver: patterns("driver", self.driver)?,
            kernel: patterns("kernel", self.kernel)?,
            attributes: keyed("attribute", self.attribute)?,
        };
        let own = [&parent.subsystem, &parent.driver, &parent.kernel].into_iter().flatten();
        filled(
            "parent",
            own.chain(parent.attributes.iter().map(|(_, patterns)| patterns)).collect(),
        )?;
        Ok(Condition::Parent(Box::new(parent)))
    }
}

impl Value for Matcher {
    const EXPECTED: &str = "a table such as { label = \"BACKUP\" }";
    const TAKES_TEXT: bool = false;
    const TAKES_TABLE: bool = true;
    type Table = MatchTable;

    fn from_table(table: MatchTable) -> Result<Self> {
        let mut conditions = Vec::new();
        for (field, texts) in [
            (Field::Uuid, table.uuid),
            (Field::Partuuid, table.partuuid),
            (Field::Serial, table.serial),
            (Field::Label, table.label),
            (Field::Partlabel, table.partlabel),
            (Field::Device, table.device),
            (Field::BackingFile, table.backing_file),
            (Field::Vendor, table.vendor),
            (Field::Model, table.model),
            (Field::Port, table.port),
            (Field::Tag, table.tag),
            (Field::FsType, table.fs_type),
            (Field::Bus, table.bus),
            (Field::Usage, table.usage),
        ] {
            if let Some(texts) = texts {
                conditions
                    .push(Condition::text(field, filled(field.key(), texts.into_strings())?)?);
            }
        }
        if let Some(regexes) = table.label_regex {
            conditions.push(Condition::LabelRegex(filled("label_regex", regexes.items)?));
        }
        conditions.extend(table.min_size.map(|One(Size(bytes))| Condition::MinSize(bytes)));
        conditions.extend(table.max_size.map(|One(Size(bytes))| Condition::MaxSize(bytes)));
        let flags = [
            ("system", table.system),
            ("removable", table.removable),
            ("read_only", table.read_only),
            ("partition", table.partition),
            ("partition_table", table.partition_table),
            ("optical", table.optical),
            ("optical_closed", table.optical_closed),
            ("optical_blank", table.optical_blank),
            ("optical_audio", table.optical_audio),
            ("optical_audio_only", table.optical_audio_only),
        ];
        for (key, wanted) in flags {
            conditions.extend(wanted.map(|wanted| Condition::flag(key, wanted)).transpose()?);
        }
        conditions.extend(
            keyed("property", table.property)?
                .into_iter()
                .map(|(key, patterns)| Condition::Property(key, patterns)),
        );
        conditions.extend(
            keyed("attribute", table.attribute)?
                .into_iter()
                .map(|(name, patterns)| Condition::Attribute(name, patterns)),
        );
        conditions.extend(table.parent.map(ParentTable::into_condition).transpose()?);
        if let Some(One(inner)) = table.not {
            conditions.push(Condition::Not(Self(filled("not", inner.0)?)));
        }
        if let Some(branches) = table.any {
            let branches =
                branches.items.into_iter().map(|branch| filled("any", branch.0).map(Self));
            conditions.push(Condition::Any(filled("any", branches.collect::<Result<_>>()?)?));
        }
        conditions.shrink_to_fit();
        Ok(Self(conditions))
    }
}
