//! Keeping the traps in step with the config and with the volumes that have their paths.

use std::path::{Path, PathBuf};

use super::traps::{Need, Trap};
use super::volume::{Volume, WhenAccessed};
use super::{Done, Machine, VolumeId};
use crate::error::Result;

impl Machine {
    /// Whether a path that the config holds could still take a write.
    pub(crate) fn is_setting_traps(&self) -> bool {
        self.traps.is_working()
    }

    /// Only a daemon goes by its config here. A command may have been given another.
    pub(super) fn hold_paths(&mut self) {
        if self.mode.is_daemon && !self.mode.is_dry_run {
            self.traps.hold(self.policy.held_targets());
            self.traps.retry();
            self.volumes.mark_changed();
        }
    }

    fn holder_of_trap(&self, path: &Path) -> Option<VolumeId> {
        self.paths.holder(self.traps.at(path)?.real_path()).or_else(|| self.paths.holder(path))
    }

    pub(super) fn edit_trap(&mut self, path: &Path, change: impl FnOnce(&mut Trap)) {
        if let Some(trap) = self.traps.get_mut(path) {
            change(trap);
        }
        self.volumes.wake(self.holder_of_trap(path));
    }

    pub(super) fn on_trap_operation(&mut self, path: &Path, result: Result<Done>) {
        let result = result.map(|done| match done {
            Done::Missing(missing) => Done::Missing(self.directories_for_trap(path, &missing)),
            other => other,
        });
        self.traps.finish(path, result, &mut self.out);
        self.volumes.mark_changed();
        self.volumes.wake(self.holder_of_trap(path));
    }

    /// With an empty one of a generated name, which is a leftover of ours, and the parents that we made for others.
    fn directories_for_trap(&self, path: &Path, missing: &[PathBuf]) -> Vec<PathBuf> {
        let settings = &self.policy.settings;
        let is_generated =
            path.parent() == Some(&settings.mount_root) && !settings.reserved.contains(path);
        let is_ours = |part: &&Path| {
            (is_generated && *part == path)
                || missing.iter().any(|directory| directory == part)
                || self.traps.has_directory(part)
                || self.volumes.all().any(|volume| volume.has_directory(part))
        };
        let parts = path.ancestors().take_while(|part| !settings.mount_root.starts_with(part));
        parts.take_while(is_ours).map(Into::into).collect()
    }

    /// Starts what each trap needs next, and answers the accesses that can be. The volumes have gone as far as they can.
    pub(super) fn advance_traps(&mut self) {
        for path in self.traps.paths() {
            let (view, is_stopping) = (self.view(), self.is_stopping());
            let holder = self.holder_of_trap(&path).and_then(|id| view.volumes.get(id));
            let idle = holder.and_then(|volume| volume.may_rest_after(&view));
            let when_accessed = holder.map_or(WhenAccessed::Refuse, Volume::when_accessed);
            let need = match holder {
                Some(volume) if volume.covers(&path) => Need::Covered,
                Some(_) => Need::Bare,
                None => Need::Unclaimed,
            };
            let Some(trap) = self.traps.get_mut(&path) else { continue };
            if !is_stopping {
                trap.advance(&path, need, &mut self.out);
            }
            trap.watch(&path, idle.filter(|_| !is_stopping), &mut self.out);
            if when_accessed != WhenAccessed::Wait || trap.is_walked_over() || is_stopping {
                self.traps.answer(&path, when_accessed == WhenAccessed::GoOn, &mut self.out);
            }
        }
    }
}
