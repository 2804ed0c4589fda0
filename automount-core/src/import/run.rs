//! The order of an import.

use std::io;
use std::sync::mpsc;

use super::compare::Proof;
use super::destination::Destination;
use super::listing::Listing;
use super::names::{OWN_NAME, Place};
use super::plan::Planner;
use super::scan::scan;
use super::source::Source;
use super::tally::Tally;
use super::work::Work;
use super::{Import, ImportSummary, commit, copy, remove, space, staging};
use crate::error::{Context, Error, Result};
use crate::text::shown;

/// An error means that nothing was copied. Later failures go to `tally`.
pub(super) fn run(import: &Import, tally: &Tally<'_>) -> Result<ImportSummary> {
    let source = &Source::open(&import.source)?;
    let destinations = import.to.iter().map(|target| Destination::open(target, source));
    let destinations = &destinations.collect::<Result<Vec<_>>>()?;
    let listing = &scan(import, source, destinations, tally)?;
    let (files, bytes) = listing.amount(|_| true);
    tally.set_totals(files, bytes);

    let removes = import.remove_source && !source.is_read_only();
    if import.remove_source && !removes {
        let cause = format!("cannot remove files from {}: it is read-only", shown(&source.path));
        tally.problem(Error::failed(cause).with_cure("mount it writable, or do without removing"));
    }
    let stagings = &if import.dry_run { Vec::new() } else { staging::hold(destinations, tally)? };
    if let Some(staging) = stagings.iter().find(|staging| staging.shows_in(&source.root)) {
        return Err(staging.destination.on_source(source));
    }
    let proof = if import.remove_source { Proof::EveryByte } else { Proof::Samples };
    let plan = &Planner { source, listing, destinations, proof, tally }.plan()?;
    space::check(destinations, listing, plan)?;
    let (files, bytes) = listing.amount(|file| plan.copies(file).next().is_none());
    tally.set_done(files, bytes);

    let work = Work { source, listing, plan, stagings, tally };
    let committed = if import.dry_run { None } else { Some(work.copy_and_commit()?) };
    let is_safe = |file: usize| {
        let planned = plan.copies(file).count();
        !plan.places(file).contains(&Place::Failed)
            && committed.as_ref().is_none_or(|committed| committed[file] as usize == planned)
    };
    if let Err(gone) = source.check_present() {
        tally.stop(gone);
    }
    let mut summary = work.summary(is_safe);
    if removes && import.dry_run {
        summary.removed = summary.copied + summary.already_there;
    } else if removes {
        summary.removed = remove::remove(&work, is_safe);
    }
    Ok(summary)
}

impl Work<'_> {
    /// The next batch is copied while the last one is flushed and read back.
    fn copy_and_commit(&self) -> Result<Vec<u32>> {
        let (batches, received) = mpsc::sync_channel(0);
        std::thread::scope(|scope| {
            std::thread::Builder::new()
                .spawn_scoped(scope, || copy::copy_all(self, batches))
                .cannot(|| "start a thread")?;
            Ok(commit::commit_all(self, received))
        })
    }

    fn summary(&self, is_safe: impl Fn(usize) -> bool) -> ImportSummary {
        let Listing { left, unreadable, .. } = *self.listing;
        let mut summary = ImportSummary { left, failed: unreadable, ..ImportSummary::default() };
        for (file, entry) in self.listing.files.iter().enumerate() {
            match self.plan.copies(file).map(|(_, suffix)| suffix).max() {
                _ if !is_safe(file) => summary.failed += 1,
                None => summary.already_there += 1,
                Some(suffix) => {
                    summary.copied += 1;
                    summary.copied_bytes = summary.copied_bytes.saturating_add(entry.size);
                    summary.renamed += u64::from(suffix != OWN_NAME);
                }
            }
        }
        summary
    }

    /// Reports a failure with a file's copy at one destination.
    pub(super) fn report(
        &self,
        doing: &str,
        file: usize,
        (destination, suffix): (usize, u32),
        error: &io::Error,
    ) {
        let path = self.listing.target_path(&self.listing.files[file], suffix);
        self.stagings[destination].destination.report(doing, &path, error, self.tally);
    }
}
