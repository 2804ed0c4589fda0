//! Keeping the traps in step with the volumes that have their paths.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::outbox::Outbox;
use super::traps::{Need, Traps};
use super::volume::{View, Volume, WhenAccessed};
use super::{Done, VolumeId};

/// What the volume that has a trap's path wants of the trap.
pub(super) struct Demand {
    path: PathBuf,
    need: Need,
    idle: Option<Duration>,
    when_accessed: WhenAccessed,
}

pub(super) fn holder(path: &Path, view: &View<'_>) -> Option<VolumeId> {
    view.paths.holder(view.traps.at(path)?.real_path()).or_else(|| view.paths.holder(path))
}

/// For when the volumes have gone as far as they can.
pub(super) fn demands(view: &View<'_>) -> Vec<Demand> {
    let demand = |path: PathBuf| {
        let holder = holder(&path, view).and_then(|id| view.volumes.get(id));
        let need = match holder {
            Some(volume) if volume.covers(&path) => Need::Covered,
            Some(_) => Need::Bare,
            None => Need::Unclaimed,
        };
        let idle = holder.and_then(|volume| volume.may_rest_after(view));
        let when_accessed = holder.map_or(WhenAccessed::Refuse, Volume::when_accessed);
        Demand { path, need, idle, when_accessed }
    };
    view.traps.paths().into_iter().map(demand).collect()
}

/// Starts what each trap needs next, and answers the accesses that can be.
pub(super) fn meet(demands: Vec<Demand>, is_stopping: bool, traps: &mut Traps, out: &mut Outbox) {
    for Demand { path, need, idle, when_accessed } in demands {
        let Some(trap) = traps.get_mut(&path) else { continue };
        if !is_stopping {
            trap.advance(&path, need, out);
        }
        trap.watch(&path, idle.filter(|_| !is_stopping), out);
        if when_accessed != WhenAccessed::Wait || trap.is_walked_over() || is_stopping {
            traps.answer(&path, when_accessed == WhenAccessed::GoOn, out);
        }
    }
}

/// Adds to a survey's directories an empty one of a generated name, which is a leftover of ours, and the parents that we
/// made for others.
pub(super) fn with_our_directories(done: Done, path: &Path, view: &View<'_>) -> Done {
    let Done::Missing(missing) = done else { return done };
    let settings = &view.policy.settings;
    let is_generated =
        path.parent() == Some(&settings.mount_root) && !settings.reserved.contains(path);
    let is_ours = |part: &&Path| {
        (is_generated && *part == path)
            || missing.iter().any(|directory| directory == part)
            || view.traps.has_directory(part)
            || view.volumes.all().any(|volume| volume.has_directory(part))
    };
    let parts = path.ancestors().take_while(|part| !settings.mount_root.starts_with(part));
    Done::Missing(parts.take_while(is_ours).map(Into::into).collect())
}
