//! A mount that stops taking writes, or takes them again, behind our back.

use super::mounts::Writes;
use super::{Effects, Volume};
use crate::report::EventKind;

const REMOUNTED: &str =
    "now read-only, because another program or the kernel has remounted it; `dmesg` may say why";
const HALTED: &str = "now read-only, because the kernel has found an error on it; `dmesg` says which. Unmount it and run fsck, or set `check = true`";

impl Writes {
    /// What it is once the kernel's table has shown this.
    pub(super) fn as_shown(self, is_read_only: bool) -> Self {
        match (self, is_read_only) {
            (Self::Halted, false) => Self::Halted,
            (_, false) => Self::Taken,
            (Self::Unknown | Self::Refused, true) => Self::Refused,
            (_, true) => Self::Revoked,
        }
    }
}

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
            (Writes::Taken, Writes::Revoked) => REMOUNTED,
            (Writes::Refused | Writes::Revoked, Writes::Taken) => {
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

    /// Whether it took writes and no longer does, which mounting it again would undo.
    pub(super) fn has_lost_writes(&self) -> bool {
        self.mounts
            .own()
            .iter()
            .any(|mount| matches!(mount.writes, Writes::Revoked | Writes::Halted))
    }

    /// Whether pulling it out can have lost nothing.
    pub(super) fn was_never_writable(&self) -> bool {
        self.facts.read_only || self.facts.is_optical()
    }
}
