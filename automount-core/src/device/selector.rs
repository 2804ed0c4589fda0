//! The ways in which people and fstab name a device.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::text::{composed, shown};

/// A node, link, kernel name, mount point, or `LABEL=…`, `UUID=…`, `PARTLABEL=…`, `PARTUUID=…`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Selector<'a>(pub &'a Path);

impl Selector<'_> {
    fn tag(&self) -> Option<(&[u8], &[u8])> {
        let text = self.0.as_os_str().as_bytes();
        let (key, value) = text.split_at(text.iter().position(|byte| *byte == b'=')?);
        let value = match &value[1..] {
            [b'"', inner @ .., b'"'] | [b'\'', inner @ .., b'\''] => inner,
            bare => bare,
        };
        matches!(key, b"LABEL" | b"UUID" | b"PARTLABEL" | b"PARTUUID").then_some((key, value))
    }

    pub(crate) fn is_tag(&self) -> bool {
        self.tag().is_some()
    }

    /// Whether it names the device itself, as the first field of fstab does.
    pub(crate) fn names(&self, device: &Device) -> bool {
        let same_id = |id: Option<&str>, wanted: &[u8]| {
            id.is_some_and(|id| id.as_bytes().eq_ignore_ascii_case(wanted))
        };
        match self.tag() {
            Some((b"LABEL", wanted)) => same_text(device.label(), wanted),
            Some((b"PARTLABEL", wanted)) => same_text(device.partlabel(), wanted),
            Some((b"UUID", wanted)) => same_id(device.uuid(), wanted),
            Some((_, wanted)) => same_id(device.partuuid(), wanted),
            None => device.node() == self.0 || device.symlinks().any(|link| link == self.0),
        }
    }

    pub(crate) fn selects(&self, device: &Device) -> bool {
        self.names(device)
            || self.0.as_os_str() == OsStr::new(device.kernel_name())
            || device.mount_points().iter().any(|path| path == self.0)
    }

    pub(crate) fn find(&self, devices: impl IntoIterator<Item = Device>) -> Result<Device> {
        let mut found: Vec<Device> =
            devices.into_iter().filter(|device| self.selects(device)).collect();
        if found.len() > 1 {
            // A hybrid image shows the same filesystem on the disk and on its partition.
            found.retain(|device| !device.has_partition_table());
        }
        match found.as_slice() {
            [device] => Ok(device.clone()),
            [] => Err(Error::new(
                ErrorKind::UnknownDevice,
                format!("no device is {}", shown(self.0)),
            )
            .with_cure(
                "`automountctl list` shows them; give a node, a mount point, LABEL=… or UUID=…",
            )),
            several => {
                let nodes: Vec<String> =
                    several.iter().map(|device| shown(device.node())).collect();
                Err(Error::new(
                    ErrorKind::AmbiguousDevice,
                    format!("{} is ambiguous: {}", shown(self.0), nodes.join(", ")),
                )
                .with_cure("name one of these nodes"))
            }
        }
    }
}

fn same_text(value: Option<Cow<'_, [u8]>>, wanted: &[u8]) -> bool {
    value.is_some_and(|value| match (std::str::from_utf8(&value), std::str::from_utf8(wanted)) {
        (Ok(value), Ok(wanted)) => composed(value) == composed(wanted),
        _ => *value == *wanted,
    })
}
