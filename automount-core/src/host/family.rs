//! Signalling a process group together with the descendants that have left it, as what `su -c` runs does.

use std::os::fd::OwnedFd;

use rustix::process::{Pid, PidfdFlags, Signal};

use super::processes;

/// Each look freezes one more generation of those that were being born during the one before.
const MOST_LOOKS: usize = 8;

/// A pidfd names one process for good, and a child that is not yet reaped reserves its group's id, so a later signal
/// cannot hit a stranger.
pub(super) struct Family {
    group: Pid,
    escaped: Vec<Member>,
}

struct Member {
    id: Pid,
    /// Missing on kernels before 5.3.
    descriptor: Option<OwnedFd>,
}

impl Member {
    fn signal(&self, signal: Signal) {
        let _ = match &self.descriptor {
            Some(descriptor) => rustix::process::pidfd_send_signal(descriptor, signal),
            None => rustix::process::kill_process(self.id, signal),
        };
    }
}

impl Family {
    pub(super) fn of(group: Pid) -> Self {
        Self { group, escaped: Vec::new() }
    }

    /// Says whether the group was there. It goes last: once it is dead, nothing shows whose the others were.
    pub(super) fn signal(&mut self, signal: Signal) -> bool {
        let was_there = rustix::process::kill_process_group(self.group, Signal::STOP).is_ok();
        self.freeze_escaped();
        for signal in [signal, Signal::CONT] {
            self.escaped.iter().for_each(|member| member.signal(signal));
            let _ = rustix::process::kill_process_group(self.group, signal);
        }
        self.escaped.retain(|member| member.descriptor.is_some());
        was_there
    }

    fn freeze_escaped(&mut self) {
        let earlier = self.escaped.len();
        for _ in 0..MOST_LOOKS {
            let mut found = processes::escaped_from(self.group);
            found.retain(|id| self.escaped[earlier..].iter().all(|member| member.id != *id));
            if found.is_empty() {
                return;
            }
            for id in found {
                let descriptor = rustix::process::pidfd_open(id, PidfdFlags::empty()).ok();
                let member = Member { id, descriptor };
                member.signal(Signal::STOP);
                self.escaped.push(member);
            }
        }
    }
}

/// Kills the families of the processes that carry `tag`, and says how many.
pub(crate) fn kill_marked(tag: &str, in_any_session: bool) -> usize {
    let groups = processes::marked_groups(tag, in_any_session);
    groups.into_iter().filter(|group| Family::of(*group).signal(Signal::KILL)).count()
}
