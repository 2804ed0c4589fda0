//! Looking at the destinations, to decide for each file whether it is there already, and else what it will be called.

use std::collections::HashMap;
use std::io;
use std::path::Path;

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::compare::{Original, Proof, Unreadable};
use super::destination::Destination;
use super::dir::{Dir, LastFolder, if_exists};
use super::listing::{Entry, Listing};
use super::names::{self, Case, Holder, Member, Names, OWN_NAME, Place};
use super::read::Buffer;
use super::source::Source;
use super::tally::Tally;
use super::{checksums, parallel};
use crate::error::Result;

/// Samples are small reads, of which a drive does many at once. Whole files would only make it seek.
const SAMPLING_THREADS: usize = 8;
const READING_THREADS: usize = 2;
/// What has been found out is held for about this many files at a time.
const FILES_AT_ONCE: usize = 1024;

/// What becomes of each file at each destination.
pub(super) struct Plan {
    destinations: usize,
    places: Vec<Place>,
}

impl Plan {
    /// One for each destination.
    pub(super) fn places(&self, file: usize) -> &[Place] {
        &self.places[file * self.destinations..][..self.destinations]
    }

    /// The destinations that it must be copied to, each with its suffix there.
    pub(super) fn copies(&self, file: usize) -> impl Iterator<Item = (usize, u32)> {
        self.places(file).iter().enumerate().filter_map(|(destination, place)| match place {
            Place::New(suffix) => Some((destination, *suffix)),
            _ => None,
        })
    }
}

/// One target folder at one destination.
enum Folder {
    Missing,
    Unusable,
    Open {
        dir: Dir,
        /// The suffixes in use, by stem. They are listed and not tried in turn, since deleting leaves gaps.
        suffixes: HashMap<Box<[u8]>, Vec<u32>>,
    },
}

/// What has a file's possible names at one destination; `None` if the file cannot go there.
type Holders = Option<Vec<(u32, Holder)>>;

pub(super) struct Planner<'a> {
    pub source: &'a Source,
    pub listing: &'a Listing,
    pub destinations: &'a [Destination],
    pub proof: Proof,
    pub tally: &'a Tally<'a>,
}

impl Planner<'_> {
    pub(super) fn plan(&self) -> Result<Plan> {
        let count = self.destinations.len();
        let places = Vec::with_capacity(self.listing.files.len() * count);
        let mut plan = Plan { destinations: count, places };
        let cases: Vec<Case> = self.destinations.iter().map(Destination::case).collect();
        for mut files in self.listing.files.chunk_by(|left, right| left.target == right.target) {
            let path = &self.listing.folders[files[0].target];
            let folders: Vec<Folder> =
                self.destinations.iter().map(|destination| self.open(destination, path)).collect();
            let mut names: Vec<Names> = cases.iter().copied().map(Names::new).collect();
            let threads = match self.proof {
                _ if !folders.iter().any(|folder| matches!(folder, Folder::Open { .. })) => 1,
                Proof::Samples => SAMPLING_THREADS,
                Proof::EveryByte => READING_THREADS,
            };
            while !files.is_empty() {
                let end = (FILES_AT_ONCE..files.len())
                    .find(|index| !files[*index].belongs_with(&files[index - 1]));
                let some;
                (some, files) = files.split_at(end.unwrap_or(files.len()));
                let found = parallel::map(some, threads, |scratch, entry| {
                    self.survey(entry, &folders, scratch)
                });
                self.tally.go_on()?;
                self.place(some, &found, &mut names, &mut plan);
            }
        }
        Ok(plan)
    }

    fn open(&self, destination: &Destination, path: &Path) -> Folder {
        let open = || {
            let Some(dir) = destination.folder(path)? else { return Ok(Folder::Missing) };
            let mut suffixes = HashMap::<_, Vec<u32>>::new();
            dir.for_each_name(|name| {
                if let Some((stem, suffix)) = names::split_suffix(name) {
                    suffixes.entry(Case::Ignored.key(stem)).or_default().push(suffix);
                }
            })?;
            for list in suffixes.values_mut() {
                list.sort_unstable();
                list.dedup();
            }
            Ok(Folder::Open { dir, suffixes })
        };
        open().unwrap_or_else(|error| {
            destination.report("use the folder", path, &error, self.tally);
            Folder::Unusable
        })
    }

    /// One for each destination.
    fn survey(
        &self,
        entry: &Entry,
        folders: &[Folder],
        scratch: &mut (LastFolder, Buffer),
    ) -> Vec<Holders> {
        let (mut original, mut found) = (None, vec![None; folders.len()]);
        for (index, (destination, folder)) in self.destinations.iter().zip(folders).enumerate() {
            let report = |doing, error: io::Error| {
                let path = self.listing.target_path(entry, OWN_NAME);
                destination.report(doing, &path, &error, self.tally);
            };
            match folder {
                _ if self.tally.go_on().is_err() => {}
                _ if entry.size > destination.filesystem.largest_file() => {
                    report("write", Errno::FBIG.into())
                }
                Folder::Unusable => {}
                Folder::Missing => found[index] = Some(Vec::new()),
                Folder::Open { dir, suffixes } => {
                    let stem = Case::Ignored.key(names::stem(&entry.name));
                    let in_use = suffixes.get(&stem).map_or(&[][..], Vec::as_slice);
                    match self.holders(entry, dir, in_use, &mut original, scratch) {
                        Ok(holders) => found[index] = Some(holders),
                        Err(Unreadable::Copy(error)) => report("compare with", error),
                        Err(Unreadable::Original(error)) => {
                            let path = self.listing.path(entry);
                            self.source.report_unreadable(&path, error, self.tally);
                            found.fill(None);
                            break;
                        }
                    }
                }
            }
        }
        let is_there = |holders: &Holders| {
            holders.iter().flatten().any(|(_, holder)| *holder == Holder::SameFile)
        };
        if found.iter().all(is_there) {
            self.tally.advance(1, entry.size);
        }
        found
    }

    fn holders<'e>(
        &self,
        entry: &'e Entry,
        dir: &Dir,
        suffixes: &[u32],
        original: &mut Option<Original<'e>>,
        (last_folder, buffer): &mut (LastFolder, Buffer),
    ) -> Result<Vec<(u32, Holder)>, Unreadable> {
        let is_at_root = self.listing.folders[entry.target].as_os_str().is_empty();
        let mut holders = Vec::new();
        for &suffix in [OWN_NAME].iter().chain(suffixes) {
            let name = names::with_suffix(&entry.name, suffix);
            let meta = if_exists(dir.metadata(&name)).map_err(Unreadable::Copy)?;
            let Some(meta) = meta else { continue };
            let is_ours = is_at_root
                && [checksums::NAME, names::STAGING]
                    .iter()
                    .any(|own| name.eq_ignore_ascii_case(own));
            let is_same = !is_ours && meta.is_file() && meta.len() == entry.size && {
                let original = match original {
                    Some(original) => original,
                    None => {
                        let file = self.source.open_file(self.listing, entry, last_folder);
                        original.insert(Original::new(entry, file.map_err(Unreadable::Original)?))
                    }
                };
                let copy = dir.file(&name, OFlags::RDONLY).map_err(Unreadable::Copy)?;
                original.is_same((&copy, &meta), self.proof, buffer, self.tally)?
            };
            holders.push((suffix, if is_same { Holder::SameFile } else { Holder::Other }));
        }
        Ok(holders)
    }

    fn place(&self, files: &[Entry], found: &[Vec<Holders>], names: &mut [Names], plan: &mut Plan) {
        let mut found = found.iter();
        for group in files.chunk_by(Entry::belongs_with) {
            let found: Vec<_> = found.by_ref().take(group.len()).collect();
            let mut columns = Vec::new();
            for (destination, names) in names.iter_mut().enumerate() {
                let members = group.iter().zip(&found).filter_map(|(entry, found)| {
                    let holders = found[destination].as_deref()?;
                    Some(Member { name: &entry.name, size: entry.size, holders })
                });
                columns.push(names.place(&members.collect::<Vec<_>>()).into_iter());
            }
            for found in found {
                plan.places.extend(found.iter().zip(&mut columns).map(|(holders, column)| {
                    holders.as_ref().and_then(|_| column.next()).unwrap_or(Place::Failed)
                }));
            }
        }
    }
}
