//! The mounts that we have made of a volume, and which mount its hooks have been told of.

use std::path::{Path, PathBuf};

use super::view::View;
use crate::device::Facts;
use crate::host::mountinfo::MountEntry;
use crate::journal::v2;
use crate::lifecycle::VolumeId;
use crate::lifecycle::paths::Paths;
use crate::plan::Target;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum MountState {
    /// The path is ours, and which directories it lacks is not known yet.
    Reserved,
    /// About to be made, and after a crash possibly made.
    Planned,
    Made,
    /// Made, and seen in the kernel's table, so that missing from there means unmounted.
    Seen,
    /// Not mounted until the next access, or about to be unmounted for that. The path stays the volume's.
    Resting,
    /// Only its directories are left.
    Lost,
}

/// Whether a mount takes writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::lifecycle) enum Writes {
    /// The kernel's table has not shown it yet.
    Unknown,
    Taken,
    Refused,
    /// It took them until someone remounted it.
    Revoked,
    /// The kernel has stopped them after an error. The table may still say `rw`, as that of Linux 6.12 does for ext4.
    Halted,
}

/// Whose mount `on_mount` has fired for. From then on `on_unmount` is owed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::lifecycle) enum Announced {
    Own,
    Foreign,
}

mirror!(MountState: Reserved, Planned, Made, Seen, Resting, Lost);
mirror!(Writes: Unknown, Taken, Refused, Revoked, Halted);
mirror!(Announced: Own, Foreign);

#[derive(Debug, Clone)]
pub(super) struct OwnMount {
    pub path: PathBuf,
    /// Those that are ours to remove, the deepest first.
    pub directories: Vec<PathBuf>,
    pub state: MountState,
    /// The kernel's number for it, by which it is found again when a parent directory is renamed.
    pub id: Option<u64>,
    pub writes: Writes,
}

impl OwnMount {
    pub(super) fn is_made(&self) -> bool {
        matches!(self.state, MountState::Made | MountState::Seen)
    }

    /// Its line in the kernel's table.
    pub(super) fn entry<'a>(&self, facts: &Facts, view: &View<'a>) -> Option<&'a MountEntry> {
        let is_here = |entry: &&MountEntry| entry.path == self.path && facts.may_be(entry);
        // Ids are used again at once, but a mount point cannot be renamed itself.
        let has_moved = |entry: &&MountEntry| {
            self.state != MountState::Resting
                && entry.is_of(facts.number, facts.node.as_ref())
                && entry.path.file_name() == self.path.file_name()
                && self.id.is_none_or(|id| id == entry.id)
                && view.paths.holder(&entry.path).is_none()
        };
        let mut table = view.mount_table().iter();
        table.clone().find(is_here).or_else(|| table.find(has_moved))
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Mounts {
    own: Vec<OwnMount>,
    /// The mount in hand: its directory, and the suffix to try.
    attempt: Option<(Target, u32)>,
    /// The paths of its rule's list that the mounter has found taken.
    occupied: Vec<PathBuf>,
    announced: Option<Announced>,
    /// What steps get as `{mount_point}`, even once it is no longer mounted.
    mount_point: Option<PathBuf>,
}

impl Mounts {
    pub(super) fn own(&self) -> &[OwnMount] {
        &self.own
    }

    pub(super) fn made(&self) -> impl Iterator<Item = &OwnMount> {
        self.own.iter().filter(|mount| mount.is_made())
    }

    pub(super) fn in_hand(&self) -> Option<&OwnMount> {
        self.own
            .last()
            .filter(|last| matches!(last.state, MountState::Reserved | MountState::Planned))
    }

    /// Those that are made or resting.
    pub(super) fn in_place(&self) -> impl Iterator<Item = &OwnMount> {
        self.own.iter().filter(|mount| mount.is_made() || mount.state == MountState::Resting)
    }

    /// A volume that rests has only one mount.
    pub(super) fn rest(&mut self) {
        if let Some(mount) = self.own.first_mut() {
            (mount.state, mount.id, mount.writes) = (MountState::Resting, None, Writes::Unknown);
        }
    }

    pub(super) fn attempt(&self) -> Option<&(Target, u32)> {
        self.attempt.as_ref()
    }

    pub(super) fn is_occupied(&self, path: &Path) -> bool {
        self.occupied.iter().any(|occupied| occupied == path)
    }

    pub(super) fn announced(&self) -> Option<Announced> {
        self.announced
    }

    pub(super) fn mount_point(&self) -> Option<&Path> {
        self.mount_point.as_deref()
    }

    pub(super) fn reserve(&mut self, target: Target, number: u32, id: VolumeId, paths: &mut Paths) {
        let path = target.attempt(number);
        paths.take(&path, id);
        paths.skip_taken_suffixes(&target);
        self.own.push(OwnMount {
            path,
            directories: Vec::new(),
            state: MountState::Reserved,
            id: None,
            writes: Writes::Unknown,
        });
        self.attempt = Some((target, number));
    }

    pub(super) fn plan(&mut self, directories: Vec<PathBuf>) {
        if let Some(mount) = self.own.last_mut() {
            mount.directories = directories;
            mount.state = MountState::Planned;
        }
    }

    /// Gives up the mount in hand. The next attempt takes the next path or suffix, if it `goes_on`.
    pub(super) fn give_up(&mut self, goes_on: bool, paths: &mut Paths) {
        if self.in_hand().is_some()
            && let Some(mount) = self.own.pop()
        {
            paths.release(&mount.path);
        }
        let attempt = self.attempt.take().filter(|_| goes_on);
        match attempt {
            Some((target, _)) if target.if_taken.is_some() => self.occupied.push(target.path),
            Some((target, number)) => self.attempt = Some((target, number + 1)),
            None => self.occupied.clear(),
        }
    }

    /// The mount is at this path, and has this id if the kernel's table has shown it.
    pub(super) fn locate(
        &mut self,
        index: usize,
        (path, mount_id): (PathBuf, Option<u64>),
        id: VolumeId,
        paths: &mut Paths,
    ) {
        let Some(mount) = self.own.get_mut(index) else { return };
        if mount.path != path {
            paths.release(&mount.path);
            paths.take(&path, id);
            let was_made = mount.is_made();
            let old = std::mem::replace(&mut mount.path, path.clone());
            if let Some(directory) =
                mount.directories.first_mut().filter(|first| was_made && **first == old)
            {
                directory.clone_from(&path);
            }
            if self.mount_point == Some(old) {
                self.mount_point = Some(path);
            }
        }
        mount.state = if mount_id.is_some() { MountState::Seen } else { MountState::Made };
        mount.id = mount_id;
        if self.attempt.take_if(|_| index + 1 == self.own.len()).is_some() {
            self.occupied.clear();
        }
    }

    /// Returns how it was before.
    pub(super) fn set_writes(&mut self, index: usize, writes: Writes) -> Writes {
        std::mem::replace(&mut self.own[index].writes, writes)
    }

    pub(super) fn lose(&mut self, index: usize) {
        self.own[index].state = MountState::Lost;
        self.own[index].id = None;
        self.attempt = None;
    }

    /// Returns the state that it had, or `None` for another program's.
    pub(super) fn remove(
        &mut self,
        path: &Path,
        id: VolumeId,
        paths: &mut Paths,
    ) -> Option<MountState> {
        let Some(index) = self.own.iter().position(|mount| mount.path == path) else {
            // So that its going is not taken for another program's doing.
            self.announced = self.announced.and(Some(Announced::Own));
            return None;
        };
        paths.vacate(path, id);
        Some(self.own.remove(index).state)
    }

    pub(super) fn announce(&mut self, whose: Announced, path: PathBuf) {
        self.announced = Some(whose);
        self.mount_point = Some(path);
    }

    pub(super) fn end_announcement(&mut self) {
        self.announced = None;
    }

    pub(super) fn store(&self) -> v2::Mounts {
        let mount = |mount: &OwnMount| v2::Mount {
            path: (&mount.path).into(),
            directories: mount.directories.iter().map(Into::into).collect(),
            state: mount.state.into(),
            id: mount.id,
            writes: mount.writes.into(),
        };
        v2::Mounts {
            own: self.own.iter().map(mount).collect(),
            announced: self.announced.map(Into::into),
            mount_point: self.mount_point.as_ref().map(Into::into),
        }
    }

    pub(super) fn load(stored: v2::Mounts) -> Self {
        let mount = |mount: v2::Mount| OwnMount {
            path: mount.path.0,
            directories: mount.directories.into_iter().map(|directory| directory.0).collect(),
            state: mount.state.into(),
            id: mount.id,
            writes: mount.writes.into(),
        };
        Self {
            own: stored.own.into_iter().map(mount).collect(),
            attempt: None,
            occupied: Vec::new(),
            announced: stored.announced.map(Into::into),
            mount_point: stored.mount_point.map(|path| path.0),
        }
    }
}
