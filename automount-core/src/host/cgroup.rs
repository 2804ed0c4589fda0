//! A cgroup for each step, below our own, so that the limits and the end of our service still reach the step.
//!
//! It is named after the step's mark, so `/proc/PID/cgroup` says whose a process is, whoever started it and where.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Once;

use super::mark::{Mark, Search};
use super::mountinfo::{self, MountEntry};
use super::processes::Process;

const PREFIX: &str = "automount-step:";
const PROCESSES: &str = "cgroup.procs";

/// A cgroup that a step is about to enter. Nobody removes it until this is dropped.
pub(crate) struct Reserved(File);

impl Drop for Reserved {
    /// A child between fork and exec shares the descriptor, so closing it would not be enough.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

/// When dropped, removes the cgroup of a step that has left nothing in it.
pub(crate) struct RemoveIfEmpty<'a>(pub &'a Mark);

impl Drop for RemoveIfEmpty<'_> {
    fn drop(&mut self) {
        if let Some(step) = place_for(self.0) {
            remove(&step, Daemons::Stay);
        }
    }
}

fn place_for(mark: &Mark) -> Option<PathBuf> {
    let name = Some(format!("{PREFIX}{mark}")).filter(|name| !name.contains('/'))?;
    Some(directory(&mountinfo::read().ok()?, &own()?)?.join(name))
}

/// Also returns the file through which a process enters it. `None` where we cannot have a cgroup.
pub(crate) fn create(mark: &Mark) -> Option<(Reserved, File)> {
    static SWEEP: Once = Once::new();
    let step = place_for(mark)?;
    let parent = step.parent()?;
    // What outlived an earlier automounter has had nobody to clear up after it.
    SWEEP.call_once(|| steps_in(parent).for_each(|(_, step)| remove(&step, Daemons::Stay)));
    let attempt = || {
        fs::DirBuilder::new().recursive(true).create(&step)?;
        let reserved = Reserved(File::open(&step)?);
        reserved.0.lock_shared()?;
        std::io::Result::Ok((reserved, File::options().write(true).open(step.join(PROCESSES))?))
    };
    // Another automounter's sweep may come between making it and locking it.
    let outcome = attempt().or_else(|_| attempt());
    outcome
        .inspect_err(|error| log::debug!("steps get no cgroup in {}: {error}", parent.display()))
        .ok()
}

/// The steps' cgroups on the way to this one, outermost first, each with its path in the hierarchy.
pub(super) fn marks_in(path: &Path) -> Vec<(Mark, PathBuf)> {
    let mut marks: Vec<_> =
        path.ancestors().filter_map(|step| Some((mark_of(step)?, step.to_owned()))).collect();
    marks.reverse();
    marks
}

/// Removes the cgroups of steps that have ended: those below our own, and those `seen` elsewhere in the hierarchy.
pub(super) fn release(search: &Search<'_>, seen: &BTreeSet<PathBuf>) {
    let (Some(own), Ok(table)) = (own(), mountinfo::read()) else { return };
    let parents: BTreeSet<&Path> =
        seen.iter().filter_map(|step| step.parent()).chain([&*own]).collect();
    for parent in parents.into_iter().filter_map(|parent| directory(&table, parent)) {
        for (_, step) in steps_in(&parent).filter(|(mark, _)| search.finds(mark)) {
            remove(&step, Daemons::MoveUp);
        }
    }
}

fn own() -> Option<PathBuf> {
    Process::this().cgroup()
}

/// Where a path in the hierarchy can be written to. A container may be shown only a part of it, or none.
fn directory(table: &[MountEntry], path: &Path) -> Option<PathBuf> {
    let is_outside = path.components().any(|part| part == std::path::Component::ParentDir);
    let usable = table.iter().filter(|entry| {
        entry.fs_type == "cgroup2" && !entry.is_read_only && !is_outside && !entry.is_covered(table)
    });
    let mut places =
        usable.filter_map(|entry| Some(entry.path.join(path.strip_prefix(&entry.root).ok()?)));
    places.find(|place| place.join(PROCESSES).exists())
}

fn mark_of(step: &Path) -> Option<Mark> {
    Mark::parse(step.file_name()?.to_str()?.strip_prefix(PREFIX)?)
}

fn children(cgroup: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(cgroup).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .map(|entry| entry.path())
}

fn steps_in(parent: &Path) -> impl Iterator<Item = (Mark, PathBuf)> + use<> {
    children(parent).filter_map(|step| Some((mark_of(&step)?, step)))
}

/// What becomes of the processes that are still in a cgroup.
#[derive(PartialEq)]
enum Daemons {
    Stay,
    MoveUp,
}

fn remove(step: &Path, daemons: Daemons) {
    let Some(_ours) = File::open(step).ok().filter(|file| file.try_lock().is_ok()).map(Reserved)
    else {
        return;
    };
    // A daemon may fork while it is moved, and a process that has just ended may take a moment to leave.
    for _ in 0..8 {
        let events = fs::read_to_string(step.join("cgroup.events")).unwrap_or_default();
        if !events.contains("populated 1") {
            return remove_tree(step);
        }
        if daemons == Daemons::Stay {
            return;
        }
        for id in fs::read_to_string(step.join(PROCESSES)).unwrap_or_default().lines() {
            // 0 is one that our PID namespace does not show, and writing that would move us.
            if id != "0" {
                let _ = fs::write(step.with_file_name(PROCESSES), id);
            }
        }
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
}

/// A step may have made cgroups of its own.
fn remove_tree(cgroup: &Path) {
    children(cgroup).for_each(|child| remove_tree(&child));
    let _ = fs::remove_dir(cgroup);
}
