//! Which rules a device can reach, and what must never be mounted.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Device, Kind};
use crate::text::shown;

/// How far a device is kept from rules that do not name it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Class {
    /// USB, FireWire, SD, optical or removable, or made from these or on request. Reaches every rule.
    External,
    /// Internal, or on a disk that holds the running system. Reaches rules that pin it.
    System,
    /// Any other loop, device-mapper or RAID device. Reaches rules that pin it.
    Virtual,
    /// Firmware, recovery or memory. Reaches rules that pin it.
    Hidden,
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::External => "external",
            Self::System => "system",
            Self::Virtual => "virtual",
            Self::Hidden => "hidden",
        })
    }
}

const HIDDEN_GPT_TYPES: [&str; 11] = [
    "c12a7328-f81f-11d2-ba4b-00a0c93ec93b", // EFI
    "21686148-6449-6e6f-744e-656564454649", // BIOS boot
    "bc13c2ff-59e6-4262-a352-b275fd6f7172", // XBOOTLDR
    "e3c9e316-0b5c-4db8-817d-f92df00215ae", // Microsoft reserved
    "de94bba4-06d1-4d40-a16a-bfd50179d6ac", // Windows recovery
    "426f6f74-0000-11aa-aa11-00306543ecac", // Apple boot
    "fe3a2a5d-4f32-41a7-b725-accc3285a309", // ChromeOS kernel
    "3cb8e202-3b7e-47dd-8a3c-7ff2a13cfcec", // ChromeOS root
    "cab6e88e-abf3-4102-a07a-d4bb9be3c1d3", // ChromeOS firmware
    "2e0a753d-9e48-43b0-8337-b15192cb1b5e", // ChromeOS reserved
    "09845860-705f-4bb5-b16c-8a8a099caf52", // ChromeOS MiniOS
];
const HIDDEN_MBR_TYPES: [u8; 14] =
    [0x00, 0x11, 0x12, 0x14, 0x16, 0x17, 0x1b, 0x1c, 0x1e, 0x27, 0x84, 0xab, 0xde, 0xef];
/// The partition types for RAID and LVM, all of which udisks2's own rules mark with `UDISKS_IGNORE`.
const MEMBER_TYPES: [&str; 4] = [
    "0xfd",
    "0x8e",
    "a19d880f-05fc-4d3b-a006-743f0f84911e",
    "e6d6d379-f507-44c2-a23c-238f2a3df928",
];
const GPT_NO_AUTOMOUNT: u64 = 1 << 63;
const VENDOR_LABELS: [&str; 11] = [
    "RECOVERY",
    "Recovery",
    "HP_RECOVERY",
    "Lenovo_Recovery",
    "Recovery Partition",
    "System Reserved",
    "DIAGS",
    "DellUtility",
    "PQSERVICE",
    "SYSTEM_DRV",
    "WINRE_DRV",
];

/// Why a device is never mounted, whatever the rule.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Obstacle {
    #[error("it has partitions")]
    Partitioned,
    #[error("it has a partition table")]
    PartitionTable,
    #[error("it holds no filesystem")]
    NoFilesystem,
    #[error("it is encrypted and locked")]
    Encrypted,
    #[error("it holds {0}, not a filesystem")]
    NotAFilesystem(String),
    #[error("it is already mounted at {0}")]
    Mounted(String),
    #[error("fstab claims it for {0}")]
    InFstab(String),
}

impl Device {
    /// `adopted`: it was attached on request, or is unlocked or assembled from external devices.
    pub(super) fn classify(&mut self, adopted: bool) {
        let kind = self.facts.kind();
        let is_internal = self
            .facts
            .flag("UDISKS_SYSTEM")
            .unwrap_or_else(|| kind == Kind::Physical && !self.is_pluggable());
        self.place.is_system = is_internal || self.place.holds_running_system;
        self.place.class = if self.is_hidden() {
            Class::Hidden
        } else if self.place.is_system {
            Class::System
        } else if kind == Kind::Physical
            || adopted
            || self.facts.flag("UDISKS_SYSTEM") == Some(false)
        {
            Class::External
        } else {
            Class::Virtual
        };
    }

    /// Gives a device that has gone the class that it had, which can no longer be worked out.
    pub(crate) fn with_class(mut self, class: Class) -> Self {
        self.place.class = class;
        self
    }

    fn is_pluggable(&self) -> bool {
        match self.bus() {
            Some("usb" | "ieee1394" | "memstick") => true,
            // eMMC is soldered on; an SD card is not, though neither says that it is removable.
            Some("mmc") => {
                self.property("MMC_TYPE").is_some_and(|kind| kind.starts_with("SD"))
                    || self.is_removable()
            }
            _ => self.is_removable() || self.is_optical() || self.facts.is_on_external_pci(),
        }
    }

    fn is_hidden(&self) -> bool {
        self.facts.flag("UDISKS_IGNORE").filter(|_| !self.is_plain_member()).unwrap_or_else(|| {
            self.facts.kind() == Kind::NotForFiles
                || self.has_hidden_type()
                || self.forbids_automount()
                || self.has_vendor_label()
        })
    }

    /// udisks2 hides these from a file manager, which says nothing of whether a rule should assemble them.
    fn is_plain_member(&self) -> bool {
        self.usage() == Some("raid")
            && self.partition_type().is_some_and(|kind| {
                MEMBER_TYPES.iter().any(|member| member.eq_ignore_ascii_case(kind))
            })
    }

    /// An MBR's flags are one byte, so only a GPT can have this bit.
    fn forbids_automount(&self) -> bool {
        self.property("ID_PART_ENTRY_FLAGS")
            .and_then(|flags| u64::from_str_radix(flags.strip_prefix("0x")?, 16).ok())
            .is_some_and(|flags| flags & GPT_NO_AUTOMOUNT != 0)
    }

    fn has_hidden_type(&self) -> bool {
        let Some(kind) = self.partition_type() else { return false };
        match kind.strip_prefix("0x").and_then(|code| u8::from_str_radix(code, 16).ok()) {
            Some(0x00 | 0x17) if matches!(self.fs_type(), Some("iso9660" | "udf")) => false,
            Some(code) => HIDDEN_MBR_TYPES.contains(&code),
            None => HIDDEN_GPT_TYPES.iter().any(|hidden| hidden.eq_ignore_ascii_case(kind)),
        }
    }

    fn has_vendor_label(&self) -> bool {
        self.is_partition()
            && matches!(self.fs_type(), Some("vfat" | "ntfs"))
            && self.label().is_some_and(|label| {
                VENDOR_LABELS.iter().any(|vendor| vendor.as_bytes() == &*label)
            })
    }

    /// Whether `[default]` may act on it: it is external, and no udev rule says `UDISKS_AUTO=0`.
    pub fn hint_auto(&self) -> bool {
        self.class() == Class::External && self.facts.flag("UDISKS_AUTO").unwrap_or(true)
    }

    /// What in the content itself rules out a mount.
    pub(crate) fn content_obstacle(&self) -> Option<Obstacle> {
        match (self.usage(), self.fs_type()) {
            _ if self.has_partition_table() && self.facts.partitions_on_disk == 0 => {
                Some(Obstacle::PartitionTable)
            }
            _ if self.has_partition_table() => Some(Obstacle::Partitioned),
            // Planning the mount asks for its type.
            (_, None) if !self.facts.rival_filesystems().is_empty() => None,
            (_, None) => Some(Obstacle::NoFilesystem),
            (Some("crypto"), _) => Some(Obstacle::Encrypted),
            (Some("filesystem") | None, Some(fs_type))
                if fs_type != "swap" && !fs_type.ends_with("_member") =>
            {
                None
            }
            (_, Some(other)) => Some(Obstacle::NotAFilesystem(other.to_owned())),
        }
    }

    pub(crate) fn obstacle(&self) -> Option<Obstacle> {
        self.content_obstacle()
            .or_else(|| self.mount_points().first().map(|path| Obstacle::Mounted(shown(path))))
            .or_else(|| self.fstab_entry().map(|path| Obstacle::InFstab(shown(path))))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::device::{Facts, Inventory, Surroundings};

    const USB: &str = "pci0/usb2/2-1/2-1:1.0/host3/block/sdb";

    fn facts(devpath: &str, properties: &str) -> Facts {
        let partition =
            devpath.rsplit('/').nth(1).is_some_and(|above| above != "block").then_some(1);
        let properties = properties.split(',').filter_map(|pair| pair.split_once('=')).collect();
        Facts {
            devpath: format!("/devices/{devpath}"),
            size: Some(512),
            partition,
            properties,
            ..Facts::default()
        }
    }

    #[test]
    fn a_device_is_classed_by_where_it_hangs_and_what_it_says() {
        let partition = format!("{USB}/sdb1");
        for (devpath, properties, class) in [
            (USB, "ID_BUS=ata", Class::External),
            ("pci0/ata1/host0/block/sda", "ID_BUS=ata", Class::System),
            ("pci0/ata1/host0/block/sda", "UDISKS_SYSTEM=0", Class::External),
            (USB, "UDISKS_SYSTEM=1", Class::System),
            ("pci0/fw1/fw1.0/host4/block/sdc", "", Class::External),
            ("pci0/ata2/host1/block/sr0", "", Class::External),
            ("pci0/nvme/nvme0/block/nvme0n1", "", Class::System),
            ("platform/mmc_host/mmc0/mmc0:aaaa/block/mmcblk0", "MMC_TYPE=SD", Class::External),
            ("platform/mmc_host/mmc0/mmc0:0001/block/mmcblk0", "MMC_TYPE=MMC", Class::System),
            ("platform/mmc_host/mmc0/mmc0:0001/block/mmcblk0boot0", "", Class::Hidden),
            ("virtual/block/loop3", "", Class::Virtual),
            ("virtual/block/zram0", "", Class::Hidden),
            (&partition, "ID_PART_ENTRY_TYPE=C12A7328-F81F-11D2-BA4B-00A0C93EC93B", Class::Hidden),
            (&partition, "ID_PART_ENTRY_TYPE=0xef,UDISKS_IGNORE=0", Class::External),
            (&partition, "ID_PART_ENTRY_TYPE=0x17,ID_FS_TYPE=ntfs", Class::Hidden),
            (&partition, "ID_PART_ENTRY_TYPE=0x0,ID_FS_TYPE=iso9660", Class::External),
            (&partition, r"ID_FS_TYPE=ntfs,ID_FS_LABEL_ENC=System\x20Reserved", Class::Hidden),
            (&partition, "UDISKS_IGNORE=1", Class::Hidden),
            (&partition, "ID_PART_ENTRY_FLAGS=0x8000000000000000", Class::Hidden),
            (&partition, "ID_PART_ENTRY_FLAGS=0x80", Class::External),
            (
                &partition,
                "UDISKS_IGNORE=1,ID_PART_ENTRY_TYPE=0xfd,ID_FS_USAGE=raid",
                Class::External,
            ),
            (&partition, "UDISKS_IGNORE=1,ID_PART_ENTRY_TYPE=0x83,ID_FS_USAGE=raid", Class::Hidden),
        ] {
            assert_eq!(
                Device::new(facts(devpath, properties)).class(),
                class,
                "{devpath} {properties}"
            );
        }
    }

    #[test]
    fn what_is_built_on_a_disk_shares_its_standing() {
        let built = |name: &str, properties| Facts {
            lower: vec!["sdb1".into()],
            ..facts(&format!("virtual/block/{name}"), properties)
        };
        let mut inventory = Inventory::default();
        for device in [
            facts(&format!("{USB}/sdb1"), ""),
            built("dm-0", "DM_UUID=CRYPT-LUKS2-x"),
            built("dm-1", "DM_UUID=LVM-x"),
            built("md127", ""),
        ] {
            inventory.insert(Arc::new(device));
        }
        let classes = |inventory: &Inventory| {
            ["sdb1", "dm-0", "dm-1", "md127"].map(|name| inventory.device(name).unwrap().class())
        };
        assert_eq!(
            classes(&inventory),
            [Class::External, Class::External, Class::Virtual, Class::External]
        );
        inventory.replace_surroundings(Surroundings {
            system_disks: Arc::new(["sdb".into()].into()),
            ..Surroundings::default()
        });
        assert_eq!(
            classes(&inventory),
            [Class::System, Class::Virtual, Class::Virtual, Class::Virtual]
        );
    }

    #[test]
    fn only_a_lone_filesystem_can_be_mounted() {
        for (properties, can) in [
            ("ID_FS_USAGE=filesystem,ID_FS_TYPE=ext4", true),
            ("ID_FS_USAGE=filesystem,ID_FS_TYPE=ext4,ID_PART_TABLE_TYPE=dos", false),
            ("ID_FS_USAGE=filesystem,ID_FS_TYPE=exfat,ID_PART_TABLE_TYPE=dos", true),
            ("ID_FS_USAGE=filesystem,ID_FS_TYPE=vfat,ID_PART_TABLE_TYPE=gpt", false),
            ("ID_FS_USAGE=other,ID_FS_TYPE=swap", false),
            ("ID_FS_USAGE=raid,ID_FS_TYPE=LVM2_member", false),
            ("ID_FS_USAGE=filesystem,ID_FS_TYPE=zfs_member", false),
        ] {
            assert_eq!(
                Device::new(facts(USB, properties)).obstacle().is_none(),
                can,
                "{properties}"
            );
        }
        let hybrid = Facts {
            partitions_on_disk: 2,
            ..facts(USB, "ID_FS_USAGE=filesystem,ID_FS_TYPE=iso9660")
        };
        assert_eq!(Device::new(hybrid).obstacle(), Some(Obstacle::Partitioned));
    }
}
