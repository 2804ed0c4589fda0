//! Describing a device by hand.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use super::{Ancestor, Device, Facts};
use crate::text::hex_escape;

/// Builds a [`Device`]. It starts as an empty internal disk of 1 GiB.
///
/// ```
/// use automount_core::{Class, Device};
///
/// let stick = Device::builder("/dev/sdb1").partition_of("/dev/sdb", 1).bus("usb").filesystem("vfat").label("PHOTOS").build();
/// assert_eq!(stick.class(), Class::External);
/// assert_eq!(stick.name(), "PHOTOS");
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct DeviceBuilder(Facts);

fn file_name(node: &Path) -> String {
    node.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

impl DeviceBuilder {
    pub(super) fn new(node: &Path) -> Self {
        // Until `number` says otherwise, use a major that no driver has and a minor that differs from node to node.
        const UNASSIGNED_MAJOR: u32 = 1 << 12;
        let mut hasher = DefaultHasher::new();
        node.hash(&mut hasher);
        Self(Facts {
            devpath: format!("/devices/block/{}", file_name(node)),
            node: node.to_string_lossy().into_owned(),
            number: (UNASSIGNED_MAJOR, hasher.finish() as u32),
            size: Some(1 << 30),
            ..Facts::default()
        })
    }

    /// Makes it a partition of the disk with that node.
    pub fn partition_of(mut self, disk: impl AsRef<Path>, number: u32) -> Self {
        self.0.devpath =
            format!("/devices/block/{}/{}", file_name(disk.as_ref()), self.0.kernel_name());
        self.0.partition = Some(number);
        self
    }

    /// Sets the major and minor number, by which the machine's mounts are told to be this device's.
    pub fn number(mut self, major: u32, minor: u32) -> Self {
        self.0.number = (major, minor);
        self
    }

    /// Sets the number of this insertion. A device that comes with a new one has been swapped.
    pub fn diskseq(mut self, diskseq: u64) -> Self {
        self.0.diskseq = Some(diskseq);
        self
    }

    /// Sets the size in bytes; 0 means that there is no medium.
    pub fn size(mut self, bytes: u64) -> Self {
        self.0.size = Some(bytes);
        self
    }

    /// Makes it write-protected.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.0.read_only = read_only;
        self
    }

    /// Makes its medium removable.
    pub fn removable(mut self, removable: bool) -> Self {
        self.0.removable = removable;
        self
    }

    /// Sets the bus; `"usb"` makes it external.
    pub fn bus(self, bus: &str) -> Self {
        self.property("ID_BUS", bus)
    }

    /// Gives it a filesystem, named as blkid does.
    pub fn filesystem(self, fs_type: &str) -> Self {
        self.property("ID_FS_USAGE", "filesystem").property("ID_FS_TYPE", fs_type)
    }

    /// Makes it a LUKS volume.
    pub fn luks(self) -> Self {
        self.property("ID_FS_USAGE", "crypto").property("ID_FS_TYPE", "crypto_LUKS")
    }

    /// Makes it a member of the mdadm array with this UUID.
    pub fn raid_member(self, array_uuid: &str) -> Self {
        self.property("ID_FS_USAGE", "raid")
            .property("ID_FS_TYPE", "linux_raid_member")
            .uuid(array_uuid)
    }

    /// Sets the nodes of the devices beneath it. With a node such as `/dev/md0`, it is then their array.
    pub fn built_on(mut self, lower: impl IntoIterator<Item: AsRef<Path>>) -> Self {
        self.0.lower = lower.into_iter().map(|node| file_name(node.as_ref())).collect();
        self
    }

    /// Makes it what unlocking `encrypted` gives. Its own node must be a mapping's, such as `/dev/dm-0`.
    pub fn cleartext_of(self, encrypted: impl AsRef<Path>) -> Self {
        self.built_on([encrypted]).property("DM_UUID", "CRYPT-LUKS2")
    }

    /// Sets the image behind a loop device.
    pub fn backing_file(mut self, image: impl AsRef<Path>) -> Self {
        self.0.backing_file = Some(image.as_ref().as_os_str().into());
        self
    }

    /// Adds a device above it in sysfs, farther away than those that it has.
    pub fn ancestor<'a>(
        mut self,
        kernel_name: &str,
        subsystem: Option<&str>,
        driver: Option<&str>,
        attributes: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Self {
        let mut ancestor = Ancestor {
            kernel: kernel_name.to_owned(),
            subsystem: subsystem.map(Into::into),
            driver: driver.map(Into::into),
            ..Ancestor::default()
        };
        for (name, value) in attributes {
            ancestor.attributes.insert(name, value);
        }
        self.0.ancestors.push(ancestor);
        self
    }

    /// Says that its content has yet to be read. Nothing is decided until it is reported without this.
    pub fn unprobed(mut self, unprobed: bool) -> Self {
        self.0.is_unprobed = unprobed;
        self
    }

    /// Says that another program has locked the disk, and may be rewriting it.
    pub fn locked(mut self, locked: bool) -> Self {
        self.0.is_locked = locked;
        self
    }

    /// Sets the label.
    pub fn label(self, label: impl AsRef<[u8]>) -> Self {
        self.property("ID_FS_LABEL_ENC", &hex_escape(label.as_ref()))
    }

    /// Sets the UUID.
    pub fn uuid(self, uuid: &str) -> Self {
        self.property("ID_FS_UUID", uuid)
    }

    /// Sets a udev property, from which everything without a method of its own is read.
    pub fn property(mut self, key: &str, value: &str) -> Self {
        self.0.set(key, value);
        self
    }

    /// Sets a sysfs attribute.
    pub fn attribute(mut self, name: &str, value: &str) -> Self {
        self.0.attributes.insert(name, value);
        self
    }

    /// The device.
    pub fn build(self) -> Device {
        Device::new(self.0)
    }
}
