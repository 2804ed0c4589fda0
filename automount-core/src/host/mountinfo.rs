//! The kernel's table of mounts.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Seek};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{DeviceNumber, files, parse_device_number};
use crate::error::{Context, Result};
use crate::text::octal_unescape;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct MountEntry {
    pub number: DeviceNumber,
    pub path: PathBuf,
    pub fs_type: String,
    pub source: PathBuf,
    /// The options of the superblock.
    pub options: String,
}

impl MountEntry {
    /// The device of a mount that shows an anonymous number. Any user can mount FUSE and call its source what they like,
    /// so the text counts only where root has set it.
    pub(crate) fn named_device(&self) -> Option<&Path> {
        let is_roots_fuse = self.fs_type.starts_with("fuse")
            && self.options.split(',').any(|option| option == "user_id=0");
        let is_trusted = matches!(self.fs_type.as_str(), "btrfs" | "bcachefs") || is_roots_fuse;
        (self.number.0 == 0 && is_trusted && self.source.starts_with("/dev"))
            .then_some(&self.source)
    }

    pub(crate) fn is_of(&self, number: DeviceNumber, node: &Path) -> bool {
        if self.number.0 == 0 { self.named_device() == Some(node) } else { self.number == number }
    }
}

pub(crate) fn parse(table: &[u8]) -> Vec<MountEntry> {
    table.split(|byte| *byte == b'\n').filter_map(parse_line).collect()
}

pub(super) fn unescaped_path(field: &[u8]) -> PathBuf {
    OsStr::from_bytes(&octal_unescape(field)).into()
}

/// Splits on single spaces only: the kernel leaves a CR in a path as it is.
fn parse_line(line: &[u8]) -> Option<MountEntry> {
    let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
    let mut fields = line.split(|byte| *byte == b' ');
    let number = parse_device_number(std::str::from_utf8(fields.nth(2)?).ok()?)?;
    let path = unescaped_path(fields.nth(1)?);
    fields.find(|field| *field == b"-")?;
    let (fs_type, source, options) =
        (text(fields.next()?), unescaped_path(fields.next()?), text(fields.next()?));
    Some(MountEntry { number, path, fs_type, source, options })
}

/// An open mountinfo, which signals `POLLPRI` when the table changes.
#[derive(Debug)]
pub(crate) struct MountWatch(File);

impl MountWatch {
    pub(crate) fn open() -> Result<Self> {
        files::open(Path::new("/proc/thread-self/mountinfo"))
            .map(Self)
            .map_err(|error| error.with_cure("mount /proc"))
    }

    pub(crate) fn read(&mut self) -> Result<Vec<MountEntry>> {
        let mut table = Vec::with_capacity(8192);
        self.0
            .rewind()
            .and_then(|()| self.0.read_to_end(&mut table))
            .cannot(|| "read the table of mounts")?;
        let mut entries = parse(&table);
        for entry in entries.iter_mut().filter(|entry| entry.named_device().is_some()) {
            // The source is whatever name the mounter used, such as a link in /dev/mapper.
            if let Ok(node) = entry.source.canonicalize() {
                entry.source = node;
            }
        }
        Ok(entries)
    }
}

impl AsFd for MountWatch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

pub(crate) fn read() -> Result<Vec<MountEntry>> {
    MountWatch::open()?.read()
}

/// The mount that `path` lies on.
pub(crate) fn containing<'a>(table: &'a [MountEntry], path: &Path) -> Option<&'a MountEntry> {
    table
        .iter()
        .filter(|entry| path.starts_with(&entry.path))
        .max_by_key(|entry| entry.path.as_os_str().len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_escapes_tags_and_anonymous_numbers() {
        let table = parse(
            b"1 0 8:1 / /media/a\\040b\rc\xff rw shared:3 master:1 - vfat /dev/sda1 rw,utf8\n\
              cut short\n2 0 0:44 / /pool rw - btrfs /dev/sdb rw\n",
        );
        assert_eq!(table.len(), 2);
        assert_eq!(table[0].path.as_os_str().as_bytes(), b"/media/a b\rc\xff");
        assert!(table[0].is_of((8, 1), Path::new("/dev/other")));
        assert!(table[1].is_of((8, 16), Path::new("/dev/sdb")));
        assert!(!table[1].is_of((8, 1), Path::new("/dev/sda1")));
    }

    #[test]
    fn a_users_fuse_mount_cannot_pass_for_a_device() {
        let table = parse(b"1 0 0:9 / /a rw - fuse.x /dev/sdb rw,user_id=1000\n2 0 0:9 / /b rw - fuse.x /dev/sdb rw,user_id=0\n");
        assert_eq!(
            [0, 1].map(|index| table[index].is_of((8, 16), Path::new("/dev/sdb"))),
            [false, true]
        );
    }
}
