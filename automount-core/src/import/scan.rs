//! Listing the source: the files to import, the folders that they go to, and how many others there are.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use walkdir::{DirEntry, WalkDir};

use super::dates::DateFolders;
use super::destination::Destination;
use super::dir::{Identity, identity};
use super::listing::{Entry, Listing};
use super::select::{Position, Selection};
use super::source::Source;
use super::tally::Tally;
use super::{Import, names};
use crate::error::{Error, Result};
use crate::text::shown;

/// A FUSE driver gives a folder a new inode at each turn of a loop, so there only the depth shows one.
const DEEPEST: usize = 100;

struct Scan<'a> {
    source: &'a Source,
    destinations: &'a [Destination],
    tally: &'a Tally<'a>,
    selection: Selection,
    dates: Option<DateFolders<'a>>,
    folders: HashMap<PathBuf, usize>,
    files: Vec<Entry>,
    left: u64,
    unreadable: u64,
    has_found_a_path: bool,
    /// The folders that the walk is in, from the source down.
    ancestors: Vec<Identity>,
}

pub(super) fn scan(
    import: &Import,
    source: &Source,
    destinations: &[Destination],
    tally: &Tally<'_>,
) -> Result<Listing> {
    let selection = Selection::new(import)?;
    let mut scan = Scan {
        source,
        destinations,
        tally,
        has_found_a_path: selection.position(Path::new("")) == Position::Within,
        selection,
        dates: import.by_date.as_deref().map(DateFolders::local),
        folders: HashMap::new(),
        files: Vec::new(),
        left: 0,
        unreadable: 0,
        ancestors: vec![source.identity],
    };
    scan.walk()?;
    let (has_found_a_path, listing) = (scan.has_found_a_path, scan.into_listing());
    source.choose_witnesses(&listing);
    source.check_present()?;
    if !has_found_a_path {
        let paths: Vec<String> = import.paths.iter().map(|path| shown(&**path)).collect();
        let (root, paths) = (shown(&source.path), paths.join(" or "));
        return Err(Error::failed(format!("{root} has no {paths}, so nothing was imported"))
            .with_cure(match listing.left {
                0 => "check that it is the right card".to_owned(),
                left => format!("it has {left} file(s) elsewhere: add their folder to the import"),
            }));
    }
    Ok(listing)
}

impl Scan<'_> {
    fn walk(&mut self) -> Result<()> {
        let mut walk = WalkDir::new(&self.source.path).min_depth(1).into_iter();
        while let Some(item) = walk.next() {
            self.tally.go_on()?;
            match item {
                Ok(item) if item.file_type().is_dir() => {
                    if !self.enter(&item)? {
                        walk.skip_current_dir();
                    }
                }
                Ok(item) => self.add(&item),
                Err(error) => self.report(error),
            }
        }
        Ok(())
    }

    fn relative<'p>(&self, path: &'p Path) -> &'p Path {
        path.strip_prefix(&self.source.path).unwrap_or(path)
    }

    fn report(&mut self, error: walkdir::Error) {
        let path = self.relative(error.path().unwrap_or(Path::new(""))).to_owned();
        let error = error.into_io_error().unwrap_or_else(|| io::ErrorKind::Other.into());
        // Only root may look into that one, on every ext4.
        if path != Path::new("lost+found") || error.kind() != io::ErrorKind::PermissionDenied {
            self.unreadable += 1;
            self.source.report_unreadable(&path, error, self.tally);
        }
    }

    /// Whether the walk should go into this folder.
    fn enter(&mut self, item: &DirEntry) -> Result<bool> {
        let path = self.relative(item.path());
        let position = self.selection.position(path);
        self.has_found_a_path |= position == Position::Within;
        if position == Position::Outside
            || self.selection.excludes(path)
            || path.as_os_str().eq_ignore_ascii_case(names::STAGING)
        {
            self.left += count_files(item.path());
            return Ok(false);
        }
        let looped = |what: String| {
            Error::failed(what).with_cure("check the card with fsck, or exclude that folder")
        };
        if item.depth() > DEEPEST {
            let start = self.source.shown(&path.iter().take(6).collect::<PathBuf>());
            return Err(looped(format!("{start}/… is over {DEEPEST} folders deep: it is a loop")));
        }
        let this = match item.metadata() {
            Ok(meta) => identity(&meta),
            Err(error) => {
                self.report(error);
                return Ok(false);
            }
        };
        // A bind mount hides this from a comparison of paths.
        if let Some(destination) = self.destinations.iter().find(|to| to.identity == this) {
            return Err(destination.on_source(self.source));
        }
        self.ancestors.truncate(item.depth());
        if self.ancestors.contains(&this) {
            let path = shown(item.path());
            self.tally.problem(looped(format!("{path} is a loop: it leads to a folder above it")));
            return Ok(false);
        }
        self.ancestors.push(this);
        Ok(true)
    }

    fn add(&mut self, item: &DirEntry) {
        let path = self.relative(item.path());
        let is_candidate =
            item.file_type().is_file() && self.selection.position(path) == Position::Within;
        self.has_found_a_path |= is_candidate;
        if !is_candidate || self.selection.excludes(path) || !self.selection.includes(path) {
            self.left += 1;
        } else if let Err(error) = self.add_file(item, path) {
            self.unreadable += 1;
            self.source.report_unreadable(path, error, self.tally);
        }
    }

    fn add_file(&mut self, item: &DirEntry, path: &Path) -> io::Result<()> {
        let meta = item.path().symlink_metadata()?;
        let modified = meta.modified()?;
        let folder = self.index_of(path.parent().unwrap_or(Path::new("")));
        let target = match &self.dates {
            Some(dates) => self.index_of(&dates.of(modified).map_err(|_| {
                io::Error::new(io::ErrorKind::InvalidData, "its time is not a date")
            })?),
            None => folder,
        };
        let name = item.file_name().into();
        self.files.push(Entry { folder, target, name, size: meta.len(), modified });
        Ok(())
    }

    fn index_of(&mut self, folder: &Path) -> usize {
        self.folders.get(folder).copied().unwrap_or_else(|| {
            self.folders.insert(folder.to_owned(), self.folders.len());
            self.folders.len() - 1
        })
    }

    /// Sorts everything, so that names are given out in the same order in every run.
    fn into_listing(self) -> Listing {
        let mut folders: Vec<(PathBuf, usize)> = self.folders.into_iter().collect();
        folders.sort_unstable();
        let mut sorted_index = vec![0; folders.len()];
        for (index, (_, found_as)) in folders.iter().enumerate() {
            sorted_index[*found_as] = index;
        }
        let mut files = self.files;
        for file in &mut files {
            (file.folder, file.target) = (sorted_index[file.folder], sorted_index[file.target]);
        }
        files.sort_unstable_by(|left, right| {
            ((left.target, left.folder).cmp(&(right.target, right.folder)))
                .then_with(|| names::by_stem(&left.name, &right.name))
        });
        let folders = folders.into_iter().map(|(path, _)| path).collect();
        Listing { folders, files, left: self.left, unreadable: self.unreadable }
    }
}

/// Counts what is not asked for. Damage there does not concern the import.
fn count_files(folder: &Path) -> u64 {
    let items = WalkDir::new(folder).follow_root_links(false).same_file_system(true).into_iter();
    let items = items.flatten().take_while(|item| item.depth() <= DEEPEST);
    items.filter(|item| !item.file_type().is_dir()).count() as u64
}
