//! Keeping udev from opening the tray under a disc that we have mounted, so that its button can start an orderly eject.
//!
//! The shipped udev rule looks for a file that has the drive's name.

use std::fs;
use std::path::Path;

use crate::device::Device;

pub(super) fn guard(directory: &Path, device: &Device) {
    if device.is_optical() {
        let path = directory.join(device.kernel_name());
        fs::create_dir_all(directory).and_then(|()| fs::write(&path, "")).unwrap_or_else(|error| {
            log::warn!(
                "cannot write {}, so the eject button will not wait for the unmount: {error}",
                path.display()
            );
        });
    }
}

pub(super) fn release(directory: &Path, device: &Device) {
    if device.is_optical() {
        let _ = fs::remove_file(directory.join(device.kernel_name()));
    }
}
