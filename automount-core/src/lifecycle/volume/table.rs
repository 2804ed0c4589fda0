//! The table of volumes, with its indexes and what is left to look at.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{Reason, Volume};
use crate::lifecycle::VolumeId;

#[derive(Debug, Clone, Default)]
pub(in crate::lifecycle) struct Volumes {
    all: BTreeMap<VolumeId, Box<Volume>>,
    /// Those that are not gone, by kernel name.
    by_name: HashMap<String, VolumeId>,
    /// The same, by the name of their disk.
    by_disk: HashMap<String, BTreeSet<VolumeId>>,
    gone: BTreeSet<VolumeId>,
    /// Those that may be able to move.
    dirty: BTreeSet<VolumeId>,
    /// Those that wait for another volume, and are looked at again at every tick.
    blocked: BTreeSet<VolumeId>,
    /// Those that have more to do without any outside event.
    active: BTreeSet<VolumeId>,
    has_changed: bool,
}

impl Volumes {
    pub(in crate::lifecycle) fn get(&self, id: VolumeId) -> Option<&Volume> {
        self.all.get(&id).map(Box::as_ref)
    }

    pub(in crate::lifecycle) fn named(&self, name: &str) -> Option<&Volume> {
        self.get(*self.by_name.get(name)?)
    }

    pub(in crate::lifecycle) fn all(&self) -> impl Iterator<Item = &Volume> {
        self.all.values().map(Box::as_ref)
    }

    pub(in crate::lifecycle) fn on_disk<'a>(
        &'a self,
        disk: &str,
    ) -> impl Iterator<Item = &'a Volume> + use<'a> {
        self.by_disk.get(disk).into_iter().flatten().filter_map(|id| self.get(*id))
    }

    pub(in crate::lifecycle) fn gone(&self) -> impl Iterator<Item = &Volume> {
        self.gone.iter().filter_map(|id| self.get(*id))
    }

    pub(in crate::lifecycle) fn active(&self) -> impl Iterator<Item = &Volume> {
        self.active.iter().filter_map(|id| self.get(*id))
    }

    pub(in crate::lifecycle) fn insert(&mut self, volume: Volume) {
        let id = volume.id();
        self.by_name.entry(volume.name().to_owned()).or_insert(id);
        self.by_disk.entry(volume.facts().disk_name().to_owned()).or_default().insert(id);
        self.all.insert(id, Box::new(volume));
        self.edit(id, |_| {});
    }

    /// The only way to change a volume, which is then looked at again and written to the journal.
    pub(in crate::lifecycle) fn edit(&mut self, id: VolumeId, change: impl FnOnce(&mut Volume)) {
        let Some(volume) = self.all.get_mut(&id) else { return };
        change(volume);
        self.dirty.insert(id);
        self.has_changed = true;
        if volume.is_gone() && self.gone.insert(id) {
            if self.by_name.get(volume.name()) == Some(&id) {
                self.by_name.remove(volume.name());
            }
            let disk = volume.facts().disk_name();
            if self.by_disk.get_mut(disk).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
                self.by_disk.remove(disk);
            }
        }
    }

    /// For one that is gone.
    pub(in crate::lifecycle) fn remove(&mut self, id: VolumeId) -> Option<Box<Volume>> {
        for set in [&mut self.gone, &mut self.blocked, &mut self.active] {
            set.remove(&id);
        }
        self.has_changed = true;
        self.all.remove(&id)
    }

    pub(in crate::lifecycle) fn wake(&mut self, ids: impl IntoIterator<Item = VolumeId>) {
        self.dirty.extend(ids);
    }

    pub(in crate::lifecycle) fn wake_blocked(&mut self) {
        self.dirty.append(&mut self.blocked);
    }

    pub(in crate::lifecycle) fn pop_dirty(&mut self) -> Option<VolumeId> {
        self.dirty.pop_first()
    }

    pub(in crate::lifecycle) fn is_settled(&self) -> bool {
        self.dirty.is_empty()
    }

    /// Notes that the volume has gone as far as it can, and what it waits for.
    pub(in crate::lifecycle) fn rest(&mut self, id: VolumeId, reason: Option<&Reason>) {
        self.dirty.remove(&id);
        if reason.is_some_and(Reason::is_another_volume) {
            self.blocked.insert(id);
        }
        if reason.is_some_and(Reason::passes_by_itself) {
            self.active.insert(id);
        } else {
            self.active.remove(&id);
        }
    }

    pub(in crate::lifecycle) fn mark_changed(&mut self) {
        self.has_changed = true;
    }

    pub(in crate::lifecycle) fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }
}
