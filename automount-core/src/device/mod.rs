//! What is known about a block device, as an owned value. No I/O.

mod builder;
mod class;
mod facts;
mod inventory;
mod json;
mod selector;

use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use builder::DeviceBuilder;
pub use class::Class;
pub(crate) use class::Obstacle;
pub use facts::Ancestor;
pub(crate) use facts::{Facts, Kind, Medium};
pub(crate) use inventory::{Inventory, Surroundings};
pub(crate) use selector::Selector;

use crate::host::fstab::TabEntry;
use crate::text::{self, BytePath, hex_unescape};

/// A disk, partition, disc, or mapped device at one moment. Cheap to clone.
///
/// Everything that is read from the medium, such as the label and the UUID, was chosen by whoever formatted it.
#[derive(Debug, Clone, PartialEq)]
pub struct Device {
    facts: Arc<Facts>,
    place: Place,
}

/// What follows from the other devices and from the machine's mounts.
#[derive(Debug, Clone, PartialEq)]
struct Place {
    class: Class,
    is_system: bool,
    holds_running_system: bool,
    mount_points: Vec<PathBuf>,
    fstab: Option<Box<TabEntry>>,
    crypttab: Option<PathBuf>,
}

/// A yes-or-no fact: its match key, and how to read it.
pub(crate) type Flag = (&'static str, fn(&Device) -> bool);

impl Device {
    pub(crate) const FLAGS: [Flag; 10] = [
        ("system", Self::is_system),
        ("removable", Self::is_removable),
        ("read_only", Self::is_read_only),
        ("partition", Self::is_partition),
        ("partition_table", Self::has_partition_table),
        ("optical", Self::is_optical),
        ("optical_closed", Self::is_closed_disc),
        ("optical_blank", Self::is_blank_disc),
        ("optical_audio", Self::has_audio_tracks),
        ("optical_audio_only", |device| device.has_audio_tracks() && !device.has_data_tracks()),
    ];

    /// Starts describing a device, for a source of your own or for a test.
    pub fn builder(node: impl AsRef<Path>) -> DeviceBuilder {
        DeviceBuilder::new(node.as_ref())
    }

    /// Classed by its own facts alone, until an [`Inventory`] places it.
    pub(crate) fn new(facts: impl Into<Arc<Facts>>) -> Self {
        let place = Place {
            class: Class::System,
            is_system: false,
            holds_running_system: false,
            mount_points: Vec::new(),
            fstab: None,
            crypttab: None,
        };
        let mut device = Self { facts: facts.into(), place };
        device.classify(false);
        device
    }

    pub(crate) fn facts(&self) -> &Arc<Facts> {
        &self.facts
    }

    pub(crate) fn facts_mut(&mut self) -> &mut Facts {
        Arc::make_mut(&mut self.facts)
    }

    /// The device node, such as `/dev/sdb1`.
    pub fn node(&self) -> &Path {
        Path::new(&self.facts.node)
    }

    /// The kernel's name, such as `sdb1`.
    pub fn kernel_name(&self) -> &str {
        self.facts.kernel_name()
    }

    /// The node of the whole disk, which for a whole disk is its own.
    pub fn disk(&self) -> PathBuf {
        if self.is_partition() {
            Path::new("/dev").join(self.facts.disk_name().replace('!', "/"))
        } else {
            self.node().into()
        }
    }

    /// The links to the node, such as those in `/dev/disk/by-id`.
    pub fn symlinks(&self) -> impl Iterator<Item = &Path> {
        self.property("DEVLINKS").unwrap_or_default().split_whitespace().map(Path::new)
    }

    /// The major and minor number.
    pub fn number(&self) -> (u32, u32) {
        self.facts.number
    }

    /// The kernel's number for this insertion of the medium (Linux 5.15 and later).
    pub fn diskseq(&self) -> Option<u64> {
        self.facts.diskseq
    }

    /// The size in bytes. Some records lack it.
    pub fn size(&self) -> Option<u64> {
        self.facts.size
    }

    /// Whether the medium is write-protected.
    pub fn is_read_only(&self) -> bool {
        self.facts.read_only
    }

    /// Whether the drive says that its medium can be removed. Many USB disks do not.
    pub fn is_removable(&self) -> bool {
        self.facts.removable
    }

    /// Whether there is a medium: an empty reader or tray has none.
    pub fn has_medium(&self) -> bool {
        self.facts.has_medium()
    }

    /// `filesystem`, `crypto`, `raid` or `other`.
    pub fn usage(&self) -> Option<&str> {
        self.property("ID_FS_USAGE")
    }

    /// The type of the content as blkid names it, such as `vfat` or `crypto_LUKS`.
    pub fn fs_type(&self) -> Option<&str> {
        self.property("ID_FS_TYPE")
    }

    /// The version of the content, such as `FAT32`.
    pub fn fs_version(&self) -> Option<&str> {
        self.property("ID_FS_VERSION")
    }

    /// The label's exact bytes. Pass it through [`printable`](crate::printable) before showing it.
    pub fn label(&self) -> Option<Cow<'_, [u8]>> {
        self.decoded("ID_FS_LABEL_ENC", "ID_FS_LABEL")
    }

    /// The UUID of the content.
    pub fn uuid(&self) -> Option<&str> {
        self.property("ID_FS_UUID")
    }

    /// The label, else the UUID, else the kernel name, made fit for a directory.
    pub fn name(&self) -> String {
        let label = self.label().filter(|label| !label.trim_ascii().is_empty());
        text::directory_name(
            label.as_deref().unwrap_or(self.uuid().unwrap_or(self.kernel_name()).as_bytes()),
        )
    }

    /// Whether it is a partition.
    pub fn is_partition(&self) -> bool {
        self.facts.partition.is_some()
    }

    /// The partition's number.
    pub fn partition_number(&self) -> Option<u32> {
        self.facts.partition
    }

    /// The partition's type: a GUID, or a code such as `0xc`.
    pub fn partition_type(&self) -> Option<&str> {
        self.property("ID_PART_ENTRY_TYPE")
    }

    /// The partition's UUID.
    pub fn partuuid(&self) -> Option<&str> {
        self.property("ID_PART_ENTRY_UUID").or_else(|| self.property("PARTUUID"))
    }

    /// The exact bytes of the partition's name.
    pub fn partlabel(&self) -> Option<Cow<'_, [u8]>> {
        self.decoded("ID_PART_ENTRY_NAME", "PARTNAME")
    }

    /// Whether it is a whole disk that is divided into partitions.
    pub fn has_partition_table(&self) -> bool {
        self.facts.has_partition_table()
    }

    /// The drive's maker.
    pub fn vendor(&self) -> Option<String> {
        self.padded("ID_VENDOR_ENC", "ID_VENDOR")
    }

    /// The drive's model.
    pub fn model(&self) -> Option<String> {
        self.padded("ID_MODEL_ENC", "ID_MODEL")
            .or_else(|| self.property("ID_NAME").map(str::to_owned))
    }

    /// The drive's serial number.
    pub fn serial(&self) -> Option<&str> {
        // On USB, udev makes ID_SERIAL up from the model when there is none.
        self.property("ID_SERIAL_SHORT")
            .or_else(|| self.property("ID_SERIAL").filter(|_| self.bus() != Some("usb")))
    }

    /// How the drive is connected: `usb`, `ieee1394`, `mmc`, `ata`, `nvme`, `virtio` or `scsi`.
    /// A SATA disk in a USB case is on `usb`.
    pub fn bus(&self) -> Option<&str> {
        self.facts.bus()
    }

    /// The USB socket as the kernel names it, such as `1-1.2`.
    pub fn port(&self) -> Option<&str> {
        self.facts.usb_port()
    }

    /// Whether it is an optical drive.
    pub fn is_optical(&self) -> bool {
        self.facts.is_optical()
    }

    /// Whether it holds a disc with nothing written on it.
    pub fn is_blank_disc(&self) -> bool {
        self.property("ID_CDROM_MEDIA_STATE") == Some("blank")
    }

    /// Whether it holds a disc that takes no further session.
    pub fn is_closed_disc(&self) -> bool {
        // udev gives no state for pressed discs.
        self.is_optical()
            && self.has_medium()
            && self.property("ID_CDROM_MEDIA_STATE").is_none_or(|state| state == "complete")
    }

    /// Whether it holds a disc with audio tracks.
    pub fn has_audio_tracks(&self) -> bool {
        self.facts.flag("ID_CDROM_MEDIA_TRACK_COUNT_AUDIO") == Some(true)
    }

    /// Whether it holds a disc with data tracks.
    pub fn has_data_tracks(&self) -> bool {
        self.facts.flag("ID_CDROM_MEDIA_TRACK_COUNT_DATA") == Some(true)
    }

    /// The image behind a loop device or one of its partitions.
    pub fn backing_file(&self) -> Option<&Path> {
        self.facts.backing_file.as_deref()
    }

    /// The kernel names of the devices beneath: the encrypted one of an unlocked volume, the members of an array.
    pub fn backing_devices(&self) -> impl Iterator<Item = &str> {
        self.facts.lower.iter().map(String::as_str)
    }

    /// Whether it is a member of an mdadm array. The members share their [`uuid`](Self::uuid).
    pub fn is_raid_member(&self) -> bool {
        self.fs_type() == Some("linux_raid_member")
    }

    /// A udev property. An empty one counts as missing.
    pub fn property(&self, key: &str) -> Option<&str> {
        self.facts.property(key)
    }

    /// All udev properties, by key.
    pub fn properties(&self) -> impl Iterator<Item = (&str, &str)> {
        self.facts.properties.iter()
    }

    /// The udev tags.
    pub fn tags(&self) -> impl Iterator<Item = &str> {
        self.property("TAGS").unwrap_or_default().split(':').filter(|tag| !tag.is_empty())
    }

    /// A sysfs attribute, if [`RuleSet::attributes`](crate::RuleSet::attributes) asked for it.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.facts.attributes.get(name)
    }

    /// The devices above it in sysfs, nearest first, if [`RuleSet::needs_ancestors`](crate::RuleSet::needs_ancestors).
    pub fn ancestors(&self) -> &[Ancestor] {
        &self.facts.ancestors
    }

    /// Which rules it can reach.
    pub fn class(&self) -> Class {
        self.place.class
    }

    /// Whether it is on an internal disk, or on one that holds the running system.
    pub fn is_system(&self) -> bool {
        self.place.is_system
    }

    /// Where it is mounted, by anyone.
    pub fn mount_points(&self) -> &[PathBuf] {
        &self.place.mount_points
    }

    pub(crate) fn also_at(mut self, mount_point: &Path) -> Self {
        self.place.mount_points.push(mount_point.to_owned());
        self
    }

    /// The mount point of the fstab entry that claims it.
    pub fn fstab_entry(&self) -> Option<&Path> {
        self.place.fstab.as_ref().map(|line| line.target.as_path())
    }

    /// The line of fstab that claims it, if that names a directory.
    pub(crate) fn fstab_line(&self) -> Option<&TabEntry> {
        self.place
            .fstab
            .as_deref()
            .filter(|line| line.target.is_absolute() && line.target.parent().is_some())
    }

    /// The name of the crypttab entry for it.
    pub fn crypttab_entry(&self) -> Option<&Path> {
        self.place.crypttab.as_deref()
    }

    /// The name that a udev rule suggests showing.
    pub fn hint_name(&self) -> Option<&str> {
        self.property("UDISKS_NAME")
    }

    /// The icon that a udev rule suggests showing.
    pub fn hint_icon(&self) -> Option<&str> {
        self.property("UDISKS_ICON_NAME")
    }

    pub(crate) fn holds_running_system(&self) -> bool {
        self.place.holds_running_system
    }

    fn decoded(&self, encoded: &str, lossy: &str) -> Option<Cow<'_, [u8]>> {
        self.property(encoded)
            .map(hex_unescape)
            .or_else(|| Some(self.property(lossy)?.as_bytes().into()))
    }

    fn padded(&self, encoded: &str, lossy: &str) -> Option<String> {
        let value = self.decoded(encoded, lossy)?;
        Some(String::from_utf8_lossy(value.trim_ascii()).into_owned())
            .filter(|value| !value.is_empty())
    }
}

pub(crate) fn path_from_bytes(bytes: &[u8]) -> BytePath {
    OsStr::from_bytes(bytes).into()
}
