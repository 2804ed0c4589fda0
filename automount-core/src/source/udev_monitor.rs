//! udevd's events, through libudev. Its types stay on this thread; only copies leave.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd};

use nix::errno::Errno;

use super::netlink::{Overflow, enlarge_buffer};
use super::uevent::Uevent;
use crate::error::{Context, Result};

pub(super) struct UdevEvents(udev::MonitorSocket);

impl UdevEvents {
    pub(super) fn subscribe() -> Result<Self> {
        let socket = udev::MonitorBuilder::new()
            .and_then(|builder| builder.match_subsystem("block")?.listen());
        let socket = socket
            .cannot(|| "listen to udev's events")
            .map_err(|error| error.with_cure("use --source kernel"))?;
        enlarge_buffer(socket.as_fd());
        Ok(Self(socket))
    }

    /// `None` once nothing is waiting.
    pub(super) fn next(&self) -> Option<Result<Uevent, Overflow>> {
        loop {
            // The iterator ends both when it is empty and when events were lost; only errno tells which.
            Errno::clear();
            let Some(event) = self.0.iter().next() else {
                return (Errno::last() == Errno::ENOBUFS).then_some(Err(Overflow));
            };
            let entries = Vec::from_iter(event.properties());
            let texts =
                entries.iter().map(|it| [it.name(), it.value()].map(OsStr::to_string_lossy));
            let texts = Vec::from_iter(texts);
            let pairs = texts.iter().map(|[key, value]| (&**key, &**value));
            if let Some(event) = Uevent::from_properties(pairs.collect()) {
                return Some(Ok(event));
            }
        }
    }
}

impl AsFd for UdevEvents {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
