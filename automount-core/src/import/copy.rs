//! Reading each file once, and writing it to the staging folder of every destination that lacks it.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::sync::mpsc::{SyncSender, TrySendError};

use blake3::Hash;
use rustix::fs::Advice;

use super::dir::LastFolder;
use super::read::{self, Buffer, advise};
use super::source::{changed, check_unchanged};
use super::staging::part_name;
use super::work::Work;

/// The kernel is asked for the next files while this one is copied.
const AHEAD: Amount = Amount { files: 64, bytes: 8 << 20 };
/// Flushing costs the same for one file as for many. So a batch is handed over when it has the smaller size and the
/// last one is done, and at the larger size the copying waits.
const SMALLEST_BATCH: Amount = Amount { files: 128, bytes: 16 << 20 };
const LARGEST_BATCH: Amount = Amount { files: 2048, bytes: 256 << 20 };
/// The disk is set to work after each so many bytes of a large file.
const WRITE_OUT: u64 = 2 << 20;

/// A file whose copies are written, but neither flushed nor checked.
pub(super) struct Staged {
    pub file: usize,
    pub hash: Hash,
    /// The destinations that have one, each with its suffix there.
    pub copies: Vec<(usize, u32)>,
}

#[derive(Default, Clone, Copy)]
struct Amount {
    files: usize,
    bytes: u64,
}

impl Amount {
    fn add(&mut self, bytes: u64) {
        (self.files, self.bytes) = (self.files + 1, self.bytes.saturating_add(bytes));
    }

    fn reaches(self, limit: Self) -> bool {
        self.files >= limit.files || self.bytes >= limit.bytes
    }
}

/// A copy that is being written.
struct Part {
    destination: usize,
    suffix: u32,
    file: File,
}

pub(super) fn copy_all(work: &Work<'_>, batches: SyncSender<Vec<Staged>>) {
    let files = &work.listing.files;
    let mut wanted = (0..files.len()).filter(|file| work.plan.copies(*file).next().is_some());
    let (mut last_folder, mut buffer) = (LastFolder::default(), Buffer::default());
    let (mut opened, mut requested) = (VecDeque::new(), 0);
    let (mut batch, mut amount) = (Vec::new(), Amount::default());
    let request_of = |file: usize| files[file].size.min(AHEAD.bytes / 2);
    while work.tally.go_on().is_ok() {
        while !(Amount { files: opened.len(), bytes: requested }).reaches(AHEAD)
            && let Some(file) = wanted.next()
        {
            let original = work.source.open_file(work.listing, &files[file], &mut last_folder);
            if let Ok(original) = &original {
                advise(original, 0, request_of(file), Advice::WillNeed);
            }
            requested += request_of(file);
            opened.push_back((file, original));
        }
        let Some((file, original)) = opened.pop_front() else { break };
        requested -= request_of(file);
        match copy(work, file, original, &mut buffer) {
            Some(staged) => batch.push(staged),
            None => work.tally.advance(1, 0),
        }
        amount.add(files[file].size);
        if amount.reaches(LARGEST_BATCH) {
            let _ = batches.send(std::mem::take(&mut batch));
            amount = Amount::default();
        } else if amount.reaches(SMALLEST_BATCH) {
            match batches.try_send(std::mem::take(&mut batch)) {
                Err(TrySendError::Full(kept)) => batch = kept,
                _ => amount = Amount::default(),
            }
        }
    }
    // What has been read is kept, even if the card has gone.
    let _ = batches.send(batch);
}

fn copy(
    work: &Work<'_>,
    file: usize,
    original: io::Result<File>,
    buffer: &mut Buffer,
) -> Option<Staged> {
    let entry = &work.listing.files[file];
    let (mut parts, mut done) = (Vec::new(), 0);
    let hash = original.and_then(|original| {
        parts = create_parts(work, file);
        let hash = read::hash(&original, entry.size, buffer, |piece| {
            let (start, length) = (done, piece.len() as u64);
            if start + length > entry.size {
                return Err(changed());
            }
            done += length;
            work.tally.advance(0, length);
            work.tally.has_read(length);
            parts.retain_mut(|part| {
                let written = part.write(piece, start);
                written.map_err(|error| part.give_up(work, file, &error)).is_ok()
            });
            if parts.is_empty() {
                return Err(io::ErrorKind::WriteZero.into());
            }
            work.tally.go_on().map_err(io::Error::other)
        })?;
        check_unchanged(entry, &original.metadata()?)?;
        Ok(hash)
    });
    work.tally.advance(0, entry.size - done);
    match hash {
        Ok(hash) => {
            let finish = |part: Part| {
                // A share may not let us. The copy is good all the same, and only takes longer to recognise.
                let _ = part.file.set_modified(entry.modified);
                (part.destination, part.suffix)
            };
            Some(Staged { file, hash, copies: parts.into_iter().map(finish).collect() })
        }
        // Each destination's own error has been reported.
        Err(error) if error.kind() == io::ErrorKind::WriteZero => None,
        Err(error) => {
            work.source.report_unreadable(&work.listing.path(entry), error, work.tally);
            for part in parts {
                let _ = work.stagings[part.destination].parts.remove_file(part_name(file));
            }
            None
        }
    }
}

fn create_parts(work: &Work<'_>, file: usize) -> Vec<Part> {
    let create = |(destination, suffix): (usize, u32)| {
        let created = work.stagings[destination].parts.create(part_name(file));
        let report = |error| work.report("write", file, (destination, suffix), &error);
        Some(Part { destination, suffix, file: created.map_err(report).ok()? })
    };
    work.plan.copies(file).filter_map(create).collect()
}

impl Part {
    fn write(&mut self, piece: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all(piece)?;
        let end = offset + piece.len() as u64;
        if end / WRITE_OUT > offset / WRITE_OUT {
            // This starts the writing of dirty pages, and does not wait for it.
            advise(&self.file, (end / WRITE_OUT - 1) * WRITE_OUT, WRITE_OUT, Advice::DontNeed);
        }
        Ok(())
    }

    fn give_up(&self, work: &Work<'_>, file: usize, error: &io::Error) {
        work.report("write", file, (self.destination, self.suffix), error);
        let _ = work.stagings[self.destination].parts.remove_file(part_name(file));
    }
}
