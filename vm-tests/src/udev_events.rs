//! udevd's broadcasts, for the benchmark's two programs that run inside the guest.

use std::io;
use std::os::fd::OwnedFd;

use rustix::net::netlink::{KOBJECT_UEVENT, SocketAddrNetlink};
use rustix::net::{AddressFamily, SocketType, bind, socket};

const UDEV_GROUP: u32 = 2;

pub struct UdevEvents(OwnedFd);

impl UdevEvents {
    pub fn subscribe() -> io::Result<Self> {
        let socket = socket(AddressFamily::NETLINK, SocketType::RAW, Some(KOBJECT_UEVENT))?;
        bind(&socket, &SocketAddrNetlink::new(0, UDEV_GROUP))?;
        Ok(Self(socket))
    }

    /// Blocks until a FAT partition is added, and returns its node.
    pub fn next_fat_partition(&self) -> io::Result<String> {
        let mut buffer = [0; 8192];
        loop {
            let length = rustix::io::read(&self.0, &mut buffer)?;
            let fields = || buffer[..length].split(|byte| *byte == 0);
            let wanted = ["ACTION=add", "DEVTYPE=partition", "ID_FS_TYPE=vfat"];
            if wanted.iter().all(|pair| fields().any(|field| field == pair.as_bytes()))
                && let Some(node) = fields().find_map(|field| field.strip_prefix(b"DEVNAME="))
            {
                return Ok(String::from_utf8_lossy(node).into_owned());
            }
        }
    }
}
