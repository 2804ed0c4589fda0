//! Everything that a decision may look at, and nothing that it could change.

use std::path::PathBuf;
use std::sync::Arc;

use super::table::Volumes;
use super::{Assignment, Volume};
use crate::device::{Class, Device, Facts, Inventory, Selector};
use crate::host::mountinfo::MountEntry;
use crate::layer::Opening;
use crate::lifecycle::holds::{Holds, Wanted};
use crate::lifecycle::media::Media;
use crate::lifecycle::paths::Paths;
use crate::lifecycle::takedown::Takedowns;
use crate::lifecycle::traps::Traps;
use crate::lifecycle::{Now, VolumeId};
use crate::plan::MountPolicy;
use crate::rules::{self, DEFAULT_RULE, Decision, RuleSet};

#[derive(Clone, Copy)]
pub(in crate::lifecycle) struct View<'a> {
    pub rules: &'a dyn RuleSet,
    pub policy: &'a MountPolicy,
    pub now: Now,
    pub is_daemon: bool,
    pub is_dry_run: bool,
    pub is_stopping: bool,
    pub media: &'a Media,
    pub paths: &'a Paths,
    pub traps: &'a Traps,
    pub volumes: &'a Volumes,
    pub takedowns: &'a Takedowns,
    pub holds: &'a Holds,
}

impl<'a> View<'a> {
    pub(in crate::lifecycle) fn inventory(&self) -> &'a Inventory {
        self.media.inventory()
    }

    pub(in crate::lifecycle) fn mount_table(&self) -> &'a [MountEntry] {
        &self.inventory().surroundings().mounts
    }

    pub(in crate::lifecycle) fn volume_of(&self, facts: &Facts) -> Option<&'a Volume> {
        self.volumes.named(facts.kernel_name())
    }

    pub(in crate::lifecycle) fn volumes_of(&self, devices: &[Arc<Facts>]) -> Vec<&'a Volume> {
        devices.iter().filter_map(|facts| self.volume_of(facts)).collect()
    }

    pub(in crate::lifecycle) fn volumes_beneath(&self, facts: &Facts) -> Vec<VolumeId> {
        facts.lower.iter().filter_map(|lower| self.volumes.named(lower)).map(Volume::id).collect()
    }

    /// Those that the volume is built on, at any depth, whether they are there or have gone.
    pub(in crate::lifecycle) fn all_beneath(&self, volume: &Volume) -> Vec<&'a Volume> {
        let (mut ids, mut found) = (volume.beneath().to_vec(), Vec::<&Volume>::new());
        while let Some(id) = ids.pop() {
            let is_new = found.iter().all(|known| known.id() != id);
            if let Some(lower) = self.volumes.get(id).filter(|_| is_new) {
                ids.extend(lower.beneath());
                found.push(lower);
            }
        }
        found
    }

    /// The volumes of the other members of its btrfs.
    pub(in crate::lifecycle) fn fellows(
        &self,
        facts: &'a Facts,
    ) -> impl Iterator<Item = &'a Volume> + use<'a> {
        let volumes = self.volumes;
        let members = self.inventory().fellow_members(facts);
        members.filter_map(|fellow| volumes.named(fellow.kernel_name()))
    }

    /// The device's mounts that are not ours, nor left over from an earlier medium with its number.
    pub(in crate::lifecycle) fn foreign_mounts(&self, facts: &'a Facts) -> Vec<PathBuf> {
        // Of the members of one btrfs, only one speaks for its mounts.
        if self.fellows(facts).any(Volume::is_mounted) {
            return Vec::new();
        }
        let paths = self.inventory().mount_points(facts);
        paths
            .filter(|path| self.paths.holder(path).is_none() && !self.media.is_dead_mount(path))
            .cloned()
            .collect()
    }

    /// Whether `inhibit`, another program's lock or an eject keeps anything from starting on it.
    pub(in crate::lifecycle) fn is_held(&self, facts: &Arc<Facts>) -> bool {
        let current = self.inventory().facts(facts.kernel_name()).unwrap_or(facts);
        self.media.downwards(current).iter().any(|lower| {
            lower.is_locked
                || self.holds.covers(&lower.medium())
                || self.takedowns.is_ejecting(lower.disk_name())
        })
    }

    /// Whether a `browse` is waiting for this volume.
    pub(in crate::lifecycle) fn is_wanted(&self, volume: &Volume) -> bool {
        self.holds.wanted().any(|wanted| match wanted {
            Wanted::Rule(name) => volume.rule().name == *name,
            Wanted::Device(name) => {
                let stack = self.media.downwards(volume.facts());
                stack.iter().any(|lower| Selector(name).selects(&self.inventory().place(lower)))
            }
        })
    }

    /// While the last card is mounted, the kernel cannot read the table of the next, and a probe can be handed the
    /// old card's cached sectors, with its UUID. So the new card is not decided until it has been read again.
    pub(in crate::lifecycle) fn may_be_misread(&self, facts: &Facts) -> bool {
        let disk = facts.disk_name();
        self.media.is_rereading(disk) || self.volumes.gone().any(|old| old.blocks_reader(disk))
    }

    /// Whether one of these is a member that a rule has taken for its encrypted disk, with no encryption in between.
    /// Anyone can make such a member.
    fn is_exposed(&self, beneath: &[VolumeId]) -> bool {
        let members = beneath.iter().filter_map(|id| self.volumes.get(*id));
        members.filter(|lower| lower.opening() == Some(Opening::Assemble)).any(|member| {
            if member.assignment.inherits {
                self.is_exposed(&member.beneath)
            } else {
                rules::needs_encryption(self.rules, member.rule(), &member.placed(self))
            }
        })
    }

    /// The decision for a device, and whether it came from the volume beneath.
    pub(in crate::lifecycle) fn decide(
        &self,
        device: &Device,
        beneath: &[VolumeId],
    ) -> (Decision, bool) {
        let all_beneath = beneath;
        let beneath = beneath.iter().find_map(|id| self.volumes.get(*id));
        let inherit = |lower: &Volume| {
            let reason = format!("it is opened from {}", lower.facts().node);
            (Decision::apply(Arc::clone(lower.rule()), reason).pinned(), true)
        };
        let is_opened = |lower: &&Volume| lower.is_opened_by_rule();
        if let Some(lower) = beneath.filter(is_opened).filter(|_| !device.holds_running_system()) {
            if !lower.rule().opens(device.facts()) && self.is_exposed(all_beneath) {
                let rule = &lower.rule().name;
                return (
                    Decision::leave(format!(
                        "rule `{rule}` is for an encrypted volume, and no layer of it is"
                    )),
                    false,
                );
            }
            return inherit(lower);
        }
        let mut decision = rules::decide(self.rules, device);
        if decision.rule().is_some() && !decision.is_pinned && device.class() != Class::External {
            let class = device.class();
            decision = Decision::leave(format!(
                "it is a {class} device, which only a pinned decision reaches"
            ));
        }
        if decision.rule().is_some_and(|rule| rule.name == DEFAULT_RULE) {
            let is_ignored = |name: &str| {
                let lower = self.inventory().device(name);
                lower.is_some_and(|lower| self.rules.decide(&lower).is_ignored)
            };
            // Someone has unlocked it by hand.
            match beneath.filter(|lower| lower.has_layer()) {
                Some(lower) if lower.rule().name != DEFAULT_RULE && lower.wants_mounts() => {
                    return inherit(lower);
                }
                None if device.backing_devices().any(is_ignored) => {
                    decision = Decision::leave("what it is built on is ignored");
                }
                _ => {}
            }
        }
        (decision, false)
    }

    pub(in crate::lifecycle) fn assign(&self, device: &Device, beneath: &[VolumeId]) -> Assignment {
        let (decision, inherits) = self.decide(device, beneath);
        Assignment::new(decision.shared_rule(), inherits, self.policy)
    }
}
