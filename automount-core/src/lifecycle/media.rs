//! The devices, what is built on what, and what we know of them beyond their facts.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::device::{Facts, Inventory, Kind, Medium, Surroundings};
use crate::error::{Error, ErrorKind, Result};
use crate::host::mountinfo;
use crate::journal::{Stored, v2};
use crate::text::shown;

/// An image that we have attached, or are about to.
#[derive(Debug, Clone)]
struct Image {
    path: PathBuf,
    /// The loop device, once it has been seen.
    medium: Option<Medium>,
    /// The kernel name of the device that the image is stored on.
    host: Option<String>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Media {
    inventory: Inventory,
    unprobed: HashSet<String>,
    /// Devices that came while we were watching and have not been decided yet.
    fresh: HashSet<String>,
    /// The disks that are being read again, once for each look that is under way.
    rereading: Vec<String>,
    /// Media on which someone has unmounted something.
    hands_off: BTreeSet<Medium>,
    images: Vec<Image>,
    /// Other programs' mounts of media that have gone. The next medium in the drive has the same device number.
    dead_mounts: BTreeSet<PathBuf>,
    /// The UUIDs of the volumes that went while they were being browsed.
    browsed: BTreeSet<String>,
    /// The devices that commands have named, if only those are to be taken.
    named: Option<HashSet<String>>,
    has_changed: bool,
}

/// Adds the device unless one of its name is there, and says whether it did.
pub(super) fn add_new(list: &mut Vec<Arc<Facts>>, facts: &Arc<Facts>) -> bool {
    let is_new = !list.iter().any(|known| known.kernel_name() == facts.kernel_name());
    list.extend(is_new.then(|| Arc::clone(facts)));
    is_new
}

impl Media {
    pub(super) fn new(takes_all: bool) -> Self {
        Self { named: (!takes_all).then(HashSet::new), ..Self::default() }
    }

    pub(super) fn inventory(&self) -> &Inventory {
        &self.inventory
    }

    pub(super) fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    pub(super) fn compare(&mut self, snapshot: &[Arc<Facts>]) -> (Vec<String>, Vec<Arc<Facts>>) {
        self.inventory.compare(snapshot)
    }

    pub(super) fn replace_surroundings(&mut self, surroundings: Surroundings) -> Surroundings {
        let is_cleared =
            |path: &PathBuf| !surroundings.mounts.iter().any(|entry| entry.path == *path);
        for path in self.dead_mounts.clone().into_iter().filter(is_cleared) {
            self.has_changed |= self.dead_mounts.remove(&path);
        }
        self.inventory.replace_surroundings(surroundings)
    }

    pub(super) fn bury_mounts(&mut self, gone: &Facts, is_foreign: impl Fn(&Path) -> bool) {
        let entries = self.inventory.surroundings().mounts.iter();
        let dead = entries.filter(|entry| {
            entry.is_of(gone.number, gone.node.as_ref()) && is_foreign(&entry.path)
        });
        self.dead_mounts.extend(dead.map(|entry| entry.path.clone()));
    }

    pub(super) fn keep_browsing(&mut self, gone: &Facts) {
        self.browsed.extend(gone.property("ID_FS_UUID").map(str::to_owned));
    }

    pub(super) fn take_browsed(&mut self, facts: &Facts) -> bool {
        facts.property("ID_FS_UUID").is_some_and(|uuid| self.browsed.remove(uuid))
    }

    pub(super) fn dead_mounts(&self) -> &BTreeSet<PathBuf> {
        &self.dead_mounts
    }

    pub(super) fn is_dead_mount(&self, path: &Path) -> bool {
        self.dead_mounts.contains(path)
    }

    pub(super) fn forget_mount(&mut self, path: &Path, facts: &Facts) {
        self.inventory.forget_mount(path, facts);
    }

    pub(super) fn insert(&mut self, facts: &Arc<Facts>, is_watching: bool) {
        let name = facts.kernel_name();
        if is_watching && facts.has_medium() && !self.has_medium(name) {
            self.fresh.insert(name.to_owned());
        }
        if facts.is_unprobed {
            self.unprobed.insert(name.to_owned());
        } else {
            self.unprobed.remove(name);
        }
        self.inventory.insert(Arc::clone(facts));
    }

    pub(super) fn remove(&mut self, name: &str) {
        self.inventory.remove(name);
        self.unprobed.remove(name);
        self.fresh.remove(name);
    }

    pub(super) fn forget_medium(&mut self, medium: &Medium) {
        self.has_changed |= self.hands_off.remove(medium);
        self.inventory.set_requested(medium, false);
    }

    /// Makes it count as external.
    pub(super) fn mark_requested(&mut self, medium: &Medium) {
        self.inventory.set_requested(medium, true);
    }

    pub(super) fn take_fresh(&mut self, name: &str) -> bool {
        self.fresh.remove(name)
    }

    pub(super) fn has_medium(&self, name: &str) -> bool {
        self.inventory.facts(name).is_some_and(|facts| facts.has_medium())
    }

    pub(super) fn is_present(&self, medium: &Medium) -> bool {
        let mut devices = self.inventory.on_disk(&medium.disk);
        devices.any(|facts| facts.medium() == *medium && facts.has_medium())
    }

    pub(super) fn is_unprobed(&self, name: &str) -> bool {
        self.unprobed.contains(name)
    }

    pub(super) fn is_all_probed(&self) -> bool {
        self.unprobed.is_empty()
    }

    pub(super) fn begin_rereading(&mut self, disk: &str) {
        self.rereading.push(disk.to_owned());
    }

    pub(super) fn end_rereading(&mut self, disk: &str) {
        if let Some(position) = self.rereading.iter().position(|name| name == disk) {
            self.rereading.swap_remove(position);
        }
    }

    pub(super) fn is_rereading(&self, disk: &str) -> bool {
        self.rereading.iter().any(|name| name == disk)
    }

    /// Has the device taken by a process that runs for commands; `None` for all of them.
    pub(super) fn include(&mut self, name: Option<&str>) {
        match (&mut self.named, name) {
            (Some(named), Some(name)) => named.extend([name.to_owned()]),
            _ => self.named = None,
        }
    }

    pub(super) fn is_included(&self, facts: &Arc<Facts>) -> bool {
        self.named.as_ref().is_none_or(|named| {
            self.downwards(facts).iter().any(|lower| named.contains(lower.kernel_name()))
        })
    }

    pub(super) fn is_hands_off(&self, facts: &Arc<Facts>) -> bool {
        !self.hands_off.is_empty()
            && self.downwards(facts).iter().any(|lower| self.hands_off.contains(&lower.medium()))
    }

    /// Whether hands are off this very medium, whatever lies beneath it.
    pub(super) fn is_abandoned(&self, medium: &Medium) -> bool {
        self.hands_off.contains(medium)
    }

    pub(super) fn abandon(&mut self, medium: Medium) {
        if self.is_present(&medium) {
            self.has_changed |= self.hands_off.insert(medium);
        }
    }

    pub(super) fn keep_hands_off(&mut self, facts: &Arc<Facts>) {
        self.downwards(facts).iter().for_each(|lower| self.abandon(lower.medium()));
    }

    pub(super) fn lift_hands_off(&mut self, facts: &Arc<Facts>) {
        for lower in self.downwards(facts) {
            self.has_changed |= self.hands_off.remove(&lower.medium());
        }
    }

    pub(super) fn add_image(&mut self, path: &Path) -> Result<()> {
        let is_of_it = |facts: &&Arc<Facts>| {
            facts.partition.is_none() && facts.backing_file.as_deref() == Some(path)
        };
        let busy = |why: String| Error::new(ErrorKind::Busy, format!("{} is {why}", shown(path)));
        if let Some(Facts { node, .. }) = self.inventory.all().find(is_of_it).map(Arc::as_ref) {
            let cure =
                format!("use `automountctl mount {node}`, or `automountctl eject {node}` first");
            return Err(busy(format!("attached already, as {node}")).with_cure(cure));
        }
        if self.images.iter().any(|image| image.path == path) {
            return Err(busy("being attached already".into()));
        }
        let holder = mountinfo::containing(&self.inventory.surroundings().mounts, path);
        let host = holder.and_then(|entry| self.inventory.mounted_device(entry));
        let host = host.map(|facts| facts.kernel_name().to_owned());
        self.images.push(Image { path: path.to_owned(), medium: None, host });
        self.has_changed = true;
        Ok(())
    }

    /// Returns the image's path, if this is the loop device that one was waiting for.
    pub(super) fn bind_image(&mut self, facts: &Facts) -> Option<PathBuf> {
        let path = facts.backing_file.as_deref().filter(|_| facts.has_medium())?;
        let image =
            self.images.iter_mut().find(|image| image.medium.is_none() && image.path == path)?;
        image.medium = Some(facts.medium());
        self.mark_requested(&facts.medium());
        self.include(Some(facts.disk_name()));
        self.has_changed = true;
        Some(path.to_owned())
    }

    pub(super) fn loop_of(&self, path: &Path) -> Option<&Medium> {
        self.images.iter().find(|image| image.path == path)?.medium.as_ref()
    }

    pub(super) fn forget_unbound_image(&mut self, path: &Path) {
        self.images.retain(|image| image.path != path || image.medium.is_some());
        self.has_changed = true;
    }

    /// Says whether the medium was an image of ours.
    pub(super) fn forget_image(&mut self, medium: &Medium) -> bool {
        let is_it = |image: &mut Image| image.medium.as_ref() == Some(medium);
        let was_ours = self.images.extract_if(.., is_it).count() > 0;
        self.has_changed |= was_ours;
        was_ours
    }

    pub(super) fn is_image(&self, facts: &Facts) -> bool {
        facts.partition.is_none()
            && self.images.iter().any(|image| image.medium == Some(facts.medium()))
    }

    /// The loop devices of ours that have gone, or whose image's drive has.
    pub(super) fn orphaned_images(&self) -> Vec<Medium> {
        let is_orphaned = |image: &&Image| {
            image.host.as_ref().is_some_and(|host| !self.has_medium(host))
                || image.medium.as_ref().is_some_and(|medium| !self.is_present(medium))
        };
        self.images.iter().filter(is_orphaned).filter_map(|image| image.medium.clone()).collect()
    }

    /// What cannot work without the device: a disk's partitions, and what is unlocked, assembled or attached from it.
    pub(super) fn directly_above(&self, facts: &Facts) -> Vec<Arc<Facts>> {
        let name = facts.kernel_name();
        let partitions = self.inventory.on_disk(name).filter(|other| other.partition.is_some());
        let images = self.images.iter().filter(|image| image.host.as_deref() == Some(name));
        let loops = images.filter_map(|image| self.inventory.facts(&image.medium.as_ref()?.disk));
        let layers = self.inventory.above(name).filter(|upper| upper.partition.is_none());
        partitions.chain(layers).chain(loops).cloned().collect()
    }

    /// The devices and all that is above them, each after everything that is above it.
    pub(super) fn top_down(&self, roots: &[Arc<Facts>]) -> Vec<Arc<Facts>> {
        let (mut seen, mut order) = (Vec::new(), Vec::new());
        roots.iter().for_each(|root| self.visit(root, &mut seen, &mut order));
        order
    }

    pub(super) fn add_what_is_above(&self, names: &mut BTreeSet<String>) {
        let roots: Vec<_> =
            names.iter().filter_map(|name| self.inventory.facts(name)).cloned().collect();
        names.extend(self.top_down(&roots).iter().map(|facts| facts.kernel_name().to_owned()));
    }

    fn visit(&self, facts: &Arc<Facts>, seen: &mut Vec<Arc<Facts>>, order: &mut Vec<Arc<Facts>>) {
        if add_new(seen, facts) {
            self.directly_above(facts).iter().for_each(|upper| self.visit(upper, seen, order));
            order.push(Arc::clone(facts));
        }
    }

    /// The device, then its disk or what that is built on, and so on down. A loop device counts as a disk.
    pub(super) fn downwards(&self, facts: &Arc<Facts>) -> Vec<Arc<Facts>> {
        let mut found = vec![Arc::clone(facts)];
        let mut next = 0;
        while let Some(current) = found.get(next).cloned() {
            let lower = current.lower.iter().map(String::as_str);
            for name in [current.disk_name()].into_iter().chain(lower) {
                if let Some(lower) = self.inventory.facts(name) {
                    add_new(&mut found, lower);
                }
            }
            next += 1;
        }
        found
    }

    /// Everything that has to come down for the device's disks to be let go, and those disks.
    pub(super) fn whole_stack(&self, facts: &Arc<Facts>) -> (Vec<Arc<Facts>>, Vec<Arc<Facts>>) {
        let mut disks = Vec::new();
        for start in [facts].into_iter().chain(self.inventory.fellow_members(facts)) {
            for bottom in self.downwards(start).iter().filter(|lower| lower.lower.is_empty()) {
                // A source of an embedder's, or a record, may have reported only the partition.
                let disk = self.inventory.facts(bottom.disk_name()).cloned();
                add_new(&mut disks, &disk.unwrap_or_else(|| Arc::new(bottom.to_disk())));
            }
        }
        let stack = self.top_down(&disks);
        let fellows = stack.iter().flat_map(|member| self.inventory.fellow_members(member));
        let roots: Vec<Arc<Facts>> = fellows.chain(&disks).cloned().collect();
        (if roots.len() > disks.len() { self.top_down(&roots) } else { stack }, disks)
    }

    /// Its part of the journal.
    pub(super) fn store(&self) -> Stored {
        let medium =
            |medium: &Medium| v2::Medium { disk: medium.disk.clone(), sequence: medium.sequence };
        let image = |image: &Image| v2::Image {
            image: (&image.path).into(),
            medium: image.medium.as_ref().map(medium),
            host: image.host.clone(),
        };
        Stored {
            hands_off: self.hands_off.iter().map(medium).collect(),
            images: self.images.iter().map(image).collect(),
            dead_mounts: self.dead_mounts.iter().map(Into::into).collect(),
            browsed: self.browsed.iter().cloned().collect(),
            ..Stored::default()
        }
    }

    /// The inventory holds the first snapshot.
    pub(super) fn load(&mut self, stored: &Stored) {
        let medium =
            |medium: &v2::Medium| Medium { disk: medium.disk.clone(), sequence: medium.sequence };
        stored.hands_off.iter().for_each(|stored| self.abandon(medium(stored)));
        let table = &self.inventory.surroundings().mounts;
        self.browsed.extend(stored.browsed.iter().cloned());
        let dead = stored.dead_mounts.iter().map(|path| path.0.clone());
        self.dead_mounts =
            dead.filter(|path| table.iter().any(|entry| entry.path == *path)).collect();
        for v2::Image { image, medium: bound, host } in &stored.images {
            let is_of_it = |facts: &&Arc<Facts>| facts.backing_file.as_ref() == Some(image);
            let found = || self.inventory.all().find(is_of_it).map(|facts| facts.medium());
            if let Some(medium) = bound.as_ref().map(medium).or_else(found) {
                self.mark_requested(&medium);
                let (path, host) = (image.0.clone(), host.clone());
                self.images.push(Image { path, medium: Some(medium), host });
            }
        }
        self.has_changed = true;
    }
}

/// Whether the array goes on working with those of its members for which `is_left` holds.
pub(super) fn survives(array: &Facts, is_left: impl Fn(&str) -> bool) -> bool {
    let wanted = array.property("MD_DEVICES").and_then(|count| count.parse().ok());
    let wanted = wanted.unwrap_or(array.lower.len());
    let may_lose = match array.property("MD_LEVEL").filter(|_| array.kind() == Kind::Array) {
        Some("raid1") => wanted.saturating_sub(1),
        Some("raid4" | "raid5" | "raid10") => 1,
        Some("raid6") => 2,
        _ => 0,
    };
    may_lose > 0 && array.lower.iter().filter(|member| is_left(member)).count() + may_lose >= wanted
}
