//! What is built on what: partitions on disks, mappings and arrays on those, loop devices on files in them.

use std::sync::Arc;

use super::Machine;
use super::volume::VolumeId;
use crate::device::{Facts, Kind};

/// Devices with no name twice, in the order in which they were found.
#[derive(Default)]
struct Found(Vec<Arc<Facts>>);

impl Found {
    fn add(&mut self, facts: &Arc<Facts>) -> bool {
        let is_new = !self.0.iter().any(|known| known.kernel_name() == facts.kernel_name());
        self.0.extend(is_new.then(|| Arc::clone(facts)));
        is_new
    }
}

impl Machine {
    /// What cannot work without the device: a disk's partitions, and what is unlocked, assembled or attached from it.
    pub(super) fn directly_above(&self, facts: &Facts) -> Vec<Arc<Facts>> {
        let name = facts.kernel_name();
        let partitions = self.inventory.on_disk(name).filter(|other| other.partition.is_some());
        let images =
            self.attachments.iter().filter(|attachment| attachment.host.as_deref() == Some(name));
        let loops =
            images.filter_map(|attachment| self.inventory.facts(&attachment.medium.as_ref()?.disk));
        partitions
            .chain(self.inventory.above(name).filter(|upper| upper.partition.is_none()))
            .chain(loops)
            .cloned()
            .collect()
    }

    /// The devices and all that is above them, each after everything that is above it.
    pub(super) fn top_down(&self, roots: &[Arc<Facts>]) -> Vec<Arc<Facts>> {
        fn visit(
            machine: &Machine,
            facts: &Arc<Facts>,
            seen: &mut Found,
            order: &mut Vec<Arc<Facts>>,
        ) {
            if seen.add(facts) {
                machine
                    .directly_above(facts)
                    .iter()
                    .for_each(|upper| visit(machine, upper, seen, order));
                order.push(Arc::clone(facts));
            }
        }
        let (mut seen, mut order) = (Found::default(), Vec::new());
        roots.iter().for_each(|root| visit(self, root, &mut seen, &mut order));
        order
    }

    /// The device, then its disk or what that is built on, and so on down. A loop device counts as a disk.
    pub(super) fn downwards(&self, facts: &Arc<Facts>) -> Vec<Arc<Facts>> {
        let mut found = Found(vec![Arc::clone(facts)]);
        let mut next = 0;
        while let Some(current) = found.0.get(next).cloned() {
            let names =
                [current.disk_name()].into_iter().chain(current.lower.iter().map(String::as_str));
            for lower in names.filter_map(|name| self.inventory.facts(name)) {
                found.add(lower);
            }
            next += 1;
        }
        found.0
    }

    /// Everything that has to come down for the device's disks to be let go, and those disks.
    pub(super) fn whole_stack(&self, facts: &Arc<Facts>) -> (Vec<Arc<Facts>>, Vec<Arc<Facts>>) {
        let disk_of = |facts: &Arc<Facts>| match self.inventory.facts(facts.disk_name()) {
            Some(disk) => Arc::clone(disk),
            // A source of an embedder's, or a record, may have reported only the partition.
            None => Arc::new(facts.to_disk()),
        };
        let mut disks = Found::default();
        for start in [facts].into_iter().chain(self.inventory.fellow_members(facts)) {
            for bottom in self.downwards(start).iter().filter(|lower| lower.lower.is_empty()) {
                disks.add(&disk_of(bottom));
            }
        }
        let mut stack = self.top_down(&disks.0);
        let fellows: Vec<Arc<Facts>> = stack
            .iter()
            .flat_map(|member| self.inventory.fellow_members(member))
            .cloned()
            .collect();
        if !fellows.is_empty() {
            stack = self.top_down(&[fellows, disks.0.clone()].concat());
        }
        (stack, disks.0)
    }

    pub(super) fn volumes_beneath(&self, facts: &Facts) -> Vec<VolumeId> {
        facts.lower.iter().filter_map(|lower| self.by_name.get(lower).copied()).collect()
    }

    pub(super) fn is_hands_off(&self, facts: &Arc<Facts>) -> bool {
        !self.hands_off.is_empty()
            && self.downwards(facts).iter().any(|lower| self.hands_off.contains(&lower.medium()))
    }

    pub(super) fn is_held(&self, facts: &Arc<Facts>) -> bool {
        let holds = |medium| self.downwards(facts).iter().any(|lower| lower.medium() == medium);
        facts.is_locked
            || self.ejecting.contains(facts.disk_name())
            || self.holds.iter().any(|(_, medium)| medium.clone().is_none_or(holds))
    }

    pub(super) fn is_in_scope(&self, facts: &Arc<Facts>) -> bool {
        self.scope.as_ref().is_none_or(|names| {
            self.downwards(facts).iter().any(|lower| names.contains(lower.kernel_name()))
        })
    }

    pub(super) fn may_take(&self, facts: &Arc<Facts>) -> bool {
        self.is_in_scope(facts) && !self.is_held(facts)
    }

    /// Whether the array goes on working with those of its members for which `is_left` holds.
    pub(super) fn survives(array: &Facts, is_left: impl Fn(&str) -> bool) -> bool {
        let wanted = array
            .property("MD_DEVICES")
            .and_then(|count| count.parse().ok())
            .unwrap_or(array.lower.len());
        let may_lose = match array.property("MD_LEVEL").filter(|_| array.kind() == Kind::Array) {
            Some("raid1") => wanted.saturating_sub(1),
            Some("raid4" | "raid5" | "raid10") => 1,
            Some("raid6") => 2,
            _ => 0,
        };
        may_lose > 0
            && array.lower.iter().filter(|member| is_left(member)).count() + may_lose >= wanted
    }

    /// A mapping outlives the disk beneath it, as a device that fails every read.
    pub(super) fn lose_what_is_above(&mut self, name: &str) {
        let Some(facts) = self.inventory.facts(name).cloned() else { return };
        let is_left = |member: &str| {
            member != name && self.inventory.facts(member).is_some_and(|member| member.has_medium())
        };
        let built_on_it =
            self.directly_above(&facts).into_iter().filter(|upper| upper.disk_name() != name);
        let doomed: Vec<Arc<Facts>> =
            built_on_it.filter(|upper| !Self::survives(upper, is_left)).collect();
        for upper in self.top_down(&doomed).iter().filter(|upper| upper.partition.is_none()) {
            self.condemn(upper);
        }
    }

    pub(super) fn condemn(&mut self, disk: &Facts) {
        self.lose_volumes_on(disk.kernel_name());
        self.hands_off.insert(disk.medium());
        self.release_attachment(&disk.medium());
    }
}
