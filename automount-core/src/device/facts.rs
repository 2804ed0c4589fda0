//! What a source reads of one device. The journal stores this, so a new field needs a default.

use serde::{Deserialize, Serialize};

use crate::host::DeviceNumber;
use crate::text::{BytePath, TextMap};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Facts {
    /// The path below `/sys`.
    pub devpath: String,
    pub node: String,
    pub number: DeviceNumber,
    pub diskseq: Option<u64>,
    /// Tells insertions apart on kernels without DISKSEQ.
    pub fallback_sequence: u64,
    pub size: Option<u64>,
    pub read_only: bool,
    pub removable: bool,
    pub partition: Option<u32>,
    /// How many partitions the kernel knows on the whole disk.
    pub partitions_on_disk: usize,
    /// The kernel names of what the whole disk is built on.
    pub lower: Vec<String>,
    pub backing_file: Option<BytePath>,
    pub properties: TextMap,
    pub attributes: TextMap,
    pub ancestors: Vec<Ancestor>,
    /// The device is there, but its content has not been read yet.
    #[serde(skip)]
    pub is_unprobed: bool,
    /// Another program has locked the disk, and may be rewriting it.
    #[serde(skip)]
    pub is_locked: bool,
}

/// A device above a block device in sysfs, such as its USB interface.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ancestor {
    pub(crate) kernel: String,
    pub(crate) subsystem: Option<String>,
    pub(crate) driver: Option<String>,
    pub(crate) attributes: TextMap,
}

impl Ancestor {
    /// The kernel's name, such as `1-1.2`.
    pub fn kernel_name(&self) -> &str {
        &self.kernel
    }

    /// Its subsystem, such as `usb`.
    pub fn subsystem(&self) -> Option<&str> {
        self.subsystem.as_deref()
    }

    /// Its driver, such as `usb-storage`.
    pub fn driver(&self) -> Option<&str> {
        self.driver.as_deref()
    }

    /// A sysfs attribute, if [`RuleSet::attributes`](crate::RuleSet::attributes) asked for it.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.get(name)
    }
}

/// One insertion of one medium. Its partitions share it, and it survives a re-read of their table.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Medium {
    pub disk: String,
    pub sequence: u64,
}

/// What the whole disk is made of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Physical,
    Loop,
    Crypt,
    Array,
    /// Memory, the boot areas of eMMC, and the working parts of a layer.
    NotForFiles,
    OtherVirtual,
}

impl Facts {
    pub(crate) fn property(&self, key: &str) -> Option<&str> {
        self.properties.get(key).filter(|value| !value.is_empty())
    }

    pub(crate) fn set(&mut self, key: &str, value: impl AsRef<str>) {
        self.properties.insert(key, value.as_ref());
    }

    pub(crate) fn flag(&self, key: &str) -> Option<bool> {
        self.property(key).map(|value| !matches!(value, "0" | "false" | "no"))
    }

    pub(crate) fn kernel_name(&self) -> &str {
        split_last(&self.devpath).1
    }

    pub(crate) fn disk_name(&self) -> &str {
        let (parent, name) = split_last(&self.devpath);
        if self.partition.is_some() { split_last(parent).1 } else { name }
    }

    pub(crate) fn medium(&self) -> Medium {
        Medium {
            disk: self.disk_name().to_owned(),
            sequence: self.diskseq.unwrap_or(self.fallback_sequence),
        }
    }

    /// The whole disk, as far as one of its partitions tells of it.
    pub(crate) fn to_disk(&self) -> Self {
        let devpath = self
            .devpath
            .rsplit_once('/')
            .filter(|_| self.partition.is_some())
            .map_or(self.devpath.as_str(), |(disk, _)| disk);
        let mut disk = Self {
            devpath: devpath.to_owned(),
            node: format!("/dev/{}", self.disk_name()),
            partition: None,
            ..self.clone()
        };
        disk.properties
            .remove_where(|key| key.starts_with("ID_FS_") || key.starts_with("ID_PART_ENTRY_"));
        disk
    }

    pub(crate) fn kind(&self) -> Kind {
        let disk = self.disk_name();
        let is_numbered = |prefix: &str| is_numbered(disk, prefix);
        if self.flag("DM_INNER") == Some(true) {
            Kind::NotForFiles
        } else if is_numbered("loop") {
            Kind::Loop
        } else if is_numbered("md") || disk.starts_with("md_") {
            Kind::Array
        } else if is_numbered("dm-") && self.property("DM_UUID").is_some_and(is_cleartext_mapping) {
            Kind::Crypt
        } else if is_numbered("ram")
            || is_numbered("zram")
            || (disk.starts_with("mmcblk") && (disk.contains("boot") || disk.contains("rpmb")))
        {
            Kind::NotForFiles
        } else if self.devpath.starts_with("/devices/virtual/block/") {
            Kind::OtherVirtual
        } else {
            Kind::Physical
        }
    }

    pub(crate) fn is_optical(&self) -> bool {
        self.flag("ID_CDROM") == Some(true) || is_numbered(self.disk_name(), "sr")
    }

    pub(crate) fn has_content(&self) -> bool {
        self.property("ID_FS_TYPE").is_some()
    }

    /// The filesystems whose signatures are all on it, if blkid has found several and so names none.
    pub(crate) fn rival_filesystems(&self) -> Vec<&str> {
        let found = self.property("ID_FS_AMBIVALENT").unwrap_or_default().split_whitespace();
        found.filter_map(|entry| entry.strip_prefix("filesystem:")?.split(':').next()).collect()
    }

    pub(crate) fn has_medium(&self) -> bool {
        // An optical drive's size says nothing: it is stale when empty, and zero for some blank discs.
        if self.is_optical() {
            return self.is_unprobed
                || self.has_content()
                || self.flag("ID_CDROM_MEDIA") == Some(true);
        }
        match self.size {
            Some(size) => size > 0,
            None => self.partition.is_some() || self.has_content() || self.has_partition_table(),
        }
    }

    pub(crate) fn has_partition_table(&self) -> bool {
        if self.partition.is_some() || self.is_optical() {
            return false;
        }
        // Where the kernel has announced no partition (yet), a table still wins over a signature, which may be stale.
        // The exceptions are empty tables, images that carry one for firmware, and boot sectors that only look like one.
        if self.partitions_on_disk == 0
            && self.has_content()
            && self.flag("ID_PART_TABLE_EMPTY") == Some(true)
        {
            return false;
        }
        self.partitions_on_disk > 0
            || !matches!(
                (self.property("ID_PART_TABLE_TYPE"), self.property("ID_FS_TYPE")),
                (None, _)
                    | (_, Some("iso9660" | "udf"))
                    | (Some("dos" | "atari"), Some("vfat" | "exfat" | "ntfs" | "BitLocker"))
            )
    }

    /// The nearest bus on the way up wins over `ID_BUS`, which names the disk's protocol.
    pub(crate) fn bus(&self) -> Option<&str> {
        let has = |prefix: &str| self.devpath.split('/').any(|part| is_numbered(part, prefix));
        let buses = [
            ("usb", "usb"),
            ("fw", "ieee1394"),
            ("mmc", "mmc"),
            ("memstick", "memstick"),
            ("nvme", "nvme"),
            ("ata", "ata"),
            ("virtio", "virtio"),
        ];
        let found = buses.into_iter().find(|(prefix, _)| has(prefix)).map(|(_, bus)| bus);
        found.or_else(|| self.property("ID_BUS")).or_else(|| has("host").then_some("scsi"))
    }

    /// The sysfs path of the nearest PCI device above it, such as its NVMe controller.
    pub(crate) fn pci_devpath(&self) -> Option<&str> {
        let is_address = |name: &str| name.matches(':').count() == 2 && name.contains('.');
        std::iter::successors(Some(self.devpath.as_str()), |path| Some(path.rsplit_once('/')?.0))
            .find(|path| is_address(split_last(path).1))
    }

    /// Whether it is behind Thunderbolt or USB4. A record has that among its ancestors' attributes.
    pub(crate) fn is_on_external_pci(&self) -> bool {
        let says_so = |above: &Ancestor| {
            above.subsystem() == Some("pci") && above.attribute("removable") == Some("removable")
        };
        self.flag("PCI_REMOVABLE") == Some(true) || self.ancestors.iter().any(says_so)
    }

    pub(crate) fn usb_port(&self) -> Option<&str> {
        let below_controller =
            self.devpath.split('/').skip_while(|part| !is_numbered(part, "usb")).skip(1);
        below_controller.take_while(|part| part.contains('-') && !part.contains(':')).last()
    }

    /// Whether it is a card whose slot the kernel drives itself. Such a slot may hang on USB, and is often built in.
    pub(crate) fn is_in_card_slot(&self) -> bool {
        self.devpath
            .split('/')
            .any(|part| is_numbered(part, "mmc") || is_numbered(part, "memstick"))
    }

    /// The sysfs path of the device whose removal shuts this disk down. A card has none: its reader would not come back.
    pub(crate) fn power_switch(&self) -> Option<&str> {
        let is_external_nvme = self.bus() == Some("nvme") && self.is_on_external_pci();
        let switch = if is_external_nvme { self.pci_devpath() } else { self.usb_devpath() };
        switch.filter(|_| !self.is_in_card_slot())
    }

    /// The sysfs path of the USB device that it is part of.
    pub(crate) fn usb_devpath(&self) -> Option<&str> {
        let port = self.usb_port()?;
        self.devpath.find(&format!("/{port}/")).map(|start| &self.devpath[..=start + port.len()])
    }
}

/// The directory and the name. A name is so short that a plain loop beats `rsplit`, which is felt on every path.
fn split_last(path: &str) -> (&str, &str) {
    let slash = path.bytes().rposition(|byte| byte == b'/');
    slash.map_or(("", path), |slash| (&path[..slash], &path[slash + 1..]))
}

/// cryptsetup's own temporary and integrity mappings are not volumes.
fn is_cleartext_mapping(uuid: &str) -> bool {
    uuid.strip_prefix("CRYPT-").is_some_and(|kind| {
        !["TEMP", "SUBDEV", "INTEGRITY"].iter().any(|inner| kind.starts_with(inner))
    })
}

fn is_numbered(name: &str, prefix: &str) -> bool {
    name.strip_prefix(prefix).is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_switched_off_and_a_card_reader_is_not() {
        for (below, switch) in [
            ("usb1/1-4/1-4:1.0/host2/target2:0:0/2:0:0:0/block/sdb", Some("/usb1/1-4")),
            ("usb1/1-4/1-4:1.0/rtsx_usb_sdmmc.2.auto/mmc_host/mmc0/mmc0:aaaa/block/mmcblk0", None),
            ("usb1/1-4/1-4:1.0/rtsx_usb_ms.3.auto/memstick0/block/mspblk0", None),
            ("ata1/host0/target0:0:0/0:0:0:0/block/sda", None),
            ("nvme/nvme1/nvme1n1", Some("")),
        ] {
            let pci = "/devices/pci0000:00/0000:00:14.0";
            let mut facts = Facts { devpath: format!("{pci}/{below}"), ..Facts::default() };
            facts.set("PCI_REMOVABLE", "1");
            assert_eq!(facts.power_switch().and_then(|path| path.strip_prefix(pci)), switch);
        }
    }
}
