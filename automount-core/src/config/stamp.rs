//! Telling whether a config file has been edited since it was read.

use std::fs::Metadata;
use std::hash::{DefaultHasher, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::host::files;

/// A file as it was read.
#[derive(Debug, Clone)]
pub(super) struct Stamp {
    path: PathBuf,
    version: Version,
    length: u64,
    digest: u64,
}

/// The inode and its time of change, which no tool can set back.
type Version = (u64, i64, i64);

fn version(meta: &Metadata) -> Version {
    (meta.ino(), meta.ctime(), meta.ctime_nsec())
}

fn digest(bytes: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    hasher.finish()
}

impl Stamp {
    /// `before` is from before the reading, so that an edit meanwhile is noticed. A pipe has no stamp.
    pub(super) fn new(path: &Path, before: &Metadata, bytes: &[u8]) -> Option<Self> {
        let path = std::path::absolute(path).ok().filter(|_| before.is_file())?;
        Some(Self {
            path,
            version: version(before),
            length: bytes.len() as u64,
            digest: digest(bytes),
        })
    }

    /// A file that was only touched, or written again with the same text, is not.
    pub(super) fn is_outdated(&self) -> bool {
        match self.path.metadata() {
            Ok(now) if now.is_file() && now.len() == self.length => {
                version(&now) != self.version && !self.has_same_text()
            }
            _ => true,
        }
    }

    fn has_same_text(&self) -> bool {
        files::open(&self.path)
            .and_then(|file| files::read_limited(file, &self.path, super::LARGEST_MIB))
            .is_ok_and(|bytes| digest(&bytes) == self.digest)
    }
}
