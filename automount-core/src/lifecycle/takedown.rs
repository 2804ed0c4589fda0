//! An orderly leaving, which spans volumes. First every member is made ready, which a refusal can undo; then they
//! come down one by one, top first; then everything is flushed and the disks are let go.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::outbox::{Outbox, Purpose};
use super::{Caller, RequestId, TakedownId, VolumeId, Work};
use crate::device::{Device, Facts};
use crate::error::{Error, ErrorKind, Result};
use crate::host::scope::Scope;
use crate::journal::v2;
use crate::source::Stale;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    /// Unmount the device and all that is on it, and take down what we built beneath.
    Unmount,
    /// The same, but leave the device itself as it is, for someone to write to.
    Clear,
    Eject,
}

mirror!(Depth: Unmount, Clear, Eject);

#[derive(Debug, Clone)]
pub(super) enum By {
    Request(RequestId, Caller),
    Rule(VolumeId),
    /// That of this optical drive.
    Button(Arc<Facts>),
}

#[derive(Debug, Clone)]
pub(super) enum Task {
    /// Finds uses that are no mounts, while a refusal still changes nothing.
    CheckIdle(Arc<Facts>),
    /// `before_unmount`, wait for its scopes to empty, and see that nothing holds its mounts.
    Prepare(VolumeId),
    /// Unmount, `on_unmount`, and close what is built on it.
    Lower(VolumeId),
    Flush,
    /// Finds out whether a disk that is only unmounted may be called safe to remove. It refuses nothing.
    CheckSafe(Arc<Facts>),
    Eject(Arc<Facts>),
    Rescan,
}

/// How far a member has got.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Leaving {
    Begun,
    /// `before_unmount` has fired.
    Warned,
    /// Its scopes are empty and nothing holds its mounts.
    Ready,
    /// It is unmounted and closed.
    Lowered,
}

mirror!(Leaving: Begun, Warned, Ready, Lowered);

/// What the end of a takedown means for its members.
#[derive(Debug, Clone, Copy)]
pub(super) enum End {
    Ejected,
    /// By their rule, short of an eject.
    Finished,
    /// By hand.
    Unmounted,
    /// Everything goes back to how it was.
    Refused,
    /// Something is wrong with the drive, so what is down stays down.
    Broken,
}

/// What a takedown does next.
#[derive(Debug)]
pub(super) enum Progress {
    Wait,
    /// The member has done its task.
    Pass,
    Start(Box<Work>),
    End(Result<()>),
}

#[derive(Debug, Clone)]
enum Activity {
    Ready,
    /// The first task is work of its own, which is under way.
    Working,
    Failed(Error),
}

#[derive(Debug, Clone)]
pub(super) struct Takedown {
    by: By,
    depth: Depth,
    members: Vec<VolumeId>,
    /// The kernel names of those that it ejects.
    disks: Vec<String>,
    tasks: VecDeque<Task>,
    activity: Activity,
    /// Whether anything was mounted, open or due to run again when it began.
    finds_anything: bool,
    /// It has `CheckSafe` tasks, and none has failed.
    leaves_disks_unused: bool,
}

impl Takedown {
    pub(super) fn new(by: By, depth: Depth, tasks: VecDeque<Task>, finds_anything: bool) -> Self {
        let member = |task: &Task| if let Task::Prepare(id) = task { Some(*id) } else { None };
        let disk = |task: &Task| match task {
            Task::Eject(disk) => Some(disk.kernel_name().to_owned()),
            _ => None,
        };
        let members = tasks.iter().filter_map(member).collect();
        let disks = tasks.iter().filter_map(disk).collect();
        let leaves_disks_unused = tasks.iter().any(|task| matches!(task, Task::CheckSafe(_)));
        Self {
            by,
            depth,
            members,
            disks,
            tasks,
            activity: Activity::Ready,
            finds_anything,
            leaves_disks_unused,
        }
    }

    pub(super) fn by(&self) -> &By {
        &self.by
    }

    pub(super) fn depth(&self) -> Depth {
        self.depth
    }

    pub(super) fn members(&self) -> &[VolumeId] {
        &self.members
    }

    pub(super) fn task(&self) -> Option<&Task> {
        self.tasks.front()
    }

    pub(super) fn leaves_disks_unused(&self) -> bool {
        self.leaves_disks_unused
    }

    pub(super) fn is_by_rule(&self) -> bool {
        matches!(self.by, By::Rule(_))
    }

    pub(super) fn is_by_root(&self) -> bool {
        matches!(&self.by, By::Request(_, caller) if caller.is_admin)
            || matches!(self.by, By::Button(_))
    }

    pub(super) fn is_working(&self) -> bool {
        matches!(self.activity, Activity::Working)
    }

    /// The scope of the step that has asked for it.
    pub(super) fn asker(&self) -> Option<&Scope> {
        if let By::Request(_, caller) = &self.by { caller.step.scope() } else { None }
    }

    /// `progress` tells how far a member has got, or why it refuses.
    pub(super) fn next(&self, progress: impl Fn(VolumeId) -> Option<Result<Leaving>>) -> Progress {
        let refusal = match &self.activity {
            Activity::Working => return Progress::Wait,
            Activity::Failed(error) => Some(error.clone()),
            Activity::Ready => self.members.iter().find_map(|id| progress(*id)?.err()),
        };
        let once = |id: &VolumeId, goal: Leaving| match progress(*id) {
            Some(Ok(leaving)) if leaving < goal => Progress::Wait,
            _ => Progress::Pass,
        };
        let start = |work: Work| Progress::Start(Box::new(work));
        match (refusal, self.task()) {
            (Some(error), _) => Progress::End(Err(error)),
            (_, Some(Task::Prepare(id))) => once(id, Leaving::Ready),
            (_, Some(Task::Lower(id))) => once(id, Leaving::Lowered),
            (_, Some(Task::CheckIdle(disk) | Task::CheckSafe(disk))) => {
                start(Work::CheckIdle(Device::new(Arc::clone(disk))))
            }
            (_, Some(Task::Flush)) => start(Work::Flush),
            (_, Some(Task::Eject(disk))) => start(Work::Eject(Device::new(Arc::clone(disk)))),
            (_, Some(Task::Rescan)) => start(Work::Rescan(Stale::default())),
            (_, None) => Progress::End(Ok(())),
        }
    }

    pub(super) fn end(&self, result: &Result<()>) -> End {
        match result {
            Err(error) if error.kind() == ErrorKind::Busy => End::Refused,
            Err(_) => End::Broken,
            Ok(()) if self.depth == Depth::Eject => End::Ejected,
            Ok(()) if self.is_by_rule() => End::Finished,
            Ok(()) if self.finds_anything => End::Unmounted,
            Ok(()) => End::Refused,
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Takedowns(BTreeMap<TakedownId, Takedown>);

impl Takedowns {
    pub(super) fn get(&self, id: TakedownId) -> Option<&Takedown> {
        self.0.get(&id)
    }

    pub(super) fn ids(&self) -> Vec<TakedownId> {
        self.0.keys().copied().collect()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn is_ejecting(&self, disk: &str) -> bool {
        self.0.values().any(|takedown| takedown.disks.iter().any(|name| name == disk))
    }

    pub(super) fn insert(&mut self, id: TakedownId, takedown: Takedown) {
        self.0.insert(id, takedown);
    }

    pub(super) fn remove(&mut self, id: TakedownId) -> Option<Takedown> {
        self.0.remove(&id)
    }

    pub(super) fn start(&mut self, id: TakedownId, work: Work, out: &mut Outbox) {
        if let Some(takedown) = self.0.get_mut(&id) {
            takedown.activity = Activity::Working;
            out.start(Purpose::Takedown(id), work);
        }
    }

    /// Returns the task if it has succeeded.
    pub(super) fn finish_task(&mut self, id: TakedownId, result: Result<()>) -> Option<Task> {
        let takedown = self.0.get_mut(&id)?;
        let is_doubt = result.is_err() && matches!(takedown.task(), Some(Task::CheckSafe(_)));
        takedown.leaves_disks_unused &= !is_doubt;
        let result = if is_doubt { Ok(()) } else { result };
        takedown.activity = result.map_or_else(Activity::Failed, |()| Activity::Ready);
        matches!(takedown.activity, Activity::Ready).then(|| takedown.tasks.pop_front()).flatten()
    }

    pub(super) fn store(&self) -> Vec<v2::Takedown> {
        let task = |task: &Task| {
            Some(match task {
                // An eject looks again, and after a restart no disk is called safe without one.
                Task::CheckIdle(_) | Task::CheckSafe(_) => return None,
                Task::Prepare(id) => v2::Task::Prepare(*id),
                Task::Lower(id) => v2::Task::Lower(*id),
                Task::Flush => v2::Task::Flush,
                Task::Eject(disk) => v2::Task::Eject(Box::new((&**disk).into())),
                Task::Rescan => v2::Task::Rescan,
            })
        };
        let of_rule = |(id, takedown): (&TakedownId, &Takedown)| {
            let By::Rule(volume) = takedown.by else { return None };
            let (members, disks) = (takedown.members.clone(), takedown.disks.clone());
            let tasks = takedown.tasks.iter().filter_map(task).collect();
            Some(v2::Takedown {
                id: *id,
                volume,
                depth: takedown.depth.into(),
                members,
                disks,
                tasks,
            })
        };
        self.0.iter().filter_map(of_rule).collect()
    }

    pub(super) fn load(stored: Vec<v2::Takedown>) -> Self {
        let task = |task: v2::Task| match task {
            v2::Task::Prepare(id) => Task::Prepare(id),
            v2::Task::Lower(id) => Task::Lower(id),
            v2::Task::Flush => Task::Flush,
            v2::Task::Eject(disk) => Task::Eject(Arc::new((*disk).into())),
            v2::Task::Rescan => Task::Rescan,
        };
        let takedown = |v2::Takedown { id, volume, depth, members, disks, tasks }| {
            let (by, tasks) = (By::Rule(volume), tasks.into_iter().map(task).collect());
            let activity = Activity::Ready;
            (
                id,
                Takedown {
                    by,
                    depth: depth.into(),
                    members,
                    disks,
                    tasks,
                    activity,
                    finds_anything: true,
                    leaves_disks_unused: false,
                },
            )
        };
        Self(stored.into_iter().map(takedown).collect())
    }
}
