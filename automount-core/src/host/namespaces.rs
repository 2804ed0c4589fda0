//! The mounts of other mount namespaces, and which of them an unmount in ours takes away.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use nix::sched::{CloneFlags, setns, unshare};
use rustix::fs::{Mode, OFlags};

use super::DeviceNumber;
use super::mountinfo::{self, MountEntry};
use super::processes::{self, Process};
use crate::text::shown;

/// A table of mounts that is not ours, and the processes that see it.
pub(crate) struct Namespace {
    pub mounts: Vec<MountEntry>,
    processes: Vec<Process>,
    /// The file that keeps it alive without any process, as `unshare --mount=FILE` and snapd make.
    pin: Option<PathBuf>,
}

/// Of those that no process is in, only root sees any, and only those whose file is in our table.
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
            None => views.push((key, Namespace { mounts, processes: vec![process], pin: None })),
        }
    }
    for pin in ours.iter().filter(|entry| is_pin(entry) && !entry.is_covered(ours)) {
        let mounts = mountinfo::parse_and_resolve(&table_in(&pin.path).unwrap_or_default());
        if views.iter().all(|(_, view)| view.mounts != mounts) {
            let pin = Some(pin.path.clone());
            views.push((None, Namespace { mounts, processes: Vec::new(), pin }));
        }
    }
    let is_foreign =
        |view: &Namespace| view.mounts.iter().all(|entry| !own_ids.contains(&entry.id));
    views.into_iter().map(|(_, view)| view).filter(is_foreign).collect()
}

fn is_pin(entry: &MountEntry) -> bool {
    entry.fs_type == "nsfs" && entry.root.to_string_lossy().starts_with("mnt:")
}

/// A thread of its own enters the namespace, and ends there.
fn table_in(pin: &Path) -> Option<Vec<u8>> {
    let read = || {
        // The `/proc` in there may be another, or none.
        let (thread, namespace) = (File::open("/proc/thread-self").ok()?, File::open(pin).ok()?);
        unshare(CloneFlags::CLONE_FS).ok()?;
        setns(namespace, CloneFlags::CLONE_NEWNS).ok()?;
        let flags = OFlags::RDONLY | OFlags::CLOEXEC;
        let file = rustix::fs::openat(thread, "mountinfo", flags, Mode::empty()).ok()?;
        let mut table = Vec::new();
        File::from(file).read_to_end(&mut table).ok()?;
        Some(table)
    };
    std::thread::scope(|scope| {
        std::thread::Builder::new().spawn_scoped(scope, read).ok()?.join().ok()?
    })
}

impl Namespace {
    /// Completes "it is in use by …".
    pub(crate) fn describe(&self, mount: &MountEntry) -> String {
        let whose = match (&self.pin, self.processes.iter().min_by_key(|process| process.id)) {
            (Some(pin), _) => format!("that {} keeps", shown(pin)),
            (None, process) => format!("of {}", process.map(Process::describe).unwrap_or_default()),
        };
        format!("the mount at {} in the mount namespace {whose}", shown(&mount.path))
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
