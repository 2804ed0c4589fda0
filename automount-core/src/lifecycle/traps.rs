//! The traps: paths at which an access waits until we have mounted the volume, or have refused.
//!
//! A trap lies under its volume's mount. It stays for as long as a volume has its path, or the config holds that.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::outbox::{Outbox, Purpose, Signal};
use super::{Action, Done, Work, WorkId};
use crate::error::{Error, ErrorKind, Result};
use crate::host::mountinfo::{MountEntry, autofs_at};
use crate::journal::v2;
use crate::plan::Target;
use crate::text::shown;

#[derive(Debug, Clone, PartialEq)]
enum TrapState {
    /// Which directories it lacks is not known yet.
    Wanted,
    /// About to be set or taken over, and after a crash possibly set.
    Planned,
    Set,
    /// It could not be set. That is tried again when the mounts or the rules change.
    Failed(Error),
    /// It could not be removed, which is tried again likewise.
    Stuck(Error),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Operation {
    Survey,
    Set,
    Remove,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Idleness {
    Unwatched,
    /// Until it has been unused for this long.
    Watched(WorkId, Duration),
    Idle,
}

/// What the volumes make of a trap's path.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Need {
    Unclaimed,
    /// One has it, and is not mounted there.
    Bare,
    /// One is mounted there, so no trap can be put under it.
    Covered,
}

#[derive(Debug, Clone)]
pub(super) struct Trap {
    /// With every link resolved, once it has been set.
    real_path: PathBuf,
    trusted_prefix: PathBuf,
    /// Those that are ours to remove, the deepest first.
    directories: Vec<PathBuf>,
    /// The daemon's config wants it also while no volume does.
    is_held: bool,
    state: TrapState,
    operation: Option<Operation>,
    is_accessed: bool,
    idleness: Idleness,
    /// So that trying again does not repeat itself in the log.
    last_error: Option<Error>,
}

impl Trap {
    fn new(path: &Path, trusted_prefix: PathBuf) -> Self {
        Self {
            real_path: path.to_owned(),
            trusted_prefix,
            directories: Vec::new(),
            is_held: false,
            state: TrapState::Wanted,
            operation: None,
            is_accessed: false,
            idleness: Idleness::Unwatched,
            last_error: None,
        }
    }

    /// `None` while it is being set or removed.
    pub(super) fn outcome(&self) -> Option<Result<&Path, &Error>> {
        match &self.state {
            _ if self.operation.is_some() => None,
            TrapState::Wanted | TrapState::Planned => None,
            TrapState::Set => Some(Ok(&self.real_path)),
            TrapState::Failed(error) | TrapState::Stuck(error) => Some(Err(error)),
        }
    }

    pub(super) fn is_accessed(&self) -> bool {
        self.is_accessed
    }

    pub(super) fn is_idle(&self) -> bool {
        self.idleness == Idleness::Idle
    }

    pub(super) fn real_path(&self) -> &Path {
        &self.real_path
    }

    /// Whether our own work leads over the path, and so would wait for an access that waits there.
    pub(super) fn is_walked_over(&self) -> bool {
        matches!(self.operation, Some(Operation::Survey | Operation::Remove))
    }

    pub(super) fn on_access(&mut self) {
        self.is_accessed = true;
    }

    pub(super) fn on_keeper_ended(&mut self) {
        self.is_accessed = false;
        if self.state == TrapState::Set {
            self.state = TrapState::Planned;
        }
    }

    pub(super) fn on_idle(&mut self, work: WorkId) {
        if matches!(self.idleness, Idleness::Watched(own, _) if own == work) {
            self.idleness = Idleness::Idle;
        }
    }

    pub(super) fn advance(&mut self, path: &Path, need: Need, out: &mut Outbox) {
        let operation = match self.state {
            _ if self.operation.is_some() => return,
            TrapState::Stuck(_) => return,
            _ if !self.is_held && need == Need::Unclaimed => Operation::Remove,
            TrapState::Wanted if need != Need::Covered => Operation::Survey,
            // One from the journal may well be there under the mount.
            TrapState::Planned if need != Need::Covered || self.last_error.is_none() => {
                Operation::Set
            }
            _ => return,
        };
        let work = match operation {
            Operation::Survey => Work::Survey(path.to_owned()),
            Operation::Set => {
                // Its keeper may end before we hear of the result.
                self.state = TrapState::Set;
                Work::SetTrap { path: path.to_owned(), trusted_prefix: self.trusted_prefix.clone() }
            }
            Operation::Remove => {
                Work::RemoveTrap { path: path.to_owned(), directories: self.directories.clone() }
            }
        };
        self.operation = Some(operation);
        out.start(Purpose::Trap(path.to_owned()), work);
    }

    /// Has the volume watched for this long a rest, or not at all.
    pub(super) fn watch(&mut self, path: &Path, idle: Option<Duration>, out: &mut Outbox) {
        let idle = idle.filter(|_| matches!(self.outcome(), Some(Ok(_))));
        match self.idleness {
            Idleness::Watched(_, watched) if Some(watched) == idle => return,
            Idleness::Watched(work, _) => out.stop(work, Signal::Terminate),
            Idleness::Unwatched | Idleness::Idle => {}
        }
        self.idleness = idle.map_or(Idleness::Unwatched, |idle| {
            let work = Work::AwaitIdle(path.to_owned(), idle);
            Idleness::Watched(out.start(Purpose::Idleness(path.to_owned()), work), idle)
        });
    }
}

/// By the path that was asked for.
#[derive(Debug, Clone, Default)]
pub(super) struct Traps(BTreeMap<PathBuf, Trap>);

impl Traps {
    #[cfg(test)]
    pub(super) fn is_empty_but_for_held(&self) -> bool {
        self.0.values().all(|trap| trap.is_held)
    }

    pub(super) fn at(&self, path: &Path) -> Option<&Trap> {
        self.0.get(path).or_else(|| self.0.values().find(|trap| trap.real_path == path))
    }

    pub(super) fn want(&mut self, path: &Path, trusted_prefix: &Path) -> &mut Trap {
        self.0.entry(path.to_owned()).or_insert_with(|| Trap::new(path, trusted_prefix.into()))
    }

    pub(super) fn get_mut(&mut self, path: &Path) -> Option<&mut Trap> {
        self.0.get_mut(path)
    }

    pub(super) fn paths(&self) -> Vec<PathBuf> {
        self.0.keys().cloned().collect()
    }

    pub(super) fn is_working(&self) -> bool {
        self.0.values().any(|trap| trap.operation.is_some())
    }

    pub(super) fn has_directory(&self, path: &Path) -> bool {
        self.0.values().flat_map(|trap| &trap.directories).any(|directory| directory == path)
    }

    /// Holds these, and no others.
    pub(super) fn hold(&mut self, targets: impl Iterator<Item = Target>) {
        for trap in self.0.values_mut() {
            trap.is_held = false;
        }
        for target in targets {
            self.want(&target.path, target.trusted_prefix()).is_held = true;
        }
    }

    /// Takes the result of a trap's operation.
    pub(super) fn finish(&mut self, path: &Path, result: Result<Done>, out: &mut Outbox) {
        let Some(trap) = self.0.get_mut(path) else { return };
        let was_removing = trap.operation.take() == Some(Operation::Remove);
        match result {
            // A reload may have come to hold it meanwhile.
            Ok(_) if was_removing && trap.is_held => trap.state = TrapState::Wanted,
            Ok(_) if was_removing => drop(self.0.remove(path)),
            Ok(Done::Missing(directories)) => {
                trap.directories = directories;
                trap.state = TrapState::Planned;
            }
            Ok(Done::Mounted(mounted)) => {
                trap.real_path = mounted.path;
                trap.last_error = None;
            }
            Ok(_) => {}
            Err(error) => {
                // A generated name that is taken only moves on to the next.
                let is_news = trap.last_error.replace(error.clone()).as_ref() != Some(&error)
                    && (trap.is_held || error.kind() != ErrorKind::PathTaken);
                let (doing, path) = (if was_removing { "let go of" } else { "hold" }, shown(path));
                if is_news {
                    let line = format!("cannot {doing} {path} for `idle` or `on_demand`: {error}");
                    out.push(Action::LogError(line));
                }
                trap.state =
                    if was_removing { TrapState::Stuck(error) } else { TrapState::Failed(error) };
            }
        }
    }

    /// Answers the access that waits there, if one does.
    pub(super) fn answer(&mut self, path: &Path, is_mounted: bool, out: &mut Outbox) {
        for (asked, trap) in &mut self.0 {
            if (asked == path || trap.real_path == path) && std::mem::take(&mut trap.is_accessed) {
                out.push(Action::Answer { path: asked.clone(), is_mounted });
            }
        }
    }

    /// Sets those anew that a rename, or a mount over a parent, has taken away from their paths.
    pub(super) fn follow(&mut self, before: &[MountEntry], after: &[MountEntry], out: &mut Outbox) {
        for (path, trap) in &mut self.0 {
            let is_in = |table| autofs_at(table, &trap.real_path).is_some();
            if trap.state == TrapState::Set
                && trap.operation.is_none()
                && is_in(before)
                && !is_in(after)
            {
                out.push(Action::Log(format!(
                    "{} was unmounted, moved or mounted over, and is held anew",
                    shown(path)
                )));
                trap.state = TrapState::Wanted;
            }
        }
        self.retry();
    }

    pub(super) fn retry(&mut self) {
        for trap in self.0.values_mut() {
            if matches!(trap.state, TrapState::Failed(_) | TrapState::Stuck(_)) {
                trap.state = TrapState::Planned;
            }
        }
    }

    pub(super) fn store(&self) -> Vec<v2::Trap> {
        let surveyed = self.0.iter().filter(|(_, trap)| trap.state != TrapState::Wanted);
        let stored = |(path, trap): (&PathBuf, &Trap)| v2::Trap {
            path: path.into(),
            real_path: (&trap.real_path).into(),
            trusted_prefix: (&trap.trusted_prefix).into(),
            directories: trap.directories.iter().map(Into::into).collect(),
            is_held: trap.is_held,
        };
        surveyed.map(stored).collect()
    }

    pub(super) fn load(stored: Vec<v2::Trap>) -> Self {
        let trap = |stored: v2::Trap| {
            let trap = Trap {
                directories: stored.directories.into_iter().map(|directory| directory.0).collect(),
                is_held: stored.is_held,
                state: TrapState::Planned,
                ..Trap::new(&stored.real_path, stored.trusted_prefix.0)
            };
            (stored.path.0, trap)
        };
        Self(stored.into_iter().map(trap).collect())
    }
}
