//! Going up. A volume does so when what is beneath it is vouched for and its steps so far have succeeded.

use std::path::{Path, PathBuf};

use super::goal::{Admission, Goal, Why};
use super::mounts::{Announced, MountState, OwnMount};
use super::next::{Move, Next, operate};
use super::rest::Ground;
use super::run::{Health, Pause, Run, Stage, Trigger};
use super::view::View;
use super::{Layer, Operation, Reason, Volume, has_key};
use crate::device::{Device, Kind, Obstacle};
use crate::error::{Error, ErrorKind, Result};
use crate::layer::{self, Opening};
use crate::lifecycle::{KeyFrom, VolumeId, Work};
use crate::plan::{Job, MountPolicy, Target};
use crate::rules::{Hook, KeySource, Mount};
use crate::template::Values;
use crate::text::shown;

pub(super) const HANDS_OFF: &str = "something on this medium was unmounted, so it is left alone until `automountctl mount` or the next insertion";

/// The obstacle in words, with what would get past it.
pub(in crate::lifecycle) fn with_cure(obstacle: &Obstacle, device: &Device) -> String {
    match layer::opening_of(device.facts()) {
        Some(Opening::Assemble) => format!("{obstacle}; a rule with `assemble = true` opens it"),
        _ => obstacle.to_string(),
    }
}

impl Volume {
    pub(super) fn go_up(&self, run: &Run, view: &View<'_>) -> Next {
        if let Some(next) = self.hold_back(run, view) {
            return next;
        }
        let may_adopt = (Stage::Check..=Stage::Work).contains(&run.stage())
            && self.admission >= Admission::Admitted;
        if let Some(path) =
            self.new_foreign_mount(view).filter(|_| may_adopt && run.health() == Health::Sound)
        {
            return Move::Announce(Announced::Foreign, path).into();
        }
        let next = match run.stage() {
            Stage::New => Ok(self.begin(run, view)),
            Stage::Admit => Ok(Move::Enter(Stage::Open).into()),
            Stage::Open => self.open(run, view),
            Stage::Check => self.check(run, view),
            Stage::Mount => self.mount(run, view),
            Stage::Work => Ok(self.conclude(run, view)),
            Stage::Leave | Stage::Report => Ok(Move::EndRun(None).into()),
        };
        next.unwrap_or_else(|error| Move::Fail(error).into())
    }

    fn hold_back(&self, run: &Run, view: &View<'_>) -> Option<Next> {
        let (trigger, is_rising) = (run.trigger(), run.stage() < Stage::Work);
        let is_to_leave = run.stage() == Stage::Work
            && run.health() != Health::Unusable
            && self.rules_depth().is_some();
        if !is_rising && !is_to_leave {
            return None;
        }
        if trigger.is_whole_rule()
            && is_rising
            && !self.is_announced()
            && view.media.is_hands_off(&self.facts)
        {
            return Some(Move::LeaveAlone(Why::Unmounted, Some(HANDS_OFF.into())).into());
        }
        let reason = match run.pause() {
            _ if view.media.is_unprobed(self.name()) => Reason::Probe,
            Some(Pause::Until(due)) if view.now.elapsed < *due && is_rising => Reason::Work,
            Some(Pause::Members(words))
                if !self.has_its_members(view) && !self.may_assemble_now(run, view) =>
            {
                Reason::Members(words.clone())
            }
            _ if trigger.is_whole_rule() && !view.media.is_included(&self.facts) => {
                Reason::NotNamed
            }
            _ if trigger != Trigger::ByHand && view.is_held(&self.facts) => Reason::Held,
            _ if is_rising && self.browsing.is_none() && view.is_wanted(self) => Reason::Held,
            _ => return None,
        };
        Some(reason.into())
    }

    /// The member that completes an array or a btrfs starts or mounts it for all.
    fn has_its_members(&self, view: &View<'_>) -> bool {
        view.inventory()
            .above(self.name())
            .any(|array| array.has_medium() && !view.media.is_abandoned(&array.medium()))
            || view.fellows(&self.facts).any(Volume::is_announced)
    }

    /// Only the tool knows what it lacks, so it is asked again whenever a device has come or gone.
    fn may_assemble_now(&self, run: &Run, view: &View<'_>) -> bool {
        run.stage() == Stage::Open && run.opened_among() != view.inventory().len()
    }

    fn begin(&self, run: &Run, view: &View<'_>) -> Next {
        let uuid = self.facts.property("ID_FS_UUID");
        let is_last_visit = |old: &&Volume| {
            let is_same = old.facts.property("ID_FS_UUID") == uuid
                && (uuid.is_some() || old.name() == self.name());
            is_same && old.is_leaving()
        };
        if let Some(old) = view.volumes.gone().find(is_last_visit) {
            return Reason::LastVisit(old.id).into();
        }
        let mut awaited = view.holds.awaited_mounts().iter();
        if let Some(path) = awaited.find(|path| self.may_need(path, run.trigger())) {
            return Reason::Boot(path.clone()).into();
        }
        // UDisks2 learns whose a mapping is only as its unlock ends, and refuses the mount before that. A layer of
        // several volumes must show them all before the first can have it closed again.
        let mut beneath = self.beneath.iter().filter_map(|id| view.volumes.get(*id));
        if let Some(lower) = beneath.find(|lower| match &lower.operation {
            _ if self.facts.kind() == Kind::Array => false,
            Some((_, Operation::Open)) => true,
            Some((_, Operation::Rescan)) => lower.layer == Some(Layer::Array),
            _ => false,
        }) {
            return Reason::Sibling(lower.id).into();
        }
        // Whoever may mount by hand has been through `permissions`.
        let needs_support =
            !matches!(run.trigger(), Trigger::ByHand | Trigger::Browse | Trigger::Restore);
        let is_doubted = |lower: &&Volume| {
            !lower.vouches()
                || (run.trigger() != Trigger::Again && !matches!(lower.goal, Goal::Up(_)))
        };
        match self.sources_of_its_rule(view).find(is_doubted).filter(|_| needs_support) {
            Some(lower) if lower.is_rising() || lower.down().is_some() => {
                Reason::Sibling(lower.id).into()
            }
            Some(lower) => Reason::Beneath(lower.facts.node.clone()).into(),
            None => Move::Admit(self.first_record(run.trigger(), view)).into(),
        }
    }

    /// Whether this run may use the filesystem at `mount_point`. What it opens may be that very filesystem, so a
    /// container leaves the wait to the volumes in it, unless its key or an `on_insert` step has to wait.
    fn may_need(&self, mount_point: &Path, trigger: Trigger) -> bool {
        let rule = self.rule();
        let runs_steps = !matches!(trigger, Trigger::Browse | Trigger::Restore);
        if self.opening().is_none() {
            return runs_steps && rule.all_steps().next().is_some();
        }
        let is_for_key = match &rule.unlock {
            Some(KeySource::File(path)) => path.starts_with(mount_point),
            key => matches!(key, Some(KeySource::Command(_))),
        };
        trigger.is_whole_rule() && (is_for_key || !rule.steps(Hook::OnInsert).is_empty())
    }

    /// The volumes beneath, if it has its rule from them.
    pub(super) fn sources_of_its_rule<'a>(
        &'a self,
        view: &View<'a>,
    ) -> impl Iterator<Item = &'a Volume> {
        let (volumes, ids) =
            (view.volumes, self.beneath.iter().filter(|_| self.assignment.inherits));
        ids.filter_map(|id| volumes.get(*id)).filter(|lower| !lower.is_gone())
    }

    /// Whether its rule may go on with what is in it.
    fn vouches(&self) -> bool {
        let needs_key = has_key(self.rule()) && self.opening() == Some(Opening::Unlock);
        self.admission >= if needs_key { Admission::Opened } else { Admission::Admitted }
    }

    /// Whether nothing that has failed, here or beneath, stands between it and its steps.
    pub(in crate::lifecycle) fn is_trusted(&self, view: &View<'_>) -> bool {
        self.admission >= Admission::Admitted
            || (self.admission != Admission::Refused
                && self.sources_of_its_rule(view).all(Volume::vouches))
    }

    fn open(&self, run: &Run, view: &View<'_>) -> Result<Next> {
        let device = self.device();
        let is_asked_to = matches!(run.trigger(), Trigger::ByHand | Trigger::Browse)
            && self.opening() == Some(Opening::Unlock);
        if !is_asked_to && !self.is_opened_by_rule() {
            return Ok(Move::Enter(Stage::Check).into());
        }
        if self.opening() == Some(Opening::Assemble) {
            return Ok(if run.pause().is_some() && self.has_its_members(view) {
                Move::Opened.into()
            } else {
                self.assemble(view)
            });
        }
        let key = match (run.key(), &self.rule().unlock) {
            (Some(key), _) => Some(key.clone()),
            (None, Some(KeySource::File(path))) => Some(KeyFrom::File(path.clone())),
            (None, Some(KeySource::Command(argv))) => {
                let values = Values::new(&device, &self.rule().name);
                let job = Job {
                    argv: argv.expand(&values)?,
                    env: values.environment(),
                    ..Job::default()
                };
                Some(KeyFrom::Command(job))
            }
            (None, _) => None,
        };
        // A mapping from before a yank may linger while something has it open, so each insertion has its own name.
        let name = format!("automount-{}-{}", self.name(), self.facts.medium().sequence);
        let mapping = view.inventory().above(self.name()).next();
        let is_ours = mapping.is_some_and(|upper| upper.property("DM_NAME") == Some(&name));
        Ok(match (mapping, key) {
            (None, None) => self.without_key(run, view),
            (None, Some(key)) => {
                Move::Open(Layer::Crypt(name.clone()), Box::new(Work::Unlock { device, name, key }))
                    .into()
            }
            // Anyone can make a volume with the right UUID, and someone else may open it with its own key.
            (Some(_), Some(key)) if !(is_ours && self.has_layer()) => {
                operate(Operation::TestKey, Work::TestKey(device, key))
            }
            (Some(_), _) => Move::Opened.into(),
        })
    }

    fn assemble(&self, view: &View<'_>) -> Next {
        let kind = layer::kind_of(&self.facts);
        let is_fellow = |other: &&Volume| {
            other.id != self.id
                && !other.is_gone()
                && kind.is_some_and(|kind| kind.are_fellows(&self.facts, &other.facts))
        };
        let fellows: Vec<&Volume> = view.volumes.all().filter(is_fellow).collect();
        if let Some(busy) = fellows.iter().find(|fellow| fellow.has_operation()) {
            return Reason::Sibling(busy.id).into();
        }
        // One that has yet to be opened has not had its `on_insert` steps.
        let members = fellows.into_iter().filter(|fellow| fellow.has_layer()).chain([self]);
        Move::Open(Layer::Array, Box::new(Work::Assemble(members.map(Volume::device).collect())))
            .into()
    }

    fn check(&self, run: &Run, view: &View<'_>) -> Result<Next> {
        let (device, mounts) = (self.placed(view), self.wanted_mounts());
        let announced = self.mounts.announced().zip(self.mounts.mount_point());
        if let Some((whose, path)) = announced.filter(|_| run.trigger() != Trigger::Restore) {
            return Ok(Move::Announce(whose, path.to_owned()).into());
        }
        let is_audio_disc =
            device.is_optical() && device.content_obstacle() == Some(Obstacle::NoFilesystem);
        if mounts.is_empty() || is_audio_disc || run.trigger() == Trigger::OtherMount {
            return Ok(Move::Enter(Stage::Work).into());
        }
        // A medium that was in this drive before may still be mounted under the same number.
        let is_in_the_way =
            |old: &&Volume| old.facts.number == self.facts.number && old.is_being_cleared();
        if let Some(old) = view.volumes.gone().find(is_in_the_way) {
            return Ok(Reason::LastVisit(old.id).into());
        }
        let is_being_mounted = |fellow: &&Volume| {
            fellow.has_operation() || (fellow.stage() == Some(Stage::Mount) && fellow.is_rising())
        };
        if let Some(fellow) = view.fellows(&self.facts).find(is_being_mounted) {
            return Ok(Reason::Sibling(fellow.id).into());
        }
        if self.has_own_mounts() {
            return Ok(Move::Enter(Stage::Mount).into());
        }
        let is_dead = |path: &&PathBuf| {
            let holder = view.paths.holder(path).and_then(|id| view.volumes.get(id));
            view.media.is_dead_mount(path) || holder.is_some_and(Volume::is_gone)
        };
        if let Some(path) =
            device.mount_points().iter().find(is_dead).filter(|_| run.trigger().is_whole_rule())
        {
            return Ok(Reason::DeadMount(path.clone()).into());
        }
        let by_fellow =
            view.fellows(&self.facts).find_map(|fellow| fellow.mounts.in_place().next());
        let by_fellow = by_fellow.map(|mount| Obstacle::Mounted(shown(&mount.path)));
        let obstacle = by_fellow.or_else(|| device.obstacle());
        let line = device.fstab_line().filter(|_| {
            self.rule().follows_fstab() && matches!(obstacle, Some(Obstacle::InFstab(_)))
        });
        if let Some(line) = line {
            if let Some(option) = line.why_not_automatic().filter(|_| run.trigger().is_whole_rule())
            {
                return Ok(Reason::Fstab(line.target.clone(), option).into());
            }
        } else if let Some(obstacle) = obstacle {
            let note = (obstacle != Obstacle::Partitioned)
                .then(|| format!("not mounted by us: {}", with_cure(&obstacle, &device)));
            return Ok(Move::LeaveAlone(Why::NotOurs, note).into());
        }
        mounts.iter().try_for_each(|mount| MountPolicy::fs_type(mount, &device).map(drop))?;
        Ok(if mounts.iter().any(|mount| mount.check) && run.trigger() != Trigger::Restore {
            operate(Operation::Check, Work::Check(device))
        } else {
            Move::Enter(Stage::Mount).into()
        })
    }

    fn mount(&self, run: &Run, view: &View<'_>) -> Result<Next> {
        let Some(mount) = self.wanted_mounts().get(self.mounts.in_place().count()) else {
            let first = self.mounts.in_place().next().map(|first| first.path.clone());
            return Ok(first
                .map_or(Move::Enter(Stage::Work), |path| Move::Announce(Announced::Own, path))
                .into());
        };
        let (mut target, number) = match (self.mounts.attempt(), self.mounts.in_hand()) {
            (Some((target, _)), Some(in_hand)) => return self.make(mount, target, in_hand, view),
            (Some(attempt), None) => attempt.clone(),
            (None, _) => (self.target(mount, view)?, 1),
        };
        let fstab = &view.inventory().surroundings().tabs.fstab;
        let is_taken = |path: &Path| {
            view.paths.holder(path).is_some()
                || self.mounts.is_occupied(path)
                || fstab.iter().any(|entry| entry.target == path)
        };
        while is_taken(&target.path)
            && let Some(next) = target.if_taken.take()
        {
            target = *next;
        }
        let is_free = |path: PathBuf| {
            view.paths.holder(&path).is_none()
                && !view.policy.settings.reserved.contains(&path)
                && !fstab.iter().any(|entry| entry.target.starts_with(&path))
        };
        let number = (number.max(view.paths.lowest_suffix(&target))..)
            .find(|number| !target.is_generated || is_free(target.attempt(*number)))
            .unwrap_or(number);
        let path = target.attempt(number);
        let is_leaving = |last: &&Volume| {
            last.id != self.id
                && (last.is_leaving() || (!last.has_own_mounts() && last.has_leaving_steps()))
        };
        let holders = [&target.path, &path].map(|path| view.paths.last_holder(path));
        if let Some(last) =
            holders.into_iter().filter_map(|id| view.volumes.get(id?)).find(is_leaving)
        {
            return Ok(Reason::LastVisit(last.id).into());
        }
        // Below another medium's mount point, that medium would decide what the path leads to.
        let held = path.ancestors().find_map(|part| Some((part, view.paths.holder(part)?)));
        match held.map(|(part, holder)| (Reason::Path(part.to_owned()), holder)) {
            Some((reason, holder)) if run.trigger() == Trigger::ByHand || holder == self.id => {
                Err(Error::new(ErrorKind::PathTaken, reason))
            }
            Some((_, holder)) if self.is_next_after(holder, view) => {
                Ok(Reason::LastVisit(holder).into())
            }
            Some((reason, _)) => Ok(reason.into()),
            None => Ok(Move::Reserve(target, number).into()),
        }
    }

    /// fstab has the say over the first mount.
    fn target(&self, mount: &Mount, view: &View<'_>) -> Result<Target> {
        let device = self.placed(view);
        match device.fstab_line().filter(|_| !self.has_own_mounts()) {
            Some(line) => Ok(Target::of_fstab(line)),
            None => view.policy.target(mount, &Values::new(&device, &self.rule().name)),
        }
    }

    /// Whether the holder of its path is about to be taken down by its rule, and needs nothing of this volume for that.
    fn is_next_after(&self, holder: VolumeId, view: &View<'_>) -> bool {
        let is_passing = |holder: &Volume| {
            let (stack, _) = view.media.whole_stack(&holder.facts);
            holder.rules_depth().is_some()
                && holder.waiting().is_none_or(Reason::passes_by_itself)
                && stack.iter().all(|facts| facts.kernel_name() != self.name())
        };
        !self.has_own_mounts() && view.volumes.get(holder).is_some_and(is_passing)
    }

    fn make(
        &self,
        mount: &Mount,
        target: &Target,
        in_hand: &OwnMount,
        view: &View<'_>,
    ) -> Result<Next> {
        let (path, root) = (&in_hand.path, &view.policy.settings.mount_root);
        let mut request = view.policy.request(mount, &self.placed(view), target, path.clone())?;
        let fellows = view.inventory().fellow_members(&self.facts);
        request.fellow_members = fellows.map(|fellow| fellow.node.clone().into()).collect();
        match self.ground(target, path, view) {
            Ground::NotYet(next) => return Ok(next),
            Ground::Trap => return Ok(Move::Mount(Box::new(request), Vec::new()).into()),
            Ground::Bare(note) => request.notes.extend(note),
        }
        let mut directories = match in_hand.state {
            MountState::Planned => in_hand.directories.clone(),
            // An empty one there is a leftover of ours.
            _ if target.is_generated && path.parent() == Some(root) => vec![path.clone()],
            _ => return Ok(operate(Operation::Survey, Work::Survey(path.clone()))),
        };
        directories.retain(|directory| !root.starts_with(directory));
        // A parent that we made for another volume is this one's to remove too, in case it is the last to go.
        let parents = path.ancestors().skip(1).take_while(|parent| parent != root);
        let shared: Vec<PathBuf> = parents
            .filter(|parent| !directories.iter().any(|own| own == parent))
            .take_while(|parent| view.volumes.all().any(|other| other.has_directory(parent)))
            .map(Path::to_owned)
            .collect();
        directories.extend(shared);
        Ok(Move::Mount(Box::new(request), directories).into())
    }
}
