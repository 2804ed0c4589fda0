//! Talking to an automounter, in this process or another.

use std::ffi::OsStr;
use std::fmt;
use std::io::{BufRead, BufReader, ErrorKind as IoKind};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::Arc;
use std::time::Duration;

use nix::sys::socket::{UnixCredentials, getsockopt, sockopt};

use super::protocol::{Reply, Request, Response};
use super::{server, socket_path, with_short_path};
use crate::device::Selector;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::callers::advise_if_inside;
use crate::host::disk_lock::DiskLock;
use crate::host::keys::Key;
use crate::host::mountinfo;
use crate::journal::{InhibitLock, default_state_dir};
use crate::lifecycle::Awaited;
use crate::report::{Event, Status, VolumeStatus};
use crate::rules::RuleSet;
use crate::text::{BytePath, shown};

/// The way into an automounter in this process.
pub(crate) trait Link: Send + Sync {
    fn connect(&self, stream: UnixStream);
    fn set_rules(&self, rules: Arc<dyn RuleSet>);
    fn stop(&self);
}

#[derive(Clone)]
enum Peer {
    Local { link: Arc<dyn Link>, is_live: bool },
    Socket(PathBuf),
}

/// Controls an automounter: one of your own from [`Automounter::handle`](crate::Automounter::handle), or a daemon from
/// [`Handle::connect`]. Each call blocks until it is done. Clone it freely, and use it from any thread.
///
/// A `device` is a node, a link to one, a mount point, `LABEL=…`, `UUID=…`, `PARTLABEL=…` or `PARTUUID=…`. A bare
/// label, or the last part of a mount point, will do if only one device has it.
#[derive(Clone)]
pub struct Handle(Peer);

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").finish_non_exhaustive()
    }
}

/// What [`Handle::mount`] uses in place of the rule's choices. Only root may set any.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct MountOptions {
    /// The directory, absolute or relative to the mount root.
    pub path: Option<String>,
    /// Mount options, separated by commas.
    pub options: Option<String>,
    /// The driver.
    pub fs_type: Option<String>,
}

/// The key for [`Handle::unlock`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum UnlockWith {
    /// The key of the volume's rule. Fails with [`ErrorKind::Incomplete`] if that has none.
    Rule,
    /// A passphrase.
    Key(Key),
    /// A file that only its owner can read.
    KeyFile(PathBuf),
}

/// Follows links and relative paths here, where the caller's directory and rights apply.
pub(crate) fn resolve_name(name: &Path) -> PathBuf {
    let is_path = !Selector(name).is_tag() && (name.components().count() > 1 || name.is_dir());
    // A folder here may happen to be named like a label, or like a drive.
    let is_meant = |real: &PathBuf| {
        name.components().count() > 1
            || name.file_name().is_none()
            || mountinfo::read().is_ok_and(|table| table.iter().any(|entry| entry.path == *real))
    };
    // A slash at the end would wake a volume that rests there.
    let real = is_path.then(|| name.components().as_path().canonicalize().ok()).flatten();
    real.filter(is_meant).unwrap_or_else(|| name.to_owned())
}

/// What a daemon says of its config.
pub(crate) struct DaemonConfig {
    pub rules: Option<Vec<String>>,
    pub config_files: Option<Vec<BytePath>>,
    pub config_changed: bool,
    /// It runs as the same user as we do.
    pub is_ours: bool,
}

fn not_running(cause: impl fmt::Display) -> Error {
    Error::new(ErrorKind::NotRunning, cause).with_cure("start automountd")
}

/// With `None`, tries this user's own directory and then the system's.
fn in_state_dir<T>(state_dir: Option<&Path>, ask: impl Fn(&Path) -> Result<T>) -> Result<T> {
    match state_dir {
        Some(directory) => ask(directory),
        None => ask(&default_state_dir()).or_else(|_| ask(Path::new("/run/automount"))),
    }
}

/// One request's connection.
#[derive(Debug)]
pub(crate) struct Exchange(BufReader<UnixStream>);

impl Exchange {
    fn peer(&self) -> Option<UnixCredentials> {
        getsockopt(self.0.get_ref(), sockopt::PeerCredentials).ok()
    }

    fn set_timeout(&self, timeout: Option<Duration>) -> Result<()> {
        self.0.get_ref().set_read_timeout(timeout).cannot(|| "set a time-out")
    }

    fn next(&mut self) -> Result<Response> {
        let mut line = Vec::new();
        match self.0.read_until(b'\n', &mut line) {
            Err(error) if error.kind() == IoKind::WouldBlock => {
                Err(Error::new(ErrorKind::TimedOut, "the time is up"))
            }
            _ if !line.ends_with(b"\n") => Err(not_running("the automounter has stopped")),
            _ => serde_json::from_slice(&line).map_err(|error| {
                Error::failed(format!("the automounter's answer makes no sense: {error}"))
            }),
        }
    }

    fn reply(&mut self, on_event: &mut dyn FnMut(&Event)) -> Result<Reply> {
        self.follow(on_event, &mut |_| {})
    }

    fn follow(
        &mut self,
        on_event: &mut dyn FnMut(&Event),
        on_output: &mut dyn FnMut(&str),
    ) -> Result<Reply> {
        loop {
            match self.next()? {
                Response { error: Some(error), .. } => return Err(advise_if_inside(error)),
                Response { result: Some(reply), .. } => return Ok(reply),
                Response { output: Some(line), .. } => on_output(&line),
                Response { event, .. } => event.iter().for_each(&mut *on_event),
            }
        }
    }
}

impl Handle {
    pub(crate) fn local(link: Arc<dyn Link>, is_live: bool) -> Self {
        Self(Peer::Local { link, is_live })
    }

    /// Connects to the automounter that runs on `state_dir`, or fails with [`ErrorKind::NotRunning`].
    ///
    /// With `None`, that is this user's own if there is one, else the system's.
    pub fn connect(state_dir: Option<&Path>) -> Result<Self> {
        Self::greet(state_dir).map(|(handle, ..)| handle)
    }

    /// Also says whether it is a daemon. One that is not stays for as long as the exchange is kept.
    pub(crate) fn greet(state_dir: Option<&Path>) -> Result<(Self, Exchange, bool)> {
        let greet = |directory: &Path| {
            let handle = Self(Peer::Socket(socket_path(directory)));
            let (exchange, is_daemon) = handle.hello()?;
            Ok((handle, exchange, is_daemon))
        };
        in_state_dir(state_dir, greet)
    }

    /// The id of a process that has the socket and says nothing for that long.
    pub(crate) fn silent_process(state_dir: Option<&Path>, patience: Duration) -> Option<i32> {
        let send = |dir: &Path| Self(Peer::Socket(socket_path(dir))).send(&Request::Hello {});
        let mut exchange = in_state_dir(state_dir, send).ok()?;
        exchange.set_timeout(Some(patience)).ok()?;
        let is_silent = exchange.0.fill_buf().is_err_and(|it| it.kind() == IoKind::WouldBlock);
        Self::peer_process(&exchange).filter(|_| is_silent)
    }

    fn hello(&self) -> Result<(Exchange, bool)> {
        let mut exchange = self.send(&Request::Hello {})?;
        let reply = exchange.reply(&mut |_| {})?;
        Ok((exchange, reply.daemon))
    }

    pub(crate) fn send(&self, request: &Request) -> Result<Exchange> {
        let (stream, other_end) = match &self.0 {
            Peer::Local { .. } => UnixStream::pair()
                .map(|(ours, theirs)| (ours, Some(theirs)))
                .cannot(|| "create a socket")?,
            Peer::Socket(path) => match with_short_path(path, |path| UnixStream::connect(path)) {
                Err(error)
                    if matches!(error.kind(), IoKind::NotFound | IoKind::ConnectionRefused) =>
                {
                    return Err(not_running(format!(
                        "no automounter is running on {}",
                        shown(path.parent().unwrap_or(path))
                    )));
                }
                connected => (connected.cannot(|| format!("connect to {}", shown(path)))?, None),
            },
        };
        // If this fails the other side has refused us, and the reason is there to be read.
        let _ = server::send(&stream, &request.to_line()?);
        if let (Peer::Local { link, .. }, Some(other_end)) = (&self.0, other_end) {
            link.connect(other_end);
        }
        Ok(Exchange(BufReader::new(stream)))
    }

    pub(super) fn call(&self, request: &Request) -> Result<Reply> {
        self.send(request)?.reply(&mut |_| {})
    }

    fn name(&self, device: impl AsRef<Path>) -> BytePath {
        match self.0 {
            Peer::Local { is_live: false, .. } => device.into(),
            _ => BytePath(resolve_name(device.as_ref())),
        }
    }

    /// How each volume is doing. It returns once the automounter has seen the devices that were there at its start.
    pub fn status(&self) -> Result<Status> {
        self.call(&Request::Status {}).map(|reply| Status {
            daemon: reply.daemon,
            inhibited: reply.inhibited,
            config_changed: reply.config_changed,
            volumes: reply.volumes,
        })
    }

    /// Whether a daemon runs on `state_dir` whose config has been edited since it was read, so that it still follows the
    /// old rules. A daemon that does not answer within two seconds counts as none.
    pub fn is_config_outdated(state_dir: Option<&Path>) -> bool {
        let ask = |directory: &Path| {
            let mut exchange =
                Self(Peer::Socket(socket_path(directory))).send(&Request::Hello {})?;
            exchange.set_timeout(Some(Duration::from_secs(2)))?;
            exchange.reply(&mut |_| {})
        };
        in_state_dir(state_dir, ask).is_ok_and(|reply| reply.config_changed)
    }

    /// A daemon that does not answer within two seconds counts as none.
    pub(crate) fn daemon_config(state_dir: Option<&Path>) -> Option<DaemonConfig> {
        let ask = |directory: &Path| {
            let mut exchange =
                Self(Peer::Socket(socket_path(directory))).send(&Request::Config {})?;
            exchange.set_timeout(Some(Duration::from_secs(2)))?;
            Ok((exchange.reply(&mut |_| {})?, exchange.peer()))
        };
        let (Reply { daemon, rules, config_files, config_changed, .. }, peer) =
            in_state_dir(state_dir, ask).ok()?;
        let is_ours = peer.is_some_and(|peer| peer.uid() == nix::unistd::geteuid().as_raw());
        daemon.then_some(DaemonConfig { rules, config_files, config_changed, is_ours })
    }

    /// The names of the rules of the daemon on `state_dir`, if one runs there and knows them.
    pub fn rule_names(state_dir: Option<&Path>) -> Option<Vec<String>> {
        Self::daemon_config(state_dir)?.rules
    }

    /// The name of a device in a form that does not depend on the working directory, for a program that leaves that
    /// directory so as not to keep the volume busy itself.
    pub fn absolute_name(device: impl AsRef<Path>) -> PathBuf {
        resolve_name(device.as_ref())
    }

    /// Every event from now on. For an automounter of your own it does not block, so call it before that runs.
    pub fn subscribe(&self) -> Result<Events> {
        let mut exchange = self.send(&Request::Monitor {})?;
        if matches!(self.0, Peer::Socket(_)) {
            exchange.reply(&mut |_| {})?;
        }
        Ok(Events(exchange))
    }

    /// Cleans up, handles what is new among `devices` or, if there are none, among all, and waits for the steps.
    /// With `again`, their rules run once more. Fails if any action did; `on_event` sees each as it happens.
    pub fn apply(
        &self,
        devices: &[PathBuf],
        again: bool,
        mut on_event: impl FnMut(&Event),
    ) -> Result<()> {
        let devices = devices.iter().map(|device| self.name(device)).collect();
        self.send(&Request::Apply { devices, again })?.reply(&mut on_event).map(drop)
    }

    /// Runs a rule now on those of its volumes that are plugged in, waits for the run to end, and returns them. Fails if
    /// the run does, and with [`ErrorKind::Incomplete`] only if none is plugged in.
    ///
    /// `on_event` sees the events of that rule and every eject, and `on_output` each line that its steps print.
    pub fn run(
        &self,
        rule: &str,
        mut on_event: impl FnMut(&Event),
        mut on_output: impl FnMut(&str),
    ) -> Result<Vec<VolumeStatus>> {
        let mut on_own_event = |event: &Event| {
            if event.rule.as_ref().is_none_or(|its| its == rule) {
                on_event(event);
            }
        };
        let mut exchange = self.send(&Request::Run { rule: rule.to_owned() })?;
        Ok(exchange.follow(&mut on_own_event, &mut on_output)?.volumes)
    }

    /// For restoring files: waits for a rule's volume or for a device, unlocks it, and mounts it read-only unless
    /// `writable`. No step runs on it until it has been ejected.
    ///
    /// Fails with [`ErrorKind::Incomplete`] if it needs a key; [`unlock`](Self::unlock) then goes on from there.
    pub fn browse(
        &self,
        rule_or_device: impl AsRef<Path>,
        writable: bool,
    ) -> Result<Vec<VolumeStatus>> {
        let name = rule_or_device.as_ref();
        // A rule may have the name of a directory here.
        let name = if name.components().count() > 1 { self.name(name) } else { name.into() };
        Ok(self.call(&Request::Browse { name, write: writable })?.volumes)
    }

    /// As [`browse`](Self::browse), and `ask` gives the key of each encrypted volume whose rule has none.
    pub fn browse_asking(
        &self,
        rule_or_device: impl AsRef<Path>,
        writable: bool,
        mut ask: impl FnMut(&Path) -> Result<Key>,
    ) -> Result<Vec<VolumeStatus>> {
        let mut unlocked = Vec::new();
        loop {
            let error = match self.browse(&rule_or_device, writable) {
                Err(error) if error.kind() == ErrorKind::Incomplete => error,
                outcome => return outcome,
            };
            // The error begins with the node of the volume that is locked.
            let is_locked = |device: &PathBuf| {
                error.cause().starts_with(&format!("{} needs a key", shown(device)))
                    && !unlocked.contains(device)
            };
            let mut devices = self.status()?.volumes.into_iter().map(|volume| volume.device);
            let Some(device) = devices.find(is_locked) else { return Err(error) };
            self.unlock(&device, UnlockWith::Key(ask(&device)?))?;
            unlocked.push(device);
        }
    }

    /// Mounts a volume, or those on a disk, and returns them. Their `on_mount` steps go on afterwards.
    pub fn mount(
        &self,
        device: impl AsRef<Path>,
        options: &MountOptions,
    ) -> Result<Vec<VolumeStatus>> {
        let MountOptions { path, options, fs_type } = options.clone();
        Ok(self
            .call(&Request::Mount { device: self.name(device), path, options, fs_type })?
            .volumes)
    }

    /// Unmounts in good order, and takes down what we have built beneath. `force` first stops its running steps.
    pub fn unmount(&self, device: impl AsRef<Path>, force: bool) -> Result<()> {
        self.call(&Request::Unmount { device: self.name(device), force }).map(drop)
    }

    /// Takes down everything on the device's disk, which is then safe to remove. `force` first stops running steps.
    pub fn eject(&self, device: impl AsRef<Path>, force: bool) -> Result<()> {
        self.call(&Request::Eject { device: self.name(device), force }).map(drop)
    }

    /// Unlocks an encrypted volume, hands what is in it to the rules, and returns once that is mounted.
    pub fn unlock(&self, device: impl AsRef<Path>, with: UnlockWith) -> Result<Vec<VolumeStatus>> {
        let (key, key_file) = match with {
            UnlockWith::Rule => (None, None),
            UnlockWith::Key(key) => (Some(key), None),
            UnlockWith::KeyFile(path) => (
                None,
                Some(
                    std::path::absolute(&path)
                        .cannot(|| format!("resolve {}", shown(&path)))?
                        .into(),
                ),
            ),
        };
        Ok(self.call(&Request::Unlock { device: self.name(device), key, key_file })?.volumes)
    }

    /// Sets up a loop device for an image, hands it and its partitions to the rules, and returns once they are mounted.
    pub fn attach(&self, image: impl AsRef<Path>, read_only: bool) -> Result<Vec<VolumeStatus>> {
        let image = image.as_ref();
        let real = image.canonicalize().map_err(|error| {
            Error::invalid(format!("cannot find {}: {error}", shown(image)))
                .with_cure("give the path of a disk image")
        })?;
        if !real.metadata().is_ok_and(|meta| meta.is_file() && meta.len() >= 512) {
            return Err(Error::invalid(format!("{} is not a disk image", shown(image)))
                .with_cure("name a regular file of at least 512 bytes"));
        }
        Ok(self.call(&Request::Attach { image: real.into(), read_only })?.volumes)
    }

    /// Holds automounting off until the [`Hold`] is dropped or this process ends, even if the daemon restarts. With a
    /// device, it is unmounted first, and its disk is locked against udev and other automounters too.
    pub fn inhibit(&self, device: Option<&Path>) -> Result<Hold> {
        let everything = match (&self.0, device) {
            (Peer::Socket(socket), None) => socket.parent().and_then(InhibitLock::take),
            _ => None,
        };
        let mut exchange =
            self.send(&Request::Inhibit { device: device.map(|device| self.name(device)) })?;
        let lock =
            exchange.reply(&mut |_| {})?.disk.as_deref().map(DiskLock::exclusive).transpose()?;
        Ok(Hold { _lock: lock, _everything: everything, _exchange: exchange })
    }

    /// Blocks until the device is as awaited, and returns its volumes; or fails with [`ErrorKind::TimedOut`].
    pub fn wait(
        &self,
        device: impl AsRef<Path>,
        until: Awaited,
        timeout: Option<Duration>,
    ) -> Result<Vec<VolumeStatus>> {
        if timeout.is_some() {
            // The automounter's own start does not count against a short time-out.
            self.status()?;
        }
        let mut exchange = self.send(&Request::Wait { device: self.name(&device), until })?;
        exchange.set_timeout(timeout.map(|timeout| timeout.max(Duration::from_millis(100))))?;
        exchange.reply(&mut |_| {}).map(|reply| reply.volumes).map_err(|error| match error.kind() {
            ErrorKind::TimedOut => Error::new(
                ErrorKind::TimedOut,
                format!(
                    "timed out waiting for {} to be {}",
                    shown(device.as_ref()),
                    format!("{until:?}").to_lowercase()
                ),
            ),
            _ => error,
        })
    }

    /// Reads every medium again, for a change that no event has told of.
    pub fn rescan(&self) -> Result<()> {
        self.call(&Request::Rescan {}).map(drop)
    }

    /// Has the rules loaded again by [`Builder::reload_with`](crate::Builder::reload_with). If that fails, the old ones stay.
    pub fn reload(&self) -> Result<()> {
        self.call(&Request::Reload {}).map(drop)
    }

    /// Replaces the rules of an automounter of your own. Steps that are under way finish by the old ones.
    pub fn set_rules(&self, rules: impl RuleSet + 'static) -> Result<()> {
        self.link().map(|link| link.set_rules(Arc::new(rules)))
    }

    /// Tells an automounter of your own to stop, and returns at once. Running steps are ended; mounts stay.
    pub fn stop(&self) -> Result<()> {
        self.link().map(|link| link.stop())
    }

    fn link(&self) -> Result<&dyn Link> {
        match &self.0 {
            Peer::Local { link, .. } => Ok(&**link),
            Peer::Socket(_) => {
                Err(Error::new(ErrorKind::Unsupported, "that cannot be done to another process"))
            }
        }
    }

    pub(crate) fn peer_process(exchange: &Exchange) -> Option<i32> {
        exchange.peer().map(|peer| peer.pid())
    }
}

/// A subscription. It blocks for each event, and ends when the automounter stops.
#[derive(Debug)]
pub struct Events(Exchange);

impl Iterator for Events {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        std::iter::from_fn(|| self.0.next().ok()).find_map(|response| response.event)
    }
}

/// Automounting is held off for as long as this lives.
#[derive(Debug)]
#[must_use]
pub struct Hold {
    // Dropped in this order, so that the disk is free by the time that it is read again.
    _lock: Option<DiskLock>,
    _everything: Option<InhibitLock>,
    _exchange: Exchange,
}

impl Hold {
    /// Runs a command with this process's input and output, and ends the hold when it has.
    pub fn run(
        self,
        program: impl AsRef<OsStr>,
        arguments: &[impl AsRef<OsStr>],
    ) -> Result<ExitStatus> {
        Command::new(&program)
            .args(arguments)
            .status()
            .cannot(|| format!("run `{}`", shown(&program)))
    }
}
