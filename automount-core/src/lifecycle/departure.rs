//! Leaving in good order: `before_unmount`, unmount, `on_unmount`, take down what lies beneath, eject.
//!
//! A departure spans several volumes, so it is planned once as a list of moves, top down, and made one move at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::steps::step_name;
use super::volume::{Layer, MountState, Order, OwnMount, Stage, StepRef, Volume, VolumeId};
use super::{Caller, Done, Machine, Progress, Purpose, RequestId, Work};
use crate::device::{Device, Facts};
use crate::error::{Error, ErrorKind, Result};
use crate::report::{Event, EventKind};
use crate::rules::Hook;
use crate::source::Stale;

/// How long a step has to exit after `before_unmount` may have told it to.
const EXIT_GRACE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    /// Unmount the device and all that is on it, and take down what we built beneath.
    Unmount,
    /// The same, but leave the device itself as it is, for someone to write to.
    Clear,
    Eject,
}

#[derive(Debug, Clone)]
pub(super) enum Move {
    Unmount(VolumeId),
    /// With the layer to adopt first, if another program has built it.
    Close(VolumeId, Option<Layer>),
    Eject(Arc<Facts>),
    Rescan,
}

#[derive(Debug, Default)]
pub(super) struct Plan {
    pub moves: VecDeque<Move>,
    pub members: Vec<VolumeId>,
    /// The kernel names of those that it ejects.
    pub disks: Vec<String>,
}

#[derive(Debug)]
pub(super) struct Departure {
    asker: Asker,
    force: bool,
    plan: Plan,
    /// The first move is under way.
    is_moving: bool,
    failure: Option<Error>,
}

#[derive(Debug, Clone, Copy)]
enum Asker {
    Request(RequestId),
    /// The rule of this volume, and how deep to go until the plan has been made.
    Rule(VolumeId, Option<Depth>),
}

pub(super) fn busy_with(node: &str, step: Option<StepRef>) -> Error {
    let what = step.map_or_else(
        || "it is being mounted or checked".into(),
        |step| format!("its {} is running", step_name(step)),
    );
    Error::new(ErrorKind::Busy, format!("{node} is busy: {what}"))
        .with_cure("wait for it, or stop it with --force")
}

impl Machine {
    pub(super) fn depart(
        &mut self,
        request: RequestId,
        caller: &Caller,
        facts: &Arc<Facts>,
        depth: Depth,
        force: bool,
    ) -> Result<()> {
        let plan = self.plan(Some(caller), facts, depth, force)?;
        self.set_out(Asker::Request(request), force, plan);
        Ok(())
    }

    /// The plan is made a moment later, once the volume is back among the others.
    pub(super) fn depart_by_rule(&mut self, volume: &mut Volume, depth: Depth) {
        volume.live.is_departing = true;
        self.set_out(
            Asker::Rule(volume.id, Some(depth)),
            false,
            Plan { members: vec![volume.id], ..Plan::default() },
        );
    }

    fn set_out(&mut self, asker: Asker, force: bool, plan: Plan) {
        let id = self.new_id();
        self.departures
            .insert(id, Departure { asker, force, plan, is_moving: false, failure: None });
    }

    pub(super) fn advance_departures(&mut self) -> bool {
        let mut has_moved = false;
        for id in self.departures.keys().copied().collect::<Vec<_>>() {
            let Some(mut departure) = self.departures.remove(&id) else { continue };
            while departure.failure.is_none() && self.make_move(id, &mut departure) {
                has_moved = true;
            }
            let is_over = departure.failure.is_some()
                || (departure.plan.moves.is_empty()
                    && !matches!(departure.asker, Asker::Rule(_, Some(_))));
            if is_over {
                self.conclude(departure);
                has_moved = true;
            } else {
                self.departures.insert(id, departure);
            }
        }
        has_moved
    }

    /// Says whether there may be more to do right now.
    fn make_move(&mut self, id: u64, departure: &mut Departure) -> bool {
        if let Asker::Rule(asker, Some(depth)) = departure.asker {
            departure.asker = Asker::Rule(asker, None);
            match self
                .volume(asker)
                .filter(|volume| !volume.is_gone())
                .map(|volume| Arc::clone(&volume.facts))
            {
                Some(facts) => match self.plan(None, &facts, depth, false) {
                    Ok(plan) => departure.plan = plan,
                    Err(error) => departure.failure = Some(error),
                },
                None => departure.plan.members.clear(),
            }
            return true;
        }
        let Some(next) = departure.plan.moves.front().cloned() else { return false };
        let was_moving = std::mem::replace(&mut departure.is_moving, true);
        match next {
            Move::Unmount(volume) | Move::Close(volume, _) => {
                let is_here = self.volume(volume).is_some_and(|volume| !volume.is_gone());
                if is_here && !was_moving {
                    self.with_volume(volume, |machine, volume| {
                        volume.live.order = Some(match next {
                            Move::Close(_, foreign) => {
                                let is_adopted = volume.layer.is_none() && foreign.is_some();
                                volume.layer = volume.layer.take().or(foreign);
                                Order::Close { is_adopted }
                            }
                            _ => Order::Unmount {
                                force: departure.force,
                                foreign: machine.foreign_mounts(volume),
                            },
                        });
                    });
                    return false;
                }
                match self.volumes.get_mut(&volume).and_then(|volume| {
                    volume.live.order.take_if(|order| matches!(order, Order::Finished(_)))
                }) {
                    Some(Order::Finished(Err(error))) => departure.failure = Some(error),
                    None if is_here => return false,
                    _ => {}
                }
                departure.plan.moves.pop_front();
                departure.is_moving = false;
                true
            }
            _ if was_moving => false,
            Move::Eject(disk) => {
                self.start(Purpose::Departure(id), Work::Eject(Device::new(disk)));
                false
            }
            Move::Rescan => {
                self.start(Purpose::Departure(id), Work::Rescan(Stale::default()));
                false
            }
        }
    }

    pub(super) fn on_departure_work(&mut self, id: u64, result: Result<Done>) {
        let Some(departure) = self.departures.get_mut(&id) else { return };
        departure.is_moving = false;
        match (departure.plan.moves.pop_front(), result) {
            (_, Err(error)) => departure.failure = Some(error),
            (Some(Move::Eject(disk)), Ok(_)) => {
                if self
                    .inventory
                    .facts(disk.kernel_name())
                    .is_some_and(|now| now.medium() == disk.medium())
                {
                    self.hands_off.insert(disk.medium());
                }
                self.attachments.retain(|attachment| attachment.medium != Some(disk.medium()));
                self.has_changed = true;
                self.emit(Event::new(EventKind::Ejected, &Device::new(disk), None));
            }
            _ => {}
        }
    }

    pub(super) fn abort_departure_of(&mut self, volume: VolumeId, error: Error) {
        if let Some(departure) =
            self.departures.values_mut().find(|departure| departure.plan.members.contains(&volume))
        {
            departure.failure = Some(error);
        }
    }

    fn conclude(&mut self, departure: Departure) {
        let has_failed = departure.failure.is_some();
        for id in &departure.plan.members {
            self.with_volume(*id, |machine, volume| {
                (
                    volume.live.is_departing,
                    volume.live.order,
                    volume.live.unmount_deadline,
                    volume.said_farewell,
                ) = (false, None, None, false);
                volume.was_ejected &= !has_failed;
                if volume.stage == Stage::Eject || machine.is_hands_off(&volume.facts) {
                    volume.stage = Stage::Done;
                }
            });
        }
        // What was held back for the eject goes on, or finds that hands are off.
        for disk in &departure.plan.disks {
            self.ejecting.remove(disk);
            self.dirty.extend(self.by_disk.get(disk).into_iter().flatten());
        }
        match (departure.asker, departure.failure) {
            (Asker::Request(request), Some(error)) => self.answer(request, Err(error)),
            (Asker::Request(request), None) => {
                self.answer(request, Ok(self.statuses(departure.plan.members.iter().copied())))
            }
            (Asker::Rule(asker, _), Some(error)) if self.volumes.contains_key(&asker) => {
                self.with_volume(asker, |machine, volume| {
                    if volume.error.is_none() {
                        machine.fail(volume, error)
                    }
                });
            }
            // The cleartext volume that asked is no more, so what it was built on reports the failure.
            (Asker::Rule(..), Some(error)) => {
                if let Some(id) =
                    departure.plan.members.iter().rfind(|id| self.volumes.contains_key(id))
                {
                    self.with_volume(*id, |machine, volume| machine.fail(volume, error));
                }
            }
            (Asker::Rule(..), None) => {}
        }
    }

    pub(super) fn finish_order(volume: &mut Volume, result: Result<()>) {
        volume.live.order = volume.live.order.take().map(|_| Order::Finished(result));
    }

    /// A step that was not waited for may hold nothing open right now, and would then go on in a bare directory.
    fn wait_for_detached_steps(&mut self, volume: &mut Volume) -> Option<Progress> {
        let step = volume
            .live
            .steps
            .iter()
            .find(|live| live.step.0.needs_mount() && !live.expects_unmount)?
            .step;
        let deadline =
            volume.live.unmount_deadline.unwrap_or_else(|| self.wake_at(volume, EXIT_GRACE));
        volume.live.unmount_deadline =
            Some(deadline).filter(|deadline| self.now.elapsed < *deadline);
        if volume.live.unmount_deadline.is_some() {
            return Some(Progress::Busy);
        }
        Self::finish_order(volume, Err(busy_with(&volume.facts.node, Some(step))));
        Some(Progress::Moved)
    }

    /// Does the next thing that the volume's order asks for. Its queue is empty.
    pub(super) fn obey(&mut self, volume: &mut Volume) -> Progress {
        match &volume.live.order {
            Some(Order::Unmount { foreign, .. }) => {
                if volume.live.steps.iter().any(|live| live.is_killed) {
                    return Progress::Busy;
                }
                let others = foreign.last().map(|path| OwnMount {
                    path: path.clone(),
                    directories: Vec::new(),
                    state: MountState::Seen,
                });
                match others.or_else(|| volume.mounts.last().cloned()) {
                    Some(_) if volume.is_announced && !volume.said_farewell => {
                        volume.said_farewell = true;
                        volume.enqueue(Hook::BeforeUnmount);
                    }
                    Some(mount) => {
                        return self
                            .wait_for_detached_steps(volume)
                            .unwrap_or_else(|| self.unmount(volume, mount));
                    }
                    None if volume.is_announced => Self::end_mount(volume),
                    None => Self::finish_order(volume, Ok(())),
                }
            }
            Some(Order::Close { .. }) if volume.layer.is_some() => return self.close(volume),
            Some(Order::Close { .. }) => Self::finish_order(volume, Ok(())),
            Some(Order::Finished(_)) | None => return Progress::Blocked,
        }
        Progress::Moved
    }
}
