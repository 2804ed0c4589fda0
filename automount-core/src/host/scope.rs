//! All the processes of one step: whether any is left, waiting for them, and ending them.

use std::os::fd::AsFd;
use std::time::Duration;

use super::cancel::{Cancel, FALLBACK_TICK};
use super::family::{Family, Stop, Stopping};
use super::mark::{Jobs, Search};
use super::processes::Process;
use super::wake::wait_readable;

/// Nothing announces that a process has called `setsid`. So after each change in a scope we look again, at doubling
/// intervals within these bounds, and after that only an exit wakes us.
const FIRST_LOOK: Duration = Duration::from_millis(10);
const LAST_LOOK: Duration = Duration::from_secs(2);
/// Process ids that are reused during a walk could lead it in a circle.
const DEEPEST_LINE: usize = 256;

/// All the processes of one step, however they were started: a cgroup where there can be one, and a mark in their
/// environment besides. It outlives the automounter that started them.
///
/// A daemon is not part of it: a process in a session of its own whose parents in the step have ended.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Scope {
    pub(crate) tag: String,
    pub(crate) number: u32,
    pub(crate) was_cut_off: bool,
}

impl Scope {
    /// Names the insertion that the step belongs to.
    pub fn tag(&self) -> &str {
        &self.tag
    }

    /// Tells the steps of one insertion apart, counting from 1. 0 stands for all of them.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// Whether a crash interrupted the step. Its daemons then count too, since nothing tells them from its work.
    pub fn was_cut_off(&self) -> bool {
        self.was_cut_off
    }

    pub(super) fn search(&self) -> Search<'_> {
        let jobs = if self.number == 0 { Jobs::All } else { Jobs::Number(self.number) };
        Search { tag: &self.tag, jobs, in_any_session: self.was_cut_off }
    }
}

/// The scope of the step that the process is, or descends from.
pub(crate) fn of_process(pid: i32) -> Option<Scope> {
    let process = Process::with_id(pid);
    let innermost = process.cgroup().and_then(|path| super::cgroup::marks_in(&path).pop());
    let mark = innermost.map(|(mark, _)| mark).or_else(|| process.mark())?;
    Some(Scope { tag: mark.tag, number: mark.number, was_cut_off: false })
}

/// Whether the scope has processes besides this one and its ancestors.
pub(crate) fn has_company(scope: &Scope, pid: i32) -> bool {
    let parent = |id: &i32| Some(Process::with_id(*id).kin()?.parent).filter(|id| *id > 1);
    let line: Vec<i32> = std::iter::successors(Some(pid), parent).take(DEEPEST_LINE).collect();
    let mut family = Family::new(None, Some(scope.search()));
    !family.release_if_empty() && family.ids().iter().any(|id| !line.contains(id))
}

/// An empty scope also loses its cgroup.
pub(crate) fn is_empty(scope: &Scope) -> bool {
    Family::new(None, Some(scope.search())).release_if_empty()
}

pub(crate) fn wait_until_empty(scope: &Scope, cancel: &Cancel) {
    wait(scope.search(), cancel);
}

/// Kills what the jobs with this tag have left running, and waits for it to die.
pub(crate) fn kill_tagged(tag: &str, was_cut_off: bool) {
    let cancel = Cancel::new();
    cancel.kill();
    wait(Search { tag, jobs: Jobs::Tagged, in_any_session: was_cut_off }, &cancel);
}

fn wait(search: Search<'_>, cancel: &Cancel) {
    let waker = cancel.waker().ok();
    let sleep = |family: &Family<'_>, timeout: Option<Duration>| {
        let exits = family.exits();
        let timeout =
            if exits.is_none() || waker.is_none() { Some(FALLBACK_TICK) } else { timeout };
        let exits = exits.iter().flatten().map(AsFd::as_fd);
        wait_readable(exits.chain(waker.as_deref().map(AsFd::as_fd)), timeout);
        if let Some(waker) = &waker {
            waker.clear();
        }
    };
    let (mut family, mut interval) = (Family::new(None, Some(search)), FIRST_LOOK);
    while !cancel.is_cancelled() {
        let before = family.ids();
        if family.release_if_empty() {
            return;
        }
        interval =
            if family.ids() == before { (2 * interval).min(2 * LAST_LOOK) } else { FIRST_LOOK };
        sleep(&family, Some(interval).filter(|interval| *interval <= LAST_LOOK));
    }
    let mut stop = Stop::new("what a step left running", Family::new(None, Some(search)));
    while let Stopping::Wait(timeout) = stop.advance(cancel) {
        sleep(stop.family(), Some(timeout));
    }
}
