//! Mount points, handled by descriptor so that a planted link cannot redirect anything.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, StatxAttributes, StatxFlags};
use rustix::io::Errno;

use crate::error::{Context, Error, ErrorKind, Result};
use crate::text::shown;

const MOST_LINKS: u8 = 8;
const NOT_EMPTY: &str = "is not empty";

/// A path that names exactly the open directory.
pub(super) fn path_of(directory: &OwnedFd) -> PathBuf {
    format!("/proc/self/fd/{}", directory.as_raw_fd()).into()
}

fn open_directory(parent: &OwnedFd, name: &OsStr) -> rustix::io::Result<OwnedFd> {
    fs::openat(
        parent,
        name,
        OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC,
        Mode::empty(),
    )
}

/// A walk from `/`, one directory at a time.
struct Walk {
    here: OwnedFd,
    /// The directories that it made, each as its parent and its name.
    made: Vec<(OwnedFd, OsString)>,
    makes_directories: bool,
    links_left: u8,
}

impl Walk {
    fn start(makes_directories: bool) -> rustix::io::Result<Self> {
        Ok(Self {
            here: Self::root()?,
            made: Vec::new(),
            makes_directories,
            links_left: MOST_LINKS,
        })
    }

    fn root() -> rustix::io::Result<OwnedFd> {
        fs::open("/", OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
    }

    fn along(&mut self, path: &Path, follows_roots_links: bool) -> rustix::io::Result<()> {
        for component in path.components() {
            match component {
                Component::RootDir => self.here = Self::root()?,
                other => self.enter(other.as_os_str(), follows_roots_links)?,
            }
        }
        Ok(())
    }

    fn enter(&mut self, name: &OsStr, follows_roots_links: bool) -> rustix::io::Result<()> {
        match open_directory(&self.here, name) {
            Ok(directory) => self.here = directory,
            Err(Errno::NOENT) if self.makes_directories => {
                let is_ours = match fs::mkdirat(&self.here, name, Mode::from(0o755)) {
                    Err(Errno::EXIST) => false,
                    made => made.map(|()| true)?,
                };
                let directory = open_directory(&self.here, name)?;
                let parent = std::mem::replace(&mut self.here, directory);
                if is_ours {
                    // A strict umask would shut users out of everything below.
                    let _ = fs::fchmod(&self.here, Mode::from(0o755));
                    self.made.push((parent, name.to_owned()));
                }
            }
            Err(Errno::NOTDIR | Errno::LOOP) if follows_roots_links && self.links_left > 0 => {
                let link = fs::openat(
                    &self.here,
                    name,
                    OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
                    Mode::empty(),
                )?;
                let status = fs::fstat(&link)?;
                if FileType::from_raw_mode(status.st_mode) != FileType::Symlink
                    || status.st_uid != 0
                {
                    return Err(Errno::NOTDIR);
                }
                self.links_left -= 1;
                self.along(
                    Path::new(OsStr::from_bytes(fs::readlinkat(&link, "", Vec::new())?.as_bytes())),
                    true,
                )?;
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

/// The directory that holds `path`, and the name in it.
pub(super) fn open_parent(path: &Path) -> rustix::io::Result<(OwnedFd, &OsStr)> {
    let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
    let mut walk = Walk::start(false)?;
    walk.along(parent, true)?;
    Ok((walk.here, name))
}

/// Never removes a file, or a directory with anything in it.
pub(super) fn remove_if_empty(path: &Path) {
    match open_parent(path)
        .and_then(|(parent, name)| fs::unlinkat(parent, name, AtFlags::REMOVEDIR))
    {
        Ok(()) | Err(Errno::NOENT) => {}
        Err(error @ (Errno::NOTEMPTY | Errno::BUSY)) => {
            log::debug!("{} stays: {error}", shown(path))
        }
        Err(error) => log::warn!("{} stays: {error}", shown(path)),
    }
}

/// An empty directory that nothing is mounted on. Dropping it removes what was made for it, unless it is kept.
pub(super) struct MountPoint {
    walk: Walk,
    /// With every link resolved.
    pub real_path: PathBuf,
}

impl MountPoint {
    /// Follows only root's links, and only within `trusted_prefix`.
    pub(super) fn prepare(path: &Path, trusted_prefix: &Path) -> Result<Self> {
        let taken = |why: &str| {
            let cure = match why {
                NOT_EMPTY => {
                    "clear it, or give the rule another `path`. Docker makes empty folders there if a container starts before its drive is mounted"
                }
                _ => "clear it, or give the rule another `path`",
            };
            Error::new(ErrorKind::PathTaken, format!("{} {why}", shown(path))).with_cure(cure)
        };
        let below =
            path.strip_prefix(trusted_prefix).map_err(|_| taken("is outside the mount root"))?;
        let mut point =
            Self { walk: Walk::start(true).cannot(|| "open /")?, real_path: PathBuf::new() };
        point.walk.along(trusted_prefix, true).map_err(|errno| match errno {
            Errno::NOTDIR | Errno::LOOP => Error::new(
                ErrorKind::Refused,
                format!(
                    "{} leads through a file, or a link that is not root's",
                    shown(trusted_prefix)
                ),
            )
            .with_cure("use a real directory"),
            other => Error::failed(format!(
                "cannot create {}: {}",
                shown(trusted_prefix),
                std::io::Error::from(other).kind()
            ))
            .with_cure("set `mount_root` to a directory that can be written to"),
        })?;
        // The mount root is shared, so it stays even if this mount fails.
        point.walk.made.clear();
        match point.walk.along(below, false) {
            Err(Errno::NOTDIR | Errno::LOOP) => {
                return Err(taken("is a file or a link, or leads through one"));
            }
            Err(Errno::NOTCONN | Errno::IO | Errno::NODEV) => return Err(taken("is a dead mount")),
            outcome => outcome.cannot(|| format!("create {}", shown(path)))?,
        }
        if let Some(why) = point.walk.made.is_empty().then(|| why_taken(&point.walk.here)).flatten()
        {
            return Err(taken(why));
        }
        point.real_path = std::fs::read_link(point.descriptor_path())
            .cannot(|| format!("resolve {}", shown(path)))?;
        Ok(point)
    }

    pub(super) fn descriptor(&self) -> &OwnedFd {
        &self.walk.here
    }

    pub(super) fn descriptor_path(&self) -> PathBuf {
        path_of(&self.walk.here)
    }

    pub(super) fn keep(mut self) -> PathBuf {
        self.walk.made.clear();
        std::mem::take(&mut self.real_path)
    }
}

impl Drop for MountPoint {
    fn drop(&mut self) {
        for (parent, name) in self.walk.made.iter().rev() {
            let _ = fs::unlinkat(parent, name, AtFlags::REMOVEDIR);
        }
    }
}

fn why_taken(directory: &OwnedFd) -> Option<&'static str> {
    let is_mount_root = fs::statx(directory, "", AtFlags::EMPTY_PATH, StatxFlags::empty())
        .is_ok_and(|status| status.stx_attributes.contains(StatxAttributes::MOUNT_ROOT));
    let device_of =
        |name: &str| fs::statat(directory, name, AtFlags::empty()).ok().map(|status| status.st_dev);
    if is_mount_root || device_of(".") != device_of("..") {
        return Some("is a mount point already");
    }
    let is_empty =
        std::fs::read_dir(path_of(directory)).is_ok_and(|mut entries| entries.next().is_none());
    (!is_empty).then_some(NOT_EMPTY)
}
