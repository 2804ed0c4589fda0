//! The directory that is imported, and whether its medium is still there.

use std::fs::{File, Metadata};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::fs::{OFlags, StatVfsMountFlags};

use super::dir::{Dir, Identity, LastFolder, identity};
use super::listing::{Entry, Listing};
use super::medium::Medium;
use super::tally::Tally;
use crate::error::{Context, Error, Result, from_os};
use crate::host::fstab::Tabs;
use crate::host::mountinfo;
use crate::text::shown;

const WITNESSES: usize = 8;

pub(super) struct Source {
    pub path: PathBuf,
    pub root: Dir,
    pub identity: Identity,
    medium: Medium,
    /// A few of its files, by which [`Medium`] can tell that it is there.
    witnesses: OnceLock<Vec<PathBuf>>,
}

/// Refuses a path below a mount point of fstab that has nothing mounted on it.
pub(super) fn check_mounted(path: &Path) -> Result<()> {
    let targets = Tabs::read().fstab.into_iter().filter(|entry| entry.target.is_absolute());
    let above: Vec<PathBuf> = targets
        .filter(|entry| entry.target.parent().is_some())
        // Only those on the way are looked at, so that a dead network mount elsewhere holds nothing up.
        .filter_map(|entry| path.starts_with(&entry.target).then_some(entry.target))
        .collect();
    if above.is_empty() {
        return Ok(());
    }
    let mounts = mountinfo::read()?;
    let lies_on = mountinfo::containing(&mounts, path).filter(|mount| mount.fs_type != "autofs");
    let is_mounted = |target: &Path| lies_on.is_some_and(|mount| mount.path.starts_with(target));
    match above.iter().find(|target| !is_mounted(target)) {
        Some(target) => {
            Err(Error::failed(format!("{} is in /etc/fstab, but is not mounted", shown(target)))
                .with_cure("mount it, and import again"))
        }
        None => Ok(()),
    }
}

impl Source {
    pub(super) fn open(given: &Path) -> Result<Self> {
        let open = || -> io::Result<_> {
            let root = Dir::open(given)?;
            Ok((given.canonicalize()?, root.identity()?, Medium::beneath(&root)?, root))
        };
        let (path, identity, medium, root) =
            open().cannot(|| format!("open the source {}", shown(given))).map_err(|error| {
                error.with_cure("name a directory that this user may read, on a mounted volume")
            })?;
        check_mounted(&path)?;
        Ok(Self { path, root, identity, medium, witnesses: OnceLock::new() })
    }

    /// Picks files from all over the listing, so that no patch of bad sectors holds them all.
    pub(super) fn choose_witnesses(&self, listing: &Listing) {
        let files = listing.files.iter().filter(|entry| entry.size > 0);
        let spread = files.step_by(listing.files.len().div_ceil(WITNESSES).max(1));
        self.witnesses.get_or_init(|| spread.map(|entry| listing.path(entry)).collect());
    }

    pub(super) fn check_present(&self) -> Result<()> {
        let open = |path: &PathBuf| {
            self.root.below(path.parent()?).ok()?.file(path.file_name()?, OFlags::RDONLY).ok()
        };
        let witnesses = self.witnesses.get().into_iter().flatten().filter_map(open);
        let is_mounted = self.path.metadata().is_ok_and(|meta| identity(&meta) == self.identity);
        if is_mounted && self.medium.is_present(witnesses) {
            return Ok(());
        }
        Err(Error::failed(format!(
            "{} was pulled or unmounted, or no longer answers",
            shown(&self.path)
        ))
        .with_cure("plug it in again, and the next import goes on where this one ended"))
    }

    pub(super) fn is_read_only(&self) -> bool {
        rustix::fs::fstatvfs(self.root.as_file())
            .is_ok_and(|stat| stat.f_flag.contains(StatVfsMountFlags::RDONLY))
    }

    pub(super) fn is_whole_volume(&self) -> bool {
        let device = |path: &Path| path.metadata().ok().map(|meta| identity(&meta).0);
        self.path.parent().and_then(device) != Some(self.identity.0)
    }

    pub(super) fn folder<'a>(
        &self,
        listing: &Listing,
        entry: &Entry,
        last: &'a mut LastFolder,
    ) -> io::Result<&'a Dir> {
        last.get(entry.folder, || self.root.below(&listing.folders[entry.folder]))
    }

    pub(super) fn open_file(
        &self,
        listing: &Listing,
        entry: &Entry,
        last: &mut LastFolder,
    ) -> io::Result<File> {
        self.folder(listing, entry, last)?.file(&entry.name, OFlags::RDONLY)
    }

    /// Reports that `path`, which is below the source, cannot be read. If the medium has gone, the import stops.
    pub(super) fn report_unreadable(&self, path: &Path, error: io::Error, tally: &Tally<'_>) {
        if let Err(gone) = self.check_present() {
            return tally.stop(gone);
        }
        let cure = match error.kind() {
            io::ErrorKind::PermissionDenied => "let this user read it, or exclude it",
            io::ErrorKind::Other | io::ErrorKind::NotFound => "import again",
            _ => "the card may be damaged: check it with fsck, or exclude this",
        };
        tally.problem(from_os(&error, &format!("read {}", self.shown(path))).with_cure(cure));
    }

    pub(super) fn shown(&self, path: &Path) -> String {
        shown(self.path.join(path))
    }
}

/// Fails if the file is no longer as it was listed.
pub(super) fn check_unchanged(entry: &Entry, now: &Metadata) -> io::Result<()> {
    if now.is_file() && now.len() == entry.size && now.modified()? == entry.modified {
        return Ok(());
    }
    Err(changed())
}

pub(super) fn changed() -> io::Error {
    io::Error::other("it changed during the import")
}
