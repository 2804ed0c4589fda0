//! Keeping the last card's filesystem from writing to the card that has taken its place.
//!
//! Unmounting writes the superblock, and Linux 6.1 sends that to whatever is in the reader by then. A SCSI drive
//! that is offline refuses every write, whatever the filesystem.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard};

use crate::device::Device;
use crate::host::disk_lock::open_device;
use crate::host::files::attribute;
use crate::host::lock;
use crate::source::sysfs::Sysfs;

const STATE: &str = "device/state";

/// A card's partitions are unmounted side by side, and the first to finish must not let the others through.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

/// The readers that have lost the medium of one of these devices. Dropping it leaves them online, even if it was a
/// crash that left them offline.
pub(super) struct Fence {
    /// In sysfs.
    readers: Vec<PathBuf>,
    _turn: Option<MutexGuard<'static, ()>>,
}

fn reader_that_lost(device: &Device) -> Option<PathBuf> {
    let reader = Sysfs::of_this_machine(false).directory(&device.facts().to_disk().devpath);
    let is_reader = device.is_removable() && !device.is_optical() && reader.join(STATE).exists();
    let has_it_still =
        device.diskseq().is_some() && attribute(&reader, "diskseq") == device.diskseq();
    (is_reader && !has_it_still).then_some(reader)
}

fn switch(reader: &Path, from: &str, to: &str) -> bool {
    attribute::<String>(reader, STATE).is_some_and(|state| state == from)
        && std::fs::write(reader.join(STATE), format!("{to}\n"))
            .inspect_err(|error| log::warn!("cannot set {} {to}: {error}", reader.display()))
            .is_ok()
}

impl Fence {
    pub(super) fn around<'a>(gone: impl Iterator<Item = &'a Device>) -> Self {
        let readers: Vec<PathBuf> = gone.filter_map(reader_that_lost).collect();
        Self { _turn: (!readers.is_empty()).then(|| lock(&ONE_AT_A_TIME)), readers }
    }

    /// Takes those offline that may hold another card, and says whether there are any.
    pub(super) fn close(&self) -> bool {
        let holding = self.readers.iter().filter(|reader| attribute(reader, "size") != Some(0_u64));
        holding.filter(|reader| switch(reader, "running", "offline")).count() > 0
    }
}

impl Drop for Fence {
    fn drop(&mut self) {
        for reader in &self.readers {
            // The kernel announces no further card until the reader has been opened, and udevd may have tried that
            // while it was offline. This also gives a card that is in it already its size back.
            if switch(reader, "offline", "running")
                && let Some(name) = reader.file_name()
                && let Ok(disk) = open_device(&Path::new("/dev").join(name), 0)
            {
                // Sectors that the last filesystem held on to have outlived the swap in the cache, and would pass for
                // the next card's for as long as anyone has the reader open.
                let _ = rustix::fs::fadvise(disk, 0, None, rustix::fs::Advice::DontNeed);
            }
        }
    }
}
