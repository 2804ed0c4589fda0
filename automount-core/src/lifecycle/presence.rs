//! Devices coming, changing and going, and which rule takes each.

use std::sync::Arc;

use super::Machine;
use super::volume::{Presence, Stage, Volume, VolumeId, idle_rule};
use crate::device::{Class, Device, Facts, Medium};
use crate::plan::MountPolicy;
use crate::rules::{DEFAULT_RULE, Decision, Hook, Rule, RuleSet};

/// A decision, and whether it came from the volume beneath.
pub(super) struct Verdict {
    pub decision: Decision,
    pub inherits: bool,
}

fn identity(facts: &Facts) -> (Option<&str>, Option<&str>) {
    (facts.property("ID_FS_TYPE"), facts.property("ID_FS_UUID"))
}

/// Whether the rule unlocks or assembles this device.
pub(super) fn opens(rule: &Rule, device: &Device) -> bool {
    (rule.unlock.is_some() && device.usage() == Some("crypto"))
        || (rule.assemble && device.is_raid_member())
}

/// Whether the rule would ever do anything with this device.
pub(super) fn is_relevant(rule: &Rule, device: &Device) -> bool {
    let has_steps = |hooks: &[Hook]| hooks.iter().any(|hook| !rule.steps(*hook).is_empty());
    let uses_filesystem = !rule.mounts.is_empty()
        || has_steps(&[Hook::OnMount, Hook::BeforeUnmount, Hook::OnUnmount]);
    has_steps(&[Hook::OnInsert, Hook::OnRemove])
        || opens(rule, device)
        || (rule.eject != crate::rules::When::Never
            && (rule.mounts.is_empty() || device.is_optical()))
        || (uses_filesystem && device.content_obstacle().is_none())
}

impl Machine {
    pub(super) fn on_snapshot(&mut self, snapshot: Vec<Arc<Facts>>) {
        let (missing, mut devices) = self.inventory.compare(&snapshot);
        if !missing.is_empty() {
            missing.iter().for_each(|name| self.on_removed(name));
            // They may have taken others with them.
            (_, devices) = self.inventory.compare(&snapshot);
        }
        devices.sort_by_cached_key(|facts| facts.natural_order());
        // All of them first, since what one is depends on what it is built on.
        devices.iter().for_each(|facts| self.record(facts));
        if let Some(stored) = self.stored.take() {
            self.restore(stored);
        }
        devices.iter().for_each(|facts| self.consider(facts.kernel_name()));
    }

    pub(super) fn on_device(&mut self, facts: Arc<Facts>) {
        if self.is_ready() && self.inventory.facts(facts.kernel_name()) != Some(&facts) {
            self.record(&facts);
            self.consider_with_stack(facts.kernel_name());
        }
    }

    /// Enters the device in the inventory, after dealing with whatever medium it replaces.
    fn record(&mut self, facts: &Arc<Facts>) {
        let (name, disk) = (facts.kernel_name(), facts.disk_name());
        let is_replaced = |earlier: &Arc<Facts>| earlier.medium() != facts.medium();
        // Without DISKSEQ, another filesystem under one that is mounted is all there is to tell another card by.
        let has_other_content = facts.diskseq.is_none()
            && facts.has_content()
            && self.volume_named(name).is_some_and(|volume| {
                !volume.mounts.is_empty() && identity(&volume.facts) != identity(facts)
            });
        if has_other_content
            || self.inventory.on_disk(disk).any(is_replaced)
            || (facts.partition.is_none() && !facts.has_medium())
        {
            self.lose_disk(disk);
        } else if !facts.has_medium() {
            self.lose_partition(name);
        }
        if self.is_ready()
            && self.inventory.facts(name).is_none_or(|earlier| !earlier.has_medium())
            && facts.has_medium()
        {
            self.fresh.insert(name.to_owned());
        }
        if facts.is_unprobed {
            self.unprobed.insert(name.to_owned());
        } else {
            self.unprobed.remove(name);
        }
        self.inventory.insert(Arc::clone(facts));
        self.bind_attachment(facts);
    }

    pub(super) fn on_removed(&mut self, name: &str) {
        match self
            .inventory
            .facts(name)
            .map(|facts| (facts.partition.is_some(), facts.disk_name().to_owned()))
        {
            Some((true, disk)) if self.inventory.on_disk(&disk).count() > 1 => {
                self.lose_partition(name)
            }
            Some((_, disk)) => self.lose_disk(&disk),
            None => self.lose_disk(name),
        }
    }

    fn forget_device(&mut self, name: &str) {
        self.lose_what_is_above(name);
        self.inventory.remove(name);
        self.unprobed.remove(name);
        self.fresh.remove(name);
    }

    fn lose_disk(&mut self, disk: &str) {
        let devices: Vec<Arc<Facts>> = self.inventory.on_disk(disk).cloned().collect();
        self.lose_volumes_on(disk);
        for facts in devices {
            self.forget_device(facts.kernel_name());
            self.forget_medium(&facts.medium());
        }
    }

    pub(super) fn lose_volumes_on(&mut self, disk: &str) {
        for id in self.by_disk.get(disk).cloned().unwrap_or_default() {
            self.with_volume(id, Self::lose);
        }
    }

    fn forget_medium(&mut self, medium: &Medium) {
        self.has_changed |= self.hands_off.remove(medium);
        self.inventory.requested.remove(medium);
        self.release_attachment(medium);
    }

    /// The partition is missing from a medium that is still there. The kernel cannot read a table again while a
    /// partition is in use, so then it is a yank, and else it may be either.
    pub(super) fn miss(&mut self, volume: &mut Volume) {
        let is_opened = volume.layer.is_some() && volume.stage > Stage::Open;
        let is_mounted = volume.made_mounts().next().is_some()
            || (volume.is_announced && !self.foreign_mounts(volume).is_empty());
        if is_opened || is_mounted {
            self.lose(volume);
        } else {
            volume.presence = Presence::Dormant;
        }
    }

    fn lose_partition(&mut self, name: &str) {
        if let Some(id) = self.by_name.get(name).copied() {
            self.with_volume(id, Self::miss);
        }
        self.forget_device(name);
    }

    /// What is built on a device waits for that device's decision, so it is considered along with it.
    pub(super) fn consider_with_stack(&mut self, name: &str) {
        let above: Vec<String> =
            self.inventory.above(name).map(|facts| facts.kernel_name().to_owned()).collect();
        self.consider(name);
        above.iter().for_each(|name| self.consider(name));
    }

    pub(super) fn consider_all(&mut self) {
        self.inventory.devices().iter().for_each(|device| self.consider(device.kernel_name()));
    }

    /// Gives the device a volume if a rule wants it, or brings its volume up to date.
    pub(super) fn consider(&mut self, name: &str) {
        let Some(facts) = self
            .inventory
            .facts(name)
            .filter(|facts| facts.has_medium() && !facts.is_unprobed)
            .cloned()
        else {
            return;
        };
        if let Some(id) = self.by_name.get(name).copied() {
            return self.with_volume(id, |machine, volume| machine.update(volume, facts));
        }
        if self.is_stopping
            || !self.is_in_scope(&facts)
            || self.is_obscured(&facts)
            || facts.lower.iter().any(|lower| self.unprobed.contains(lower))
        {
            return;
        }
        // A mapping that has lost its disk lingers until it is closed.
        if !facts.lower.is_empty() && self.hands_off.contains(&facts.medium()) {
            return;
        }
        let is_fresh = self.fresh.remove(name);
        let (device, verdict) = self.judge(&facts);
        let Some(rule) = verdict.decision.shared_rule().filter(|rule| is_relevant(rule, &device))
        else {
            return;
        };
        let is_hands_off = self.is_hands_off(&facts);
        let id = self.adopt(&device, rule, verdict.inherits);
        self.with_volume(id, |machine, volume| {
            // Whether the steps of a mount that was there before us have run, nobody can say; so they do not run.
            match machine.foreign_mounts(volume).first().filter(|_| !is_fresh) {
                Some(path) => {
                    (volume.is_announced, volume.mount_point, volume.owes_removal) =
                        (true, Some(path.clone()), !is_hands_off)
                }
                None if is_hands_off => {}
                None => volume.stage = Stage::Insert,
            }
        });
    }

    /// A volume for the device that has nothing to do yet.
    pub(super) fn adopt(&mut self, device: &Device, rule: Arc<Rule>, inherits: bool) -> VolumeId {
        let id = self.new_id();
        let mut volume = Volume::new(
            id,
            device,
            rule,
            format!("{:x}-{id}", self.mode.nonce),
            self.now.unix_seconds,
        );
        (volume.inherits, volume.beneath, volume.owner) =
            (inherits, self.volumes_beneath(device.facts()), self.owner_under(&volume.rule));
        self.index(&volume);
        self.volumes.insert(id, Box::new(volume));
        id
    }

    pub(super) fn index(&mut self, volume: &Volume) {
        self.by_name.insert(volume.name().to_owned(), volume.id);
        self.by_disk.entry(volume.facts.disk_name().to_owned()).or_default().insert(volume.id);
    }

    /// The device's volume, made for the occasion if no rule has taken it.
    pub(super) fn volume_for(&mut self, facts: &Arc<Facts>) -> VolumeId {
        self.by_name.get(facts.kernel_name()).copied().unwrap_or_else(|| {
            let (device, verdict) = self.judge(facts);
            let id = self.adopt(
                &device,
                verdict.decision.shared_rule().unwrap_or_else(idle_rule),
                verdict.inherits,
            );
            self.with_volume(id, |machine, volume| {
                volume.mount_point = machine.foreign_mounts(volume).into_iter().next();
                (volume.is_announced, volume.owes_removal) = (volume.mount_point.is_some(), true);
            });
            id
        })
    }

    fn owner_under(&self, rule: &Rule) -> Option<u32> {
        rule.mounts
            .first()
            .map_or(self.policy.settings.owner.as_ref(), |mount| self.policy.owner(mount))
            .map(|owner| owner.uid)
    }

    fn update(&mut self, volume: &mut Volume, facts: Arc<Facts>) {
        volume.presence = Presence::Here;
        for id in self.volumes_beneath(&facts) {
            if !volume.beneath.contains(&id) {
                volume.beneath.push(id);
            }
        }
        // What it was stays known, for the placeholders of its leaving steps.
        if !facts.has_content() && volume.facts.has_content() {
            return;
        }
        let is_reformatted = identity(&volume.facts) != identity(&facts);
        let is_in_use = volume.live.operation.is_some()
            || !volume.mounts.is_empty()
            || volume.layer.is_some()
            || volume.is_announced;
        if is_reformatted && is_in_use {
            return;
        }
        volume.facts = facts;
        if is_reformatted && !self.is_hands_off(&volume.facts) {
            volume.live.rule_is_stale = true;
            volume.restart_at(volume.stage.min(Stage::Open));
        }
    }

    pub(super) fn judge(&mut self, facts: &Arc<Facts>) -> (Device, Verdict) {
        let beneath: Vec<&Volume> =
            facts.lower.iter().filter_map(|lower| self.volume_named(lower)).collect();
        if beneath.iter().any(|lower| lower.layer.is_some()) {
            self.inventory.requested.insert(facts.medium());
        }
        let device = self.inventory.place(facts);
        let verdict = self
            .verdict(&device, self.volumes_beneath(facts).first().and_then(|id| self.volume(*id)));
        (device, verdict)
    }

    pub(super) fn verdict(&self, device: &Device, beneath: Option<&Volume>) -> Verdict {
        let inherit = |lower: &Volume| Verdict {
            decision: Decision::apply(
                Arc::clone(&lower.rule),
                format!("it is opened from {}", lower.facts.node),
            )
            .pinned(),
            inherits: true,
        };
        if let Some(lower) = beneath
            .filter(|lower| opens(&lower.rule, &lower.device()) && !device.holds_running_system())
        {
            return inherit(lower);
        }
        let mut decision = self.rules.decide(device);
        if decision.rule().is_some() && !decision.is_pinned && device.class() != Class::External {
            decision = Decision::leave(format!(
                "it is a {} device, which only a pinned decision reaches",
                device.class()
            ));
        }
        if decision.rule().is_some_and(|rule| rule.name == DEFAULT_RULE) {
            let was_opened_by_hand = |lower: &&Volume| lower.layer.is_some();
            let is_ignored = |name: &str| {
                self.inventory
                    .device(name)
                    .is_some_and(|lower| self.rules.decide(&lower).is_ignored)
            };
            match beneath.filter(was_opened_by_hand) {
                Some(lower) if lower.rule_name != DEFAULT_RULE && !lower.rule.mounts.is_empty() => {
                    return inherit(lower);
                }
                None if device.backing_devices().any(is_ignored) => {
                    decision = Decision::leave("what it is built on is ignored")
                }
                _ => {}
            }
        }
        Verdict { decision, inherits: false }
    }

    /// Gives the volume the rule that it would get now. Nothing that has run is run again.
    pub(super) fn decide_again(&mut self, volume: &mut Volume) {
        let verdict = self
            .verdict(&self.placed(volume), volume.beneath.iter().find_map(|id| self.volume(*id)));
        let rule = verdict.decision.shared_rule().unwrap_or_else(idle_rule);
        if rule.name != volume.rule_name {
            volume.queue.clear();
        }
        (volume.rule_name, volume.inherits, volume.owner) =
            (rule.name.clone(), verdict.inherits, self.owner_under(&rule));
        (volume.rule, volume.live.rule_is_stale, self.has_changed) = (rule, false, true);
    }

    pub(super) fn on_rules(&mut self, rules: Arc<dyn RuleSet>, policy: MountPolicy) {
        (self.rules, self.policy) = (rules, policy);
        for volume in self.volumes.values_mut() {
            volume.live.rule_is_stale = true;
        }
        if self.is_ready() {
            self.consider_all();
        }
    }
}
