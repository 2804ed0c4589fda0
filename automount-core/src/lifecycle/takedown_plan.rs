//! Planning a takedown: what has to come down, in which order, and whether it may.

use std::collections::VecDeque;
use std::sync::Arc;

use super::takedown::{By, Depth, Takedown, Task};
use super::volume::{Layer, Reason, View, Volume, mounted_by_another};
use super::{AskingStep, TakedownId, permissions};
use crate::device::{Facts, Kind};
use crate::error::{Error, ErrorKind, Result};

#[derive(Debug)]
pub(super) struct Plan {
    by: By,
    depth: Depth,
    named: Arc<Facts>,
    /// Top first.
    stack: Vec<Arc<Facts>>,
    /// Those to let go of afterwards.
    disks: Vec<Arc<Facts>>,
}

/// The device, what is above it, and what we have built beneath it that nothing else uses.
fn extent(facts: &Arc<Facts>, depth: Depth, view: &View<'_>) -> Vec<Arc<Facts>> {
    let mut roots: Vec<Arc<Facts>> =
        view.inventory().fellow_members(facts).chain([facts]).cloned().collect();
    let mut stack = view.media.top_down(&roots);
    for lower in view.media.downwards(facts).into_iter().skip(1).filter(|_| depth == Depth::Unmount)
    {
        let is_ours =
            view.media.is_image(&lower) || view.volume_of(&lower).is_some_and(Volume::has_layer);
        let is_in_use = |other: &Arc<Facts>| {
            let is_listed = stack.iter().any(|listed| listed.kernel_name() == other.kernel_name());
            let is_used = |volume: &Volume| {
                volume.has_own_mounts() || volume.is_working() || volume.is_rising()
            };
            !is_listed
                && (view.inventory().mount_points(other).next().is_some()
                    || view.volume_of(other).is_some_and(is_used))
        };
        if is_ours && !view.media.top_down(std::slice::from_ref(&lower)).iter().any(is_in_use) {
            roots.push(lower);
            stack = view.media.top_down(&roots);
        }
    }
    stack
}

impl Plan {
    /// Fails unless all of it is allowed.
    pub(super) fn new(
        by: By,
        named: &Arc<Facts>,
        depth: Depth,
        force: bool,
        view: &View<'_>,
    ) -> Result<Self> {
        let (stack, disks) = match depth {
            Depth::Eject => view.media.whole_stack(named),
            _ => (extent(named, depth, view), Vec::new()),
        };
        if let By::Request(_, caller) = &by {
            permissions::authorize_takedown(caller, &stack, named, view)?;
        }
        let mut plan = Self { by, depth, named: Arc::clone(named), stack, disks };
        let members = view.volumes_of(&plan.stack);
        if let By::Request(_, caller) = &mut plan.by {
            // What the step runs beside the request may still be writing, so the step is in the way like any other.
            if let AskingStep::WithCompany(scope) = &caller.step
                && members.iter().any(|volume| volume.is_used_by(scope))
            {
                caller.step = AskingStep::None;
            }
        }
        plan.stack.iter().try_for_each(|facts| plan.check_device(facts, view))?;
        plan.volumes(view).try_for_each(|volume| plan.check_volume(volume, force, view))?;
        Ok(plan)
    }

    fn check_device(&self, facts: &Arc<Facts>, view: &View<'_>) -> Result<()> {
        let device = view.inventory().place(facts);
        let foreign = device.mount_points().iter().find(|path| view.paths.holder(path).is_none());
        if device.holds_running_system() && (self.depth != Depth::Unmount || foreign.is_some()) {
            let cause = format!("{} is on a disk that holds the running system", facts.node);
            return Err(Error::new(ErrorKind::Refused, cause)
                .with_cure("`automountctl list` shows the others"));
        }
        let foreign = foreign.filter(|_| matches!(self.by, By::Rule(_)));
        foreign.map_or(Ok(()), |path| Err(mounted_by_another(facts, path)))
    }

    fn check_volume(&self, volume: &Volume, force: bool, view: &View<'_>) -> Result<()> {
        let asker = if let By::Request(_, caller) = &self.by { caller.step.scope() } else { None };
        let earlier = volume.down().and_then(|down| view.takedowns.get(down.takedown()));
        if earlier.is_some_and(|earlier| {
            !force || earlier.is_working() || volume.is_closing() || volume.awaits(asker)
        }) {
            let cause = format!("{} is being unmounted already", volume.facts().node);
            return Err(Error::new(ErrorKind::Busy, cause).with_cure("wait for that"));
        }
        volume.why_busy(asker).filter(|_| !force).map_or(Ok(()), Err)
    }

    /// With those whose partition is missing from an ejected disk, since their steps may still run.
    fn volumes<'a>(&'a self, view: &View<'a>) -> impl Iterator<Item = &'a Volume> {
        let (volumes, inventory) = (view.volumes, view.inventory());
        let on_disks = self.disks.iter().flat_map(|disk| volumes.on_disk(disk.kernel_name()));
        let dormant = on_disks.filter(|volume| inventory.facts(volume.name()).is_none());
        dormant.chain(self.stack.iter().filter_map(|facts| volumes.named(facts.kernel_name())))
    }

    /// The takedowns that force takes over from.
    pub(super) fn superseded(&self, view: &View<'_>) -> Vec<TakedownId> {
        self.volumes(view).filter_map(|volume| Some(volume.down()?.takedown())).collect()
    }

    /// The devices that no rule has taken, and that need a volume to be taken down.
    pub(super) fn strangers(&self, view: &View<'_>) -> Vec<Arc<Facts>> {
        let is_stranger =
            |facts: &&Arc<Facts>| view.volume_of(facts).is_none() && self.is_up(facts, view);
        self.stack.iter().filter(is_stranger).cloned().collect()
    }

    fn is_up(&self, facts: &Arc<Facts>, view: &View<'_>) -> bool {
        let is_ours = |lower: &Arc<Facts>| {
            self.stack.iter().any(|listed| listed.kernel_name() == lower.kernel_name())
                && view.volume_of(lower).is_some_and(Volume::has_layer)
        };
        let is_in_the_way =
            self.depth != Depth::Unmount || view.media.downwards(facts).iter().any(is_ours);
        view.inventory().mount_points(facts).next().is_some()
            || (is_in_the_way && Layer::on(facts, view).is_some())
            || view.volume_of(facts).is_some_and(|volume| volume.is_mounted() || volume.has_layer())
    }

    /// Those that a rule's `unmount` leaves with nothing up, as far as we can see.
    fn disks_left_unused(&self, view: &View<'_>) -> Vec<Arc<Facts>> {
        let (all, disks) = view.media.whole_stack(&self.named);
        let stays_up = |facts: &Arc<Facts>| {
            !self.stack.contains(facts)
                && (self.is_up(facts, view) || view.volume_of(facts).is_some_and(Volume::is_rising))
        };
        let is_rules = matches!(self.by, By::Rule(_)) && self.depth == Depth::Unmount;
        if is_rules && !all.iter().any(stays_up) { disks } else { Vec::new() }
    }

    pub(super) fn into_takedown(self, view: &View<'_>) -> Takedown {
        let members: Vec<&Volume> = self.volumes(view).collect();
        let flush = members.iter().any(|volume| volume.may_have_written()).then_some(Task::Flush);
        let is_mounted = |facts: &Arc<Facts>| view.inventory().mount_points(facts).next().is_some();
        // What we do not see mounted may be swap, mounted in a container, or the disk of a virtual machine.
        let is_doubtful = |facts: &&Arc<Facts>| {
            (facts.kind() == Kind::OtherVirtual
                || (self.depth == Depth::Eject && facts.has_content()))
                && view.media.directly_above(facts).is_empty()
                && !view.media.downwards(facts).iter().any(is_mounted)
                && !view.volume_of(facts).is_some_and(|volume| {
                    volume.is_mounted() || volume.has_layer() || volume.is_working()
                })
        };
        let has_others = self.stack.iter().any(|facts| self.is_up(facts, view));
        let doubtful = self.stack.iter().filter(|_| has_others).filter(is_doubtful);
        let mut tasks: VecDeque<Task> = doubtful.cloned().map(Task::CheckIdle).collect();
        tasks.extend(members.iter().map(|volume| Task::Prepare(volume.id())));
        let dormant =
            members.iter().filter(|volume| view.inventory().facts(volume.name()).is_none());
        tasks.extend(dormant.map(|volume| Task::Lower(volume.id())));
        for facts in &self.stack {
            tasks.extend(view.volume_of(facts).map(|volume| Task::Lower(volume.id())));
            let is_it = |other: &Arc<Facts>| other.kernel_name() == facts.kernel_name();
            let stays =
                self.disks.iter().any(is_it) || (self.depth == Depth::Clear && is_it(&self.named));
            if view.media.is_image(facts) && !stays {
                tasks.extend(flush.clone().into_iter().chain([Task::Eject(Arc::clone(facts))]));
            }
        }
        tasks.extend(flush.filter(|_| !self.disks.is_empty() || matches!(self.by, By::Rule(_))));
        tasks.extend(self.disks_left_unused(view).into_iter().map(Task::CheckSafe));
        tasks.extend(self.disks.iter().cloned().map(Task::Eject).chain([Task::Rescan]));
        let is_due_again = |volume: &&Volume| matches!(volume.waiting(), Some(Reason::Timer(_)));
        let finds_anything = self.stack.iter().any(|facts| self.is_up(facts, view))
            || members.iter().any(is_due_again);
        Takedown::new(self.by.clone(), self.depth, tasks, finds_anything)
    }
}
