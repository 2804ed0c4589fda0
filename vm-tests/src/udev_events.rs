//! The kernel's and udevd's broadcasts, for the benchmark's two programs that run inside the guest.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::net::netlink::{KOBJECT_UEVENT, SocketAddrNetlink};
use rustix::net::{AddressFamily, SocketType, bind, socket};

/// The netlink group of each.
#[derive(Clone, Copy)]
pub enum Sender {
    Kernel = 1,
    Udevd = 2,
}

pub struct Events(OwnedFd);

impl Events {
    pub fn subscribe(sender: Sender) -> io::Result<Self> {
        let socket = socket(AddressFamily::NETLINK, SocketType::RAW, Some(KOBJECT_UEVENT))?;
        bind(&socket, &SocketAddrNetlink::new(0, sender as u32))?;
        Ok(Self(socket))
    }

    /// Blocks for the next event. Returns the node if it adds a FAT partition.
    pub fn fat_partition(&self) -> io::Result<Option<String>> {
        self.added(&["DEVTYPE=partition", "ID_FS_TYPE=vfat"])
    }

    /// Blocks for the next event. Returns the node if it adds a USB device.
    pub fn usb_device(&self) -> io::Result<Option<String>> {
        self.added(&["DEVTYPE=usb_device"])
    }

    fn added(&self, wanted: &[&str]) -> io::Result<Option<String>> {
        let mut buffer = [0; 8192];
        let length = rustix::io::read(&self.0, &mut buffer)?;
        let fields = || buffer[..length].split(|byte| *byte == 0);
        let has = |pair: &&str| fields().any(|field| field == pair.as_bytes());
        if !wanted.iter().chain(&["ACTION=add"]).all(has) {
            return Ok(None);
        }
        let node = fields().find_map(|field| field.strip_prefix(b"DEVNAME="));
        Ok(node.map(|node| String::from_utf8_lossy(node).into_owned()))
    }
}

impl AsFd for Events {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
