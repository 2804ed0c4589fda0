//! The socket on which the kernel announces devices.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::netlink::{KOBJECT_UEVENT, SocketAddrNetlink};
use rustix::net::{self, AddressFamily, RecvFlags, SocketFlags, SocketType, sockopt};

use super::uevent::Uevent;
use crate::error::{Context, Result};

/// Room for some thousand events. The kernel takes memory only for those that are waiting.
const BUFFER_BYTES: usize = 4 << 20;

/// Events were lost.
pub(super) struct Overflow;

pub(super) fn enlarge_buffer(socket: BorrowedFd<'_>) {
    if sockopt::set_socket_recv_buffer_size_force(socket, BUFFER_BYTES).is_err() {
        let _ = sockopt::set_socket_recv_buffer_size(socket, BUFFER_BYTES);
    }
}

pub(super) struct KernelEvents(OwnedFd);

impl KernelEvents {
    pub(super) fn subscribe() -> Result<Self> {
        const KERNEL_GROUP: u32 = 1;
        let subscribe = || {
            let socket = net::socket_with(
                AddressFamily::NETLINK,
                SocketType::DGRAM,
                SocketFlags::CLOEXEC | SocketFlags::NONBLOCK,
                Some(KOBJECT_UEVENT),
            )?;
            enlarge_buffer(socket.as_fd());
            net::bind(&socket, &SocketAddrNetlink::new(0, KERNEL_GROUP)).map(|()| Self(socket))
        };
        subscribe()
            .cannot(|| "listen to the kernel's device events")
            .map_err(|error| error.with_cure("use --source poll"))
    }

    /// `None` once nothing is waiting.
    pub(super) fn next(&self) -> Option<Result<Uevent, Overflow>> {
        let mut buffer = [0; 8192];
        loop {
            match net::recvfrom(&self.0, &mut buffer[..], RecvFlags::empty()) {
                Ok((length, _, sender)) => {
                    // Only the kernel sends from port 0.
                    let is_kernel = sender
                        .and_then(|sender| SocketAddrNetlink::try_from(sender).ok())
                        .is_some_and(|sender| sender.pid() == 0);
                    if let Some(event) =
                        is_kernel.then(|| Uevent::parse(&buffer[..length])).flatten()
                    {
                        return Some(Ok(event));
                    }
                }
                Err(Errno::NOBUFS) => return Some(Err(Overflow)),
                Err(Errno::INTR) => {}
                Err(_) => return None,
            }
        }
    }
}

impl AsFd for KernelEvents {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
