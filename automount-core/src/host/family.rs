//! Finding every process of a child or a step, and stopping them all.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Signal};

use super::cancel::Cancel;
use super::cgroup;
use super::mark::Search;
use super::processes::{self, Kin, Process};

/// How long a process has after SIGTERM, and how long we wait after SIGKILL.
const GRACE: Duration = Duration::from_secs(5);
/// Each look finds one more generation of those that were being born during the one before.
const MOST_LOOKS: usize = 8;
/// The exits of the others are noticed after those of these.
const MOST_WATCHED: usize = 16;

/// A process group, the processes with a mark, or both; with their descendants, such as what `su -c` runs.
pub(super) struct Family<'a> {
    /// Its leader must not have been reaped.
    group: Option<Pid>,
    search: Option<Search<'a>>,
    /// As of the last look, parents first.
    members: Vec<Kin>,
    /// Those that have had a signal stay members, though the parents that showed whose they are have died.
    signalled: HashSet<Kin>,
    /// Where the marks were seen.
    cgroups: BTreeSet<PathBuf>,
}

/// A process, and for which session it has a mark that we look for.
type Sighting = (Kin, Option<i32>);

impl<'a> Family<'a> {
    pub(super) fn new(group: Option<Pid>, search: Option<Search<'a>>) -> Self {
        Self {
            group,
            search,
            members: Vec::new(),
            signalled: HashSet::new(),
            cgroups: BTreeSet::new(),
        }
    }

    pub(super) fn ids(&self) -> Vec<i32> {
        self.members.iter().map(|member| member.id).collect()
    }

    /// Looks again, and removes the cgroups if no member is left.
    pub(super) fn release_if_empty(&mut self) -> bool {
        self.look();
        if let Some(search) = self.search.filter(|_| self.members.is_empty()) {
            cgroup::release(&search, &self.cgroups);
        }
        self.members.is_empty()
    }

    /// Descriptors that become readable when a member exits. `None` if there are none to be had, as before Linux 5.3,
    /// or if one has exited already.
    pub(super) fn exits(&self) -> Option<Vec<OwnedFd>> {
        self.members.iter().take(MOST_WATCHED).map(|member| open(member).ok()).collect()
    }

    /// Our own group is never among them, though a step may have started us.
    fn sightings(&mut self) -> Vec<Sighting> {
        let own_group = nix::unistd::getpgrp().as_raw();
        let mut seen = BTreeMap::new();
        // A process may fork and exit between the listing and its turn.
        for _ in 0..MOST_LOOKS {
            let mut has_missed_one = false;
            for process in processes::all() {
                seen.entry(process.id).or_insert_with(|| {
                    let kin = process.kin().filter(|kin| kin.group != own_group);
                    let sighting = kin.map(|kin| (kin, self.marked_session(&process, &kin)));
                    has_missed_one |=
                        sighting.is_none_or(|(_, mark)| mark.is_none()) && process.has_ended();
                    sighting
                });
            }
            if !has_missed_one {
                break;
            }
        }
        seen.into_values().flatten().collect()
    }

    fn marked_session(&mut self, process: &Process, kin: &Kin) -> Option<i32> {
        let search = self.search?;
        let marks = process.cgroup().map(|path| cgroup::marks_in(&path)).unwrap_or_default();
        if let Some((mark, path)) = marks.into_iter().find(|(mark, _)| search.finds(mark)) {
            self.cgroups.insert(path);
            return Some(mark.session);
        }
        // A step can leave its cgroup, as `su` does through logind. The leader of a session is a daemon, mark or not.
        let could_count = search.in_any_session || kin.session != kin.id;
        let mark = could_count.then(|| process.mark()).flatten()?;
        search.finds(&mark).then_some(mark.session)
    }

    fn look(&mut self) {
        let mut others = self.sightings();
        let in_any_session = self.search.is_some_and(|search| search.in_any_session);
        let mut groups: HashSet<i32> = self.group.map(Pid::as_raw_pid).into_iter().collect();
        let mut sessions: HashSet<i32> = self.signalled.iter().map(|kin| kin.session).collect();
        let signalled: HashSet<_> = self.signalled.iter().map(Kin::identity).collect();
        let mut parents = HashSet::new();
        self.members.clear();
        loop {
            let known = self.members.len();
            let belongs = |(kin, mark): &mut Sighting| {
                let is_in_session =
                    |home| in_any_session || home == kin.session || sessions.contains(&kin.session);
                mark.is_some_and(is_in_session)
                    || groups.contains(&kin.group)
                    || parents.contains(&kin.parent)
                    || signalled.contains(&kin.identity())
            };
            self.members.extend(others.extract_if(.., belongs).map(|(kin, _)| kin));
            if self.members.len() == known {
                return;
            }
            for member in &self.members[known..] {
                parents.insert(member.id);
                sessions.insert(member.session);
                groups.extend(Some(member.group).filter(|group| *group > 1));
            }
        }
    }

    fn signal_group(&self, signal: Signal) {
        if let Some(group) = self.group {
            let _ = rustix::process::kill_process_group(group, signal);
        }
    }

    /// Freezes them all first: once a parent is dead, nothing may show whose its children were.
    fn signal(&mut self, signal: Signal) {
        self.signal_group(Signal::STOP);
        let mut frozen = BTreeMap::new();
        for _ in 0..MOST_LOOKS {
            self.look();
            self.signalled.extend(&self.members);
            let known = frozen.len();
            for member in &self.members {
                if frozen.insert(member.identity(), *member).is_none() {
                    send(member, Signal::STOP);
                }
            }
            if frozen.len() == known {
                break;
            }
        }
        for signal in [signal, Signal::CONT] {
            let group = self.group.map(Pid::as_raw_pid);
            for member in frozen.values().filter(|member| Some(member.group) != group) {
                send(member, signal);
            }
            self.signal_group(signal);
        }
    }
}

/// A pidfd names one process for good, so one that is the member's once it is open cannot lead to a stranger.
fn open(member: &Kin) -> rustix::io::Result<OwnedFd> {
    let id = Pid::from_raw(member.id).ok_or(Errno::SRCH)?;
    let descriptor = rustix::process::pidfd_open(id, PidfdFlags::empty());
    let now = Process::with_id(member.id).kin();
    if now.is_some_and(|now| now.identity() == member.identity()) {
        descriptor
    } else {
        Err(Errno::SRCH)
    }
}

fn send(member: &Kin, signal: Signal) {
    let _ = match (open(member), Pid::from_raw(member.id)) {
        (Ok(descriptor), _) => rustix::process::pidfd_send_signal(descriptor, signal),
        (Err(Errno::SRCH), _) | (_, None) => Ok(()),
        (Err(_), Some(id)) => rustix::process::kill_process(id, signal),
    };
}

/// SIGTERM to all of a family, five seconds, then SIGKILL.
pub(super) struct Stop<'a> {
    /// What to call it in messages.
    name: &'a str,
    family: Family<'a>,
    phase: Phase,
}

#[derive(Clone, Copy)]
enum Phase {
    Running,
    Terminated { until: Instant },
    Killed { until: Instant },
}

pub(super) enum Stopping {
    /// For an exit or a cancel, but no longer than this.
    Wait(Duration),
    Over,
}

impl<'a> Stop<'a> {
    pub(super) fn new(name: &'a str, family: Family<'a>) -> Self {
        Self { name, family, phase: Phase::Running }
    }

    pub(super) fn family(&self) -> &Family<'a> {
        &self.family
    }

    /// Sends the signal that is due.
    pub(super) fn advance(&mut self, cancel: &Cancel) -> Stopping {
        let now = Instant::now();
        let until = match self.phase {
            Phase::Running if !cancel.is_urgent() => {
                self.family.signal(Signal::TERM);
                self.phase = Phase::Terminated { until: now + GRACE };
                now + GRACE
            }
            Phase::Terminated { until } if now < until && !cancel.is_urgent() => until,
            Phase::Running | Phase::Terminated { .. } => {
                if !cancel.is_urgent() {
                    log::warn!(
                        "{} ignored SIGTERM for {}s and gets SIGKILL",
                        self.name,
                        GRACE.as_secs()
                    );
                }
                self.family.signal(Signal::KILL);
                self.phase = Phase::Killed { until: now + GRACE };
                now + GRACE
            }
            Phase::Killed { until } if now < until => {
                self.family.signal(Signal::KILL);
                until
            }
            // A process that is stuck in the kernel runs no more of its own code once killed, so it is safe to go on.
            Phase::Killed { .. } => {
                log::warn!(
                    "{} (process {:?}) is stuck in the kernel even after SIGKILL, or is another user's; going on without it",
                    self.name,
                    self.family.ids()
                );
                return Stopping::Over;
            }
        };
        if self.family.release_if_empty() {
            return Stopping::Over;
        }
        Stopping::Wait(until.saturating_duration_since(Instant::now()))
    }
}
