//! Giving a batch of copies their names: flush, read back, rename, add the checksums, and flush again.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::Receiver;

use blake3::Hash;
use rustix::fs::OFlags;

use super::copy::Staged;
use super::dir::LastFolder;
use super::names::OWN_NAME;
use super::read::{self, Buffer, PIECE};
use super::staging::{Staging, part_name};
use super::work::Work;
use super::{checksums, parallel};
use crate::error::Error;
use crate::text::shown;

/// Small files wait for the drive's latency, which many reads at once hide. Large ones would only make it seek.
const THREADS_FOR_SMALL_FILES: usize = 8;
const THREADS_FOR_LARGE_FILES: usize = 2;

/// One file at one destination.
struct Copy {
    file: usize,
    destination: usize,
    suffix: u32,
    hash: Hash,
    path: PathBuf,
}

/// Returns for each file how many of its copies are safely on disk.
pub(super) fn commit_all(work: &Work<'_>, batches: Receiver<Vec<Staged>>) -> Vec<u32> {
    let mut committed = vec![0; work.listing.files.len()];
    for batch in batches {
        for (destination, staging) in work.stagings.iter().enumerate() {
            let copy = |staged: &Staged| {
                let &(_, suffix) = staged.copies.iter().find(|(to, _)| *to == destination)?;
                let path = work.listing.target_path(&work.listing.files[staged.file], suffix);
                Some(Copy { file: staged.file, destination, suffix, hash: staged.hash, path })
            };
            match commit(work, staging, &batch.iter().filter_map(copy).collect::<Vec<_>>()) {
                Ok(files) => files.into_iter().for_each(|file| committed[file] += 1),
                Err(error) => {
                    work.tally.stop(staging.destination.error("write to", Path::new(""), &error));
                }
            }
        }
        work.tally.advance(batch.len() as u64, 0);
    }
    committed
}

/// Returns the files that got their names.
fn commit(work: &Work<'_>, staging: &Staging<'_>, copies: &[Copy]) -> io::Result<Vec<usize>> {
    if copies.is_empty() {
        return Ok(Vec::new());
    }
    staging.announce(copies.iter().map(|copy| (&copy.hash, copy.path.as_path())))?;
    let bytes: u64 = copies.iter().map(|copy| work.listing.files[copy.file].size).sum();
    let is_small = bytes / (copies.len() as u64) < PIECE as u64;
    let threads = if is_small { THREADS_FOR_SMALL_FILES } else { THREADS_FOR_LARGE_FILES };
    let are_good =
        parallel::map(copies, threads, |buffer, copy| is_good(work, staging, copy, buffer));

    let (mut named, mut lines, mut last_folder) =
        (Vec::new(), String::new(), LastFolder::default());
    let mut folders = Vec::new();
    for (copy, is_good) in copies.iter().zip(are_good) {
        if is_good && give_name(work, staging, copy, &mut last_folder) {
            named.push(copy.file);
            lines += &checksums::line(&copy.hash, &copy.path);
            folders.push(work.listing.files[copy.file].target);
        } else {
            let _ = staging.parts.remove_file(part_name(copy.file));
        }
    }
    if !staging.destination.filesystem.flushes_at_once() {
        folders.dedup();
        for folder in folders {
            staging.destination.make_folder(&work.listing.folders[folder])?.flush()?;
        }
    }
    staging.conclude(&lines)?;
    Ok(named)
}

/// Whether the disk holds what was read from the source.
fn is_good(work: &Work<'_>, staging: &Staging<'_>, copy: &Copy, buffer: &mut Buffer) -> bool {
    let mut read_back = || {
        let part = staging.parts.file(part_name(copy.file), OFlags::RDONLY)?;
        if !staging.destination.filesystem.flushes_at_once() {
            part.sync_all()?;
        }
        read::hash_from_disk(&part, buffer, || Ok(()))
    };
    match read_back() {
        Ok(hash) if hash == copy.hash => return true,
        Ok(_) => {
            let path = shown(staging.destination.path.join(&copy.path));
            let cause =
                format!("{path} came back from the disk with other bytes than were written");
            let cure = "the copy was dropped; check that drive and its cable, or use another";
            work.tally.problem(Error::failed(cause).with_cure(cure));
        }
        Err(error) => work.report("read back", copy.file, (copy.destination, copy.suffix), &error),
    }
    false
}

fn give_name(work: &Work<'_>, staging: &Staging<'_>, copy: &Copy, last: &mut LastFolder) -> bool {
    let entry = &work.listing.files[copy.file];
    let name = copy.path.file_name().unwrap_or_default();
    let moved = last
        .get(entry.target, || staging.destination.make_folder(&work.listing.folders[entry.target]))
        .and_then(|folder| staging.parts.move_file(&part_name(copy.file), folder, name));
    match &moved {
        Ok(()) if copy.suffix == OWN_NAME => {}
        Ok(()) => work.tally.note(format!(
            "renamed {} to {}",
            shown(work.listing.path(entry)),
            shown(staging.destination.path.join(&copy.path))
        )),
        Err(error) => work.report("make", copy.file, (copy.destination, copy.suffix), error),
    }
    moved.is_ok()
}
