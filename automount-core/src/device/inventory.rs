//! All present devices together with the machine's mounts, from which each device's class and claims follow.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Class, Device, Facts, Kind, Medium, Selector};
use crate::host::DeviceNumber;
use crate::host::fstab::{TabEntry, Tabs};
use crate::host::mountinfo::MountEntry;

/// The state of the machine, apart from its devices.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Surroundings {
    pub mounts: Vec<MountEntry>,
    pub tabs: Arc<Tabs>,
    /// Kernel names of the whole disks that hold the running system.
    pub system_disks: Arc<BTreeSet<String>>,
}

/// Kernel names in order, by a key. Most keys have one, for which a tree would take ten times the room.
type Index = HashMap<String, Vec<String>>;

#[derive(Debug, Clone, Default)]
pub(crate) struct Inventory {
    /// By kernel name.
    devices: HashMap<String, Listed>,
    /// A disk's name to the kernel names of itself and its partitions.
    by_disk: Index,
    /// A kernel name to those of the devices that are built on it.
    above: Index,
    by_number: HashMap<DeviceNumber, String>,
    btrfs_by_uuid: Index,
    surroundings: Surroundings,
    /// Media that count as external because we were asked to set them up.
    requested: HashSet<Medium>,
}

#[derive(Debug, Clone)]
struct Listed {
    facts: Arc<Facts>,
    /// Set only during [`Inventory::compare`].
    is_in_snapshot: bool,
}

/// A record could stack devices in a circle.
const DEEPEST_STACK: u8 = 8;

fn btrfs_uuid(facts: &Facts) -> Option<&str> {
    facts.property("ID_FS_UUID").filter(|_| facts.property("ID_FS_TYPE") == Some("btrfs"))
}

fn link(index: &mut Index, key: &str, name: &str) {
    let names = index.entry(key.to_owned()).or_insert_with(|| Vec::with_capacity(1));
    if let Err(position) = names.binary_search_by(|other| other.as_str().cmp(name)) {
        names.insert(position, name.to_owned());
    }
}

fn unlink(index: &mut Index, key: &str, name: &str) {
    let Some(names) = index.get_mut(key) else { return };
    names.retain(|other| other != name);
    if names.is_empty() {
        index.remove(key);
    }
}

impl Inventory {
    pub(crate) fn insert(&mut self, facts: Arc<Facts>) {
        let name = facts.kernel_name().to_owned();
        self.remove(&name);
        link(&mut self.by_disk, facts.disk_name(), &name);
        for lower in &facts.lower {
            link(&mut self.above, lower, &name);
        }
        if let Some(uuid) = btrfs_uuid(&facts) {
            link(&mut self.btrfs_by_uuid, uuid, &name);
        }
        self.by_number.insert(facts.number, name.clone());
        self.devices.insert(name, Listed { facts, is_in_snapshot: false });
    }

    pub(crate) fn remove(&mut self, name: &str) -> Option<Arc<Facts>> {
        let facts = self.devices.remove(name)?.facts;
        unlink(&mut self.by_disk, facts.disk_name(), name);
        for lower in &facts.lower {
            unlink(&mut self.above, lower, name);
        }
        if let Some(uuid) = btrfs_uuid(&facts) {
            unlink(&mut self.btrfs_by_uuid, uuid, name);
        }
        if self.by_number.get(&facts.number).is_some_and(|holder| holder == name) {
            self.by_number.remove(&facts.number);
        }
        Some(facts)
    }

    pub(crate) fn facts(&self, name: &str) -> Option<&Arc<Facts>> {
        self.devices.get(name).map(|listed| &listed.facts)
    }

    /// The names that the snapshot lacks, in order, and those of its devices that are new or have changed.
    pub(crate) fn compare(&mut self, snapshot: &[Arc<Facts>]) -> (Vec<String>, Vec<Arc<Facts>>) {
        let differs = |facts: &&Arc<Facts>| {
            self.devices.get_mut(facts.kernel_name()).is_none_or(|listed| {
                listed.is_in_snapshot = true;
                listed.facts != **facts
            })
        };
        let changed = snapshot.iter().filter(differs).cloned().collect();
        let mut missing = Vec::new();
        for (name, listed) in &mut self.devices {
            if !std::mem::take(&mut listed.is_in_snapshot) {
                missing.push(name.clone());
            }
        }
        missing.sort_unstable();
        (missing, changed)
    }

    pub(crate) fn len(&self) -> usize {
        self.devices.len()
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Arc<Facts>> {
        self.devices.values().map(|listed| &listed.facts)
    }

    fn listed<'a>(
        &'a self,
        names: Option<&'a Vec<String>>,
    ) -> impl Iterator<Item = &'a Arc<Facts>> + use<'a> {
        names.into_iter().flatten().filter_map(|name| self.facts(name))
    }

    /// The disk and its partitions.
    pub(crate) fn on_disk<'a>(
        &'a self,
        disk: &str,
    ) -> impl Iterator<Item = &'a Arc<Facts>> + use<'a> {
        self.listed(self.by_disk.get(disk))
    }

    /// What is built directly on the device, with its partitions.
    pub(crate) fn above<'a>(
        &'a self,
        name: &str,
    ) -> impl Iterator<Item = &'a Arc<Facts>> + use<'a> {
        self.listed(self.above.get(name))
    }

    /// The other members of the same btrfs. A clone has the same member id and is not one.
    pub(crate) fn fellow_members<'a>(
        &'a self,
        facts: &'a Facts,
    ) -> impl Iterator<Item = &'a Arc<Facts>> {
        self.listed(btrfs_uuid(facts).and_then(|uuid| self.btrfs_by_uuid.get(uuid)))
            .filter(|other| other.property("ID_FS_UUID_SUB") != facts.property("ID_FS_UUID_SUB"))
    }

    pub(crate) fn is_requested(&self, medium: &Medium) -> bool {
        self.requested.contains(medium)
    }

    pub(crate) fn set_requested(&mut self, medium: &Medium, is_requested: bool) {
        if is_requested {
            self.requested.insert(medium.clone());
        } else {
            self.requested.remove(medium);
        }
    }

    pub(crate) fn surroundings(&self) -> &Surroundings {
        &self.surroundings
    }

    /// Returns the earlier ones.
    pub(crate) fn replace_surroundings(&mut self, surroundings: Surroundings) -> Surroundings {
        std::mem::replace(&mut self.surroundings, surroundings)
    }

    /// Whatever else is mounted at the path stays.
    pub(crate) fn forget_mount(&mut self, path: &Path, facts: &Facts) {
        self.surroundings.mounts.retain(|entry| entry.path != path || !facts.may_be(entry));
    }

    pub(crate) fn mounted_device(&self, entry: &MountEntry) -> Option<&Arc<Facts>> {
        match entry.number {
            (0, _) => self.facts(entry.named_device()?.strip_prefix("/dev").ok()?.to_str()?),
            number => self.facts(self.by_number.get(&number)?),
        }
    }

    /// Whichever member a btrfs was mounted by, the kernel shows the first.
    pub(crate) fn mount_points<'a>(
        &'a self,
        facts: &'a Facts,
    ) -> impl Iterator<Item = &'a PathBuf> {
        let is_of = move |entry: &&MountEntry| {
            entry.is_of(facts.number, Path::new(&facts.node))
                || (entry.fs_type == "btrfs"
                    && self
                        .fellow_members(facts)
                        .any(|fellow| entry.source == Path::new(&fellow.node)))
        };
        self.surroundings.mounts.iter().filter(is_of).map(|entry| &entry.path)
    }

    pub(crate) fn device(&self, name: &str) -> Option<Device> {
        self.facts(name).map(|facts| self.place(facts))
    }

    /// Every device, each disk before its partitions.
    pub(crate) fn devices(&self) -> Vec<Device> {
        let mut devices: Vec<Device> = self.all().map(|facts| self.place(facts)).collect();
        devices.sort_by_cached_key(|device| device.facts.natural_order());
        devices
    }

    pub(crate) fn place(&self, facts: &Arc<Facts>) -> Device {
        let mut device = self.classified(facts, DEEPEST_STACK);
        device.place.mount_points = self.mount_points(facts).cloned().collect();
        let names_it = |entry: &&TabEntry| Selector(&entry.source).names(&device);
        let satisfied_by_another = |entry: &TabEntry| {
            !device.place.mount_points.contains(&entry.target)
                && self
                    .surroundings
                    .mounts
                    .iter()
                    .any(|mount| mount.path == entry.target && mount.fs_type != "autofs")
        };
        let tabs = &self.surroundings.tabs;
        let fstab = tabs.fstab.iter().filter(names_it).find(|entry| !satisfied_by_another(entry));
        let crypttab = tabs.crypttab.iter().find(names_it);
        device.place.fstab = fstab.cloned().map(Box::new);
        device.place.crypttab = crypttab.map(|entry| entry.target.clone());
        device
    }

    fn classified(&self, facts: &Arc<Facts>, depth: u8) -> Device {
        let is_external = |name: &String| {
            depth > 0
                && self.facts(name).is_some_and(|lower| {
                    self.classified(lower, depth - 1).class() == Class::External
                })
        };
        let adopted = match facts.kind() {
            Kind::Physical => false,
            _ if self.requested.contains(&facts.medium()) => true,
            Kind::Crypt | Kind::Array => {
                !facts.lower.is_empty() && facts.lower.iter().all(is_external)
            }
            _ => false,
        };
        let mut device = Device::new(Arc::clone(facts));
        device.place.holds_running_system =
            self.surroundings.system_disks.contains(facts.disk_name());
        if adopted || device.place.holds_running_system {
            device.classify(adopted);
        }
        device
    }
}

impl Facts {
    /// Whichever member a btrfs was mounted by, the table may name another, even one that has gone. The mounter looks
    /// more closely before it acts.
    pub(crate) fn may_be(&self, entry: &MountEntry) -> bool {
        entry.is_of(self.number, self.node.as_ref())
            || (entry.fs_type == "btrfs" && self.property("ID_FS_TYPE") == Some("btrfs"))
    }

    /// Puts physical disks before what may be built on them, `sdz` before `sdaa`, and each disk before its partitions.
    pub(crate) fn natural_order(&self) -> impl Ord + use<> {
        let disk = self.disk_name();
        let height = match self.kind() {
            Kind::Physical => 0,
            Kind::Loop | Kind::NotForFiles => 1,
            Kind::Array => 2,
            Kind::Crypt | Kind::OtherVirtual => 3,
        };
        (
            height,
            disk.as_bytes().first_chunk::<2>().copied(),
            disk.len(),
            disk.to_owned(),
            self.partition,
        )
    }
}
