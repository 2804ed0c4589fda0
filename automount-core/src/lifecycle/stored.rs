//! The machine to and from the journal.

use std::sync::Arc;

use super::media::survives;
use super::status::Departed;
use super::takedown::Takedowns;
use super::traps::Traps;
use super::volume::Volume;
use super::{Caller, Machine, Mode, Phase, VolumeId};
use crate::device::{Device, Surroundings};
use crate::journal::Stored;
use crate::plan::MountPolicy;
use crate::report::Status;
use crate::rules::Decision;

impl Machine {
    pub(crate) fn store(&self) -> Stored {
        let volumes = self.volumes.all().map(Volume::store).collect();
        Stored {
            volumes,
            takedowns: self.takedowns.store(),
            traps: self.traps.store(),
            past: self.departed.store(),
            ..self.media.store()
        }
    }

    fn load(&mut self, stored: Stored) {
        self.media.load(&stored);
        self.departed = Departed::new(stored.past);
        self.takedowns = Takedowns::load(stored.takedowns);
        if !self.mode.is_dry_run {
            self.traps = Traps::load(stored.traps);
        }
        for volume in stored.volumes {
            self.volumes.insert(Volume::load(volume, &mut self.paths));
        }
    }

    /// What the journal and the table of mounts can tell, for when nothing is running.
    pub(crate) fn status_of(stored: Stored, surroundings: Surroundings) -> Status {
        let no_rules = Arc::new(|_: &Device| Decision::leave(""));
        let mut machine =
            Self::new(no_rules, MountPolicy::default(), Mode::default(), Stored::default());
        machine.media.replace_surroundings(surroundings);
        for volume in &stored.volumes {
            machine.media.insert(&Arc::new(volume.device.clone().into()), false);
        }
        machine.load(stored);
        machine.status(&Caller::ADMIN)
    }

    /// Takes over what the journal held, if that is still to do. The inventory holds the first snapshot.
    pub(super) fn restore(&mut self) {
        let Phase::Starting(stored) = &mut self.phase else { return };
        let stored = std::mem::take(&mut **stored);
        self.phase = Phase::Running;
        self.load(stored);
        self.hold_paths();
        // The oldest first, so that what is built on a volume finds it settled.
        for id in self.volumes.all().map(Volume::id).collect::<Vec<_>>() {
            self.resume(id);
        }
        self.media.orphaned_images().iter().for_each(|medium| self.abandon(medium));
    }

    fn resume(&mut self, id: VolumeId) {
        let Some(volume) = self.volumes.get(id) else { return };
        let (facts, was_gone) = (Arc::clone(volume.facts()), volume.is_gone());
        let beneath = || volume.beneath().iter().filter_map(|id| self.volumes.get(*id));
        let is_left = |name: &str| self.media.has_medium(name);
        let has_lost_ground =
            facts.lower.iter().any(|lower| !is_left(lower)) || beneath().any(Volume::is_gone);
        let is_doomed = has_lost_ground
            && !survives(&facts, |name| is_left(name) && self.volumes.named(name).is_some());
        let (is_missing, is_ours) =
            (!is_left(facts.kernel_name()), beneath().any(Volume::has_layer));
        let is_present = self.media.is_present(&facts.medium());
        if is_ours && is_present {
            self.media.mark_requested(&facts.medium());
        }
        self.reassign(id);
        self.edit(id, Volume::resume);
        if !was_gone && (is_doomed || !is_present) {
            self.media.abandon(facts.medium());
            self.edit(id, Volume::lose);
        } else if !was_gone && is_missing {
            self.edit(id, Volume::miss);
        }
    }
}
