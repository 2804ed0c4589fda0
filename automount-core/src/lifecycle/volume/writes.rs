//! A mount that stops taking writes, or takes them again, behind our back.

use super::mounts::Writes;
use super::{Effects, Volume};
use crate::report::EventKind;

const REMOUNTED: &str =
    "now read-only, because another program or the kernel has remounted it; `dmesg` may say why";
const HALTED: &str = "now read-only, because the kernel has found an error on it; `dmesg` says which. Unmount it and run fsck, or set `check = true`";

impl Volume {
    /// The kernel's log says that the filesystem takes no more writes.
    pub(in crate::lifecycle) fn halt(&mut self, fx: &mut Effects<'_>) {
        for index in 0..self.mounts.own().len() {
            self.note_writes(index, Writes::Halted, fx);
        }
    }

    pub(super) fn note_writes(&mut self, index: usize, writes: Writes, fx: &mut Effects<'_>) {
        let note = match (self.mounts.set_writes(index, writes), writes) {
            (Writes::Halted, _) => return,
            (_, Writes::Halted) => HALTED,
            (Writes::Taken, Writes::Refused) => REMOUNTED,
            (Writes::Refused, Writes::Taken) => {
                "now writable, because another program has remounted it"
            }
            _ => return,
        };
        fx.out.emit(self.event(EventKind::Note).at(&self.mounts.own()[index].path).saying(note));
        self.note = Some(note.into());
    }

    pub(super) fn is_halted(&self) -> bool {
        self.mounts.own().iter().any(|mount| mount.writes == Writes::Halted)
    }

    /// Whether pulling it out can have lost nothing.
    pub(super) fn was_never_writable(&self) -> bool {
        self.facts.read_only || self.facts.is_optical()
    }
}
