//! What `status` shows to whom, and the last few volumes that have gone.

use std::collections::BTreeSet;

use super::volume::View;
use super::volume::{Assignment, Volume};
use super::{Caller, permissions};
use crate::journal::v2::Past;
use crate::report::{StepResult, VolumeStatus};

const MOST_REMEMBERED: usize = 16;

/// Steps print what they work on, so they are shown only to those who may eject the volume.
fn as_seen_by(
    caller: &Caller,
    owner: Option<u32>,
    status: VolumeStatus,
    view: &View<'_>,
) -> VolumeStatus {
    if permissions::is_theirs(caller, owner, view) {
        status
    } else {
        VolumeStatus { steps: Vec::new(), ..status }
    }
}

pub(super) fn of_volume(volume: &Volume, caller: &Caller, view: &View<'_>) -> VolumeStatus {
    as_seen_by(caller, volume.owner(), volume.status(view), view)
}

/// Also of those that no rule has taken.
pub(super) fn of_devices(
    names: &BTreeSet<String>,
    caller: &Caller,
    view: &View<'_>,
) -> Vec<VolumeStatus> {
    let unruled = |name: &str| {
        let (device, assignment) =
            (view.inventory().device(name)?, Assignment::new(None, false, view.policy));
        Some(
            Volume::new((0, String::new()), &device, assignment, Vec::new(), view.now.unix_seconds)
                .status(view),
        )
    };
    let ruled = |name: &str| view.volumes.named(name).map(|volume| of_volume(volume, caller, view));
    names.iter().filter_map(|name| ruled(name).or_else(|| unruled(name))).collect()
}

/// The last word on each volume that had anything to tell, for its latest visit only. The oldest is first.
#[derive(Debug, Clone, Default)]
pub(super) struct Departed(Vec<Past>);

impl Departed {
    pub(super) fn new(past: Vec<Past>) -> Self {
        Self(past)
    }

    pub(super) fn store(&self) -> Vec<Past> {
        self.0.clone()
    }

    pub(super) fn remember(&mut self, mut status: VolumeStatus, owner: Option<u32>) {
        for step in status.steps.iter_mut().filter(|step| step.result == StepResult::Running) {
            step.result = StepResult::Detached;
        }
        self.0.retain(|Past { status: past, .. }| {
            (&past.uuid, &past.rule) != (&status.uuid, &status.rule)
                || (status.uuid.is_none() && past.device != status.device)
        });
        if self.0.len() >= MOST_REMEMBERED {
            self.0.remove(0);
        }
        self.0.push(Past { status, owner });
    }

    pub(super) fn as_seen_by(&self, caller: &Caller, view: &View<'_>) -> Vec<VolumeStatus> {
        self.0
            .iter()
            .rev()
            .map(|past| as_seen_by(caller, past.owner, past.status.clone(), view))
            .collect()
    }
}
