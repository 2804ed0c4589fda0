//! Doing things to devices: mounting above all, and whatever lies beneath a mount.

mod pretend;
mod system;
#[cfg(test)]
mod tests;
#[cfg(feature = "dbus")]
mod udisks;
mod usage;

use std::path::{Path, PathBuf};

use rustix::io::Errno;

pub use pretend::{DryRun, MockMounter};
pub use system::SystemMounter;
pub(crate) use system::missing_driver;
#[cfg(feature = "dbus")]
pub use udisks::UdisksMounter;

use crate::device::Device;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::keys::Key;
use crate::plan::MountRequest;
use crate::text::shown;

fn unsupported<T>(what: &str) -> Result<T> {
    Err(Error::new(ErrorKind::Unsupported, format!("this mounter cannot {what}"))
        .with_cure("run as root, with the system's mounter"))
}

/// Mounts and unmounts. The other actions are optional, and fail as unsupported by default.
///
/// Each call has a thread to itself, so it may block; calls for one volume never overlap. Whatever takes something down
/// must succeed if that is down already, because after a crash it is called for what was only about to be set up.
pub trait Mounter: Send + Sync {
    /// Makes the directory if need be, and mounts. On failure it leaves no directory that it made.
    fn mount(&self, request: &MountRequest, cancel: &Cancel) -> Result<Mounted>;

    /// Unmounts, and removes the request's directories if they are empty.
    fn unmount(&self, request: &UnmountRequest) -> Result<()>;

    /// Changes nothing, and fails with [`ErrorKind::Busy`] if an unmount would be refused now, or would leave the
    /// filesystem mounted in another mount namespace.
    fn check_unused(&self, _request: &UnmountRequest) -> Result<()> {
        Ok(())
    }

    /// Asked right before each step that works on the volume; the step does not run unless it is.
    fn is_mounted(&self, _device: &Device, _mount_point: &Path) -> bool {
        true
    }

    /// Answers a step's `if_exists`. A link that leads off the volume does not count. A volume that cannot be read is an
    /// error, so that a failing card does not pass for an empty one.
    fn has_path(&self, mount_point: &Path, relative: &Path) -> Result<bool> {
        let path = mount_point.join(relative);
        match path.canonicalize() {
            Err(error)
                if matches!(
                    Errno::from_io_error(&error),
                    Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP)
                ) =>
            {
                Ok(false)
            }
            resolved => resolved
                .map(|real| real.starts_with(mount_point))
                .cannot(|| format!("look for {}", shown(&path))),
        }
    }

    /// Checks the filesystem and repairs what is safe to. Fails if it is not fit to mount.
    fn check(&self, _device: &Device, _cancel: &Cancel) -> Result<()> {
        unsupported("check a filesystem")
    }

    /// Unlocks an encrypted volume as the mapping `name`.
    fn unlock(&self, _device: &Device, _name: &str, _key: &Key) -> Result<()> {
        unsupported("unlock a volume")
    }

    /// Fails unless the key opens the encrypted `device`, which may be unlocked already. It changes nothing.
    fn test_key(&self, _device: &Device, _key: &Key) -> Result<()> {
        unsupported("test a key")
    }

    /// Removes the mapping `name` from the encrypted `device`; if that `is_gone`, as soon as nothing uses it.
    fn lock(&self, _device: &Device, _name: &str, _is_gone: bool) -> Result<()> {
        unsupported("lock a volume")
    }

    /// Starts the array of these members, or fails with [`ErrorKind::Incomplete`].
    fn assemble(&self, _members: &[Device]) -> Result<()> {
        unsupported("assemble an array")
    }

    /// Stops the array that `member` is or was in.
    fn stop_array(&self, _member: &Device) -> Result<()> {
        unsupported("stop an array")
    }

    /// Sets up a loop device, with its partitions.
    fn attach(&self, _image: &Path, _read_only: bool) -> Result<()> {
        unsupported("attach an image")
    }

    /// Flushes a whole disk that nothing uses any more, and lets go of it: detaches a loop device, opens a tray, ejects a
    /// removable medium, or powers a USB disk off.
    fn eject(&self, _disk: &Device) -> Result<()> {
        unsupported("eject")
    }
}

/// A mount that has been made.
#[derive(Debug, Clone)]
pub struct Mounted {
    pub(crate) path: PathBuf,
    pub(crate) note: Option<String>,
}

impl Mounted {
    /// At this path, as the kernel's table of mounts spells it. It need not be the one that was asked for.
    pub fn at(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), note: None }
    }

    /// Adds something that the user should know, such as why it is read-only.
    #[must_use]
    pub fn with_note(mut self, note: impl Into<String>) -> Self {
        self.note = Some(crate::text::printable(note.into()));
        self
    }
}

/// A mount for a [`Mounter`] to take down.
#[derive(Debug, Clone)]
pub struct UnmountRequest {
    pub(crate) device: Device,
    pub(crate) path: PathBuf,
    pub(crate) mount_id: Option<u64>,
    pub(crate) directories: Vec<PathBuf>,
    pub(crate) is_gone: bool,
    /// What it was unlocked or assembled from, as far as that has gone too.
    pub(crate) gone_beneath: Vec<Device>,
}

impl UnmountRequest {
    /// What was mounted. Anything else at the path is someone else's.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// The mount point.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The mount's id in `/proc/self/mountinfo`, by which it is found if a parent directory has been renamed.
    pub fn mount_id(&self) -> Option<u64> {
        self.mount_id
    }

    /// What the device was unlocked or assembled from, as far as that has gone too.
    pub fn gone_beneath(&self) -> &[Device] {
        &self.gone_beneath
    }

    /// The directories that were made for it, the deepest first.
    pub fn directories(&self) -> &[PathBuf] {
        &self.directories
    }

    /// Whether the medium was yanked: there is nothing to flush, and the mount must go even if it is in use.
    pub fn is_gone(&self) -> bool {
        self.is_gone
    }
}
