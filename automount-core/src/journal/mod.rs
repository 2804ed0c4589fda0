//! The state directory: its lock, and the journal in it.

mod inhibit;
mod v1;
pub(crate) mod v2;

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{ErrorKind as IoKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use self::inhibit::InhibitLock;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::{accounts, files};
use crate::report::Status;
use crate::text::shown;

/// The format that this release writes.
pub(crate) type Stored = v2::State;

const VERSION: u32 = 2;
const FILE: &str = "journal.json";
/// What anyone may know, left for when nothing is running to ask.
const PUBLIC_FILE: &str = "status.json";
const LARGEST_MIB: u64 = 64;

/// `/run/automount` for root, and `$XDG_RUNTIME_DIR/automount` for an ordinary user who has that.
pub fn default_state_dir() -> PathBuf {
    let own = || {
        std::env::var_os("XDG_RUNTIME_DIR")
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
            .or_else(|| accounts::runtime_directory(nix::unistd::geteuid().as_raw()))
    };
    (!accounts::is_root()).then(own).flatten().unwrap_or_else(|| "/run".into()).join("automount")
}

#[derive(Serialize, Deserialize)]
struct Envelope<State> {
    version: u32,
    boot_id: String,
    state: State,
}

fn boot_id() -> String {
    files::attribute(Path::new("/proc/sys/kernel/random"), "boot_id").unwrap_or_default()
}

/// The right to write the journal, which one process has at a time.
#[derive(Debug)]
pub(crate) struct Journal {
    directory: PathBuf,
    boot_id: String,
    /// Only a directory that outlives a power cut is worth waiting for.
    is_durable: bool,
    last_written: Vec<u8>,
    is_failing: bool,
    _lock: File,
}

impl Journal {
    /// Fails with [`ErrorKind::AlreadyRunning`] while another has it.
    pub(crate) fn lock(directory: &Path) -> Result<Self> {
        let name = shown(directory);
        if !directory.exists() {
            DirBuilder::new()
                .recursive(true)
                .mode(0o755)
                .create(directory)
                .cannot(|| format!("create the state directory {name}"))?;
            // Whatever the umask, anyone may reach the socket.
            fs::set_permissions(directory, fs::Permissions::from_mode(0o755))
                .cannot(|| format!("set the mode of {name}"))?;
        }
        let meta = directory.metadata().cannot(|| format!("inspect {name}"))?;
        if meta.uid() != nix::unistd::geteuid().as_raw() || meta.mode() & 0o002 != 0 {
            let kind = if accounts::is_root() { ErrorKind::Invalid } else { ErrorKind::Denied };
            return Err(Error::new(kind, format!("the state directory {name} is someone else's or world-writable, so its journal cannot be trusted"))
                .with_cure("run as its owner, or name another with --state-dir"));
        }
        // A file that others cannot open, since anyone who can open it can hold its lock.
        let lock = File::options()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(directory.join("lock"))
            .cannot(|| format!("create a lock in {name}"))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                return Err(Error::new(
                    ErrorKind::AlreadyRunning,
                    format!("an automounter is already running on {name}"),
                )
                .with_cure("stop it, or name another --state-dir"));
            }
            Err(TryLockError::Error(error)) => return Err(error).cannot(|| format!("lock {name}")),
        }
        let is_in_memory = nix::sys::statfs::fstatfs(&lock)
            .is_ok_and(|status| status.filesystem_type() == nix::sys::statfs::TMPFS_MAGIC);
        Ok(Self {
            directory: directory.to_owned(),
            boot_id: boot_id(),
            is_durable: !is_in_memory,
            last_written: Vec::new(),
            is_failing: false,
            _lock: lock,
        })
    }

    /// The lock of any `inhibit` that an earlier process granted and that still runs.
    pub(crate) fn earlier_inhibit(&self) -> Option<InhibitLock> {
        InhibitLock::find(&self.directory)
    }

    /// A damaged journal is set aside. One from a later release is an error, since going on would overwrite it.
    pub(crate) fn load(&self) -> Result<Stored> {
        match read(&self.directory) {
            Err(error) if error.kind() == ErrorKind::Invalid => {
                let aside = (1..)
                    .map(|number| self.directory.join(format!("{FILE}.damaged-{number}")))
                    .find(|path| !path.exists())
                    .unwrap_or_default();
                fs::rename(self.directory.join(FILE), &aside)
                    .cannot(|| format!("set the damaged journal aside as {}", shown(&aside)))?;
                log::error!(
                    "{error}; it is set aside as {}. What is mounted stays mounted, but will not be cleaned up after a yank",
                    shown(&aside)
                );
                Ok(Stored::default())
            }
            outcome => outcome,
        }
    }

    /// A failure is logged and the work goes on from memory: a full disk must not keep a yanked drive from being cleaned up.
    pub(crate) fn save(&mut self, state: &Stored) {
        let mut bytes = Vec::with_capacity(self.last_written.len() + 4096);
        let encoded = serde_json::to_writer(
            &mut bytes,
            &Envelope { version: VERSION, boot_id: self.boot_id.clone(), state },
        )
        .map_err(Error::failed);
        if encoded.is_ok() && bytes == self.last_written {
            return;
        }
        match encoded.and_then(|()| self.replace(FILE, &bytes)) {
            Ok(()) => {
                if std::mem::take(&mut self.is_failing) {
                    log::info!("the journal is being written again");
                }
                self.last_written = bytes;
            }
            Err(error) if !std::mem::replace(&mut self.is_failing, true) => {
                log::error!(
                    "{error}. Going on from memory: after a crash now, a directory could be left behind or a step could run again"
                );
            }
            Err(_) => {}
        }
    }

    /// `None` withdraws it, for as long as it could go out of date.
    pub(crate) fn publish(&self, status: Option<&Status>) {
        let _ = fs::remove_file(self.directory.join(PUBLIC_FILE));
        if let Some(bytes) = status.and_then(|status| serde_json::to_vec(status).ok()) {
            let _ = self.replace(PUBLIC_FILE, &bytes).map(|()| {
                fs::set_permissions(
                    self.directory.join(PUBLIC_FILE),
                    fs::Permissions::from_mode(0o644),
                )
            });
        }
    }

    fn replace(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let draft = self.directory.join("journal.new");
        let write = || {
            let mut file = File::options()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .custom_flags(nix::libc::O_NOFOLLOW)
                .open(&draft)?;
            file.write_all(bytes)?;
            if self.is_durable {
                file.sync_data()?;
            }
            fs::rename(&draft, self.directory.join(name))
        };
        write()
            .inspect_err(|_| drop(fs::remove_file(&draft)))
            .cannot(|| format!("write the journal in {}", shown(&self.directory)))
    }
}

/// What [`Journal::publish`] left for those who may not read the journal.
pub(crate) fn published(directory: &Path) -> Option<Status> {
    serde_json::from_slice(&fs::read(directory.join(PUBLIC_FILE)).ok()?).ok()
}

/// Reads the journal without taking the lock or changing anything. [`ErrorKind::Invalid`] means damaged.
pub(crate) fn read(directory: &Path) -> Result<Stored> {
    let path = directory.join(FILE);
    let file = match File::open(&path) {
        Err(error) if error.kind() == IoKind::NotFound => return Ok(Stored::default()),
        opened => opened.cannot(|| format!("open {}", shown(&path)))?,
    };
    let damaged = |why: &dyn std::fmt::Display| {
        Error::invalid(format!("the journal {} is damaged: {why}", shown(&path)))
    };
    parse(
        &files::read_limited(file, &path, LARGEST_MIB).map_err(|error| damaged(&error.cause()))?,
        &boot_id(),
    )
    .map_err(|error| match error.kind() {
        ErrorKind::Invalid => damaged(&error),
        _ => error.during(shown(&path)),
    })
}

pub(crate) fn parse(bytes: &[u8], boot_id: &str) -> Result<Stored> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let Versioned { version } = serde_json::from_slice(bytes).map_err(Error::invalid)?;
    if version > VERSION {
        return Err(Error::new(
            ErrorKind::Unsupported,
            format!("this journal has version {version}, from a later release"),
        )
        .with_cure("run that release, or eject everything and remove the file"));
    }
    let (written_in, state): (String, Stored) =
        if version < VERSION { open::<v1::State>(bytes)? } else { open::<Stored>(bytes)? };
    if !state.is_sound() {
        return Err(Error::invalid("its entries make no sense"));
    }
    Ok(if written_in == boot_id { state } else { state.after_reboot() })
}

/// The boot id, and the state in today's format.
fn open<State: DeserializeOwned + Into<Stored>>(bytes: &[u8]) -> Result<(String, Stored)> {
    let envelope: Envelope<State> = serde_json::from_slice(bytes).map_err(Error::invalid)?;
    Ok((envelope.boot_id, envelope.state.into()))
}
