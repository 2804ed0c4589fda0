//! The process that answers for one trap, which is an autofs mount that makes an access to its path wait.
//!
//! A trap whose pipe nobody reads goes catatonic, and then lists as an empty directory. So the pipe is held by a
//! process that outlives the daemon. It passes each access on to the daemon, and fails it at once while there is none.
//! The kernel lets only one process group answer, and shows that group the empty directory: the keeper is alone in it.

use std::ffi::OsString;
use std::fs::File;
use std::io::{IoSlice, IoSliceMut, PipeReader, PipeWriter, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};

use super::mountinfo::MountWatch;
use super::{parse_device_number, wake};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::sys::autofs::{self, Order};

// The messages are one byte each. A keeper outlives an upgrade, so their meanings must never change.
/// From the keeper, first of all, with the trap's root directory and its pipe.
const GREETING: u8 = b'1';
/// From the keeper: an access is waiting.
pub(crate) const ACCESS: u8 = b'a';
pub(crate) const MOUNTED: u8 = b'y';
pub(crate) const REFUSED: u8 = b'n';

/// The second argument: mount a new trap on the directory that is standard output. The third is its source.
pub(crate) const NEW: &str = "new";
/// Take over the trap whose root directory is standard output.
pub(crate) const INHERIT: &str = "inherit";
/// Take over the trap at the path in the third argument, whose device number is the fourth.
pub(crate) const FIND: &str = "find";

/// How long an access waits for a daemon that does not answer. A large disk needs some of it to spin up and mount.
const PATIENCE: Duration = Duration::from_secs(120);
/// Not ENOENT, which rsync takes for a directory that has been deleted, so that it deletes its copy.
const REFUSAL: Errno = Errno::NODEV;

/// The helper process that holds a path for `idle` and `on_demand`, also while no daemon is running.
#[derive(Debug)]
pub struct Keeper {
    control: File,
    root: OwnedFd,
    pipe: PipeReader,
    daemon: Option<UnixStream>,
    /// The kernel's token for the access that waits, and when to give up on it. A trap has one at a time.
    waiting: Option<(u32, Instant)>,
}

/// The node is there if autofs is built in or loaded, or is a module that opening the node loads.
const CONTROL: &str = "/dev/autofs";

fn no_autofs(why: &str) -> Error {
    Error::new(ErrorKind::Unsupported, format!("the kernel has no autofs ({why})"))
        .with_cure("run `modprobe autofs4`, or use a kernel with CONFIG_AUTOFS_FS")
}

pub(crate) fn check_for_autofs() -> Result<()> {
    Path::new(CONTROL).exists().then_some(()).ok_or_else(|| no_autofs("there is no /dev/autofs"))
}

impl Keeper {
    /// The first argument with which `automountctl` becomes a keeper.
    pub const HELPER_FLAG: &str = "--keep-path";

    /// The work of a keeper, given the arguments that follow the flag. It returns once its path has been let go.
    pub fn run(arguments: impl IntoIterator<Item = OsString>) -> Result<()> {
        // So that neither `pkill automount` nor a lack of memory ends it together with the daemon.
        let _ = nix::sys::prctl::set_name(c"autofs-keeper");
        let _ = std::fs::write("/proc/self/oom_score_adj", "-1000");
        let listener = std::io::stdin().as_fd().try_clone_to_owned().cannot(|| "take a socket")?;
        let mounts = MountWatch::open()?;
        Self::new(&Vec::from_iter(arguments))?.serve(&listener.into(), mounts)
    }

    fn new(arguments: &[OsString]) -> Result<Self> {
        let control = File::open(CONTROL).cannot(|| format!("open {CONTROL}"));
        let control = control.map_err(|error| no_autofs(error.cause()))?;
        let (pipe, for_kernel) = std::io::pipe().cannot(|| "make a pipe")?;
        let take_over = |root: std::io::Result<OwnedFd>| {
            let root = root?;
            autofs::order(&control, &root, Order::Catatonic)?;
            autofs::order(&control, &root, Order::SetPipe(for_kernel.as_fd()))?;
            std::io::Result::Ok(root)
        };
        let root = match arguments {
            [how, source] if how == NEW => mount_trap(source.as_ref(), &for_kernel),
            [how] if how == INHERIT => take_over(std::io::stdout().as_fd().try_clone_to_owned()),
            [how, path, number] if how == FIND => {
                let number = parse_device_number(&number.to_string_lossy()).unwrap_or_default();
                take_over(autofs::open_root(&control, path.as_ref(), number))
            }
            _ => return Err(Error::invalid("only the daemon starts a keeper")),
        };
        let root = root.cannot(|| "mount autofs")?;
        Ok(Self { control, root, pipe, daemon: None, waiting: None })
    }

    fn serve(mut self, listener: &UnixListener, mut mounts: MountWatch) -> Result<()> {
        let device = rustix::fs::fstat(&self.root).cannot(|| "look at the trap")?.st_dev;
        let number = (rustix::fs::major(device), rustix::fs::minor(device));
        loop {
            let mut watched = vec![
                PollFd::new(&mounts, PollFlags::PRI),
                PollFd::new(listener, PollFlags::IN),
                PollFd::new(&self.pipe, PollFlags::IN),
            ];
            watched.extend(self.daemon.iter().map(|daemon| PollFd::new(daemon, PollFlags::IN)));
            let left = self.waiting.map(|(_, due)| due.saturating_duration_since(Instant::now()));
            wake::poll(&mut watched, left);
            let ready: Vec<bool> = watched.iter().map(|one| !one.revents().is_empty()).collect();
            if ready.get(3) == Some(&true) {
                self.hear_daemon();
            }
            if ready[1]
                && let Ok((daemon, _)) = listener.accept()
            {
                self.greet(daemon);
            }
            let is_unmounted = ready[0]
                && mounts.read().is_ok_and(|table| table.iter().all(|its| its.number != number));
            let is_over = (ready[2] && !self.hear_kernel()) || is_unmounted;
            let is_late = self.waiting.is_some_and(|(_, due)| due <= Instant::now());
            if is_over || is_late || self.daemon.is_none() {
                self.answer(REFUSED);
            }
            if is_over {
                return Ok(());
            }
        }
    }

    /// The daemon holds the pipe too, so that the trap also stays whole if it is the keeper that is killed.
    fn greet(&mut self, daemon: UnixStream) {
        let descriptors = [self.root.as_fd(), self.pipe.as_fd()];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let mut rights = SendAncillaryBuffer::new(&mut space);
        rights.push(SendAncillaryMessage::ScmRights(&descriptors));
        let greeting = [IoSlice::new(&[GREETING])];
        if rustix::net::sendmsg(&daemon, &greeting, &mut rights, SendFlags::NOSIGNAL).is_ok() {
            self.daemon = Some(daemon);
            self.pass_on();
        }
    }

    fn pass_on(&mut self) {
        if self.waiting.is_some() {
            self.daemon.take_if(|daemon| daemon.write_all(&[ACCESS]).is_err());
        }
    }

    fn hear_daemon(&mut self) {
        let mut verdict = [0];
        match self.daemon.as_mut().map(|daemon| daemon.read_exact(&mut verdict)) {
            Some(Ok(())) => self.answer(verdict[0]),
            _ => self.daemon = None,
        }
    }

    /// Says whether the pipe is still the trap's.
    fn hear_kernel(&mut self) -> bool {
        const MISSING_DIRECT: u32 = 5;
        // `struct autofs_v5_packet` starts with its version, its type and its token. One read takes one packet.
        let mut packet = [0; 512];
        let length = self.pipe.read(&mut packet).unwrap_or(0);
        let [_, kind, token, ..] = packet[..length].as_chunks::<4>().0 else { return false };
        self.waiting = Some((u32::from_ne_bytes(*token), Instant::now() + PATIENCE));
        if u32::from_ne_bytes(*kind) == MISSING_DIRECT {
            self.pass_on();
        } else {
            // The daemon has asked whether the volume is idle. It does the unmounting itself, afterwards.
            self.answer(MOUNTED);
        }
        true
    }

    fn answer(&mut self, verdict: u8) {
        if let Some((token, _)) = self.waiting.take() {
            let order =
                if verdict == MOUNTED { Order::Ready(token) } else { Order::Fail(token, REFUSAL) };
            let _ = autofs::order(&self.control, &self.root, order);
        }
    }
}

/// Mounts by descriptor, and returns the trap's root directory. Its process group is ours.
fn mount_trap(source: &Path, pipe: &PipeWriter) -> std::io::Result<OwnedFd> {
    let context = mount::fsopen("autofs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    mount::fsconfig_set_string(&context, "source", source)?;
    for (key, value) in [("fd", pipe.as_raw_fd()), ("minproto", 5), ("maxproto", 5)] {
        mount::fsconfig_set_string(&context, key, value.to_string())?;
    }
    mount::fsconfig_set_flag(&context, "direct")?;
    mount::fsconfig_create(&context)?;
    let trap = mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
    let root = rustix::fs::openat(&trap, ".", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())?;
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
    mount::move_mount(&trap, "", std::io::stdout(), "", flags)?;
    Ok(root)
}

/// The other end of [`Keeper::greet`]: the trap's root directory and its pipe.
pub(crate) fn receive_greeting(keeper: &UnixStream) -> std::io::Result<[OwnedFd; 2]> {
    let (mut byte, mut space) = ([0], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))]);
    let mut rights = RecvAncillaryBuffer::new(&mut space);
    rustix::io::retry_on_intr(|| {
        let mut buffers = [IoSliceMut::new(&mut byte)];
        rustix::net::recvmsg(keeper, &mut buffers, &mut rights, RecvFlags::CMSG_CLOEXEC)
    })?;
    let descriptors = match rights.drain().next() {
        Some(RecvAncillaryMessage::ScmRights(sent)) if byte == [GREETING] => sent.collect(),
        _ => Vec::new(),
    };
    descriptors.try_into().map_err(|_| std::io::ErrorKind::UnexpectedEof.into())
}
