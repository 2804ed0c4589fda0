//! The files that an import has found.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::SystemTime;

use super::names;

/// A file to import. There may be millions, so it is small.
pub(super) struct Entry {
    /// Its folder below the source, as an index into [`Listing::folders`].
    pub folder: usize,
    /// Its folder below a destination.
    pub target: usize,
    pub name: Box<OsStr>,
    pub size: u64,
    pub modified: SystemTime,
}

#[derive(Default)]
pub(super) struct Listing {
    pub folders: Vec<PathBuf>,
    /// By target folder, with the files that belong together side by side.
    pub files: Vec<Entry>,
    /// The files that are not asked for.
    pub left: u64,
    /// The files and folders that could not be looked at.
    pub unreadable: u64,
}

impl Entry {
    pub(super) fn belongs_with(&self, other: &Self) -> bool {
        (self.target, self.folder) == (other.target, other.folder)
            && names::stem(&self.name).eq_ignore_ascii_case(names::stem(&other.name))
    }
}

impl Listing {
    pub(super) fn path(&self, entry: &Entry) -> PathBuf {
        self.folders[entry.folder].join(&*entry.name)
    }

    /// The number and the size of the files whose index `counts`.
    pub(super) fn amount(&self, counts: impl Fn(usize) -> bool) -> (u64, u64) {
        let counted = self.files.iter().enumerate().filter(|(file, _)| counts(*file));
        counted.fold((0, 0), |(files, bytes), (_, entry)| {
            (files + 1, bytes.saturating_add(entry.size))
        })
    }

    /// Where it goes, below a destination.
    pub(super) fn target_path(&self, entry: &Entry, suffix: u32) -> PathBuf {
        self.folders[entry.target].join(names::with_suffix(&entry.name, suffix))
    }
}
