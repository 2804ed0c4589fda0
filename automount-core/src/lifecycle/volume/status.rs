//! Telling how a volume is doing.

use std::path::PathBuf;

use super::goal::{Goal, Why};
use super::mounts::{MountState, OwnMount};
use super::up::HANDS_OFF;
use super::view::View;
use super::{Presence, Reason, Volume};
use crate::plan::PlannedStep;
use crate::report::{VolumeState, VolumeStatus};
use crate::rules::{Hook, Step};
use crate::template::Values;
use crate::text::printable;

/// Each hook gets only the values that mean something at its moment.
pub(in crate::lifecycle) fn plan_step(step: &Step, hook: Hook, values: Values<'_>) -> PlannedStep {
    let mount_point = values.mount_point.filter(|_| hook != Hook::OnInsert);
    let error = values.error.filter(|_| hook == Hook::OnError);
    PlannedStep::new(step, hook, &Values { mount_point, error, ..values })
}

impl Volume {
    /// Ours first, as the kernel's table has them. A mock's mounts are in no table.
    fn mount_points(&self, view: &View<'_>) -> Vec<PathBuf> {
        let place = |mount: &OwnMount| match mount.entry(&self.facts, view) {
            Some(entry) => Some(entry.path.clone()),
            None => (mount.state == MountState::Made).then(|| mount.path.clone()),
        };
        let own = self.mounts.own().iter().filter(|mount| mount.state != MountState::Lost);
        let mut paths: Vec<PathBuf> = own.filter_map(place).collect();
        let mut foreign =
            if self.is_gone() { Vec::new() } else { view.foreign_mounts(&self.facts) };
        foreign.retain(|path| !paths.contains(path));
        paths.append(&mut foreign);
        paths
    }

    fn state(&self, is_mounted: bool) -> VolumeState {
        let is_under_way = self.waiting.as_ref().is_some_and(Reason::passes_by_itself);
        match (&self.goal, self.presence) {
            (Goal::Down(_), _) => VolumeState::Working,
            _ if self.is_working() => VolumeState::Working,
            (Goal::LeftAlone(Why::Ejected), _) if !is_mounted => VolumeState::Ejected,
            (Goal::LeftAlone(Why::Finished), _) if self.error.is_some() => VolumeState::Failed,
            (_, Presence::Gone(_) | Presence::Dormant) => VolumeState::Removed,
            _ if self.error.is_some() => VolumeState::Failed,
            _ if is_under_way && self.run.is_some() => VolumeState::Working,
            _ if is_mounted => VolumeState::Mounted,
            _ if self.is_resting() => VolumeState::Resting,
            _ if self.run.is_some() => VolumeState::Waiting,
            _ => VolumeState::Idle,
        }
    }

    pub(in crate::lifecycle) fn status(&self, view: &View<'_>) -> VolumeStatus {
        let (device, mount_points) = (self.device(), self.mount_points(view));
        let state = self.state(!mount_points.is_empty());
        let entry =
            view.mount_table().iter().rfind(|entry| Some(&entry.path) == mount_points.first());
        let note = match self.waiting.as_ref().filter(|reason| reason.is_worth_telling()) {
            Some(reason) => Some(reason.to_string()),
            None if self.browsing.is_some() && !self.is_gone() => {
                Some("it is being browsed, so no step runs until it has been ejected".into())
            }
            None if state == VolumeState::Idle && view.media.is_hands_off(&self.facts) => {
                Some(HANDS_OFF.into())
            }
            None => self.resting_note(view).or_else(|| self.note.clone()),
        };
        VolumeStatus {
            device: device.node().to_owned(),
            label: device.label().map(printable),
            uuid: device.uuid().map(printable),
            serial: device.serial().map(printable),
            disk: device.disk(),
            beneath: self
                .facts
                .lower
                .iter()
                .map(|lower| PathBuf::from("/dev").join(lower))
                .collect(),
            next_run: self
                .next_due(view)
                .map(|due| view.now.unix_seconds + due.saturating_sub(view.now.elapsed).as_secs()),
            fs_type: device.fs_type().map(printable),
            rule: self.rule().name.clone(),
            state,
            read_only: entry.is_some_and(|entry| entry.is_read_only || self.is_halted()),
            mount_points,
            error: self.error.clone(),
            note: note.map(printable),
            inserted_at: self.inserted_at,
            steps: self.steps.results(view.now.elapsed),
        }
    }

    /// Whether `status` should still tell of it once it has gone.
    pub(in crate::lifecycle) fn is_memorable(&self) -> bool {
        self.steps.has_results()
            || self.error.is_some()
            || self.has_ever_been_mounted()
            || matches!(self.goal, Goal::LeftAlone(Why::Ejected))
    }
}
