//! Doing things to devices: mounting above all, and whatever lies beneath a mount.

mod dry_run;
mod in_force;
mod mock;
mod system;
#[cfg(test)]
mod tests;
#[cfg(feature = "dbus")]
mod udisks;
mod usage;

use std::path::{Path, PathBuf};

use rustix::io::Errno;

pub use dry_run::DryRun;
pub use mock::MockMounter;
pub use system::SystemMounter;
pub(crate) use system::{Trap, TrapDirectory, is_trap, missing_driver, require_idle};
#[cfg(feature = "dbus")]
pub use udisks::UdisksMounter;

use crate::device::Device;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::keys::Key;
use crate::plan::MountRequest;
use crate::text::shown;

fn unsupported(what: &str) -> Error {
    Error::new(ErrorKind::Unsupported, format!("this mounter cannot {what}"))
        .with_cure("run as root, with the system's mounter")
}

/// Mounts and unmounts. The other actions are optional, and fail as unsupported by default. A mounter that wraps
/// another names it in [`inner`](Self::inner), and all that it does not write itself is then passed on.
///
/// Each call has a thread to itself, so it may block; calls for one volume never overlap. Whatever takes something down
/// must succeed if that is down already, because after a crash it is called for what was only about to be set up.
pub trait Mounter: Send + Sync {
    /// Makes the directory if need be, and mounts. On failure it leaves no directory that it made.
    fn mount(&self, request: &MountRequest, cancel: &Cancel) -> Result<Mounted>;

    /// Unmounts, and removes the request's directories if they are empty.
    fn unmount(&self, request: &UnmountRequest) -> Result<()>;

    /// The mounter that this one wraps, to which every method with a default then passes its call.
    fn inner(&self) -> Option<&dyn Mounter> {
        None
    }

    /// Whether its mounts are made by a [`SystemMounter`], which alone can do `idle` and `on_demand`. With any other,
    /// such a volume is mounted at once and stays so.
    fn can_mount_on_access(&self) -> bool {
        self.inner().is_some_and(Mounter::can_mount_on_access)
    }

    /// Changes nothing, and fails with [`ErrorKind::Busy`] if an unmount would be refused now, or would leave the
    /// filesystem mounted in another mount namespace.
    fn check_unused(&self, request: &UnmountRequest) -> Result<()> {
        self.inner().map_or(Ok(()), |inner| inner.check_unused(request))
    }

    /// Asked right before each step that works on the volume; the step does not run unless it is.
    fn is_mounted(&self, device: &Device, mount_point: &Path) -> bool {
        self.inner().is_none_or(|inner| inner.is_mounted(device, mount_point))
    }

    /// Answers a step's `if_exists`. A link that leads off the volume does not count. A volume that cannot be read is an
    /// error, so that a failing card does not pass for an empty one.
    fn has_path(&self, mount_point: &Path, relative: &Path) -> Result<bool> {
        if let Some(inner) = self.inner() {
            return inner.has_path(mount_point, relative);
        }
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
    fn check(&self, device: &Device, cancel: &Cancel) -> Result<()> {
        self.inner().ok_or_else(|| unsupported("check a filesystem"))?.check(device, cancel)
    }

    /// Unlocks an encrypted volume as the mapping `name`.
    fn unlock(&self, device: &Device, name: &str, key: &Key) -> Result<()> {
        self.inner().ok_or_else(|| unsupported("unlock a volume"))?.unlock(device, name, key)
    }

    /// Fails unless the key opens the encrypted `device`, which may be unlocked already. It changes nothing.
    fn test_key(&self, device: &Device, key: &Key) -> Result<()> {
        self.inner().ok_or_else(|| unsupported("test a key"))?.test_key(device, key)
    }

    /// Removes the mapping `name` from the encrypted `device`; if that `is_gone`, as soon as nothing uses it.
    fn lock(&self, device: &Device, name: &str, is_gone: bool) -> Result<()> {
        self.inner().ok_or_else(|| unsupported("lock a volume"))?.lock(device, name, is_gone)
    }

    /// Starts the array or LVM group of the last of these members, or fails with [`ErrorKind::Incomplete`]. Some of the
    /// others may belong to another LVM group.
    fn assemble(&self, members: &[Device]) -> Result<()> {
        self.inner().ok_or_else(|| unsupported("assemble an array"))?.assemble(members)
    }

    /// Stops the array that `member` is or was in, or the LVM volumes on it.
    fn stop_array(&self, member: &Device) -> Result<()> {
        self.inner().ok_or_else(|| unsupported("stop an array"))?.stop_array(member)
    }

    /// Sets up a loop device, with its partitions.
    fn attach(&self, image: &Path, read_only: bool) -> Result<()> {
        self.inner().ok_or_else(|| unsupported("attach an image"))?.attach(image, read_only)
    }

    /// Flushes a whole disk that nothing uses any more, and lets go of it: detaches a loop device, opens a tray, ejects a
    /// removable medium, or powers a USB disk off.
    fn eject(&self, disk: &Device) -> Result<()> {
        self.inner().ok_or_else(|| unsupported("eject"))?.eject(disk)
    }
}

/// A mount that has been made.
#[derive(Debug, Clone)]
pub struct Mounted {
    pub(crate) path: PathBuf,
    pub(crate) note: Option<String>,
    /// Those in force, if the mounter has options of its own.
    pub(crate) options: Option<String>,
}

impl Mounted {
    /// At this path, as the kernel's table of mounts spells it. It need not be the one that was asked for.
    pub fn at(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), note: None, options: None }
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
