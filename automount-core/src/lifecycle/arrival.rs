//! Arrival: `on_insert`, unlock or assemble, check, mount, `on_mount`, eject.

use std::time::Duration;

use super::departure::Depth;
use super::presence::opens;
use super::volume::{Presence, Stage, Volume};
use super::{Done, Machine, Operation, Progress, Work};
use crate::device::Obstacle;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::MountPolicy;
use crate::report::EventKind;
use crate::rules::{Hook, Mount};
use crate::source::Stale;

/// How long an eject waits for partitions that the kernel knows and the source has not announced.
const ANNOUNCEMENT_GRACE: Duration = Duration::from_secs(5);
const LOCK_RETRY: Duration = Duration::from_millis(250);

impl Volume {
    pub(super) fn wanted_mounts(&self) -> Vec<Mount> {
        match &self.live.custom_mount {
            Some(custom) => vec![custom.clone()],
            None if self.is_by_hand && self.rule.mounts.is_empty() => vec![Mount::new()],
            None => self.rule.mounts.clone(),
        }
    }

    /// Whether it has work of its arrival left, short of ejecting.
    fn is_arriving(&self) -> bool {
        let works_on_mount = self.live.steps.iter().any(|live| live.step.0 == Hook::OnMount);
        self.is_working() || works_on_mount || (self.stage < Stage::Eject && !self.live.is_waiting)
    }
}

impl Machine {
    pub(super) fn arrive(&mut self, volume: &mut Volume) -> Progress {
        if volume.live.must_retreat {
            return self.retreat(volume);
        }
        if volume.stage == Stage::Done {
            return Progress::AtRest;
        }
        if volume.live.is_departing || self.unprobed.contains(volume.name()) {
            return Progress::Blocked;
        }
        if let Some(progress) = self.hold_back(volume) {
            return progress;
        }
        // What we know is from before the lock, so the lock's end is not enough: the source has to read it again.
        let is_outdated = !volume.facts.is_locked
            && self.inventory.facts(volume.name()).is_some_and(|facts| facts.is_locked);
        if is_outdated && !volume.is_by_hand && volume.stage <= Stage::Mount {
            return Progress::Blocked;
        }
        if volume.live.rule_is_stale && volume.stage <= Stage::Open {
            self.decide_again(volume);
        }
        match volume.stage {
            Stage::Insert => {
                self.emit(Self::event(EventKind::Inserted, volume));
                volume.enqueue(Hook::OnInsert);
                (volume.stage, volume.owes_removal) = (Stage::Open, true);
                Progress::Moved
            }
            Stage::Open if volume.live.key.is_some() || opens(&volume.rule, &volume.device()) => {
                self.open(volume)
            }
            Stage::Open => Self::go_on(volume, Stage::Check),
            Stage::Check => self.check(volume),
            Stage::Mount => self.mount_next(volume),
            Stage::Eject => self.eject_by_rule(volume),
            Stage::Done => Progress::AtRest,
        }
    }

    pub(super) fn go_on(volume: &mut Volume, stage: Stage) -> Progress {
        volume.stage = stage;
        Progress::Moved
    }

    fn hold_back(&mut self, volume: &mut Volume) -> Option<Progress> {
        if volume.live.not_before.is_some_and(|due| self.now.elapsed < due) {
            return Some(Progress::Busy);
        }
        if volume.is_by_hand || volume.stage == Stage::Eject && self.may_take(&volume.facts) {
            return volume.live.is_waiting.then_some(Progress::AtRest);
        }
        if self.is_hands_off(&volume.facts) {
            return Some(Self::go_on(volume, Stage::Done));
        }
        (volume.live.is_waiting || !self.may_take(&volume.facts)).then_some(Progress::AtRest)
    }

    /// Rests until a command, another member or a new filesystem restarts it.
    pub(super) fn wait_for(
        &mut self,
        volume: &mut Volume,
        what: impl std::fmt::Display,
    ) -> Progress {
        (volume.live.is_waiting, volume.note) = (true, Some(what.to_string()));
        self.emit(Self::event(EventKind::Waiting, volume).saying(what));
        Progress::Moved
    }

    /// A failure of the check, the mount or the opening. A lock and missing members are only reasons to wait.
    pub(super) fn on_setback(&mut self, volume: &mut Volume, error: Error) {
        match error.kind() {
            // It is tried again if the partition comes back, or at the next start.
            _ if volume.presence != Presence::Here || self.is_stopping => {}
            // Whoever holds the lock may be formatting the disk, so it is read again before the next try.
            ErrorKind::Locked if !volume.is_by_hand => {
                self.emit(Self::event(EventKind::Waiting, volume).saying(&error));
                volume.live.not_before = Some(self.wake_at(volume, LOCK_RETRY));
                self.operate(
                    volume,
                    Operation::Rescan,
                    Work::Rescan(Stale::disk(volume.facts.disk_name())),
                );
            }
            ErrorKind::Incomplete if !volume.is_by_hand => drop(self.wait_for(volume, error)),
            _ => self.fail(volume, error),
        }
    }

    /// Stops the arrival and runs `on_error`.
    pub(super) fn fail(&mut self, volume: &mut Volume, error: Error) {
        volume.queue.retain(|(hook, _)| !hook.is_arriving());
        volume.live.must_retreat = matches!(volume.stage, Stage::Check | Stage::Mount)
            && !volume.is_announced
            && self.rests_on_our_work(volume);
        (volume.stage, volume.live.attempt, volume.live.custom_mount) = (Stage::Done, None, None);
        self.raise_alarm(volume, error);
    }

    /// Reports a failure, and runs `on_error` before anything else if it is this insertion's first.
    pub(super) fn raise_alarm(&mut self, volume: &mut Volume, error: Error) {
        if volume.error.is_none() {
            let later = std::mem::take(&mut volume.queue);
            volume.enqueue(Hook::OnError);
            volume.queue.extend(later);
        }
        self.report_failure(volume, error);
    }

    pub(super) fn report_failure(&mut self, volume: &mut Volume, error: Error) {
        self.emit(Self::event(EventKind::Failed, volume).saying(&error));
        volume.error = Some(error.to_string());
        self.failures.push((volume.name().to_owned(), error.during(&volume.facts.node)));
    }

    fn check(&mut self, volume: &mut Volume) -> Progress {
        let (device, mounts) = (self.placed(volume), volume.wanted_mounts());
        if volume.is_announced {
            // `apply --again` on a mounted volume.
            volume.enqueue(Hook::OnMount);
            return Self::go_on(
                volume,
                if volume.mounts.is_empty() { Stage::Done } else { Stage::Eject },
            );
        }
        if mounts.is_empty()
            || (device.is_optical()
                && device.content_obstacle() == Some(Obstacle::NoFilesystem)
                && !volume.is_by_hand)
        {
            return Self::go_on(volume, Stage::Eject);
        }
        // A medium that was in this drive before may still be mounted under the same number.
        let is_predecessor = |other: &Volume| {
            other.facts.number == volume.facts.number
                && !other.mounts.is_empty()
                && other.live.failed_cleanups == 0
        };
        let fellows: Vec<&Volume> = self
            .inventory
            .fellow_members(&volume.facts)
            .filter_map(|fellow| self.volume_named(fellow.kernel_name()))
            .collect();
        let is_being_mounted = |fellow: &&Volume| {
            fellow.live.operation.is_some()
                || (fellow.stage == Stage::Mount && !fellow.live.is_waiting)
        };
        if self.gone.iter().filter_map(|id| self.volume(*id)).any(is_predecessor)
            || fellows.iter().any(is_being_mounted)
        {
            return Progress::Blocked;
        }
        if volume.made_mounts().next().is_some() {
            return Self::go_on(volume, Stage::Mount);
        }
        let by_fellow = fellows
            .iter()
            .find_map(|fellow| fellow.made_mounts().next())
            .map(|mount| Obstacle::Mounted(crate::text::shown(&mount.path)));
        if let Some(obstacle) = by_fellow.or_else(|| device.obstacle()) {
            volume.note = Some(format!("not mounted by us: {obstacle}"));
            return Self::go_on(volume, Stage::Done);
        }
        if let Some(Err(error)) =
            mounts.iter().map(|mount| MountPolicy::fs_type(mount, &device)).find(Result::is_err)
        {
            self.fail(volume, error);
            return Progress::Moved;
        }
        if mounts.iter().any(|mount| mount.check) {
            return self.operate(volume, Operation::Check, Work::Check(device));
        }
        Self::go_on(volume, Stage::Mount)
    }

    pub(super) fn on_checked(&mut self, volume: &mut Volume, result: Result<Done>) {
        match result {
            Ok(_) => {
                self.emit(Self::event(EventKind::Checked, volume));
                volume.stage = volume.stage.max(Stage::Mount);
            }
            Err(error) => self.on_setback(volume, error),
        }
    }

    /// Whether we unlocked, assembled or attached what it is on, or it has some of several mounts.
    fn rests_on_our_work(&self, volume: &Volume) -> bool {
        volume.mounts_made > 0 || self.inventory.requested.contains(&volume.facts.medium())
    }

    fn retreat(&mut self, volume: &mut Volume) -> Progress {
        let (stack, _) = self.whole_stack(&volume.facts);
        if volume.live.is_departing
            || stack
                .iter()
                .filter_map(|facts| self.volume_named(facts.kernel_name()))
                .any(|other| other.live.is_departing)
        {
            return Progress::Blocked;
        }
        (volume.live.must_retreat, volume.live.has_retreated) = (false, true);
        self.depart_by_rule(volume, Depth::Unmount);
        Progress::Moved
    }

    /// Ejecting takes the whole disk, so it waits for every other volume on it.
    fn eject_by_rule(&mut self, volume: &mut Volume) -> Progress {
        if volume.rule.eject == crate::rules::When::Never
            || volume.is_by_hand
            || volume.error.is_some()
        {
            return Self::go_on(volume, Stage::Done);
        }
        let (stack, _) = self.whole_stack(&volume.facts);
        let others: Vec<&Volume> =
            stack.iter().filter_map(|facts| self.volume_named(facts.kernel_name())).collect();
        if volume.live.steps.iter().any(|live| live.step.0 == Hook::OnMount) {
            return Progress::Busy;
        }
        if others.iter().any(|other| {
            other.live.is_departing || (other.is_arriving() && self.may_take(&other.facts))
        }) || stack.iter().any(|facts| facts.is_unprobed)
        {
            return Progress::Blocked;
        }
        if let Some(failed) = others
            .iter()
            .find(|other| other.rule.eject != crate::rules::When::Never && other.error.is_some())
        {
            volume.note = Some(format!("not ejected, because {} has failed", failed.facts.node));
            return Self::go_on(volume, Stage::Done);
        }
        let announced = self
            .inventory
            .on_disk(volume.facts.disk_name())
            .filter(|facts| facts.partition.is_some())
            .count();
        if announced < volume.facts.partitions_on_disk {
            let deadline = volume
                .live
                .eject_deadline
                .unwrap_or_else(|| self.wake_at(volume, ANNOUNCEMENT_GRACE));
            volume.live.eject_deadline = Some(deadline);
            if self.now.elapsed < deadline {
                return Progress::Blocked;
            }
        }
        self.depart_by_rule(volume, Depth::Eject);
        Progress::Moved
    }
}
