//! All of the crate's `unsafe`: ioctls, one socket option, quotactl, idmapped mounts, giving memory back, and the set-up between fork and exec, which no crate wraps safely.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_uint, c_void};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::ptr;

use nix::libc;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{self, Gid, Uid};
use rustix::fs::{Mode, OFlags};

/// Who a child becomes.
#[derive(Debug, Clone)]
pub(crate) struct Credentials {
    pub uid: Uid,
    pub gid: Gid,
    pub groups: Vec<Gid>,
}

/// What happens in a child before it executes its program.
#[derive(Debug, Default)]
pub(crate) struct ChildSetup {
    pub credentials: Option<Credentials>,
    /// `cgroup.procs` files to move into.
    pub cgroups: Vec<File>,
    /// Whether to be killed if we die.
    pub dies_with_us: bool,
}

/// Applies `setup`. The child also gets a process group of its own, no blocked signals, none of our descriptors, and no
/// controlling terminal, through which it could type into root's shell.
pub(crate) fn prepare_child(command: &mut Command, setup: ChildSetup) {
    let parent = unistd::getpid();
    let in_child = move || -> io::Result<()> {
        SigSet::empty().thread_set_mask()?;
        if let Ok(terminal) =
            rustix::fs::open(c"/dev/tty", OFlags::RDONLY | OFlags::NONBLOCK, Mode::empty())
        {
            // SAFETY: TIOCNOTTY takes no argument and the descriptor is open.
            unsafe { libc::ioctl(terminal.as_raw_fd(), libc::TIOCNOTTY) };
        }
        // SAFETY: takes only integers and only sets close-on-exec. Kernels before 5.11 refuse it, which loses no more
        // than the descriptors that an embedder opened without that flag.
        unsafe { libc::syscall(libc::SYS_close_range, 3, c_uint::MAX, libc::CLOSE_RANGE_CLOEXEC) };
        for cgroup in &setup.cgroups {
            let _ = rustix::io::write(cgroup, b"0");
        }
        if let Some(Credentials { uid, gid, groups }) = &setup.credentials {
            unistd::setgroups(groups)?;
            unistd::setgid(*gid)?;
            unistd::setuid(*uid)?;
        }
        // After the change of user, which would clear it.
        if setup.dies_with_us {
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
            if unistd::getppid() != parent {
                return Err(io::ErrorKind::Interrupted.into());
            }
        }
        Ok(())
    };
    command.process_group(0);
    // SAFETY: the closure makes only system calls; it neither allocates nor takes a lock.
    unsafe { command.pre_exec(in_child) };
}

/// Gives free memory back to the kernel, for a daemon to call before it starts threads and again once it is up.
///
/// It also has all threads share one heap. Both apply to the whole process, and only with glibc.
pub fn shrink_process() {
    #[cfg(target_env = "gnu")]
    // SAFETY: both take only integers, and the allocator's own lock.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::malloc_trim(0);
    }
}

/// Keeps a static program to `/etc/passwd` and `/etc/group`. For any other source of names, its glibc would load the
/// machine's, and crash unless the two are of one version.
#[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
pub(crate) fn limit_name_service() {
    unsafe extern "C" {
        fn __nss_configure_lookup(
            database: *const libc::c_char,
            sources: *const libc::c_char,
        ) -> c_int;
    }
    static ONCE: std::sync::Once = std::sync::Once::new();
    ONCE.call_once(|| {
        for database in [c"passwd", c"group", c"initgroups"] {
            // SAFETY: both are C strings, and every look-up of ours waits for this.
            unsafe { __nss_configure_lookup(database.as_ptr(), c"files".as_ptr()) };
        }
    });
}

#[cfg(not(all(target_env = "gnu", target_feature = "crt-static")))]
pub(crate) fn limit_name_service() {}

/// Whether a filesystem is open on the device, in any namespace or in none. A question about quotas finds that out
/// without opening the device, which would get in the way of a mount. A kernel without quotas gives `false`.
pub(crate) fn has_superblock(node: &std::path::Path) -> bool {
    use nix::NixPath;
    use nix::errno::Errno;
    let ask = |path: &std::path::Path| {
        let (request, mut format) = (libc::QCMD(libc::Q_GETFMT, libc::USRQUOTA), 0_u32);
        // SAFETY: the path is a C string, and the request writes four bytes at most.
        path.with_nix_path(|path| unsafe {
            Errno::result(libc::quotactl(request, path.as_ptr(), 0, (&raw mut format).cast()))
        })?
    };
    // ENOSYS comes from a filesystem that has no quotas, and from a kernel that has none.
    ask("/".as_ref()) == Err(Errno::ENOTBLK)
        && matches!(ask(node), Ok(_) | Err(Errno::ESRCH | Errno::EINVAL | Errno::ENOSYS))
}

/// The supplementary groups that the peer had when it connected.
pub(crate) fn peer_groups(socket: impl AsFd) -> Vec<u32> {
    const ID_SIZE: usize = size_of::<u32>();
    let mut groups = vec![0_u32; 1024];
    let mut length = (groups.len() * ID_SIZE) as libc::socklen_t;
    // SAFETY: `length` is the size of the buffer, and the kernel writes no more than that.
    let result = unsafe {
        libc::getsockopt(
            socket.as_fd().as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERGROUPS,
            groups.as_mut_ptr().cast(),
            &raw mut length,
        )
    };
    groups.truncate(if result == 0 { length as usize / ID_SIZE } else { 0 });
    groups.shrink_to_fit();
    groups
}

/// `BLKFLSBUF`: writes out the filesystem that is mounted from the device, wherever that is.
pub(crate) fn flush_mounted_device(device: impl AsFd) -> io::Result<()> {
    const BLKFLSBUF: nix::sys::ioctl::ioctl_num_type = nix::request_code_none!(0x12, 97);
    // SAFETY: the request takes no argument.
    let result = unsafe { libc::ioctl(device.as_fd().as_raw_fd(), BLKFLSBUF, 0) };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

/// Requests of `linux/cdrom.h` whose argument and result are plain integers.
#[derive(Clone, Copy)]
pub(crate) enum Cdrom {
    Eject = 0x5309,
    DriveStatus = 0x5326,
    DiscStatus = 0x5327,
    UnlockDoor = 0x5329,
}

pub(crate) fn cdrom(drive: impl AsFd, request: Cdrom) -> io::Result<c_int> {
    const CURRENT_SLOT: c_int = c_int::MAX;
    let argument = if matches!(request, Cdrom::DriveStatus) { CURRENT_SLOT } else { 0 };
    // SAFETY: none of these requests treats its argument as a pointer.
    let result = unsafe {
        libc::ioctl(drive.as_fd().as_raw_fd(), request as _, libc::c_long::from(argument))
    };
    Ok(nix::errno::Errno::result(result)?)
}

/// `struct sg_io_hdr` of `scsi/sg.h`.
#[repr(C)]
struct ScsiRequest {
    interface_id: c_int,
    direction: c_int,
    command_length: u8,
    sense_capacity: u8,
    iovec_count: u16,
    data_length: c_uint,
    data: *mut c_void,
    command: *const u8,
    sense: *mut u8,
    timeout_ms: c_uint,
    flags: c_uint,
    pack_id: c_int,
    user: *mut c_void,
    statuses: [u8; 4],
    host_status: u16,
    driver_status: u16,
    residual: c_int,
    duration: c_uint,
    info: c_uint,
}

/// Sends a SCSI command that transfers no data.
pub(crate) fn scsi_command<const LENGTH: usize>(
    disk: impl AsFd,
    command: [u8; LENGTH],
) -> io::Result<()> {
    const SG_IO: u16 = 0x2285;
    const NO_TRANSFER: c_int = -1;
    const CHECK_NEEDED: c_uint = 1;
    let mut request = ScsiRequest {
        interface_id: c_int::from(b'S'),
        direction: NO_TRANSFER,
        command_length: LENGTH as u8,
        sense_capacity: 0,
        iovec_count: 0,
        data_length: 0,
        data: ptr::null_mut(),
        command: command.as_ptr(),
        sense: ptr::null_mut(),
        timeout_ms: 30_000,
        flags: 0,
        pack_id: 0,
        user: ptr::null_mut(),
        statuses: [0; 4],
        host_status: 0,
        driver_status: 0,
        residual: 0,
        duration: 0,
        info: 0,
    };
    // SAFETY: `request` has the kernel's layout; its one pointer with a length, `command`, outlives the call.
    nix::errno::Errno::result(unsafe {
        libc::ioctl(disk.as_fd().as_raw_fd(), SG_IO.into(), &raw mut request)
    })?;
    if request.info & CHECK_NEEDED == 0 {
        Ok(())
    } else {
        Err(io::Error::other("the drive rejected the command"))
    }
}

/// A user namespace with these maps, in the form of `/proc/PID/uid_map`. Only a process can make one, so a child does,
/// and is killed once we hold it.
pub(crate) fn user_namespace(uid_map: &str, gid_map: &str) -> io::Result<OwnedFd> {
    use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
    let parent = unistd::getpid();
    // SAFETY: the child makes only system calls, and never returns.
    let unistd::ForkResult::Parent { child } = unsafe { unistd::fork() }? else {
        // SAFETY: these take only integers.
        unsafe {
            if libc::unshare(libc::CLONE_NEWUSER) == 0
                && nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).is_ok()
                && unistd::getppid() == parent
            {
                libc::kill(libc::getpid(), libc::SIGSTOP);
            }
            libc::_exit(nix::errno::Errno::last_raw())
        }
    };
    let wait = |flags| loop {
        match waitpid(child, flags) {
            Err(nix::errno::Errno::EINTR) => {}
            status => return status,
        }
    };
    match wait(Some(WaitPidFlag::WUNTRACED))? {
        WaitStatus::Stopped(..) => {}
        WaitStatus::Exited(_, errno) => return Err(io::Error::from_raw_os_error(errno)),
        _ => return Err(io::ErrorKind::Interrupted.into()),
    }
    let namespace = std::fs::write(format!("/proc/{child}/uid_map"), uid_map)
        .and_then(|()| std::fs::write(format!("/proc/{child}/gid_map"), gid_map))
        .and_then(|()| File::open(format!("/proc/{child}/ns/user")));
    let _ = nix::sys::signal::kill(child, Signal::SIGKILL).and_then(|()| wait(None));
    namespace.map(Into::into)
}

/// Gives a mount that is attached nowhere the id maps of a user namespace.
pub(crate) fn map_ids(mount: impl AsFd, namespace: impl AsFd) -> rustix::io::Result<()> {
    const MOUNT_ATTR_IDMAP: u64 = 0x0010_0000;
    // `struct mount_attr`: what to set, what to clear, the propagation, and the namespace.
    let attributes = [MOUNT_ATTR_IDMAP, 0, 0, namespace.as_fd().as_raw_fd() as u64];
    // SAFETY: the path is an empty C string, and the kernel only reads the attributes, whose size it is given.
    let result = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            mount.as_fd().as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            attributes.as_ptr(),
            size_of_val(&attributes),
        )
    };
    let outcome = nix::errno::Errno::result(result).map(drop);
    outcome.map_err(|errno| rustix::io::Errno::from_raw_os_error(errno as i32))
}

/// The requests of `linux/auto_fs.h` and `linux/auto_dev-ioctl.h`.
pub(crate) mod autofs {
    use std::ffi::{c_int, c_ulong};
    use std::io;
    use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
    use std::path::Path;
    use std::time::Duration;

    use nix::errno::Errno;
    use nix::libc;

    const TYPE: u8 = 0x93;
    /// The size of `struct autofs_dev_ioctl`, without its path.
    const HEADER: usize = 24;

    /// What the process group that keeps a trap can tell the kernel.
    pub(crate) enum Order<'a> {
        /// The access with this token goes on.
        Ready(u32),
        Fail(u32, rustix::io::Errno),
        /// Drop the pipe. Anyone who may mount can give this order.
        Catatonic,
        /// Take this pipe, and the caller's process group. Only a catatonic trap does.
        SetPipe(BorrowedFd<'a>),
    }

    /// Returns the descriptor field as the kernel has left it.
    fn call(control: impl AsFd, command: u8, fields: [i32; 3], path: &[u8]) -> io::Result<c_int> {
        let ([root, first, second], size) = (fields, (HEADER + path.len()) as i32);
        let mut request = [1, 0, size, root, first, second].map(i32::to_ne_bytes).concat();
        request.extend(path);
        let code = nix::request_code_readwrite!(TYPE, command, HEADER);
        // SAFETY: the kernel reads as many bytes as the request says that it has, and writes back only the header.
        Errno::result(unsafe {
            libc::ioctl(control.as_fd().as_raw_fd(), code, request.as_mut_ptr())
        })?;
        Ok(i32::from_ne_bytes(request.as_chunks().0[3]))
    }

    /// `control` is `/dev/autofs`.
    pub(crate) fn order(control: impl AsFd, root: impl AsFd, order: Order<'_>) -> io::Result<()> {
        let (command, first, second) = match order {
            Order::Ready(token) => (0x76, token as i32, 0),
            Order::Fail(token, errno) => (0x77, token as i32, -errno.raw_os_error()),
            Order::SetPipe(pipe) => (0x78, pipe.as_raw_fd(), 0),
            Order::Catatonic => (0x79, 0, 0),
        };
        call(control, command, [root.as_fd().as_raw_fd(), first, second], &[]).map(drop)
    }

    /// Opens the trap that has this device number, even under another mount.
    pub(crate) fn open_root(
        control: impl AsFd,
        path: &Path,
        (major, minor): (u32, u32),
    ) -> io::Result<OwnedFd> {
        let path = [path.as_os_str().as_encoded_bytes(), &[0]].concat();
        let root = call(control, 0x74, [-1, rustix::fs::makedev(major, minor) as i32, 0], &path)?;
        // SAFETY: the kernel has just opened it for us.
        Ok(unsafe { OwnedFd::from_raw_fd(root) })
    }

    pub(crate) fn set_timeout(root: impl AsFd, timeout: Duration) -> io::Result<()> {
        let mut seconds = timeout.as_secs_f64().ceil() as c_ulong;
        let code = nix::request_code_readwrite!(TYPE, 0x64, size_of::<c_ulong>());
        // SAFETY: the request reads and writes one unsigned long.
        Errno::result(unsafe { libc::ioctl(root.as_fd().as_raw_fd(), code, &raw mut seconds) })?;
        Ok(())
    }

    /// Whether what is on the trap has been unused for the time-out. If so, this waits for the keeper to take note.
    pub(crate) fn has_expired(root: impl AsFd) -> bool {
        let (code, how): (_, c_int) = (nix::request_code_write!(TYPE, 0x66, size_of::<c_int>()), 0);
        // SAFETY: the request reads one int.
        unsafe { libc::ioctl(root.as_fd().as_raw_fd(), code, &raw const how) == 0 }
    }
}
