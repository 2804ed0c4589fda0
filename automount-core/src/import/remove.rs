//! `remove_source`. It comes after all copying, so that a card that is pulled earlier has not been written to.

use std::path::Path;

use super::dir::LastFolder;
use super::listing::Entry;
use super::source::check_unchanged;
use super::work::Work;
use crate::error::{Context, Result};
use crate::text::shown;

/// Removes the files that are safe at every destination, and returns how many. Files that belong together stay together,
/// so that a later run can still give them one suffix.
pub(super) fn remove(work: &Work<'_>, is_safe: impl Fn(usize) -> bool) -> u64 {
    let (mut first, mut removed, mut last_folder) = (0, 0, LastFolder::default());
    if let Err(error) = flush_destinations(work) {
        work.tally.stop(error);
    }
    for group in work.listing.files.chunk_by(Entry::belongs_with) {
        if (first..first + group.len()).all(&is_safe) && work.tally.go_on().is_ok() {
            for entry in group {
                match remove_file(work, entry, &mut last_folder) {
                    Ok(()) => removed += 1,
                    Err(error) => work.tally.problem(error),
                }
            }
        }
        first += group.len();
    }
    let root = &work.source.root;
    let flushed =
        rustix::fs::syncfs(root.as_file()).map_err(Into::into).and_then(|()| root.flush());
    if let Err(error) = flushed.cannot(|| format!("flush {}", shown(&work.source.path))) {
        work.tally.problem(error.with_cure("the copies are safe; check the card with fsck"));
    }
    removed
}

/// A file that was there already may have got its name from an import that was killed before it could flush.
fn flush_destinations(work: &Work<'_>) -> Result<()> {
    for staging in work.stagings {
        (staging.flush_filesystem().and_then(|()| staging.checksums.flush()))
            .map_err(|error| staging.destination.error("flush", Path::new(""), &error))?;
    }
    Ok(())
}

fn remove_file(work: &Work<'_>, entry: &Entry, last_folder: &mut LastFolder) -> Result<()> {
    let removed = work.source.folder(work.listing, entry, last_folder).and_then(|folder| {
        check_unchanged(entry, &folder.metadata(&entry.name)?)?;
        folder.remove_file(&entry.name)
    });
    if removed.is_err()
        && let Err(gone) = work.source.check_present()
    {
        work.tally.stop(gone);
    }
    (removed.cannot(|| format!("remove {}", work.source.shown(&work.listing.path(entry)))))
        .map_err(|error| error.with_cure("check that this user may write there, and import again"))
}
