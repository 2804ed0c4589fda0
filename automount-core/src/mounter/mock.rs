//! A mounter that only remembers.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use super::{DryRun, Mounted, Mounter, UnmountRequest};
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::keys::Key;
use crate::host::lock;
use crate::plan::MountRequest;
use crate::source::MockSource;

/// A [`Mounter`] for tests, which only remembers. Clones share their state.
#[derive(Debug, Clone, Default)]
pub struct MockMounter(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    mounts: BTreeMap<PathBuf, MountRequest>,
    ejected: Vec<PathBuf>,
    failing: BTreeSet<PathBuf>,
    wrong_keys: BTreeSet<PathBuf>,
    layers: Vec<Layer>,
}

/// A device that is there while those beneath it are unlocked or assembled.
#[derive(Debug)]
struct Layer {
    source: MockSource,
    device: Device,
}

impl Layer {
    fn is_on(&self, lower: &Device) -> bool {
        self.device.backing_devices().any(|name| name == lower.kernel_name())
    }

    fn open(&self) {
        self.source.plug(self.device.clone());
    }

    /// The next time, it is a new insertion, as it is for the kernel.
    fn close(&mut self) {
        self.source.unplug(self.device.node());
        self.device.facts_mut().diskseq = Some(self.device.diskseq().unwrap_or(0) + 1);
    }
}

impl MockMounter {
    /// One with nothing mounted.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes every mount of this node fail.
    pub fn fail(&self, node: impl Into<PathBuf>) {
        lock(&self.0).failing.insert(node.into());
    }

    /// Makes every key the wrong one for this node.
    pub fn refuse_key(&self, node: impl Into<PathBuf>) {
        lock(&self.0).wrong_keys.insert(node.into());
    }

    /// Describes a [cleartext volume](crate::DeviceBuilder::cleartext_of) or an [array](crate::DeviceBuilder::built_on).
    /// It is plugged into `source` when what it is built on is unlocked or assembled, and unplugged when that is undone.
    pub fn add_layer(&self, source: &MockSource, device: Device) {
        lock(&self.0).layers.push(Layer { source: source.clone(), device });
    }

    fn close_layers_on(&self, lower: &Device) {
        lock(&self.0).layers.iter_mut().filter(|layer| layer.is_on(lower)).for_each(Layer::close);
    }

    /// What is mounted now, by path.
    pub fn mounts(&self) -> Vec<MountRequest> {
        lock(&self.0).mounts.values().cloned().collect()
    }

    /// The nodes of the disks that have been ejected, in order.
    pub fn ejected(&self) -> Vec<PathBuf> {
        lock(&self.0).ejected.clone()
    }
}

impl Mounter for MockMounter {
    fn mount(&self, request: &MountRequest, _: &Cancel) -> Result<Mounted> {
        let mut state = lock(&self.0);
        if state.failing.contains(request.device().node()) {
            return Err(Error::failed("the mock was told to fail"));
        }
        state.mounts.insert(request.path().to_owned(), request.clone());
        Ok(Mounted::at(request.path()))
    }

    fn unmount(&self, request: &UnmountRequest) -> Result<()> {
        lock(&self.0).mounts.remove(request.path());
        Ok(())
    }

    fn eject(&self, disk: &Device) -> Result<()> {
        lock(&self.0).ejected.push(disk.node().to_owned());
        Ok(())
    }

    fn unlock(&self, device: &Device, _: &str, key: &Key) -> Result<()> {
        self.test_key(device, key)?;
        lock(&self.0).layers.iter().filter(|layer| layer.is_on(device)).for_each(Layer::open);
        Ok(())
    }

    fn test_key(&self, device: &Device, _: &Key) -> Result<()> {
        if lock(&self.0).wrong_keys.contains(device.node()) {
            return Err(Error::failed("wrong key, as the mock was told"));
        }
        Ok(())
    }

    fn lock(&self, device: &Device, _: &str, _: bool) -> Result<()> {
        self.close_layers_on(device);
        Ok(())
    }

    fn assemble(&self, members: &[Device]) -> Result<()> {
        let is_here = |name: &str| members.iter().any(|member| member.kernel_name() == name);
        let state = lock(&self.0);
        for layer in state.layers.iter().filter(|layer| layer.device.backing_devices().any(is_here))
        {
            if !layer.device.backing_devices().all(is_here) {
                return Err(Error::new(ErrorKind::Incomplete, "members of its array are missing"));
            }
            layer.open();
        }
        Ok(())
    }

    fn stop_array(&self, member: &Device) -> Result<()> {
        self.close_layers_on(member);
        Ok(())
    }

    fn inner(&self) -> Option<&dyn Mounter> {
        Some(&DryRun)
    }
}
