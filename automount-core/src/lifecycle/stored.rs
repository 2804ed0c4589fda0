//! The part of the machine's state that the journal holds, and picking it up again after a restart.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Machine;
use super::layers::Attachment;
use super::status::{Past, note_hands_off};
use super::steps::step_name;
use super::volume::{MountState, Presence, Stage, Volume};
use crate::device::Medium;
use crate::error::{Error, ErrorKind};
use crate::report::{Status, StepResult};
use crate::rules::Hook;

#[derive(Debug, Default, Deserialize)]
pub(crate) struct Stored {
    volumes: Vec<Volume>,
    hands_off: BTreeSet<Medium>,
    loops: Vec<Attachment>,
    history: Vec<Past>,
}

/// [`Stored`], borrowed from the machine.
#[derive(Serialize)]
pub(crate) struct ToStore<'a> {
    volumes: Vec<&'a Volume>,
    hands_off: &'a BTreeSet<Medium>,
    loops: &'a [Attachment],
    history: &'a [Past],
}

impl Stored {
    pub(super) fn highest_id(&self) -> u64 {
        self.volumes.iter().map(|volume| volume.id).max().unwrap_or(0)
    }

    /// A journal that parses may still be nonsense.
    pub(crate) fn is_sound(&self) -> bool {
        let ids: BTreeSet<u64> = self.volumes.iter().map(|volume| volume.id).collect();
        let paths = self
            .volumes
            .iter()
            .flat_map(|volume| &volume.mounts)
            .flat_map(|mount| mount.directories.iter().chain([&mount.path]));
        let mut indexes = self
            .volumes
            .iter()
            .flat_map(|volume| volume.queue.iter().chain(&volume.running))
            .map(|(_, index)| *index);
        ids.len() == self.volumes.len()
            && self.highest_id() < u64::MAX / 2
            && paths.into_iter().all(|path| path.is_absolute())
            && indexes.all(|index| index < usize::MAX / 2)
            && self.volumes.iter().flat_map(|volume| &volume.results).all(|step| step.number > 0)
    }

    /// After a reboot no mount, mapping or process is left, and the kernel counts its media from the start again. Only
    /// directories remain to be removed.
    pub(crate) fn after_reboot(mut self) -> Self {
        for volume in &mut self.volumes {
            (volume.presence, volume.stage, volume.layer, volume.may_have_strays) =
                (Presence::Gone, Stage::Done, None, false);
            (volume.is_announced, volume.owes_removal, volume.running) = (false, false, None);
            volume.queue.clear();
            // No device has this number, so nothing that is mounted there now is taken for ours.
            let facts = std::sync::Arc::make_mut(&mut volume.facts);
            (facts.number, facts.node) =
                ((u32::MAX, 0), format!("{} (before the reboot)", facts.node));
            facts.properties.remove_where(|key| key == "ID_FS_TYPE");
            volume.mounts.iter_mut().for_each(|mount| mount.state = MountState::Lost);
        }
        Self { hands_off: BTreeSet::new(), loops: Vec::new(), ..self }
    }

    /// What the journal alone can tell, for when nothing is running.
    pub(crate) fn status(&self) -> Status {
        let past = self.history.iter().rev().map(|past| past.status.clone());
        let present = self.volumes.iter().map(|volume| {
            note_hands_off(volume.stored_status(), self.hands_off.contains(&volume.facts.medium()))
        });
        Status { daemon: false, inhibited: false, volumes: present.chain(past).collect() }
    }

    pub(crate) fn mount_points(&self) -> impl Iterator<Item = &PathBuf> {
        self.volumes.iter().flat_map(|volume| &volume.mounts).map(|mount| &mount.path)
    }

    /// As if nothing had been done yet, except that attached images are still known as such.
    pub(crate) fn only_attachments(&self) -> Self {
        Self { loops: self.loops.clone(), ..Self::default() }
    }
}

impl Machine {
    pub(crate) fn to_store(&self) -> ToStore<'_> {
        ToStore {
            volumes: self.all_volumes().collect(),
            hands_off: &self.hands_off,
            loops: &self.attachments,
            history: &self.history,
        }
    }

    fn is_present(&self, medium: &Medium) -> bool {
        self.inventory
            .on_disk(&medium.disk)
            .any(|facts| facts.medium() == *medium && facts.has_medium())
    }

    /// The inventory holds the first snapshot.
    pub(super) fn restore(&mut self, stored: Stored) {
        self.has_changed = true;
        self.history = stored.history;
        self.hands_off =
            stored.hands_off.into_iter().filter(|medium| self.is_present(medium)).collect();
        self.attachments = stored.loops;
        let devices: Vec<_> = self.inventory.all().cloned().collect();
        devices.iter().for_each(|facts| self.bind_attachment(facts));
        self.attachments.retain(|attachment| attachment.medium.is_some());
        self.inventory
            .requested
            .extend(self.attachments.iter().filter_map(|attachment| attachment.medium.clone()));
        let ids: Vec<u64> = stored.volumes.iter().map(|volume| volume.id).collect();
        for mut volume in stored.volumes {
            self.taken.extend(volume.mounts.iter().map(|mount| (mount.path.clone(), volume.id)));
            if volume.is_gone() {
                self.gone.insert(volume.id);
                volume.live.must_kill_strays = volume.may_have_strays;
            } else {
                self.index(&volume);
            }
            self.decide_again(&mut volume);
            self.volumes.insert(volume.id, Box::new(volume));
        }
        // The oldest first, so that what is built on a volume finds it settled.
        ids.into_iter().for_each(|id| self.with_volume(id, Self::resume));
        for Attachment { medium, host, .. } in self.attachments.clone() {
            let has_lost_host = host.is_some_and(|host| {
                self.inventory.facts(&host).is_none_or(|facts| !facts.has_medium())
            });
            let Some(medium) = medium.filter(|medium| has_lost_host || !self.is_present(medium))
            else {
                continue;
            };
            match self
                .inventory
                .facts(&medium.disk)
                .filter(|disk| disk.medium() == medium && disk.has_medium())
                .cloned()
            {
                Some(disk) => self.condemn(&disk),
                None => self.release_attachment(&medium),
            }
        }
    }

    fn resume(&mut self, volume: &mut Volume) {
        if let Some(step) = volume.running.take() {
            self.record_result(volume, step, StepResult::Interrupted, 0, Vec::new());
            (volume.live.must_kill_strays, volume.live.was_cut_off) =
                (volume.may_have_strays, true);
            // Even `continue_on_error` does not go on: the config may have changed, and with it what the next step is.
            volume.queue.retain(|(hook, _)| *hook != step.0);
            let error = Error::new(
                ErrorKind::Cancelled,
                format!(
                    "{} was interrupted by a stop or a crash, and is not repeated",
                    step_name(step)
                ),
            );
            self.on_step_failed(
                volume,
                step,
                error.with_cure(format!(
                    "`automountctl apply --again {}` runs the rule again",
                    volume.facts.node
                )),
            );
        }
        for step in volume.results.iter_mut().filter(|step| step.result == StepResult::Running) {
            step.result = StepResult::Detached;
            if step.hook == Hook::OnMount
                && volume.stage == Stage::Eject
                && volume.rule.eject != crate::rules::When::Never
            {
                (volume.stage, volume.note) = (
                    Stage::Done,
                    Some(
                        "not ejected, because a step outlived the daemon and its result is unknown"
                            .into(),
                    ),
                );
            }
        }
        self.settle_planned_mount(volume);
        // What was asked for by hand has lost its path, its options and its key.
        if volume.is_by_hand && volume.stage <= Stage::Mount && volume.mounts_made == 0 {
            volume.stage = Stage::Done;
        }
        let is_left =
            |name: &str| self.inventory.facts(name).is_some_and(|lower| lower.has_medium());
        let has_lost_ground = volume.facts.lower.iter().any(|lower| !is_left(lower))
            || volume.beneath.iter().any(|id| self.gone.contains(id));
        let is_doomed = has_lost_ground
            && !Self::survives(&volume.facts, |name| {
                is_left(name) && self.by_name.contains_key(name)
            });
        let medium = volume.facts.medium();
        if volume.is_gone() {
        } else if is_doomed || !self.is_present(&medium) {
            self.hands_off.extend(self.is_present(&medium).then_some(medium));
            self.lose(volume);
        } else if !is_left(volume.name()) {
            self.miss(volume);
        } else if volume
            .beneath
            .iter()
            .filter_map(|id| self.volume(*id))
            .any(|lower| lower.layer.is_some())
        {
            self.inventory.requested.insert(medium);
        }
    }

    /// A mount that was under way at the crash has either happened or not; the kernel's table says which.
    fn settle_planned_mount(&mut self, volume: &mut Volume) {
        let Some(planned) =
            volume.mounts.last_mut().filter(|mount| mount.state == MountState::Planned)
        else {
            return;
        };
        let listed = self
            .inventory
            .mount_points(&volume.facts)
            .find(|path| path.file_name() == planned.path.file_name())
            .cloned();
        match listed {
            Some(path) => {
                self.taken.remove(&std::mem::replace(&mut planned.path, path.clone()));
                self.taken.insert(path, volume.id);
                planned.state = MountState::Seen;
                volume.mounts_made += 1;
            }
            None => {
                planned.state = MountState::Lost;
                if volume.mounts_made == 0 {
                    volume.stage = volume.stage.min(Stage::Check);
                }
            }
        }
    }
}
