//! After a medium has gone: kill, detach, take down what lies beneath, `on_unmount`, `on_remove`, forget.

use std::time::Duration;

use super::volume::{Presence, Volume};
use super::{Action, Machine, Progress, Purpose, Work};
use crate::device::Facts;
use crate::error::{Error, ErrorKind};
use crate::report::EventKind;
use crate::rules::Hook;
use crate::source::Stale;

const CLEANUP_RETRY: Duration = Duration::from_secs(2);
/// After this many, the next start tries again.
const MOST_CLEANUP_TRIES: u32 = 10;

impl Volume {
    fn holds_anything(&self) -> bool {
        !self.mounts.is_empty() || self.layer.is_some()
    }

    /// Whether others should wait for its mounts and layer to go. Once that has failed, they go on.
    fn is_being_taken_down(&self) -> bool {
        self.is_gone() && self.holds_anything() && self.live.failed_cleanups == 0
    }
}

impl Machine {
    /// The steps are killed here and now; everything else waits until they are dead.
    pub(super) fn lose(&mut self, volume: &mut Volume) {
        if volume.is_gone() {
            return;
        }
        let was_mounted = volume.made_mounts().next().is_some()
            || (volume.is_announced && volume.mounts.is_empty());
        if was_mounted || volume.layer.is_some() {
            volume.was_ejected = false;
            volume.note =
                Some("it was pulled out while in use; check it before you trust it".into());
            self.emit(
                Self::event(EventKind::Yanked, volume)
                    .saying("it was still in use, so data may be lost"),
            );
        }
        if was_mounted && volume.live.is_departing {
            let error = Error::new(
                ErrorKind::Cancelled,
                format!("{} was pulled out before it was unmounted", volume.facts.node),
            );
            self.abort_departure_of(volume.id, error.with_cure("plug it in again and check it"));
        }
        // With nothing mounted there is no empty directory to fall for, and a server that a step started may stay.
        volume.may_have_strays &=
            was_mounted || volume.live.steps.iter().any(|live| live.is_awaited);
        volume.live.steps.iter_mut().for_each(|live| live.expects_unmount &= !was_mounted);
        self.stop_all_steps(volume, Action::Kill);
        self.out.extend(volume.live.operation.map(Action::Kill));
        (volume.presence, volume.live.order, volume.live.not_before) = (Presence::Gone, None, None);
        volume.live.blocks_rereading = volume.facts.removable && !volume.mounts.is_empty();
        self.gone.insert(volume.id);
        if self.by_name.get(volume.name()) == Some(&volume.id) {
            self.by_name.remove(volume.name());
        }
        if self
            .by_disk
            .get_mut(volume.facts.disk_name())
            .is_some_and(|ids| ids.remove(&volume.id) && ids.is_empty())
        {
            self.by_disk.remove(volume.facts.disk_name());
        }
    }

    pub(super) fn clean_up(&mut self, volume: &mut Volume) -> Progress {
        if volume.live.steps.iter().any(|live| live.is_killed) {
            return Progress::Busy;
        }
        let may_try = volume.live.not_before.is_none_or(|due| due <= self.now.elapsed)
            && volume.live.failed_cleanups < MOST_CLEANUP_TRIES;
        if let Some(mount) = volume.mounts.last().cloned().filter(|_| may_try) {
            volume.live.blocks_rereading = volume.facts.removable;
            return self.unmount(volume, mount);
        }

        if volume.mounts.is_empty()
            && std::mem::take(&mut volume.live.blocks_rereading)
            && self.inventory.facts(volume.facts.disk_name()).is_some()
        {
            let disk = volume.facts.disk_name();
            self.rereading.push(disk.to_owned());
            self.start(Purpose::Reread(disk.to_owned()), Work::Rescan(Stale::disk(disk)));
        }
        let above = || {
            self.gone
                .iter()
                .filter_map(|id| self.volume(*id))
                .filter(|other| other.beneath.contains(&volume.id))
        };
        let is_container = matches!(volume.facts.property("ID_FS_USAGE"), Some("crypto" | "raid"));
        if volume.layer.is_some() && may_try {
            return if above().any(Volume::is_being_taken_down) {
                Progress::Blocked
            } else {
                self.close(volume)
            };
        }
        let beneath_is_up = volume
            .beneath
            .iter()
            .filter_map(|id| self.volume(*id))
            .any(Volume::is_being_taken_down);
        if beneath_is_up
            || (is_container && above().any(|upper| upper.is_announced || upper.is_working()))
        {
            return Progress::Blocked;
        }
        if volume.is_announced {
            Self::end_mount(volume);
            return Progress::Moved;
        }
        if let Some(progress) = self.run_queue(volume) {
            return progress;
        }
        if std::mem::take(&mut volume.owes_removal) {
            volume.enqueue(Hook::OnRemove);
            return Progress::Moved;
        }
        Progress::AtRest
    }

    /// While the last card is mounted, the kernel cannot read the table of the next, and a probe can be handed the
    /// old card's cached sectors, with its UUID. So the new card is not decided until it has been read again.
    pub(super) fn is_obscured(&self, facts: &Facts) -> bool {
        let disk = facts.disk_name();
        let is_in_the_way = |old: &Volume| {
            old.live.blocks_rereading
                && old.live.failed_cleanups == 0
                && old.facts.disk_name() == disk
        };
        self.rereading.iter().any(|name| name == disk)
            || self.gone.iter().filter_map(|id| self.volume(*id)).any(is_in_the_way)
    }

    pub(super) fn on_reread(&mut self, disk: &str) {
        if let Some(position) = self.rereading.iter().position(|name| name == disk) {
            self.rereading.swap_remove(position);
        }
        self.consider_disk(disk);
    }

    fn consider_disk(&mut self, disk: &str) {
        let names: Vec<String> =
            self.inventory.on_disk(disk).map(|facts| facts.kernel_name().to_owned()).collect();
        names.iter().for_each(|name| self.consider_with_stack(name));
    }

    pub(super) fn on_cleanup_failed(&mut self, volume: &mut Volume, error: Error) {
        volume.live.failed_cleanups += 1;
        volume.live.not_before =
            Some(self.wake_at(volume, CLEANUP_RETRY * volume.live.failed_cleanups));
        if volume.live.failed_cleanups == 1 {
            self.report_failure(volume, error.during("cleaning up will be tried again"));
            self.consider_disk(volume.facts.disk_name());
        }
    }

    pub(super) fn is_cleaned_up(&self, volume: &Volume) -> bool {
        !self.is_stopping && !volume.holds_anything()
    }

    pub(super) fn retire(&mut self, volume: Volume) {
        self.gone.remove(&volume.id);
        self.emit(Self::event(EventKind::Removed, &volume));
        self.remember(&volume);
    }
}
