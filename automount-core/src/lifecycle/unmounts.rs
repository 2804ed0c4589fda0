//! Taking mounts down, and following what other programs mount and unmount.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::volume::{MountState, Order, OwnMount, Stage, Volume};
use super::{Done, Machine, Operation, Progress, Work};
use crate::device::{Device, Facts, Surroundings};
use crate::error::Result;
use crate::host::mountinfo::MountEntry;
use crate::mounter::UnmountRequest;
use crate::report::EventKind;
use crate::rules::Hook;

impl Machine {
    pub(super) fn unmount(&mut self, volume: &mut Volume, mount: OwnMount) -> Progress {
        let request = UnmountRequest {
            device: volume.device(),
            path: mount.path.clone(),
            mount_id: None,
            directories: mount.directories,
            is_gone: volume.is_gone(),
            gone_beneath: self.gone_beneath(volume),
        };
        self.operate(volume, Operation::Unmount(mount.path), Work::Unmount(request))
    }

    fn gone_beneath(&self, volume: &Volume) -> Vec<Device> {
        let mut ids = volume.beneath.clone();
        let mut found: Vec<&Volume> = Vec::new();
        while let Some(id) = ids.pop() {
            let is_new = found.iter().all(|known| known.id != id);
            if let Some(lower) = self.volume(id).filter(|lower| is_new && lower.is_gone()) {
                ids.extend(&lower.beneath);
                found.push(lower);
            }
        }
        found.into_iter().map(Volume::device).collect()
    }

    pub(super) fn on_unmounted(&mut self, volume: &mut Volume, path: &Path, result: Result<Done>) {
        let position = volume.mounts.iter().position(|mount| mount.path == path);
        let state = position.map(|position| volume.mounts[position].state);
        if let Err(error) = result {
            if volume.is_gone() {
                return self.on_cleanup_failed(volume, error);
            }
            // The last data may have failed to reach a volume that was unmounted all the same.
            let is_unmounted = state == Some(MountState::Seen) && !self.is_listed(volume, path);
            if state == Some(MountState::Lost) {
                self.report_failure(volume, error);
            } else {
                Self::finish_order(volume, Err(error));
                if !is_unmounted {
                    return;
                }
            }
        }
        if let Some(position) = position {
            volume.mounts.remove(position);
            self.release_path(path);
        }
        if let Some(Order::Unmount { foreign, .. }) = &mut volume.live.order {
            foreign.retain(|other| other != path);
        }
        if state != Some(MountState::Lost) {
            self.inventory.forget_mount(path);
        }
        if !matches!(state, Some(MountState::Lost | MountState::Planned)) {
            self.emit(Self::event(EventKind::Unmounted, volume).at(path));
            if !volume.is_gone() {
                self.keep_hands_off(&Arc::clone(&volume.facts));
            }
        }
    }

    /// The volume's mounts that are not ours, nor left over from an earlier medium with its number.
    pub(super) fn foreign_mounts(&self, volume: &Volume) -> Vec<PathBuf> {
        // Of the members of one btrfs, only one speaks for its mounts.
        let fellow_speaks = |fellow: &Volume| fellow.is_announced || !fellow.mounts.is_empty();
        if self
            .inventory
            .fellow_members(&volume.facts)
            .filter_map(|fellow| self.volume_named(fellow.kernel_name()))
            .any(fellow_speaks)
        {
            return Vec::new();
        }
        self.inventory
            .mount_points(&volume.facts)
            .filter(|path| !self.taken.contains_key(*path))
            .cloned()
            .collect()
    }

    /// Whichever member a btrfs was mounted by, the table may name another, even one that has gone. The mounter looks
    /// more closely before it acts.
    fn is_listed(&self, volume: &Volume, path: &Path) -> bool {
        let is_btrfs = volume.facts.property("ID_FS_TYPE") == Some("btrfs");
        let is_its = |entry: &MountEntry| {
            entry.is_of(volume.facts.number, volume.facts.node.as_ref())
                || (is_btrfs && entry.fs_type == "btrfs")
        };
        self.inventory.surroundings().mounts.iter().any(|entry| entry.path == path && is_its(entry))
    }

    /// Brings the volume in line with the kernel's table. `None` if it already is.
    pub(super) fn follow_mounts(&mut self, volume: &mut Volume) -> Option<Progress> {
        for index in 0..volume.mounts.len() {
            let path = volume.mounts[index].path.clone();
            let is_listed = self.is_listed(volume, &path);
            match (volume.mounts[index].state, is_listed) {
                (MountState::Made, true) => {
                    (volume.mounts[index].state, self.has_changed) = (MountState::Seen, true)
                }
                (MountState::Seen, false) => self.on_unmounted_by_another(volume, index),
                _ => {}
            }
        }
        if let Some(lost) =
            volume.mounts.iter().find(|mount| mount.state == MountState::Lost).cloned()
        {
            if volume.live.must_kill_strays {
                return Some(Progress::Moved);
            }
            let steps_are_dead = !volume.live.steps.iter().any(|step| step.is_killed);
            return Some(if steps_are_dead { self.unmount(volume, lost) } else { Progress::Busy });
        }
        if !volume.mounts.is_empty() || volume.live.order.is_some() || volume.stage == Stage::Insert
        {
            return None;
        }
        match (self.foreign_mounts(volume).into_iter().next(), volume.is_announced) {
            (Some(path), false) => {
                self.emit(
                    Self::event(EventKind::Mounted, volume).at(&path).saying("by another program"),
                );
                (volume.is_announced, volume.mount_point, volume.note, volume.stage) =
                    (true, Some(path), None, Stage::Done);
                volume.enqueue(Hook::OnMount);
            }
            (Some(path), true)
                if volume.mount_point.as_ref() != Some(&path) && volume.running.is_none() =>
            {
                volume.mount_point = Some(path)
            }
            (None, true) => {
                // The loss of a mount of ours has been dealt with already.
                if volume.mounts_made == 0 {
                    self.emit(
                        Self::event(EventKind::Unmounted, volume)
                            .at(volume.mount_point.clone().unwrap_or_default())
                            .saying("by another program"),
                    );
                    self.withdraw_steps(volume);
                }
                Self::end_mount(volume);
            }
            _ => return None,
        }
        Some(Progress::Moved)
    }

    /// Fires `on_unmount`.
    pub(super) fn end_mount(volume: &mut Volume) {
        (volume.said_farewell, volume.mounts_made) = (false, 0);
        if std::mem::take(&mut volume.is_announced) {
            volume.enqueue(Hook::OnUnmount);
        }
    }

    fn on_unmounted_by_another(&mut self, volume: &mut Volume, index: usize) {
        let mount = &mut volume.mounts[index];
        mount.state = MountState::Lost;
        let path = mount.path.clone();
        self.emit(Self::event(EventKind::Unmounted, volume).at(&path).saying("by another program"));
        self.keep_hands_off(&volume.facts.clone());
        if volume.mount_point.as_ref() == Some(&path) {
            self.withdraw_steps(volume);
        }
        volume.stage = Stage::Done;
    }

    pub(super) fn keep_hands_off(&mut self, facts: &Arc<Facts>) {
        let media: Vec<_> = self.downwards(facts).iter().map(|lower| lower.medium()).collect();
        self.hands_off.extend(media);
        self.has_changed = true;
    }

    pub(super) fn on_surroundings(&mut self, surroundings: Surroundings) {
        let earlier = self.inventory.replace_surroundings(surroundings);
        let key = |entry: &MountEntry| (entry.number, entry.path.clone());
        let (before, after): (HashSet<_>, HashSet<_>) = (
            earlier.mounts.iter().map(key).collect(),
            self.inventory.surroundings().mounts.iter().map(key).collect(),
        );
        let added = self
            .inventory
            .surroundings()
            .mounts
            .iter()
            .filter(|entry| !before.contains(&key(entry)))
            .map(|entry| (entry, false));
        let removed = earlier
            .mounts
            .iter()
            .filter(|entry| !after.contains(&key(entry)))
            .map(|entry| (entry, true));
        let mut unmounted_by_others = Vec::new();
        for (entry, is_removed) in added.chain(removed) {
            self.dirty.extend(self.taken.get(&entry.path));
            let Some(facts) = self.inventory.mounted_device(entry) else { continue };
            let members = [facts].into_iter().chain(self.inventory.fellow_members(facts));
            self.dirty.extend(members.filter_map(|member| self.by_name.get(member.kernel_name())));
            let is_ours = self.taken.contains_key(&entry.path)
                || self
                    .volume_named(facts.kernel_name())
                    .is_some_and(|volume| volume.live.operation.is_some());
            if is_removed && !is_ours && self.inventory.mount_points(facts).next().is_none() {
                unmounted_by_others.push(Arc::clone(facts));
            }
        }
        unmounted_by_others.iter().for_each(|facts| self.keep_hands_off(facts));
    }
}
