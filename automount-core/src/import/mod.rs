//! Verified copies from a card: scan, plan, copy, commit and remove, in that order. `run` ties them together.

mod checksums;
mod commit;
mod compare;
mod copy;
mod dates;
mod describe;
mod destination;
mod dir;
mod filesystem;
pub(crate) mod helper;
mod listing;
mod medium;
mod names;
mod parallel;
mod plan;
mod read;
mod remove;
mod report;
mod run;
mod scan;
mod select;
mod source;
mod space;
mod staging;
mod tally;
mod work;

use std::path::Path;

use serde::{Deserialize, Serialize};

pub(crate) use helper::HelperLine;
pub use report::{ImportEvent, ImportProgress, ImportSummary};

use crate::error::{Error, Result};
use crate::host::child::Cancel;
use crate::text::{BytePath, shown};

/// Copies files to one directory or several, and reads each copy back from the disk before it gets its name.
///
/// Nothing at a destination is overwritten, and what is there already is not copied again. An import that was cut off
/// is completed by the next one.
///
/// ```
/// # let (card, photos) = (tempfile::tempdir()?, tempfile::tempdir()?);
/// # let (card, photos) = (card.path(), photos.path());
/// # std::fs::create_dir(card.join("DCIM"))?;
/// # std::fs::write(card.join("DCIM/IMG_0001.JPG"), "a photo")?;
/// let import = automount_core::Import::new(card).path("DCIM").to(photos).exclude("*.THM");
/// assert_eq!(import.run()?.copied, 1);
/// assert_eq!(import.run()?.already_there, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[must_use]
pub struct Import {
    source: BytePath,
    #[serde(default)]
    paths: Vec<BytePath>,
    to: Vec<Target>,
    #[serde(default)]
    include: Vec<String>,
    #[serde(default)]
    exclude: Vec<String>,
    #[serde(default)]
    by_date: Option<String>,
    #[serde(default)]
    remove_source: bool,
    #[serde(default)]
    dry_run: bool,
}

/// A destination as it was asked for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Target {
    /// Must exist, since a missing one is most often a drive that is not mounted.
    directory: BytePath,
    /// Made if need be.
    #[serde(default)]
    subfolder: BytePath,
}

impl Import {
    /// An import of everything below `source`. Files keep their path below it.
    pub fn new(source: impl AsRef<Path>) -> Self {
        Self {
            source: source.into(),
            paths: Vec::new(),
            to: Vec::new(),
            include: Vec::new(),
            exclude: Vec::new(),
            by_date: None,
            remove_source: false,
            dry_run: false,
        }
    }

    /// Takes only this folder or file below the source, and those of further calls. At least one of them must exist.
    pub fn path(mut self, path: impl AsRef<Path>) -> Self {
        self.paths.push(path.into());
        self
    }

    /// Adds a destination, which must exist.
    pub fn to(self, directory: impl AsRef<Path>) -> Self {
        self.to_subfolder(directory, "")
    }

    /// Adds the destination `directory/subfolder`. The directory must exist, and the subfolder is made if need be.
    pub fn to_subfolder(
        mut self,
        directory: impl AsRef<Path>,
        subfolder: impl AsRef<Path>,
    ) -> Self {
        self.to.push(Target { directory: directory.into(), subfolder: subfolder.into() });
        self
    }

    /// Takes only what matches this glob, or that of a further call. Case is ignored. A glob with a `/` is compared
    /// with the path below the source, and any other with the name of the file and of each folder above it.
    pub fn include(mut self, glob: impl Into<String>) -> Self {
        self.include.push(glob.into());
        self
    }

    /// Leaves out what matches this glob, even if it is [included](Self::include).
    pub fn exclude(mut self, glob: impl Into<String>) -> Self {
        self.exclude.push(glob.into());
        self
    }

    /// Puts each file in a folder named for its local time, such as `%Y/%m-%d`, in place of its own folder.
    pub fn by_date(mut self, format: impl Into<String>) -> Self {
        self.by_date = Some(format.into());
        self
    }

    /// Removes each file from the source once all its bytes have been compared at every destination.
    pub fn remove_source(mut self, remove: bool) -> Self {
        self.remove_source = remove;
        self
    }

    /// Only compares and counts. The summary says what would be done.
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.dry_run = dry_run;
        self
    }

    /// Checks the paths, the globs and the date format, without touching a disk.
    pub fn validate(&self) -> Result<()> {
        if self.to.is_empty() {
            return Err(Error::invalid("the import has no destination")
                .with_cure("name a directory to copy to"));
        }
        if let Some(target) = self.to.iter().find(|target| !dir::stays_below(&target.subfolder)) {
            let (subfolder, directory) = (shown(&*target.subfolder), shown(&*target.directory));
            return Err(Error::invalid(format!("`{subfolder}` leads out of {directory}"))
                .with_cure("write it without `..` and without a leading `/`"));
        }
        select::Selection::new(self)?;
        self.by_date.as_deref().map_or(Ok(()), dates::validate)
    }

    /// Does the import. If a file cannot be imported, the others are, and the result is an error.
    pub fn run(&self) -> Result<ImportSummary> {
        self.run_with(&Cancel::new(), |_| {})
    }

    /// Like [`run`](Self::run), and tells `observe` how it goes, on the calling thread.
    pub fn run_with(
        &self,
        cancel: &Cancel,
        observe: impl FnMut(ImportEvent),
    ) -> Result<ImportSummary> {
        self.validate()?;
        tally::observed(cancel, observe, |tally| run::run(self, tally))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::ErrorKind;

    #[test]
    fn a_cancelled_import_stops_waiting_and_removes_nothing() {
        let (card, photos) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        std::fs::write(card.path().join("A.JPG"), "a").unwrap();
        let lock = std::fs::File::create(photos.path().join(checksums::NAME)).unwrap();
        lock.lock().unwrap();
        let cancel = Cancel::new();
        let import = Import::new(card.path()).to(photos.path()).remove_source(true);
        let error = import.run_with(&cancel, |_| cancel.cancel()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Cancelled);
        assert!(card.path().join("A.JPG").exists());
    }
}
