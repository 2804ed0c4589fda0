//! Planning a departure: what has to come down, in which order, and whether it may.

use std::collections::VecDeque;
use std::sync::Arc;

use super::departure::{Depth, Move, Plan, busy_with};
use super::volume::{Layer, Volume};
use super::{Action, Caller, Machine};
use crate::device::{Device, Facts, Kind};
use crate::error::{Error, ErrorKind, Result};
use crate::text::shown;

impl Machine {
    /// What comes down, top first, and the disks to let go of afterwards.
    fn extent(&self, facts: &Arc<Facts>, depth: Depth) -> (Vec<Arc<Facts>>, Vec<Arc<Facts>>) {
        if depth == Depth::Eject {
            return self.whole_stack(facts);
        }
        let mut roots: Vec<Arc<Facts>> =
            self.inventory.fellow_members(facts).chain([facts]).cloned().collect();
        let mut stack = self.top_down(&roots);
        let is_mounted = |facts: &Arc<Facts>| {
            self.inventory.mount_points(facts).next().is_some()
                || self
                    .volume_named(facts.kernel_name())
                    .is_some_and(|volume| !volume.mounts.is_empty())
        };
        for lower in self.downwards(facts).into_iter().skip(1).filter(|_| depth == Depth::Unmount) {
            let is_ours = self.is_attached(&lower)
                || self
                    .volume_named(lower.kernel_name())
                    .is_some_and(|volume| volume.layer.is_some());
            let is_listed = |other: &Arc<Facts>| {
                stack.iter().any(|listed| listed.kernel_name() == other.kernel_name())
            };
            let is_spare = |other: &Arc<Facts>| {
                is_listed(other)
                    || !(is_mounted(other)
                        || self.volume_named(other.kernel_name()).is_some_and(Volume::is_working))
            };
            if is_ours && self.top_down(std::slice::from_ref(&lower)).iter().all(is_spare) {
                roots.push(lower);
                stack = self.top_down(&roots);
            }
        }
        (stack, Vec::new())
    }

    fn is_attached(&self, facts: &Facts) -> bool {
        facts.partition.is_none()
            && self.attachments.iter().any(|attachment| attachment.medium == Some(facts.medium()))
    }

    /// Changes nothing unless all of it is allowed. A rule has no caller.
    pub(super) fn plan(
        &mut self,
        caller: Option<&Caller>,
        facts: &Arc<Facts>,
        depth: Depth,
        force: bool,
    ) -> Result<Plan> {
        let (stack, disks) = self.extent(facts, depth);
        if let Some(caller) = caller {
            self.authorize(caller, &stack, facts)?;
        }
        for member in &stack {
            self.check_may_leave(&self.inventory.place(member), depth, force, caller.is_some())?;
        }
        let mut moves = VecDeque::new();
        let mut members = Vec::new();
        for member in stack
            .iter()
            .filter(|member| self.inventory.facts(member.kernel_name()).is_some())
            .cloned()
            .collect::<Vec<_>>()
        {
            let built_on_it =
                self.inventory.above(member.kernel_name()).find_map(|upper| match upper.kind() {
                    Kind::Crypt => {
                        upper.property("DM_NAME").map(|name| Layer::Crypt(name.to_owned()))
                    }
                    Kind::Array => Some(Layer::Array),
                    _ => None,
                });
            let foreign_layer = built_on_it.filter(|_| depth != Depth::Unmount);
            if self.by_name.contains_key(member.kernel_name())
                || foreign_layer.is_some()
                || self.inventory.mount_points(&member).next().is_some()
            {
                let id = self.volume_for(&member);
                self.with_volume(id, |machine, volume| {
                    (volume.live.is_departing, volume.was_ejected) = (true, depth == Depth::Eject);
                    // A script that asks for the unmount of its own volume knows that it is coming.
                    for live in volume.live.steps.iter_mut().filter(|_| {
                        caller.is_some_and(|caller| caller.step_of.as_ref() == Some(&volume.tag))
                    }) {
                        live.expects_unmount = true;
                    }
                    if force {
                        machine.stop_all_steps(volume, Action::Cancel);
                        machine.out.extend(volume.live.operation.map(Action::Cancel));
                    }
                });
                moves.extend([Move::Unmount(id), Move::Close(id, foreign_layer)]);
                members.push(id);
            }
            let is_target = |disk: &Arc<Facts>| disk.kernel_name() == member.kernel_name();
            if self.is_attached(&member)
                && !disks.iter().any(is_target)
                && !(depth == Depth::Clear && is_target(facts))
            {
                moves.push_back(Move::Eject(member));
            }
        }
        let names: Vec<String> = disks.iter().map(|disk| disk.kernel_name().to_owned()).collect();
        self.ejecting.extend(names.iter().cloned());
        moves.extend(disks.into_iter().map(Move::Eject).chain([Move::Rescan]));
        Ok(Plan { moves, members, disks: names })
    }

    fn check_may_leave(
        &self,
        device: &Device,
        depth: Depth,
        force: bool,
        is_by_hand: bool,
    ) -> Result<()> {
        let node = shown(device.node());
        let volume = self.volume_named(device.kernel_name());
        let foreign = device.mount_points().iter().find(|path| !self.taken.contains_key(*path));
        if device.holds_running_system() && (depth != Depth::Unmount || foreign.is_some()) {
            return Err(Error::new(
                ErrorKind::Refused,
                format!("{node} is on a disk that holds the running system"),
            )
            .with_cure("`automountctl list` shows the others"));
        }
        if let Some(path) = foreign.filter(|_| !is_by_hand) {
            return Err(Error::new(
                ErrorKind::Busy,
                format!("not ejected: another program has mounted {node} at {}", shown(path)),
            )
            .with_cure("`automountctl eject` unmounts that too"));
        }
        let Some(volume) = volume else { return Ok(()) };
        if volume.live.is_departing && is_by_hand {
            return Err(Error::new(ErrorKind::Busy, format!("{node} is being unmounted already"))
                .with_cure("wait for that"));
        }
        if volume.is_working() && !force {
            return Err(busy_with(&node, volume.running));
        }
        Ok(())
    }
}
