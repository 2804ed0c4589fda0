//! Looking without touching: the devices, what the rules would do with them, records of them, and what is in the way.

mod doctor;
mod explain;
mod record;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use doctor::{Finding, Severity, diagnose, other_config};
pub use explain::{Explanation, PlannedMount, PlannedRun};

use crate::control::resolve_name;
use crate::device::{Device, Facts, Selector, Surroundings};
use crate::driver::Surveyor;
use crate::error::Result;
use crate::journal::{self, Stored, default_state_dir};
use crate::lifecycle::{Input, Machine, Mode, Now};
use crate::plan::MountPolicy;
use crate::report::Status;
use crate::rules::Decision;
use crate::source::DeviceSource;
use crate::source::sysfs::Sysfs;
use crate::text::plain;

/// The devices at one moment, each with its class and its mounts. It needs no lock and changes nothing.
///
/// ```
/// use automount_core::{Config, Device, Inspector, MockSource};
///
/// let mut source = MockSource::new();
/// source.plug(Device::builder("/dev/sdb").bus("usb").filesystem("ext4").label("My Disk").build());
/// let explanations = Inspector::new(&mut source, None)?.explain(Config::default());
/// assert_eq!(explanations[0].mounts[0].path.to_str(), Some("/media/My_Disk"));
/// # Ok::<(), automount_core::Error>(())
/// ```
#[derive(Debug)]
pub struct Inspector {
    devices: Vec<Device>,
    surroundings: Surroundings,
    stored: Stored,
    /// The mount points that an automounter has made.
    own_mounts: Vec<PathBuf>,
    is_live: bool,
}

impl Inspector {
    /// Takes a snapshot. For a live source, `state_dir` (or the usual one) tells what an automounter has set up.
    pub fn new(source: &mut dyn DeviceSource, state_dir: Option<&Path>) -> Result<Self> {
        let mut inspector = Self {
            devices: source.snapshot()?,
            surroundings: Surroundings::default(),
            stored: Stored::default(),
            own_mounts: Vec::new(),
            is_live: source.is_live(),
        };
        if inspector.is_live {
            inspector.surroundings = Surveyor::new()?.current();
            match journal::read(state_dir.unwrap_or(&default_state_dir())) {
                Ok(stored)
                    if stored.mount_points().next().is_some()
                        || crate::host::accounts::is_root() =>
                {
                    (inspector.own_mounts, inspector.stored) =
                        (stored.mount_points().cloned().collect(), stored.only_images());
                }
                // Root's journal is closed to us, but its daemon tells anyone what is mounted.
                _ => {
                    inspector.own_mounts = Status::read(state_dir)
                        .into_iter()
                        .flat_map(|status| status.volumes)
                        .flat_map(|volume| volume.mount_points)
                        .collect()
                }
            }
        }
        let mut machine = Machine::new(
            Arc::new(|_: &Device| Decision::leave("")),
            MountPolicy::default(),
            Mode::default(),
            inspector.stored.only_images(),
        );
        machine.handle(Input::Surroundings(inspector.surroundings.clone()), Now::default());
        machine.handle(Input::Snapshot(inspector.facts().collect()), Now::default());
        inspector.devices = machine.inventory().devices();
        Ok(inspector)
    }

    fn facts(&self) -> impl Iterator<Item = Arc<Facts>> {
        self.devices.iter().map(|device| Arc::clone(device.facts()))
    }

    /// Every block device, each disk before its partitions.
    pub fn devices(&self) -> &[Device] {
        &self.devices
    }

    /// The one device that a label, mount point, node, link or `UUID=…` names, with all its attributes and ancestors.
    pub fn find(&self, name: impl AsRef<Path>) -> Result<Device> {
        let name =
            if self.is_live { resolve_name(name.as_ref()) } else { name.as_ref().to_owned() };
        Ok(self.in_full(Selector(&name).find(self.devices.iter().cloned())?))
    }

    /// The words that name this device and no other, for a shell to complete. Whatever its label is, they hold only
    /// letters, digits and `_-.+/`.
    pub fn names_of(&self, device: &Device) -> Vec<String> {
        let paths = device.mount_points().iter().filter_map(|path| path.to_str());
        let mount_names = paths.clone().filter_map(|path| path.rsplit('/').next());
        let (label, node) = (device.label().map(|_| device.name()), device.node().to_str());
        let is_unique = |name: &&str| {
            let found = Selector(Path::new(name)).find(self.devices.iter().cloned());
            found.is_ok_and(|found| found.node() == device.node())
        };
        let all = label.as_deref().into_iter().chain(mount_names).chain(paths).chain(node);
        let harmless = all.filter(|name| plain(name.as_bytes()) == *name);
        let names: BTreeSet<&str> = harmless.filter(is_unique).collect();
        names.into_iter().map(Into::into).collect()
    }

    fn in_full(&self, mut device: Device) -> Device {
        if self.is_live {
            Sysfs::of_this_machine(false).read_everything(device.facts_mut());
        }
        device
    }
}
