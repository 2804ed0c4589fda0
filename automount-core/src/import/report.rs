//! What an import tells its caller.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::error::Error;

/// News from a running [`Import`](crate::Import).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ImportEvent {
    /// How far it is. This comes twice a second at most, and once at the end.
    Progress(ImportProgress),
    /// A line for people, such as a file's new name. It is safe to print.
    Note(String),
    /// A file or folder could not be imported. The import goes on, and fails at its end.
    Problem(Error),
    /// What was done. It comes last, also if the import fails, unless that happens before any copying.
    Summary(ImportSummary),
}

/// How far an import is. Files that were there already, or that failed, count as done.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ImportProgress {
    /// The files that need no more work.
    pub files_done: u64,
    /// The files to import; 0 until the source has been listed.
    pub files_total: u64,
    /// The bytes that have been copied, or that need not be.
    pub bytes_done: u64,
    /// The size of the files to import.
    pub bytes_total: u64,
    /// How fast the source was read in the last few seconds.
    pub bytes_per_second: u64,
}

/// What an import did. A file counts once, however many destinations there are.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ImportSummary {
    /// Files that were copied, and are now at every destination.
    pub copied: u64,
    /// Their size.
    pub copied_bytes: u64,
    /// Those of them that got a suffix, because their name was taken.
    pub renamed: u64,
    /// Files that were at every destination before.
    pub already_there: u64,
    /// Files that were removed from the source.
    pub removed: u64,
    /// Files that should be at every destination, and are not. A folder that cannot be read counts as one.
    pub failed: u64,
    /// Files that were not asked for: outside the paths, filtered out, links and special files.
    pub left: u64,
}

impl ImportSummary {
    /// What two imports did together. Each counts as left what the other took, so the lower count is the nearer one.
    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            copied: self.copied.saturating_add(other.copied),
            copied_bytes: self.copied_bytes.saturating_add(other.copied_bytes),
            renamed: self.renamed.saturating_add(other.renamed),
            already_there: self.already_there.saturating_add(other.already_there),
            removed: self.removed.saturating_add(other.removed),
            failed: self.failed.saturating_add(other.failed),
            left: if self == Self::default() { other.left } else { self.left.min(other.left) },
        }
    }
}

/// `3 of 40 files, 18.0 MiB of 240.0 MiB, 31.5 MiB/s`
impl Display for ImportProgress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [done, total, rate] =
            [self.bytes_done, self.bytes_total, self.bytes_per_second].map(Size);
        write!(f, "{} of {} files, {done} of {total}, {rate}/s", self.files_done, self.files_total)
    }
}

/// `12 files copied (70.3 MiB), 2 renamed, 30 already there`
impl Display for ImportSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.copied {
            0 => write!(f, "nothing copied")?,
            1 => write!(f, "1 file copied ({})", Size(self.copied_bytes))?,
            copied => write!(f, "{copied} files copied ({})", Size(self.copied_bytes))?,
        }
        let counts = [
            (self.renamed, "renamed"),
            (self.already_there, "already there"),
            (self.removed, "removed from the card"),
            (self.failed, "failed"),
            (self.left, "left on the card and not imported"),
        ];
        for (count, what) in counts.into_iter().filter(|(count, _)| *count > 0) {
            write!(f, ", {count} {what}")?;
        }
        Ok(())
    }
}

/// Bytes, for people.
pub(super) struct Size(pub u64);

impl Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)];
        match units.into_iter().find(|(_, shift)| self.0 >> shift > 0) {
            Some((unit, shift)) => {
                write!(f, "{:.1} {unit}", self.0 as f64 / (1_u64 << shift) as f64)
            }
            None => write!(f, "{} B", self.0),
        }
    }
}
