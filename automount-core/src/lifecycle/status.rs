//! Telling how volumes are doing, and how the last few that have gone did.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::volume::{Presence, Stage, Volume, VolumeId, idle_rule};
use super::{Caller, Machine};
use crate::report::{Status, StepResult, VolumeState, VolumeStatus};
use crate::text::printable;

const MOST_REMEMBERED: usize = 16;
const HANDS_OFF: &str = "something on this medium was unmounted, so it is left alone until `automountctl mount` or the next insertion";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Past {
    pub status: VolumeStatus,
    pub owner: Option<u32>,
}

impl Volume {
    /// Without what only a running machine knows.
    pub(super) fn stored_status(&self) -> VolumeStatus {
        let device = self.device();
        let mount_points: Vec<_> = match self.made_mounts().next() {
            Some(_) => self.made_mounts().map(|mount| mount.path.clone()).collect(),
            None => self
                .mount_point
                .iter()
                .filter(|_| self.is_announced && !self.is_gone())
                .cloned()
                .collect(),
        };
        let state = match self.presence {
            _ if self.is_working() || self.live.is_departing && !self.is_gone() => {
                VolumeState::Working
            }
            _ if self.was_ejected => VolumeState::Ejected,
            _ if self.live.has_retreated => VolumeState::Failed,
            Presence::Gone | Presence::Dormant => VolumeState::Removed,
            _ if self.error.is_some() => VolumeState::Failed,
            _ if self.stage == Stage::Eject => VolumeState::Working,
            _ if !mount_points.is_empty() => VolumeState::Mounted,
            _ if self.stage < Stage::Done => VolumeState::Waiting,
            _ => VolumeState::Idle,
        };
        VolumeStatus {
            device: device.node().to_owned(),
            label: device.label().map(printable),
            uuid: device.uuid().map(printable),
            fs_type: device.fs_type().map(printable),
            rule: self.rule_name.clone(),
            state,
            mount_points,
            error: self.error.clone(),
            note: self.note.as_ref().map(printable),
            inserted_at: self.inserted_at,
            steps: self.results.clone(),
        }
    }
}

/// Says why a volume that a rule wants is not mounted.
pub(super) fn note_hands_off(mut status: VolumeStatus, is_hands_off: bool) -> VolumeStatus {
    if is_hands_off && status.state == VolumeState::Idle {
        status.note = Some(HANDS_OFF.into());
    }
    status
}

impl Machine {
    fn status_of(&self, volume: &Volume) -> VolumeStatus {
        let mut status = note_hands_off(volume.stored_status(), self.is_hands_off(&volume.facts));
        for step in status.steps.iter_mut().filter(|step| step.result == StepResult::Running) {
            let started = volume
                .live
                .steps
                .iter()
                .find(|live| live.step == (step.hook, step.number - 1))
                .map(|live| live.started);
            step.duration_ms = started
                .and_then(|started| {
                    u64::try_from(self.now.elapsed.saturating_sub(started).as_millis()).ok()
                })
                .unwrap_or(0);
        }
        status
    }

    /// Steps print what they work on, so they are shown only to those who may eject the volume.
    fn as_seen_by(
        &self,
        caller: &Caller,
        owner: Option<u32>,
        mut status: VolumeStatus,
    ) -> VolumeStatus {
        if !(caller.is_admin || owner == Some(caller.uid) || self.is_in_group(caller)) {
            status.steps.clear();
        }
        status
    }

    pub(crate) fn status(&self, caller: &Caller) -> Status {
        let present = self
            .all_volumes()
            .map(|volume| self.as_seen_by(caller, volume.owner, self.status_of(volume)));
        let past = self
            .history
            .iter()
            .rev()
            .map(|past| self.as_seen_by(caller, past.owner, past.status.clone()));
        Status {
            daemon: self.mode.is_daemon,
            inhibited: self.holds.iter().any(|(_, medium)| medium.is_none()),
            volumes: present.chain(past).collect(),
        }
    }

    /// Without their steps.
    pub(super) fn statuses(&self, ids: impl Iterator<Item = VolumeId>) -> Vec<VolumeStatus> {
        ids.filter_map(|id| self.volume(id))
            .map(|volume| VolumeStatus { steps: Vec::new(), ..self.status_of(volume) })
            .collect()
    }

    pub(super) fn statuses_of(
        &self,
        names: &BTreeSet<String>,
        caller: &Caller,
    ) -> Vec<VolumeStatus> {
        let unruled = |name: &str| {
            let device = self.inventory.device(name)?;
            let mut volume =
                Volume::new(0, &device, idle_rule(), String::new(), self.now.unix_seconds);
            (volume.mount_point, volume.is_announced) =
                (device.mount_points().first().cloned(), true);
            Some(volume.stored_status())
        };
        let ruled = |volume: &Volume| self.as_seen_by(caller, volume.owner, self.status_of(volume));
        names
            .iter()
            .filter_map(|name| self.volume_named(name).map(ruled).or_else(|| unruled(name)))
            .collect()
    }

    /// Keeps the last word on each volume that had anything to tell, and only its latest visit.
    pub(super) fn remember(&mut self, volume: &Volume) {
        let mut status = volume.stored_status();
        if status.steps.is_empty()
            && status.error.is_none()
            && volume.mount_point.is_none()
            && !volume.was_ejected
        {
            return;
        }
        status
            .steps
            .iter_mut()
            .filter(|step| step.result == StepResult::Running)
            .for_each(|step| step.result = StepResult::Detached);
        self.history.retain(|past| {
            (&past.status.uuid, &past.status.rule) != (&status.uuid, &status.rule)
                || (status.uuid.is_none() && past.status.device != status.device)
        });
        if self.history.len() >= MOST_REMEMBERED {
            self.history.remove(0);
        }
        self.history.push(Past { status, owner: volume.owner });
    }
}
