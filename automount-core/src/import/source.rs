//! The directory that is imported, and whether its medium is still there.

use std::fs::{File, Metadata};
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{OFlags, StatVfsMountFlags};

use super::dir::{Dir, Identity, LastFolder, identity};
use super::scan::{Entry, Listing};
use super::tally::Tally;
use crate::error::{Context, Error, Result, from_os};
use crate::host::files::attribute;
use crate::host::fstab::Tabs;
use crate::host::mountinfo;
use crate::text::shown;

pub(super) struct Source {
    pub path: PathBuf,
    pub root: Dir,
    pub identity: Identity,
    medium: Medium,
}

/// What sysfs says of the block device beneath a filesystem.
#[derive(Debug, PartialEq, Eq)]
enum Medium {
    /// There is no block device, or no sysfs.
    Unknown,
    Gone,
    Present {
        diskseq: Option<u64>,
    },
}

impl Medium {
    fn of(device: u64) -> Self {
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let devices = Path::new("/sys/dev/block");
        if major == 0 || !devices.exists() {
            return Self::Unknown;
        }
        let volume = devices.join(format!("{major}:{minor}"));
        let disk = if volume.join("partition").exists() { volume.join("..") } else { volume };
        match attribute::<u64>(&disk, "size") {
            None | Some(0) => Self::Gone,
            Some(_) => Self::Present { diskseq: attribute(&disk, "diskseq") },
        }
    }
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
    let is_mounted = |target: &Path| {
        let target = target.canonicalize().unwrap_or_else(|_| target.to_owned());
        mounts.iter().any(|mount| mount.path == target && mount.fs_type != "autofs")
    };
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
            Ok((given.canonicalize()?, root.identity()?, root))
        };
        let (path, identity, root) =
            open().cannot(|| format!("open the source {}", shown(given))).map_err(|error| {
                error.with_cure("name a directory that this user may read, on a mounted volume")
            })?;
        check_mounted(&path)?;
        Ok(Self { path, root, identity, medium: Medium::of(identity.0) })
    }

    /// FAT lists a folder that it cannot read as empty, so the lack of errors does not show that all files were seen.
    pub(super) fn check_present(&self) -> Result<()> {
        let medium = Medium::of(self.identity.0);
        let is_mounted = self.path.metadata().is_ok_and(|meta| identity(&meta) == self.identity);
        if is_mounted && medium == self.medium && medium != Medium::Gone {
            return Ok(());
        }
        Err(Error::failed(format!("{} was pulled or unmounted", shown(&self.path)))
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
