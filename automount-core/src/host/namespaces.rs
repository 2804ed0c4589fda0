//! The mounts of other mount namespaces, and which of them an unmount in ours takes away.

use std::collections::HashSet;
use std::fs;
use std::path::PathBuf;

use super::DeviceNumber;
use super::mountinfo::{self, MountEntry};
use super::processes::{self, Process};

/// A table of mounts that is not ours, and the processes that see it.
pub(crate) struct Namespace {
    pub mounts: Vec<MountEntry>,
    processes: Vec<Process>,
}

/// One that no process is in cannot be seen.
pub(crate) fn others(ours: &[MountEntry]) -> Vec<Namespace> {
    let own_ids: HashSet<u64> = ours.iter().map(|entry| entry.id).collect();
    let mut views: Vec<(Option<[PathBuf; 2]>, Namespace)> = Vec::new();
    for process in processes::all() {
        // Anyone may read a process's table, but only root its links, which save reading one table many times.
        let link = |name: &str| fs::read_link(process.directory().join(name)).ok();
        let key = link("ns/mnt").zip(link("root")).map(Into::into);
        if let Some((_, view)) = views.iter_mut().find(|(known, _)| key.is_some() && *known == key)
        {
            view.processes.push(process);
            continue;
        }
        let table = fs::read(process.directory().join("mountinfo")).unwrap_or_default();
        let mounts = mountinfo::parse_and_resolve(&table);
        match views.iter_mut().find(|(_, view)| view.mounts == mounts) {
            Some((_, view)) => view.processes.push(process),
            None => views.push((key, Namespace { mounts, processes: vec![process] })),
        }
    }
    let is_foreign =
        |view: &Namespace| view.mounts.iter().all(|entry| !own_ids.contains(&entry.id));
    views.into_iter().map(|(_, view)| view).filter(is_foreign).collect()
}

impl Namespace {
    /// Completes "it is in use by …".
    pub(crate) fn describe(&self, mount: &MountEntry) -> String {
        let who = self.processes.first().map(Process::describe).unwrap_or_default();
        format!("the mount at {} in the mount namespace of {who}", crate::text::shown(&mount.path))
    }

    pub(crate) fn is_using(&self, mount: &MountEntry) -> bool {
        self.mounts.iter().any(|entry| entry.parent == mount.id)
            || self.processes.iter().any(|process| process.holds(&mount.path))
    }
}

/// The directory that a mount is on: its filesystem, and its path in that.
pub(crate) fn seat(mount: &MountEntry, table: &[MountEntry]) -> Option<(DeviceNumber, PathBuf)> {
    let parent = mount.parent_in(table)?;
    Some((parent.number, parent.root.join(mount.path.strip_prefix(&parent.path).ok()?)))
}

/// Whether what happens on `sender` is repeated on `receiver`, be it through a chain of masters.
pub(crate) fn propagates(sender: &MountEntry, receiver: &MountEntry, all: &[Namespace]) -> bool {
    let master_of = |group: &u64| {
        let mut mounts = all.iter().flat_map(|namespace| &namespace.mounts);
        mounts.find(|entry| entry.shared == Some(*group))?.master
    };
    let masters = std::iter::successors(receiver.master, master_of).take(all.len() + 1);
    sender.shared.is_some_and(|group| masters.chain(receiver.shared).any(|other| other == group))
}
