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

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct MountEntry {
    /// It stays through a rename or a move, and is reused as soon as the mount has gone.
    pub id: u64,
    /// The id of the mount that it is on.
    pub parent: u64,
    /// The directory of the filesystem that it shows.
    pub root: PathBuf,
    /// Whether the mount is, or the superblock.
    pub is_read_only: bool,
    pub is_idmapped: bool,
    /// The peer group with which it shares what is mounted and unmounted on it.
    pub shared: Option<u64>,
    /// The peer group from which it only receives that.
    pub master: Option<u64>,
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

    pub(crate) fn parent_in<'a>(&self, table: &'a [Self]) -> Option<&'a Self> {
        table.iter().find(|other| other.id == self.parent && other.id != self.id)
    }

    /// Itself, the mount that it is on, and so on.
    pub(crate) fn ancestors<'a>(&'a self, table: &'a [Self]) -> impl Iterator<Item = &'a Self> {
        std::iter::successors(Some(self), |entry| entry.parent_in(table)).take(table.len())
    }

    /// Whether its path leads to another mount, which is over it or over a directory on the way.
    pub(crate) fn is_covered(&self, table: &[Self]) -> bool {
        let is_on_it = |other: &Self| {
            other.parent == self.id && other.id != self.id && other.path == self.path
        };
        (self.path.parent().is_some() && table.iter().any(is_on_it)) || self.is_hidden(table)
    }

    /// Whether another mount is over a directory on the way to it.
    pub(crate) fn is_hidden(&self, table: &[Self]) -> bool {
        let chain: Vec<&Self> = self.ancestors(table).collect();
        // A path starts at our root, whatever is mounted over that.
        let mut others = table.iter().filter(|other| {
            other.path.parent().is_some() && chain.iter().all(|link| link.id != other.id)
        });
        others.any(|other| {
            let hides = |link: &&Self| {
                link.parent == other.parent
                    && link.path != other.path
                    && link.path.starts_with(&other.path)
            };
            chain.iter().any(hides)
        })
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
    let (id, parent) = (text(fields.next()?).parse().ok()?, text(fields.next()?).parse().ok()?);
    let number = parse_device_number(&text(fields.next()?))?;
    let (root, path) = (unescaped_path(fields.next()?), unescaped_path(fields.next()?));
    let mount_options = text(fields.next()?);
    let tags: Vec<String> = fields.by_ref().take_while(|field| *field != b"-").map(text).collect();
    let group = |name: &str| tags.iter().find_map(|tag| tag.strip_prefix(name)?.parse().ok());
    let (fs_type, source, options) =
        (text(fields.next()?), unescaped_path(fields.next()?), text(fields.next()?));
    // Since Linux 6.15, ext4 says `emergency_ro` after an error and leaves `rw` standing.
    let is_read_only = [&mount_options, &options]
        .into_iter()
        .flat_map(|list| list.split(','))
        .any(|option| matches!(option, "ro" | "emergency_ro"));
    let (shared, master) = (group("shared:"), group("master:"));
    Some(MountEntry {
        id,
        parent,
        root,
        is_read_only,
        is_idmapped: mount_options.split(',').any(|option| option == "idmapped"),
        shared,
        master,
        number,
        path,
        fs_type,
        source,
        options,
    })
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
        Ok(parse_and_resolve(&table))
    }
}

pub(super) fn parse_and_resolve(table: &[u8]) -> Vec<MountEntry> {
    let mut entries = parse(table);
    for entry in entries.iter_mut().filter(|entry| entry.named_device().is_some()) {
        // The source is whatever name the mounter used, such as a link in /dev/mapper.
        if let Ok(node) = entry.source.canonicalize() {
            entry.source = node;
        }
    }
    entries
}

impl AsFd for MountWatch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

pub(crate) fn read() -> Result<Vec<MountEntry>> {
    MountWatch::open()?.read()
}

/// The autofs mount that the path leads to, or through.
pub(crate) fn autofs_at<'a>(table: &'a [MountEntry], path: &Path) -> Option<&'a MountEntry> {
    table
        .iter()
        .rfind(|entry| entry.fs_type == "autofs" && entry.path == path && !entry.is_hidden(table))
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
    fn knows_what_is_read_only_and_what_is_covered() {
        let table = parse(
            b"1 1 8:1 / / rw - ext4 /dev/sda1 rw,errors=remount-ro\n\
              2 1 8:2 / /a ro shared:7 - ext4 /dev/sda2 rw\n3 2 0:3 / /a rw - tmpfs over rw\n\
              4 1 8:4 / /b/c rw - ext4 /dev/sda4 ro\n5 1 0:5 / /b rw - tmpfs over rw\n\
              6 5 8:6 / /b/c rw - ext4 /dev/sda6 rw\n",
        );
        let ids = |which: &dyn Fn(&MountEntry) -> bool| -> Vec<u64> {
            table.iter().filter(|entry| which(entry)).map(|entry| entry.id).collect()
        };
        assert_eq!(ids(&|entry| entry.is_read_only), [2, 4]);
        assert_eq!(ids(&|entry| entry.is_covered(&table)), [2, 4]);
        assert_eq!(ids(&|entry| entry.shared == Some(7)), [2]);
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
