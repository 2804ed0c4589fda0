//! Devices that a test plugs in, or that a record describes.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::{DeviceSource, Feed, Wake, record};
use crate::device::Device;
use crate::error::Result;
use crate::host::{files, lock};
use crate::text::shown;

/// A [`DeviceSource`] that you script. Clones share their devices, so keep one to plug and unplug with.
#[derive(Debug, Clone, Default)]
pub struct MockSource(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    devices: BTreeMap<PathBuf, Device>,
    feed: Option<Feed>,
}

impl MockSource {
    /// One with no devices.
    pub fn new() -> Self {
        Self::default()
    }

    /// One with the block devices of a record of up to 64 MiB: from `automountctl record`, `umockdev-record`,
    /// `udevadm info` or `udevadm info --export-db`.
    pub fn from_record(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let bytes =
            files::open(path).and_then(|file| files::read_limited(file, path, record::LARGEST_MIB));
        let bytes = bytes.map_err(|error| {
            crate::Error::invalid(error.cause()).with_cure(error.cure().unwrap_or("check the path"))
        })?;
        let source = Self::new();
        for facts in record::parse(&bytes, &shown(path))? {
            source.plug(Device::new(facts));
        }
        Ok(source)
    }

    /// Adds a device, or changes the one with its node.
    pub fn plug(&self, device: Device) {
        let mut state = lock(&self.0);
        state.feed.iter().for_each(|feed| feed.update(&device));
        state.devices.insert(device.node().to_owned(), device);
    }

    /// Pulls out the whole disk that this node is on, without warning.
    pub fn unplug(&self, node: impl AsRef<Path>) {
        let mut state = lock(&self.0);
        let disk =
            state.devices.get(node.as_ref()).map_or_else(|| node.as_ref().to_owned(), Device::disk);
        state.devices.retain(|_, device| device.disk() != disk);
        state.feed.iter().for_each(|feed| feed.remove(&disk));
    }
}

impl DeviceSource for MockSource {
    fn snapshot(&mut self) -> Result<Vec<Device>> {
        Ok(lock(&self.0).devices.values().cloned().collect())
    }

    fn watch(&mut self, feed: &Feed) -> Result<()> {
        loop {
            {
                // Under the lock, so that no change slips in between the snapshot and its delivery.
                let mut state = lock(&self.0);
                feed.snapshot(state.devices.values().cloned());
                state.feed = Some(feed.clone());
            }
            if feed.wait(None) == Wake::Stop {
                return Ok(());
            }
        }
    }

    fn is_live(&self) -> bool {
        false
    }
}
