//! The ways in which people and fstab name a device.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::{Class, Device};
use crate::error::{Error, ErrorKind, Result};
use crate::text::{composed, nearest, printable, shown};

/// A node, link, kernel name or mount point; `LABEL=…`, `UUID=…`, `PARTLABEL=…` or `PARTUUID=…`; or just a label or the
/// last part of a mount point.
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

    /// The word, if this may be a label or the name of a mount point. A medium chooses its own label, and must not pass
    /// for a path or for a drive that is absent.
    fn word(&self) -> Option<&[u8]> {
        let text = self.0.as_os_str().as_bytes();
        let word = text.strip_suffix(b"/").unwrap_or(text);
        let is_path = word.contains(&b'/') || matches!(word, b"" | b"." | b"..");
        (!is_path && !self.is_tag() && !is_kernel_name(word)).then_some(word)
    }

    /// Whether what it names depends on what the media hold.
    pub(crate) fn is_by_content(&self) -> bool {
        self.is_tag() || self.word().is_some()
    }

    /// Whether it is the device's label, as it is or as `{name}` has it.
    pub(crate) fn is_label_of(&self, device: &Device) -> bool {
        self.word().is_some_and(|word| {
            same_text(device.label(), word)
                || same_text(Some(device.name().as_bytes().into()), word)
        })
    }

    pub(crate) fn selects(&self, device: &Device) -> bool {
        let is_mount_name =
            |word| mount_names(device).any(|name| same_text(Some(name.into()), word));
        self.addresses(device) || self.is_label_of(device) || self.word().is_some_and(is_mount_name)
    }

    fn addresses(&self, device: &Device) -> bool {
        self.names(device)
            || self.0.as_os_str() == OsStr::new(device.kernel_name())
            || device.mount_points().iter().any(|path| path == self.0)
    }

    pub(crate) fn find(&self, devices: impl IntoIterator<Item = Device>) -> Result<Device> {
        let (mut found, others): (Vec<Device>, Vec<Device>) =
            devices.into_iter().partition(|device| self.selects(device));
        if found.iter().any(|device| self.addresses(device)) {
            found.retain(|device| self.addresses(device));
        }
        if found.len() > 1 {
            // A hybrid image shows the same filesystem on the disk and on its partition.
            found.retain(|device| !device.has_partition_table());
        }
        match found.as_slice() {
            [device] => Ok(device.clone()),
            [] => {
                let cause = format!("no device is {}", shown(self.0));
                let cure = self.near_miss(&others).map_or_else(
                    || "`automountctl list` shows them; give a label, a mount point, a node or UUID=…".into(),
                    |near| format!("did you mean {}?", shell_words::quote(&near)),
                );
                Err(Error::new(ErrorKind::UnknownDevice, cause).with_cure(cure))
            }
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

    /// What was probably meant. It is never a node or a system disk, since the next command may erase what it names.
    fn near_miss(&self, devices: &[Device]) -> Option<String> {
        let devices = || devices.iter().filter(|it| !it.is_system() && it.class() != Class::Hidden);
        let paths = || devices().flat_map(Device::mount_points);
        if let Some(path) = paths().filter(|path| self.0.starts_with(path)).max() {
            return Some(shown(path));
        }
        let labels = devices().filter_map(|device| device.label().map(printable));
        let (prefix, word, known): (String, &[u8], Vec<String>) = match (self.tag(), self.word()) {
            (Some((b"LABEL", word)), _) => ("LABEL=".into(), word, labels.collect()),
            (_, Some(word)) => {
                let names = devices().flat_map(mount_names).map(printable);
                (String::new(), word, names.chain(labels).collect())
            }
            // It is spelt like a kernel name. Only the very same label is worth a mention.
            (None, None) if self.0.parent() == Some(Path::new("")) => {
                let same = labels.filter(|label| self.0 == Path::new(label));
                (String::new(), self.0.as_os_str().as_bytes(), same.collect())
            }
            (None, None) => {
                let (parent, name) = self.0.parent().zip(self.0.file_name())?;
                let beside = paths().filter(|path| path.parent() == Some(parent));
                let names = beside.filter_map(|path| path.file_name()).map(shown);
                (shown(parent.join("")), name.as_bytes(), names.collect())
            }
            _ => return None,
        };
        let near = nearest(&printable(word), known.iter().map(String::as_str))?;
        let needs_tag = prefix.is_empty()
            && (near.starts_with('-') || Selector(Path::new(near)).word().is_none());
        Some(format!("{}{near}", if needs_tag { "LABEL=" } else { &prefix }))
    }
}

fn mount_names(device: &Device) -> impl Iterator<Item = &[u8]> {
    device.mount_points().iter().filter_map(|path| Some(path.file_name()?.as_bytes()))
}

/// Such as `sdb`, `sdb1` or `mmcblk0p1`, but not `sdcard`.
fn is_kernel_name(word: &[u8]) -> bool {
    let is_lettered = |rest: &[u8]| {
        let letters = rest.iter().take_while(|byte| byte.is_ascii_lowercase()).count();
        (1..=2).contains(&letters) && rest[letters..].iter().all(u8::is_ascii_digit)
    };
    let is_numbered = |rest: &[u8]| {
        rest.first().is_some_and(u8::is_ascii_digit)
            && rest.iter().all(|byte| byte.is_ascii_digit() || b"np".contains(byte))
    };
    let after = |prefix: &&str| word.strip_prefix(prefix.as_bytes());
    ["sd", "vd", "xvd"].iter().filter_map(after).any(is_lettered)
        || ["sr", "mmcblk", "nvme", "loop", "dm-", "md"].iter().filter_map(after).any(is_numbered)
}

fn same_text(value: Option<Cow<'_, [u8]>>, wanted: &[u8]) -> bool {
    value.is_some_and(|value| match (std::str::from_utf8(&value), std::str::from_utf8(wanted)) {
        (Ok(value), Ok(wanted)) => composed(value) == composed(wanted),
        _ => *value == *wanted,
    })
}
