//! A directory that is copied to: whether it will do, its folders, and what its errors mean.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::dir::{self, Dir, Identity, if_exists};
use super::filesystem::Filesystem;
use super::names::Case;
use super::source::{Source, check_mounted};
use super::tally::Tally;
use super::{Target, checksums, names};
use crate::error::{Context, Error, ErrorKind, Result, from_os};
use crate::text::shown;

pub(super) struct Destination {
    pub path: PathBuf,
    /// The directory that was there before, and the way from it to [`path`](Self::path).
    base: Dir,
    subfolder: PathBuf,
    /// That of `base`.
    pub identity: Identity,
    pub filesystem: Filesystem,
    source: Identity,
}

impl Destination {
    /// Changes nothing.
    pub(super) fn open(target: &Target, source: &Source) -> Result<Self> {
        let given = &*target.directory;
        let opened = Dir::open(given);
        // After the opening, which sets off an automount.
        let directory = given.canonicalize().or_else(|_| std::path::absolute(given));
        let directory = directory.unwrap_or_else(|_| given.to_owned());
        let path: PathBuf = directory.iter().chain(target.subfolder.iter()).collect();
        check_mounted(&path)?;
        let doing = || format!("open the destination {}", shown(given));
        let base = opened.cannot(doing).map_err(|error| {
            error.with_cure("mount the drive that it is on, or make it for the user who imports")
        })?;
        let identity = base.identity().cannot(doing)?;
        let filesystem = Filesystem::of(&base).cannot(doing)?;
        let subfolder = target.subfolder.0.clone();
        let this = Self { path, base, subfolder, identity, filesystem, source: source.identity };
        let is_source =
            |path: &Path| path.metadata().is_ok_and(|meta| dir::identity(&meta) == source.identity);
        if this.path.ancestors().any(is_source)
            || (this.device() == source.identity.0 && source.is_whole_volume())
        {
            return Err(this.on_source(source));
        }
        Ok(this)
    }

    /// The refusal of a destination that lies on the source.
    pub(super) fn on_source(&self, source: &Source) -> Error {
        let (path, source) = (shown(&self.path), shown(&source.path));
        Error::new(ErrorKind::Refused, format!("the destination {path} is on the source {source}"))
            .with_cure("choose one elsewhere")
    }

    pub(super) fn device(&self) -> u64 {
        self.identity.0
    }

    pub(super) fn base(&self) -> &Dir {
        &self.base
    }

    /// Asks for the checksum file under another spelling.
    pub(super) fn case(&self) -> Case {
        match self.folder(Path::new("")) {
            Ok(Some(root)) if root.metadata(checksums::NAME.to_uppercase()).is_ok() => {
                Case::Ignored
            }
            _ => Case::Matters,
        }
    }

    pub(super) fn folder(&self, path: &Path) -> io::Result<Option<Dir>> {
        if_exists(self.descend(path, |parent, name| parent.child(name)))
    }

    pub(super) fn make_folder(&self, path: &Path) -> io::Result<Dir> {
        self.descend(path, |parent, name| {
            if let Some(child) = if_exists(parent.child(name))? {
                return Ok(child);
            }
            let child = parent.make_child(name)?;
            if !self.filesystem.flushes_at_once() {
                parent.flush()?;
            }
            Ok(child)
        })
    }

    fn descend(
        &self,
        path: &Path,
        step: impl Fn(&Dir, &OsStr) -> io::Result<Dir>,
    ) -> io::Result<Dir> {
        if path.iter().next().is_some_and(|first| first.eq_ignore_ascii_case(names::STAGING)) {
            return Err(io::Error::other("the import needs that folder for itself"));
        }
        self.base.descend(&self.subfolder.join(path), |parent, name| {
            let child = step(parent, name)?;
            // The source may lie inside the destination, as an inbox does.
            if child.identity()? == self.source {
                return Err(io::Error::other("that is inside the source"));
            }
            Ok(child)
        })
    }

    /// `doing` is a verb, and `path` is below the destination.
    pub(super) fn error(&self, doing: &str, path: &Path, error: &io::Error) -> Error {
        let path: PathBuf = self.path.iter().chain(path).collect();
        let described = from_os(error, &format!("{doing} {}", shown(path)));
        described.with_cure(match Errno::from_io_error(error) {
            Some(Errno::NOSPC | Errno::DQUOT) => "free some space there, and import again",
            Some(Errno::ROFS) => "mount the destination writable",
            Some(Errno::ACCESS | Errno::PERM) => "let the user who imports read and write there",
            Some(Errno::FBIG) => "use a filesystem that takes files of this size, such as exFAT",
            Some(Errno::INVAL | Errno::ILSEQ | Errno::NAMETOOLONG | Errno::NOENT) => {
                "if the filesystem there refuses the name, rename the file or exclude it"
            }
            Some(Errno::NOTDIR | Errno::LOOP) => {
                "a link or a file is in the way, and links are not followed: move it away"
            }
            Some(Errno::EXIST) => "import again, and it gets another name",
            Some(Errno::XDEV) => "make the filesystem that is mounted there a destination itself",
            Some(_) => "check the destination's drive, and import again",
            None => "choose another destination, or exclude the file",
        })
    }

    /// Reports a failure with one file. If the next file would fail as well, the import stops.
    pub(super) fn report(&self, doing: &str, path: &Path, error: &io::Error, tally: &Tally<'_>) {
        let described = self.error(doing, path, error);
        match Errno::from_io_error(error) {
            Some(Errno::NOSPC | Errno::DQUOT | Errno::ROFS | Errno::NOTCONN | Errno::STALE) => {
                tally.stop(described);
            }
            _ => tally.problem(described),
        }
    }
}
