//! Whether a file at a destination is the same as one of the source.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Duration;

use blake3::Hash;
use rustix::fs::Advice;

use super::dir::identity;
use super::listing::Entry;
use super::read::{self, Buffer, advise};
use super::tally::Tally;

/// The start and the end, where cameras put counters, thumbnails and indexes.
const END_SAMPLE: u64 = 32 << 10;
const INNER_SAMPLE: u64 = 4 << 10;
const INNER_SAMPLES: u64 = 3;
/// A file of up to this size is one sample.
const SMALL: u64 = 256 << 10;
/// FAT keeps times in steps of two seconds.
const TIME_STEP: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Proof {
    /// Samples will do, if the sizes and the times agree.
    Samples,
    EveryByte,
}

/// Which of the two files could not be read.
pub(super) enum Unreadable {
    Original(io::Error),
    Copy(io::Error),
}

/// A file of the source, which is read at most once for all the files that it is compared with.
pub(super) struct Original<'a> {
    entry: &'a Entry,
    file: File,
    samples: Option<Vec<u8>>,
    hash: Option<Hash>,
}

impl<'a> Original<'a> {
    pub(super) fn new(entry: &'a Entry, file: File) -> Self {
        request_samples(&file, entry.size);
        Self { entry, file, samples: None, hash: None }
    }

    /// `copy` has the same size.
    pub(super) fn is_same(
        &mut self,
        (copy, meta): (&File, &Metadata),
        proof: Proof,
        buffer: &mut Buffer,
        tally: &Tally<'_>,
    ) -> Result<bool, Unreadable> {
        let size = self.entry.size;
        let own = self.file.metadata().map_err(Unreadable::Original)?;
        if identity(&own) == identity(meta) && meta.nlink() < 2 {
            return Err(Unreadable::Copy(io::Error::other("it is the source file itself")));
        }
        request_samples(copy, size);
        if self.samples.is_none() {
            self.samples = Some(read_samples(&self.file, size).map_err(Unreadable::Original)?);
        }
        if self.samples != Some(read_samples(copy, size).map_err(Unreadable::Copy)?) {
            return Ok(false);
        }
        if proof == Proof::Samples && (size <= SMALL || self.has_time_of(meta)) {
            return Ok(true);
        }
        let go_on = || tally.go_on().map_err(io::Error::other);
        if self.hash.is_none() {
            advise(&self.file, 0, 0, Advice::Sequential);
            let hash = read::hash(&self.file, size, buffer, |piece| {
                tally.has_read(piece.len() as u64);
                go_on()
            });
            self.hash = Some(hash.map_err(Unreadable::Original)?);
        }
        // Another program may have written it a moment ago.
        copy.sync_data().map_err(Unreadable::Copy)?;
        advise(copy, 0, 0, Advice::Sequential);
        Ok(self.hash == Some(read::hash_from_disk(copy, buffer, go_on).map_err(Unreadable::Copy)?))
    }

    fn has_time_of(&self, copy: &Metadata) -> bool {
        copy.modified().is_ok_and(|time| {
            let apart = time.duration_since(self.entry.modified);
            apart.unwrap_or_else(|earlier| earlier.duration()) < TIME_STEP
        })
    }
}

/// The offset and the length of each.
fn samples(size: u64) -> Vec<(u64, u64)> {
    if size <= SMALL {
        return vec![(0, size)];
    }
    let step = size / (INNER_SAMPLES + 1) / INNER_SAMPLE * INNER_SAMPLE;
    let inner = (1..=INNER_SAMPLES).map(|index| (index * step, INNER_SAMPLE));
    [(0, END_SAMPLE)].into_iter().chain(inner).chain([(size - END_SAMPLE, END_SAMPLE)]).collect()
}

/// Has the kernel fetch all samples at once, and nothing around them.
fn request_samples(file: &File, size: u64) {
    advise(file, 0, 0, Advice::Random);
    for (offset, length) in samples(size) {
        advise(file, offset, length, Advice::WillNeed);
    }
}

fn read_samples(file: &File, size: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for (offset, length) in samples(size) {
        let start = bytes.len();
        bytes.resize(start + length as usize, 0);
        file.read_exact_at(&mut bytes[start..], offset)?;
    }
    Ok(bytes)
}
