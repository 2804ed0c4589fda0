//! Devices and mounts coming, changing and going, and which volumes follow from that.

use std::collections::HashSet;
use std::sync::Arc;

use super::media::survives;
use super::outbox::Purpose;
use super::preview::{is_relevant, preview};
use super::volume::{Access, Assignment, Reason, Volume, identity};
use super::{Action, Machine, VolumeId, Work};
use crate::device::{Class, Device, Facts, Medium, Surroundings};
use crate::host::mountinfo::MountEntry;
use crate::report::{Event, EventKind};
use crate::text::{printable, shown};

impl Machine {
    pub(super) fn on_snapshot(&mut self, snapshot: Vec<Arc<Facts>>) {
        let (missing, mut devices) = self.media.compare(&snapshot);
        if !missing.is_empty() {
            missing.iter().for_each(|name| self.on_removed(name));
            // They may have taken others with them.
            (_, devices) = self.media.compare(&snapshot);
        }
        devices.sort_by_cached_key(|facts| facts.natural_order());
        // All of them first, since what one is depends on what it is built on.
        devices.iter().for_each(|facts| self.record(facts));
        let is_first = !self.is_ready();
        self.restore();
        for facts in &devices {
            self.consider(facts.kernel_name());
            if is_first && !facts.is_unprobed && self.volumes.named(facts.kernel_name()).is_none() {
                let device = self.inventory().place(facts);
                let is_dead = !facts.lower.is_empty() && self.media.is_abandoned(&facts.medium());
                if device.class() == Class::External && device.has_medium() && !is_dead {
                    self.say_why_not(&device);
                }
            }
        }
        self.retry_cleanups();
    }

    pub(super) fn on_device(&mut self, facts: Arc<Facts>) {
        if self.is_ready() && self.inventory().facts(facts.kernel_name()) != Some(&facts) {
            self.record(&facts);
            self.consider_with_stack(facts.kernel_name());
        }
    }

    /// Enters the device in the inventory, after dealing with whatever medium it replaces.
    fn record(&mut self, facts: &Arc<Facts>) {
        let (name, disk) = (facts.kernel_name(), facts.disk_name());
        // Without DISKSEQ, another filesystem under one that is mounted is all there is to tell another card by.
        let differs = |volume: &Volume| {
            volume.has_own_mounts() && identity(volume.facts()) != identity(facts)
        };
        let has_other_content = facts.diskseq.is_none()
            && facts.has_content()
            && self.volumes.named(name).is_some_and(differs);
        let is_replaced =
            self.inventory().on_disk(disk).any(|earlier| earlier.medium() != facts.medium());
        if has_other_content || is_replaced || (facts.partition.is_none() && !facts.has_medium()) {
            self.lose_disk(disk);
        } else if !facts.has_medium() {
            self.lose_partition(name);
        }
        self.media.insert(facts, self.is_ready());
        if let Some(image) = self.media.bind_image(facts) {
            self.out.emit(
                Event::new(EventKind::Attached, &Device::new(facts.to_disk()), None)
                    .saying(shown(&image)),
            );
        }
    }

    pub(super) fn on_removed(&mut self, name: &str) {
        match self.inventory().facts(name).cloned() {
            Some(facts)
                if facts.partition.is_some()
                    && self.inventory().on_disk(facts.disk_name()).count() > 1 =>
            {
                self.lose_partition(name);
            }
            Some(facts) => self.lose_disk(facts.disk_name()),
            None => self.lose_disk(name),
        }
    }

    fn lose_disk(&mut self, disk: &str) {
        self.lose_volumes_on(disk);
        for facts in self.inventory().on_disk(disk).cloned().collect::<Vec<_>>() {
            self.forget_device(&facts);
            self.media.forget_medium(&facts.medium());
            self.release_image(&facts.medium());
        }
    }

    fn lose_volumes_on(&mut self, disk: &str) {
        for id in self.volumes.on_disk(disk).map(Volume::id).collect::<Vec<_>>() {
            self.edit(id, Volume::lose);
        }
    }

    fn lose_partition(&mut self, name: &str) {
        if let Some(id) = self.volumes.named(name).map(Volume::id) {
            self.edit(id, Volume::miss);
        }
        if let Some(facts) = self.inventory().facts(name).cloned() {
            self.forget_device(&facts);
        }
    }

    /// A mapping outlives the disk beneath it, as a device that fails every read.
    fn forget_device(&mut self, facts: &Facts) {
        let name = facts.kernel_name();
        let is_left = |member: &str| member != name && self.media.has_medium(member);
        let mut doomed = self.media.directly_above(facts);
        doomed.retain(|upper| upper.disk_name() != name && !survives(upper, is_left));
        for upper in self.media.top_down(&doomed).iter().filter(|upper| upper.partition.is_none()) {
            self.abandon(&upper.medium());
        }
        self.media.remove(name);
    }

    /// Gives up a mapping, an array or a loop device that has lost what it was built on.
    pub(super) fn abandon(&mut self, medium: &Medium) {
        if self.media.is_present(medium) {
            self.lose_volumes_on(&medium.disk);
            self.media.abandon(medium.clone());
        }
        self.release_image(medium);
    }

    /// The loop device has gone, or lost its image; in the second case it is still there to be detached.
    fn release_image(&mut self, medium: &Medium) {
        if self.media.forget_image(medium) {
            let emptied = Facts {
                devpath: format!("/devices/virtual/block/{}", medium.disk),
                node: format!("/dev/{}", medium.disk),
                diskseq: Some(medium.sequence),
                size: Some(0),
                ..Facts::default()
            };
            self.out.start(Purpose::Nothing, Work::Eject(Device::new(emptied)));
        }
    }

    /// What is built on a device waits for that device's decision, so it is considered along with it.
    fn consider_with_stack(&mut self, name: &str) {
        let above: Vec<Arc<Facts>> = self.inventory().above(name).cloned().collect();
        self.consider(name);
        above.iter().for_each(|upper| self.consider(upper.kernel_name()));
    }

    pub(super) fn consider_disk(&mut self, disk: &str) {
        let devices: Vec<Arc<Facts>> = self.inventory().on_disk(disk).cloned().collect();
        devices.iter().for_each(|facts| self.consider_with_stack(facts.kernel_name()));
    }

    pub(super) fn consider_all(&mut self) {
        self.inventory().devices().iter().for_each(|device| self.consider(device.kernel_name()));
    }

    /// Gives the device a volume if a rule wants it, or brings its volume up to date.
    fn consider(&mut self, name: &str) {
        let is_known = |facts: &&Arc<Facts>| facts.has_medium() && !facts.is_unprobed;
        let Some(facts) = self.inventory().facts(name).filter(is_known).cloned() else { return };
        // Nothing keeps a resting volume from being formatted, and its rule has not vouched for the new filesystem.
        let is_replaced =
            |volume: &&Volume| volume.is_resting() && identity(volume.facts()) != identity(&facts);
        if let Some(id) = self.volumes.named(name).filter(is_replaced).map(Volume::id) {
            self.edit(id, Volume::lose);
        }
        let view = self.view();
        let beneath = view.volumes_beneath(&facts);
        if let Some(id) = view.volume_of(&facts).map(Volume::id) {
            return self.edit(id, |volume, fx| volume.update(facts, beneath, fx));
        }
        // A mapping that has lost its disk lingers until it is closed.
        let has_no_ground = facts.lower.iter().any(|lower| self.media.is_unprobed(lower))
            || (!facts.lower.is_empty() && self.media.is_abandoned(&facts.medium()));
        if view.is_stopping
            || !self.media.is_included(&facts)
            || view.may_be_misread(&facts)
            || has_no_ground
        {
            return;
        }
        let is_fresh = self.media.take_fresh(name);
        let (device, assignment) = self.judge(&facts);
        let browsing = self
            .view()
            .volumes_of(&self.media.downwards(&facts))
            .iter()
            .filter(|_| !facts.lower.is_empty())
            .find_map(|lower| lower.browsing());
        let browsing = browsing.or(self.media.take_browsed(&facts).then_some(Access::ReadOnly));
        if browsing.is_none() && !assignment.rule().is_some_and(|rule| is_relevant(rule, &device)) {
            return if is_fresh {
                self.say_why_not(&device)
            };
        }
        let found = self.view().foreign_mounts(&facts).into_iter().next().filter(|_| !is_fresh);
        // A new partition shows that the table has changed, so one that went missing at rest will not need its path again.
        let is_superseded = |old: &&Volume| {
            old.is_resting()
                && self.inventory().facts(old.name()).is_none()
                && assignment.rule().is_some_and(|rule| rule.name == old.rule().name)
        };
        for id in self
            .volumes
            .on_disk(facts.disk_name())
            .filter(is_superseded)
            .map(Volume::id)
            .collect::<Vec<_>>()
        {
            self.edit(id, Volume::lose);
        }
        let id = self.adopt(&device, assignment);
        self.edit(id, |volume, _| match browsing {
            Some(access) => volume.browse(access),
            None if found.is_some() => volume.take_as_found(found),
            None => volume.arrive(),
        });
        self.retry_cleanups();
    }

    fn say_why_not(&mut self, device: &Device) {
        if self.mode.is_daemon && !self.mode.is_dry_run && !device.has_partition_table() {
            let reason = printable(preview(device, None, &self.view()).reason);
            self.out.push(Action::Log(format!("{}: left alone: {reason}", shown(device.node()))));
        }
    }

    /// The device as it is placed now, and the rule that it would get.
    pub(super) fn judge(&mut self, facts: &Arc<Facts>) -> (Device, Assignment) {
        // udev may be quicker to start what a rule is about to.
        let is_ours = |lower: &Volume| {
            lower.has_layer() || lower.rule().assemble && lower.is_opened_by_rule()
        };
        if facts.lower.iter().filter_map(|lower| self.volumes.named(lower)).any(is_ours) {
            self.media.mark_requested(&facts.medium());
        }
        let (device, view) = (self.inventory().place(facts), self.view());
        let assignment = view.assign(&device, &view.volumes_beneath(facts));
        (device, assignment)
    }

    fn adopt(&mut self, device: &Device, assignment: Assignment) -> VolumeId {
        let (id, beneath) = (self.out.new_id(), self.view().volumes_beneath(device.facts()));
        let tag = format!("{:x}-{id}", self.mode.nonce);
        // One that waited for its key may find that someone has opened it.
        self.volumes.wake(beneath.iter().copied());
        self.volumes.insert(Volume::new(
            (id, tag),
            device,
            assignment,
            beneath,
            self.out.now().unix_seconds,
        ));
        id
    }

    /// The device's volume, made for the occasion if no rule has taken it.
    pub(super) fn volume_for(&mut self, facts: &Arc<Facts>) -> VolumeId {
        self.view().volume_of(facts).map(Volume::id).unwrap_or_else(|| {
            let (device, assignment) = self.judge(facts);
            let found = self.view().foreign_mounts(facts).into_iter().next();
            let id = self.adopt(&device, assignment);
            self.edit(id, |volume, _| volume.take_as_found(found));
            id
        })
    }

    pub(super) fn on_halted(&mut self, name: &str) {
        let Some(facts) = self.inventory().facts(name) else { return };
        let view = self.view();
        let concerned = view.volume_of(facts).into_iter().chain(view.fellows(facts));
        for id in concerned.map(Volume::id).collect::<Vec<_>>() {
            self.edit(id, Volume::halt);
        }
    }

    fn retry_cleanups(&mut self) {
        let stuck = self.volumes.gone().filter(|volume| volume.waiting() == Some(&Reason::Cleanup));
        for id in stuck.map(Volume::id).collect::<Vec<_>>() {
            self.edit(id, |volume, _| volume.retry_cleanup());
        }
    }

    pub(super) fn on_surroundings(&mut self, surroundings: Surroundings) {
        let dead = self.media.dead_mounts().clone();
        let earlier = self.media.replace_surroundings(surroundings).mounts;
        let view = self.view();
        let key = |entry: &MountEntry| (entry.number, entry.path.clone(), entry.is_read_only);
        let [before, after]: [HashSet<_>; 2] =
            [&earlier[..], view.mount_table()].map(|table| table.iter().map(key).collect());
        let added = view.mount_table().iter().filter(|entry| !before.contains(&key(entry)));
        let removed = earlier.iter().filter(|entry| !after.contains(&key(entry)));
        let (mut concerned, mut unmounted_by_others) = (Vec::new(), Vec::new());
        for (entry, is_removed) in
            added.map(|entry| (entry, false)).chain(removed.map(|entry| (entry, true)))
        {
            let holder = view.paths.holder(&entry.path);
            concerned.extend(holder);
            let Some(facts) = view.inventory().mounted_device(entry) else { continue };
            let volume = view.volume_of(facts);
            concerned.extend(volume.into_iter().chain(view.fellows(facts)).map(Volume::id));
            let is_ours = holder.is_some() || volume.is_some_and(Volume::has_operation);
            let is_of_this_medium = !dead.contains(&entry.path);
            if is_removed
                && is_of_this_medium
                && !is_ours
                && view.inventory().mount_points(facts).next().is_none()
            {
                unmounted_by_others.push(Arc::clone(facts));
            }
        }
        self.volumes.wake(concerned);
        unmounted_by_others.iter().for_each(|facts| self.media.keep_hands_off(facts));
        if before != after {
            self.traps.follow(
                &earlier,
                &self.media.inventory().surroundings().mounts,
                &mut self.out,
            );
            self.retry_cleanups();
        }
    }
}
