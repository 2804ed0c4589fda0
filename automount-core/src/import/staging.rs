//! Holding a destination: its lock, the hidden folder in which copies wait for their names, and clearing up after a cut.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use blake3::Hash;
use rustix::fs::OFlags;

use super::checksums::{self, Checksums};
use super::destination::Destination;
use super::dir::{Dir, if_exists, stays_below};
use super::names::STAGING;
use super::read::{self, Buffer};
use super::tally::Tally;
use crate::error::{Error, Result};
use crate::text::{hex_escape, hex_unescape, shown};

/// Lists the copies that are about to get their names, so that a cut cannot leave one without its checksum.
const PENDING: &str = "pending";
const PART: &str = ".part";
const LOCK_RETRY: Duration = Duration::from_millis(100);

/// The name of a copy while it waits. It says nothing of what the copy is.
pub(super) fn part_name(file: usize) -> String {
    format!("{file}{PART}")
}

/// A destination that this import has to itself.
pub(super) struct Staging<'a> {
    pub destination: &'a Destination,
    pub checksums: Checksums,
    pub parts: Dir,
    root: Dir,
}

/// Waits for other imports to end, and clears up after any that was cut off.
pub(super) fn hold<'a>(
    destinations: &'a [Destination],
    tally: &Tally<'_>,
) -> Result<Vec<Staging<'a>>> {
    let mut opened = Vec::new();
    for destination in destinations {
        let root = (destination.make_folder(Path::new("")))
            .map_err(|error| destination.error("make", Path::new(""), &error))?;
        let failed = |error| destination.error("write", checksums::NAME.as_ref(), &error);
        let checksums = Checksums::open(&root).map_err(failed)?;
        opened.push((checksums.identity().map_err(failed)?, destination, root, checksums));
    }
    // All imports lock in one order, so that no two wait for each other.
    let mut in_order: Vec<_> = opened.iter().collect();
    in_order.sort_by_key(|(identity, ..)| *identity);
    if let Some(pair) = in_order.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        let (first, second) = (shown(&pair[0].1.path), shown(&pair[1].1.path));
        return Err(Error::invalid(format!("{first} and {second} are the same destination"))
            .with_cure("name it once"));
    }
    for (_, destination, _, checksums) in in_order {
        let failed = |error| destination.error("lock", checksums::NAME.as_ref(), &error);
        if !checksums.try_lock().map_err(failed)? {
            tally.note(format!("waiting for another import into {}", shown(&destination.path)));
            while !checksums.try_lock().map_err(failed)? {
                tally.go_on()?;
                std::thread::sleep(LOCK_RETRY);
            }
        }
    }
    let stage = |(_, destination, root, checksums): (_, &'a Destination, Dir, _)| {
        let failed = |error| destination.error("write to", STAGING.as_ref(), &error);
        let parts = root.make_child(STAGING).map_err(failed)?;
        let staging = Staging { destination, checksums, parts, root };
        staging.clear_up().map_err(failed)?;
        Ok(staging)
    };
    opened.into_iter().map(stage).collect()
}

impl Staging<'_> {
    /// Writes down what is about to get its name, and flushes that. Where it can, it flushes the copies as well.
    pub(super) fn announce<'c>(
        &self,
        copies: impl Iterator<Item = (&'c Hash, &'c Path)>,
    ) -> io::Result<()> {
        let line = |(hash, path): (&Hash, &Path)| {
            format!("{hash} {}\n", hex_escape(path.as_os_str().as_bytes()))
        };
        let mut pending = self.parts.create(PENDING)?;
        pending.write_all(copies.map(line).collect::<String>().as_bytes())?;
        self.flush_filesystem()?;
        // On FAT it takes this to empty the drive's own cache.
        pending.sync_all()
    }

    /// Adds the checksums of the copies that got their names, and flushes those names.
    pub(super) fn conclude(&self, checksum_lines: &str) -> io::Result<()> {
        self.checksums.append(checksum_lines)?;
        self.flush_filesystem()?;
        self.checksums.flush()?;
        self.parts.remove_file(PENDING)
    }

    pub(super) fn flush_filesystem(&self) -> io::Result<()> {
        if self.destination.filesystem.flushes_at_once() {
            rustix::fs::syncfs(self.root.as_file())?;
        }
        Ok(())
    }

    /// Whether `other` is this destination under another name, as through a share or a FUSE mount. Each file there would
    /// pass for its own copy, and no inode tells. A file that is made here and seen there does.
    pub(super) fn shows_in(&self, other: &Dir) -> bool {
        let Ok(theirs) = other.child(STAGING) else { return false };
        let probe = format!("{}{PART}", RandomState::new().hash_one(()));
        self.parts.create(&probe).is_ok() && theirs.metadata(&probe).is_ok()
    }

    /// Removes only what an import makes.
    fn clear_up(&self) -> io::Result<()> {
        let is_part = |name: &&OsString| {
            let number = name.to_str().and_then(|name| name.strip_suffix(PART));
            number.is_some_and(|number| number.parse::<u64>().is_ok())
        };
        for name in self.parts.names()?.iter().filter(is_part) {
            self.parts.remove_file(name)?;
        }
        if let Some(pending) = if_exists(self.parts.file(PENDING, OFlags::RDONLY))? {
            let (mut lines, mut buffer) = (BTreeSet::new(), Buffer::default());
            for line in BufReader::new(pending).split(b'\n') {
                lines.extend(self.checksum_if_named(&line?, &mut buffer));
            }
            self.checksums.complete(lines)?;
            self.parts.remove_file(PENDING)?;
        }
        Ok(())
    }

    /// The checksum line for a line of [`PENDING`], if that copy did get its name.
    fn checksum_if_named(&self, line: &[u8], buffer: &mut Buffer) -> Option<String> {
        let (hash, path) = std::str::from_utf8(line).ok()?.split_once(' ')?;
        let (hash, path) = (Hash::from_hex(hash).ok()?, hex_unescape(path));
        let path = Some(Path::new(OsStr::from_bytes(&path))).filter(|path| stays_below(path))?;
        let folder = self.root.below(path.parent()?).ok()?;
        let file = folder.file(path.file_name()?, OFlags::RDONLY).ok()?;
        let found = read::hash_from_disk(&file, buffer, || Ok(())).ok()?;
        (found == hash).then(|| checksums::line(&hash, path))
    }
}

impl Drop for Staging<'_> {
    /// What cannot be cleared up now is left to the next import.
    fn drop(&mut self) {
        let _ = self.clear_up().and_then(|()| self.root.remove_dir(STAGING));
    }
}
