//! Setting and removing a trap, and talking to its [keeper](crate::Keeper).
//!
//! While an access waits, so does every other walk over the trap's path, ours too. So whatever answers an access uses
//! the descriptor of the trap's root directory, and the table of mounts, and never the path.

use std::ffi::OsStr;
use std::fs::{DirBuilder, File};
use std::io::{Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};
use rustix::fs::{Mode, OFlags};
use rustix::mount::UnmountFlags;

use super::directory::{MountPoint, open_parent, path_of, remove_if_empty};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::keeper::{self, Keeper};
use crate::host::mountinfo::{self, MountEntry};
use crate::host::tools::Tool;
use crate::host::{lock, wake};
use crate::plan::import_helper;
use crate::sys::autofs;
use crate::text::shown;

const GREETING_PATIENCE: Duration = Duration::from_secs(20);

/// The directory of the keepers' sockets. It is also the source of each trap, by which we know ours in the table.
#[derive(Debug)]
pub(crate) struct TrapDirectory(PathBuf);

/// A trap whose keeper we are connected to.
#[derive(Debug)]
pub(crate) struct Trap {
    /// With every link resolved.
    path: PathBuf,
    /// The keeper's own open file, since the kernel would take a second one for a user of the volume.
    root: Arc<OwnedFd>,
    _pipe: OwnedFd,
    keeper: UnixStream,
    /// The keeper, if it is we who have started it.
    child: Mutex<Option<Child>>,
}

/// Resolves all but the last part, which it does not touch.
fn resolve(path: &Path) -> Option<PathBuf> {
    let (parent, name) = open_parent(path).ok()?;
    Some(std::fs::read_link(path_of(&parent)).ok()?.join(name))
}

/// Whether an access to the path would set off a trap of any automounter of ours.
pub(crate) fn is_trap(path: &Path) -> bool {
    let table = mountinfo::read().unwrap_or_default();
    let entry = resolve(path).and_then(|real| mountinfo::autofs_at(&table, &real));
    entry.is_some_and(|entry| entry.source.ends_with(TrapDirectory::NAME))
}

impl TrapDirectory {
    const NAME: &str = "traps";

    pub(crate) fn new(state_dir: &Path) -> Self {
        Self(state_dir.canonicalize().as_deref().unwrap_or(state_dir).join(Self::NAME))
    }

    fn find<'a>(&self, path: &Path, table: &'a [MountEntry]) -> Option<&'a MountEntry> {
        mountinfo::autofs_at(table, &resolve(path)?).filter(|entry| entry.source == self.0)
    }

    /// The path of a socket has to be short, so it goes through the directory's descriptor, which must stay open.
    fn socket_for(&self, real_path: &Path) -> Result<(OwnedFd, PathBuf)> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.0);
        let directory = made.and_then(|()| File::open(&self.0));
        let directory = directory.cannot(|| format!("create {}", shown(&self.0)))?.into();
        let name = blake3::hash(real_path.as_os_str().as_encoded_bytes()).to_hex();
        let socket = path_of(&directory).join(&name[..32]);
        Ok((directory, socket))
    }

    /// Takes over the trap that is at the path, or sets one. `earlier` is one whose keeper has ended.
    pub(crate) fn set(
        &self,
        path: &Path,
        trusted_prefix: &Path,
        earlier: Option<&Trap>,
    ) -> Result<Trap> {
        let table = mountinfo::read()?;
        let Some(entry) = self.find(path, &table) else {
            keeper::check_for_autofs()?;
            let point = MountPoint::prepare(path, trusted_prefix)?;
            let directory = copy_of(point.descriptor())?;
            let arguments = [keeper::NEW.as_ref(), self.0.as_os_str()];
            let trap = self.start_keeper(&point.real_path, &arguments, directory)?;
            point.keep();
            return Ok(trap);
        };
        let (_directory, socket) = self.socket_for(&entry.path)?;
        let (major, minor) = entry.number;
        let is_it = |trap: &Trap| {
            let status = rustix::fs::fstat(&trap.root);
            status.is_ok_and(|status| status.st_dev == rustix::fs::makedev(major, minor))
        };
        let joined = UnixStream::connect(socket).and_then(|keeper| Trap::join(&entry.path, keeper));
        if let Some(trap) = joined.ok().filter(is_it) {
            return Ok(trap);
        }
        log::warn!("the keeper of {} has gone, and is started again", shown(path));
        match earlier.filter(|trap| is_it(trap)) {
            Some(trap) => {
                self.start_keeper(&entry.path, &[keeper::INHERIT.as_ref()], copy_of(&trap.root)?)
            }
            None => {
                let number = format!("{major}:{minor}");
                let arguments = [keeper::FIND.as_ref(), entry.path.as_os_str(), number.as_ref()];
                self.start_keeper(&entry.path, &arguments, Stdio::null())
            }
        }
    }

    /// The socket is there before the keeper, and the keeper before the trap, so a crash leaves none without the other.
    fn start_keeper(&self, path: &Path, arguments: &[&OsStr], output: Stdio) -> Result<Trap> {
        let program = import_helper().map_err(|_| {
            Error::new(ErrorKind::Unsupported, "`automountctl` is not installed")
                .with_cure("install it beside this program, or on the search path")
        })?;
        let (_directory, socket) = self.socket_for(path)?;
        let _ = std::fs::remove_file(&socket);
        let listen = || format!("listen in {}", shown(&self.0));
        let listener = UnixListener::bind(&socket).cannot(listen)?;
        let stream = UnixStream::connect(&socket).cannot(listen)?;
        let mut command = Command::new(program);
        command.env_clear().arg(Keeper::HELPER_FLAG).args(arguments);
        let mut child = Tool::from_command("automountctl", command)
            .outside_our_service()
            .outlive_us(OwnedFd::from(listener).into(), output)?;
        if let Ok(trap) = Trap::join(path, stream) {
            child.stderr = None;
            *lock(&trap.child) = Some(child);
            return Ok(trap);
        }
        let _ = (child.kill(), std::fs::remove_file(&socket));
        let said = child.wait_with_output().map(|output| output.stderr).unwrap_or_default();
        Err(match String::from_utf8_lossy(&said).trim() {
            "" => Error::failed("its keeper does not answer")
                .with_cure("end the programs that hang on that path, and restart the daemon"),
            words => Error::failed(words),
        })
    }

    /// Leaves a trap that something is mounted on. Its keeper ends by itself, when it sees the trap gone.
    pub(crate) fn remove(&self, path: &Path, directories: &[PathBuf]) -> Result<()> {
        let table = mountinfo::read()?;
        if let Some(trap) = self.find(path, &table) {
            if table.iter().any(|entry| entry.parent == trap.id) {
                let cause = format!("something is still mounted on {}", shown(path));
                return Err(Error::new(ErrorKind::Busy, cause).with_cure("unmount that"));
            }
            let flags = UnmountFlags::DETACH | UnmountFlags::NOFOLLOW;
            open_parent(&trap.path)
                .and_then(|(parent, name)| {
                    rustix::mount::unmount(path_of(&parent).join(name), flags)
                })
                .cannot(|| format!("let go of {}", shown(path)))?;
            let _ = self.socket_for(&trap.path).map(|(_open, socket)| std::fs::remove_file(socket));
        }
        directories.iter().for_each(|directory| remove_if_empty(directory));
        Ok(())
    }
}

fn copy_of(descriptor: impl AsFd) -> Result<Stdio> {
    descriptor.as_fd().try_clone_to_owned().map(Into::into).cannot(|| "copy a descriptor")
}

impl Trap {
    fn join(path: &Path, keeper: UnixStream) -> std::io::Result<Self> {
        keeper.set_read_timeout(Some(GREETING_PATIENCE))?;
        let [root, _pipe] = keeper::receive_greeting(&keeper)?;
        keeper.set_read_timeout(None)?;
        Ok(Self { path: path.into(), root: root.into(), _pipe, keeper, child: Mutex::default() })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn root(&self) -> Arc<OwnedFd> {
        Arc::clone(&self.root)
    }

    /// Sleeps until an access waits. `false` once the keeper has ended, or we have hung up.
    pub(crate) fn next_access(&self) -> bool {
        let mut message = [0];
        (&self.keeper).read_exact(&mut message).is_ok() && message == [keeper::ACCESS]
    }

    pub(crate) fn has_keeper(&self) -> bool {
        let mut connection = [PollFd::new(&self.keeper, PollFlags::RDHUP)];
        wake::poll(&mut connection, Some(Duration::ZERO));
        connection[0].revents().is_empty()
    }

    pub(crate) fn answer(&self, is_mounted: bool) {
        let verdict = if is_mounted { keeper::MOUNTED } else { keeper::REFUSED };
        let _ = (&self.keeper).write_all(&[verdict]);
    }

    /// The keeper fails every access from now on.
    pub(crate) fn hang_up(&self) {
        let _ = self.keeper.shutdown(std::net::Shutdown::Both);
    }

    pub(crate) fn take_child(&self) -> Option<Child> {
        lock(&self.child).take()
    }

    /// Returns once nothing has used the volume for `idle`, and fails if it is cancelled first.
    ///
    /// The kernel notes when a path last led over the trap, from any namespace, and sees open files whenever it is
    /// asked. Neither touches the disk.
    pub(crate) fn wait_until_idle(&self, idle: Duration, cancel: &Cancel) -> Result<()> {
        let interval = (idle / 10).clamp(Duration::from_secs(1), Duration::from_secs(60));
        let watch = || format!("watch {} for `idle`", shown(&self.path));
        // A file may have been open until just before a look.
        autofs::set_timeout(&self.root, idle + interval).cannot(watch)?;
        // The time counts from now, also for a volume that was mounted with no access.
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        drop(rustix::fs::open(&self.path, flags, Mode::empty()));
        while !cancel.wait(Some(interval)) {
            if autofs::has_expired(&self.root) {
                return Ok(());
            }
        }
        Err(Error::new(ErrorKind::Cancelled, "it is no longer watched"))
    }
}
