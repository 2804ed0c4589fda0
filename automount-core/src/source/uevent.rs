//! The kernel's uevent messages, and the `KEY=value` lines of sysfs, udev's database and blkid.

use crate::text::TextMap;

/// An event about a block device, from the kernel or from udev.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Uevent {
    pub is_removal: bool,
    pub devpath: String,
    pub properties: TextMap,
}

pub(super) fn pairs<'a>(
    lines: impl Iterator<Item = &'a str>,
) -> impl Iterator<Item = (&'a str, &'a str)> {
    lines.filter_map(|line| line.split_once('='))
}

impl Uevent {
    /// Reads `action@devpath\0KEY=value\0…`.
    pub(crate) fn parse(message: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(message);
        let mut fields = text.split('\0');
        fields.next().filter(|header| header.contains('@'))?;
        fields.clone().find(|field| *field == "SUBSYSTEM=block")?;
        Self::from_properties(pairs(fields).collect())
    }

    pub(super) fn from_properties(mut properties: Vec<(&str, &str)>) -> Option<Self> {
        let (_, action) = properties.iter().rfind(|(key, _)| *key == "ACTION")?;
        let is_removal = *action == "remove";
        properties.retain(|(key, _)| !matches!(*key, "ACTION" | "SEQNUM"));
        let properties = TextMap::from_iter(properties);
        let is_sound = |path: &&str| {
            path.starts_with("/devices/")
                && !path.split('/').skip(1).any(|part| matches!(part, "" | "." | ".."))
        };
        let devpath = properties.get("DEVPATH").filter(is_sound)?.to_owned();
        Some(Self { is_removal, devpath, properties })
    }

    pub(super) fn kernel_name(&self) -> &str {
        self.devpath.rsplit('/').next().unwrap_or_default()
    }

    pub(super) fn is_eject_request(&self) -> bool {
        self.properties.contains_key("DISK_EJECT_REQUEST") && !self.is_media_change()
    }

    pub(super) fn is_media_change(&self) -> bool {
        self.properties.contains_key("DISK_MEDIA_CHANGE")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_block_event_and_nothing_else() {
        let event = Uevent::parse(b"remove@/devices/x/sda\0ACTION=remove\0DEVPATH=/devices/x/sda\0SUBSYSTEM=block\0PARTNAME=\xff").unwrap();
        assert!(event.is_removal && event.kernel_name() == "sda");
        for other in [
            &b""[..],
            b"libudev\0ACTION=add\0DEVPATH=/devices/x\0SUBSYSTEM=block\0",
            b"add@/x\0ACTION=add\0DEVPATH=/devices/x\0SUBSYSTEM=usb\0",
            b"add@/x\0ACTION=add\0DEVPATH=/devices/../../etc\0SUBSYSTEM=block\0",
            b"add@/x\0ACTION=add\0SUBSYSTEM=block\0DEVPA",
        ] {
            assert_eq!(Uevent::parse(other), None);
        }
    }
}
