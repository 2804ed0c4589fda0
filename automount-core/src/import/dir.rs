//! An open directory. Whatever is reached through it is reached without following a link.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path};

use rustix::fs::{AtFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

/// A file's device and inode.
pub(super) type Identity = (u64, u64);

pub(super) fn identity(meta: &Metadata) -> Identity {
    (meta.dev(), meta.ino())
}

pub(super) fn stays_below(path: &Path) -> bool {
    path.components().all(|part| matches!(part, Component::Normal(_)))
}

/// Turns "no such file" into `None`.
pub(super) fn if_exists<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub(super) struct Dir(File);

impl Dir {
    /// Links in `path` itself are followed, since the user wrote it.
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Self(rustix::fs::open(path, flags, Mode::empty())?.into()))
    }

    pub(super) fn as_file(&self) -> &File {
        &self.0
    }

    pub(super) fn identity(&self) -> io::Result<Identity> {
        self.0.metadata().map(|meta| identity(&meta))
    }

    fn open_at(&self, name: &OsStr, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(&self.0, name, flags, Mode::from_raw_mode(0o666))?.into())
    }

    pub(super) fn child(&self, name: impl AsRef<OsStr>) -> io::Result<Self> {
        self.open_at(name.as_ref(), OFlags::DIRECTORY).map(Self)
    }

    /// Makes it if it is not there.
    pub(super) fn make_child(&self, name: impl AsRef<OsStr>) -> io::Result<Self> {
        if let Some(child) = if_exists(self.child(&name))? {
            return Ok(child);
        }
        match rustix::fs::mkdirat(&self.0, name.as_ref(), Mode::from_raw_mode(0o777)) {
            Ok(()) | Err(Errno::EXIST) => self.child(name),
            Err(error) => Err(error.into()),
        }
    }

    /// Follows `path`, taking each step with `step`.
    pub(super) fn descend(
        &self,
        path: &Path,
        step: impl Fn(&Self, &OsStr) -> io::Result<Self>,
    ) -> io::Result<Self> {
        path.iter().try_fold(Self(self.0.try_clone()?), |parent, name| step(&parent, name))
    }

    pub(super) fn below(&self, path: &Path) -> io::Result<Self> {
        self.descend(path, |parent, name| parent.child(name))
    }

    /// Opens a regular file. A FIFO in its place does not block.
    pub(super) fn file(&self, name: impl AsRef<OsStr>, flags: OFlags) -> io::Result<File> {
        let file = self.open_at(name.as_ref(), flags | OFlags::NONBLOCK | OFlags::NOCTTY)?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        Ok(file)
    }

    pub(super) fn create(&self, name: impl AsRef<OsStr>) -> io::Result<File> {
        self.open_at(name.as_ref(), OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)
    }

    pub(super) fn metadata(&self, name: impl AsRef<OsStr>) -> io::Result<Metadata> {
        self.open_at(name.as_ref(), OFlags::PATH)?.metadata()
    }

    pub(super) fn for_each_name(&self, mut visit: impl FnMut(&OsStr)) -> io::Result<()> {
        for entry in rustix::fs::Dir::read_from(&self.0)? {
            visit(OsStr::from_bytes(entry?.file_name().to_bytes()));
        }
        Ok(())
    }

    pub(super) fn names(&self) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        self.for_each_name(|name| names.push(name.to_owned()))?;
        Ok(names)
    }

    pub(super) fn remove_file(&self, name: impl AsRef<OsStr>) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.0, name.as_ref(), AtFlags::empty())?)
    }

    pub(super) fn remove_dir(&self, name: impl AsRef<OsStr>) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.0, name.as_ref(), AtFlags::REMOVEDIR)?)
    }

    /// Fails if the new name is taken.
    pub(super) fn move_file(&self, name: &str, to: &Self, new_name: &OsStr) -> io::Result<()> {
        match rustix::fs::renameat_with(&self.0, name, &to.0, new_name, RenameFlags::NOREPLACE) {
            // NFS and most of FUSE lack the flag.
            Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => {}
            result => return Ok(result?),
        }
        match rustix::fs::linkat(&self.0, name, &to.0, new_name, AtFlags::empty()) {
            Ok(()) => self.remove_file(name),
            // With no hard links either, the lock on the destination is what keeps the name free.
            Err(Errno::PERM | Errno::NOSYS | Errno::OPNOTSUPP) => {
                match if_exists(to.metadata(new_name))? {
                    Some(_) => Err(Errno::EXIST.into()),
                    None => Ok(rustix::fs::renameat(&self.0, name, &to.0, new_name)?),
                }
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Some network filesystems cannot flush a directory, and need not.
    pub(super) fn flush(&self) -> io::Result<()> {
        match rustix::fs::fsync(&self.0) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => Ok(()),
            result => Ok(result?),
        }
    }
}

/// Keeps the last folder open, since files come folder by folder.
#[derive(Default)]
pub(super) struct LastFolder(Option<(usize, Dir)>);

impl LastFolder {
    pub(super) fn get(
        &mut self,
        folder: usize,
        open: impl FnOnce() -> io::Result<Dir>,
    ) -> io::Result<&Dir> {
        let last = match self.0.take() {
            Some(last) if last.0 == folder => last,
            _ => (folder, open()?),
        };
        Ok(&self.0.insert(last).1)
    }
}
