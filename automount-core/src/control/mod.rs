//! The control socket: versioned JSON lines, one request on each connection.

mod all;
mod client;
mod dialog;
pub(crate) mod protocol;
pub(crate) mod server;

use std::path::{Path, PathBuf};

pub use client::{Events, Handle, Hold, MountOptions, UnlockWith};
pub(crate) use client::{Exchange, Link, resolve_name};

pub(crate) fn socket_path(state_dir: &Path) -> PathBuf {
    state_dir.join("control.sock")
}

/// A socket's address holds 108 bytes, so a deep state directory is reached through a descriptor.
fn with_short_path<T>(
    socket: &Path,
    act: impl FnOnce(&Path) -> std::io::Result<T>,
) -> std::io::Result<T> {
    use std::os::fd::AsRawFd;
    match socket.parent().zip(socket.file_name()).filter(|_| socket.as_os_str().len() >= 100) {
        Some((directory, name)) => {
            let directory = std::fs::File::open(directory)?;
            act(&Path::new(&format!("/proc/self/fd/{}", directory.as_raw_fd())).join(name))
        }
        None => act(socket),
    }
}
