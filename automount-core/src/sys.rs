//! All of the crate's `unsafe`: device ioctls, one socket option, giving memory back, and the set-up between fork and exec, which no crate wraps safely.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_uint, c_void};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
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
