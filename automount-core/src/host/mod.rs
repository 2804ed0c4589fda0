//! Facts about this machine, and the means to run programs on it. Nothing here knows of devices or rules.

pub(crate) mod accounts;
pub(crate) mod ask;
pub(crate) mod callers;
pub(crate) mod cancel;
pub(crate) mod cgroup;
pub(crate) mod child;
mod containers;
pub(crate) mod disk_lock;
mod family;
pub(crate) mod files;
pub(crate) mod fstab;
pub(crate) mod keeper;
pub(crate) mod keyring;
pub(crate) mod keys;
pub(crate) mod login;
pub(crate) mod mark;
pub(crate) mod mount_root;
pub(crate) mod mountinfo;
pub(crate) mod namespaces;
pub(crate) mod polkit;
pub(crate) mod processes;
mod root_layers;
pub(crate) mod scope;
pub(crate) mod system_disks;
pub(crate) mod tools;
pub(crate) mod wake;
pub(crate) mod writeback;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A device's major and minor number.
pub(crate) type DeviceNumber = (u32, u32);

/// Reads `8:1`.
pub(crate) fn parse_device_number(text: &str) -> Option<DeviceNumber> {
    let (major, minor) = text.trim().split_once(':')?;
    Some((major.parse().ok()?, minor.parse().ok()?))
}

/// No invariant of ours spans a lock, so a panic in an embedder's code need not spread.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
