//! Whether the medium beneath a filesystem is still there.
//!
//! FAT and exFAT list a folder that they cannot read as empty, so a walk without errors does not show that all files were
//! seen. And sysfs learns that a card has left its reader only at the next poll, if there is one.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::dir::Dir;
use super::filesystem::Filesystem;
use super::read::Buffer;
use crate::host::files::attribute;

pub(super) struct Medium {
    device: u64,
    hides_errors: bool,
    at_start: State,
}

/// What sysfs says.
#[derive(Debug, PartialEq, Eq)]
enum State {
    /// There is no block device, or no sysfs.
    Unknown,
    Gone,
    Present {
        diskseq: Option<u64>,
    },
}

impl Medium {
    pub(super) fn beneath(root: &Dir) -> io::Result<Self> {
        let device = root.identity()?.0;
        let hides_errors = Filesystem::of(root)?.may_hide_read_errors();
        Ok(Self { device, hides_errors, at_start: state(device) })
    }

    /// `witnesses` are some of its files, for a user who may not read the device itself.
    pub(super) fn is_present(&self, witnesses: impl Iterator<Item = File>) -> bool {
        let answers = !self.hides_errors
            || (self.open_device().and_then(|device| can_read(&device)))
                .or_else(|| any_can_be_read(witnesses))
                .unwrap_or(true);
        answers && self.at_start != State::Gone && self.at_start == state(self.device)
    }

    fn open_device(&self) -> Option<File> {
        let node = Path::new("/dev").join(fs::read_link(sysfs(self.device)?).ok()?.file_name()?);
        let meta = node.metadata().ok()?;
        let is_it = meta.file_type().is_block_device() && meta.rdev() == self.device;
        let flags = OFlags::NONBLOCK | OFlags::CLOEXEC;
        is_it.then(|| rustix::fs::open(node, flags, Mode::empty()).ok().map(File::from))?
    }
}

fn sysfs(device: u64) -> Option<PathBuf> {
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    let devices = Path::new("/sys/dev/block");
    (major != 0 && devices.exists()).then(|| devices.join(format!("{major}:{minor}")))
}

fn state(device: u64) -> State {
    let Some(volume) = sysfs(device) else { return State::Unknown };
    let disk = if volume.join("partition").exists() { volume.join("..") } else { volume };
    match attribute::<u64>(&disk, "size") {
        None | Some(0) => State::Gone,
        Some(_) => State::Present { diskseq: attribute(&disk, "diskseq") },
    }
}

/// Reads the first block past the cache. `None` if that says nothing about the medium.
fn can_read(file: &File) -> Option<bool> {
    rustix::fs::fcntl_setfl(file, OFlags::DIRECT).ok()?;
    match file.read_at(Buffer::default().get(1), 0) {
        Ok(length) => (length > 0).then_some(true),
        Err(error) => (Errno::from_io_error(&error) != Some(Errno::INVAL)).then_some(false),
    }
}

/// One file may lie in a bad sector, so only the failure of all counts.
fn any_can_be_read(files: impl Iterator<Item = File>) -> Option<bool> {
    let mut answers = files.filter_map(|file| can_read(&file)).peekable();
    answers.peek().is_some().then(|| answers.any(|answer| answer))
}
