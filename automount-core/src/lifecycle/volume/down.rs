//! Coming down, in good order or after a yank. A volume does so when what is above it is down and its scopes are empty.

use std::time::Duration;

use super::goal::{Admission, Down};
use super::mounts::{Announced, MountState, OwnMount, Writes};
use super::next::{Move, Next, operate};
use super::steps::{Role, Scope};
use super::view::View;
use super::{Cleanup, Layer, Operation, Presence, Reason, Volume, identity};
use crate::device::{Facts, Kind};
use crate::error::{Error, ErrorKind};
use crate::host::scope::Scope as ScopeName;
use crate::layer::{self, Opening};
use crate::lifecycle::Work;
use crate::lifecycle::takedown::{By, Depth, Leaving, Takedown, Task};
use crate::rules::Hook;
use crate::text::shown;

/// How long a step has to exit after `before_unmount` may have told it to.
const EXIT_GRACE: Duration = Duration::from_secs(2);

impl Layer {
    /// What anyone has built on the device.
    pub(in crate::lifecycle) fn on(facts: &Facts, view: &View<'_>) -> Option<Self> {
        view.inventory().above(facts.kernel_name()).find_map(|upper| match upper.kind() {
            Kind::Crypt => upper.property("DM_NAME").map(|name| Self::Crypt(name.to_owned())),
            Kind::Array => Some(Self::Array),
            _ => (layer::opening_of(facts) == Some(Opening::Assemble)).then_some(Self::Array),
        })
    }
}

impl Volume {
    pub(super) fn come_down(&self, down: &Down, view: &View<'_>) -> Next {
        let Some(takedown) = view.takedowns.get(down.takedown()) else {
            return Move::Resume.into();
        };
        // A step that has asked for this waits for the answer, so only the rest of its own sequence waits for it.
        let asker = self.steps.awaited().find(|scope| scope.is(down.asker()));
        if self.steps.awaited().count() > usize::from(asker.is_some()) {
            return Reason::Work.into();
        }
        let is_leaving = |hook: Hook| matches!(hook, Hook::BeforeUnmount | Hook::OnUnmount);
        let may_run =
            |hook: Hook| asker.is_none_or(|asker| is_leaving(hook) && asker.step().0 != hook);
        if let Some(step) = self.steps.queue().find(|(hook, _)| may_run(*hook)) {
            return Move::Step(step).into();
        }
        match (takedown.task(), down.leaving()) {
            _ if down.progress().is_err() => Reason::Takedown.into(),
            (Some(Task::Prepare(id)), Leaving::Begun) if *id == self.id => {
                let is_owed = self.is_announced() && self.is_trusted(view);
                if is_owed { Move::Warn } else { Move::Reach(Leaving::Warned) }.into()
            }
            (Some(Task::Prepare(id)), Leaving::Warned) if *id == self.id => self
                .drain(down, takedown, view)
                .unwrap_or_else(|| self.check_unused(takedown, view)),
            (Some(Task::Lower(id)), Leaving::Ready) if *id == self.id => {
                self.drain(down, takedown, view).unwrap_or_else(|| self.lower(down, takedown, view))
            }
            _ => Reason::Takedown.into(),
        }
    }

    /// `None` once no process of a step is in the way. One may hold nothing open right now, and would then go on in a
    /// bare directory.
    fn drain(&self, down: &Down, takedown: &Takedown, view: &View<'_>) -> Option<Next> {
        // `on_success` follows a rule's `unmount`, and promises as much as an eject does.
        let ends_a_run = matches!(takedown.by(), By::Rule(id) if !view.volumes.get(*id).is_some_and(Volume::is_retreating));
        let is_in_the_way = |scope: &&Scope| match takedown.depth() {
            _ if scope.is(down.asker()) => false,
            _ if ends_a_run => true,
            Depth::Unmount => {
                scope.uses_volume() && scope.step().0 != Hook::OnInsert && self.is_mounted()
            }
            Depth::Clear => scope.uses_volume(),
            Depth::Eject => true,
        };
        let scope = self.steps.scopes().find(is_in_the_way)?;
        Some(match down.deadline() {
            _ if down.is_forced() => Move::StopScopes(down.asker().cloned()).into(),
            _ if takedown.is_by_rule() || down.leaving() > Leaving::Warned => {
                Reason::Step(scope.describe()).into()
            }
            None => Move::Pause(EXIT_GRACE).into(),
            Some(deadline) if view.now.elapsed < deadline => Reason::Work.into(),
            Some(_) => Move::Refuse(self.busy_with(Some(scope))).into(),
        })
    }

    fn busy_with(&self, scope: Option<&Scope>) -> Error {
        let what = match scope {
            Some(scope) if scope.role() == Role::Leftover => {
                format!("{} has not ended", scope.describe())
            }
            Some(scope) => format!("its {} is running", scope.describe()),
            None => "it is being mounted or checked, or has more steps to run".into(),
        };
        Error::new(ErrorKind::Busy, format!("{} is busy: {what}", self.facts.node))
            .with_cure("wait for it, or stop it with --force")
    }

    /// Why a takedown cannot begin without force, if that is so.
    pub(in crate::lifecycle) fn why_busy(&self, asker: Option<&ScopeName>) -> Option<Error> {
        let other = self.steps.awaited().find(|scope| !scope.is(asker));
        let has_more =
            self.steps.queue().any(|(hook, _)| hook.is_arriving() || !self.awaits(asker));
        let is_passing =
            matches!(self.operation, None | Some((_, Operation::Flush))) || self.is_between_rests();
        let is_being_mounted = self.waiting == Some(Reason::Trap) && self.is_rising();
        (other.is_some() || has_more || is_being_mounted || !is_passing)
            .then(|| self.busy_with(other))
    }

    /// Other programs' mounts and ours, in the order in which they were made.
    fn all_mounts(&self, view: &View<'_>) -> Vec<OwnMount> {
        let foreign = |path| OwnMount {
            path,
            directories: Vec::new(),
            state: MountState::Seen,
            id: None,
            writes: Writes::Unknown,
        };
        let own = self.mounts.own().iter().cloned();
        own.chain(view.foreign_mounts(&self.facts).into_iter().map(foreign)).collect()
    }

    /// Asks before anything is unmounted, so that a refusal changes nothing.
    fn check_unused(&self, takedown: &Takedown, view: &View<'_>) -> Next {
        // What comes down before it would look like a holder.
        let is_covered = |mount: &OwnMount| {
            view.mount_table()
                .iter()
                .any(|entry| entry.path != mount.path && entry.path.starts_with(&mount.path))
        };
        let holds_image = !view.media.directly_above(&self.facts).is_empty();
        let mounts =
            self.all_mounts(view).into_iter().filter(|mount| !holds_image && !is_covered(mount));
        let requests: Vec<_> = mounts.map(|mount| self.unmount_request(&mount, view)).collect();
        if requests.is_empty() || (takedown.depth() == Depth::Unmount && !takedown.is_by_rule()) {
            return Move::Reach(Leaving::Ready).into();
        }
        operate(Operation::CheckUnused, Work::CheckUnused(requests))
    }

    fn lower(&self, down: &Down, takedown: &Takedown, view: &View<'_>) -> Next {
        if let Some(upper) = self.unfinished_above(down.asker(), view) {
            return Reason::Sibling(upper.id).into();
        }
        match self.all_mounts(view).pop() {
            Some(mount) if view.paths.holder(&mount.path).is_none() && !takedown.is_by_root() => {
                Move::Refuse(mounted_by_another(&self.facts, &mount.path)).into()
            }
            Some(mount) => self.unmount(&mount, view),
            None => {
                // What udev has started inside a layer of ours has to go before that can.
                let is_closing = |lower: &&Volume| lower.has_layer() && lower.down().is_some();
                let is_in_the_way = takedown.depth() != Depth::Unmount
                    || view.volumes_of(&view.media.downwards(&self.facts)).iter().any(is_closing);
                let foreign = || Layer::on(&self.facts, view).filter(|_| is_in_the_way);
                let layer = self.layer.clone().or_else(foreign);
                layer.map_or(Move::Reach(Leaving::Lowered).into(), |layer| self.close(layer))
            }
        }
    }

    fn close(&self, layer: Layer) -> Next {
        let work = match layer.clone() {
            Layer::Crypt(name) => {
                Work::Lock { device: self.device(), name, is_gone: self.is_gone() }
            }
            Layer::Array => Work::StopArray(self.device()),
        };
        operate(Operation::Close(layer), work)
    }

    /// Whether it is gone and others should wait for its mounts and layer to go. Once that has failed, they go on.
    pub(super) fn is_being_cleared(&self) -> bool {
        matches!(self.presence, Presence::Gone(Cleanup { failures: 0, .. }))
            && (self.has_own_mounts() || self.has_layer())
    }

    /// Whether it is gone and its visit is not over.
    pub(super) fn is_leaving(&self) -> bool {
        self.is_gone() && self.waiting != Some(Reason::Cleanup)
    }

    pub(super) fn has_leaving_steps(&self) -> bool {
        let mut steps = self.steps.awaited().map(Scope::step).chain(self.steps.queue());
        self.mounts.announced() == Some(Announced::Own)
            || steps.any(|(hook, _)| !hook.is_arriving())
    }

    /// Detach, take down what lies beneath, `on_error`, `on_unmount`, `on_remove`, forget.
    pub(super) fn clean_up(&self, cleanup: Cleanup, view: &View<'_>) -> Next {
        let may_try = cleanup.next_try.is_some_and(|due| due <= view.now.elapsed);
        match self.mounts.own().last() {
            Some(mount) if may_try => return self.unmount(mount, view),
            None if cleanup.owes_reread => return Move::Reread.into(),
            _ => {}
        }

        if let Some(layer) = self.layer.clone().filter(|_| may_try) {
            return match self.gone_above(view).into_iter().find(|upper| upper.is_being_cleared()) {
                Some(upper) => Reason::Sibling(upper.id).into(),
                None if layer == Layer::Array && self.array_goes_on(view) => Move::DropLayer.into(),
                None => self.close(layer),
            };
        }
        let first = view.all_beneath(self).into_iter().find(|lower| lower.is_being_cleared());
        if let Some(other) = first.or_else(|| self.unfinished_above(None, view)) {
            return Reason::Sibling(other.id).into();
        }
        if self.is_announced() {
            return Move::EndMount.into();
        }
        self.next_step().unwrap_or_else(|| match (self.down(), self.admission) {
            (Some(down), _) if view.takedowns.get(down.takedown()).is_some() => {
                Reason::Takedown.into()
            }
            (Some(_), _) => Move::Resume.into(),
            _ if self.run.is_some() => Move::EndRun(None).into(),
            (_, Admission::Unseen) if self.has_own_mounts() || self.has_layer() => {
                Reason::Cleanup.into()
            }
            (_, Admission::Unseen) => Move::Retire.into(),
            _ => Move::EndVisit.into(),
        })
    }

    /// Those that were built on it, at any height, and have gone.
    pub(super) fn gone_above<'a>(&self, view: &View<'a>) -> Vec<&'a Volume> {
        let is_above =
            |upper: &&Volume| view.all_beneath(upper).iter().any(|lower| lower.id == self.id);
        view.volumes.gone().filter(is_above).collect()
    }

    /// One that was built on it, has gone, and has steps left.
    fn unfinished_above<'a>(
        &self,
        asker: Option<&ScopeName>,
        view: &View<'a>,
    ) -> Option<&'a Volume> {
        let mut above = self.gone_above(view).into_iter();
        above.find(|upper| (upper.is_announced() || upper.is_working()) && !upper.awaits(asker))
    }

    /// Whether the array that has lost this member is still working, on its others.
    fn array_goes_on(&self, view: &View<'_>) -> bool {
        let is_fellow =
            |other: &&Volume| !other.is_gone() && identity(&other.facts) == identity(&self.facts);
        let mut arrays = view
            .volumes
            .all()
            .filter(is_fellow)
            .flat_map(|fellow| view.inventory().above(fellow.name()));
        arrays.any(|array| array.has_medium() && !view.media.is_abandoned(&array.medium()))
    }
}

pub(in crate::lifecycle) fn mounted_by_another(facts: &Facts, path: &std::path::Path) -> Error {
    let cause =
        format!("not ejected: another program has mounted {} at {}", facts.node, shown(path));
    Error::new(ErrorKind::Busy, cause).with_cure("root's `automountctl eject` unmounts that too")
}
