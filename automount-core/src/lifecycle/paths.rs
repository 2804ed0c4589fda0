//! Which volume has which mount point.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::VolumeId;
use crate::plan::Target;

#[derive(Debug, Clone, Default)]
pub(super) struct Paths {
    taken: HashMap<PathBuf, VolumeId>,
    /// Who had each path last. The visit there is not over until that volume's leaving steps are.
    vacated: HashMap<PathBuf, VolumeId>,
    /// For a generated name, the lowest suffix that may be free.
    next_suffix: HashMap<PathBuf, u32>,
}

impl Paths {
    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.taken.is_empty() && self.vacated.is_empty()
    }

    pub(super) fn has_taken(&self) -> bool {
        !self.taken.is_empty()
    }

    pub(super) fn holder(&self, path: &Path) -> Option<VolumeId> {
        self.taken.get(path).copied()
    }

    pub(super) fn last_holder(&self, path: &Path) -> Option<VolumeId> {
        self.holder(path).or_else(|| self.vacated.get(path).copied())
    }

    pub(super) fn lowest_suffix(&self, target: &Target) -> u32 {
        self.next_suffix.get(&target.path).copied().unwrap_or(1)
    }

    pub(super) fn take(&mut self, path: &Path, volume: VolumeId) {
        self.vacated.remove(path);
        self.taken.insert(path.to_owned(), volume);
    }

    /// Keeps a crowd of volumes with one label from each trying every suffix.
    pub(super) fn skip_taken_suffixes(&mut self, target: &Target) {
        let mut number = self.lowest_suffix(target);
        while target.is_generated && self.taken.contains_key(&target.attempt(number)) {
            number += 1;
        }
        if number > 2 {
            self.next_suffix.insert(target.path.clone(), number);
        }
    }

    pub(super) fn release(&mut self, path: &Path) {
        self.taken.remove(path);
        self.next_suffix.remove(path);
        if let Some((name, _suffix)) = path.to_str().and_then(|path| path.rsplit_once('-')) {
            self.next_suffix.remove(Path::new(name));
        }
    }

    pub(super) fn vacate(&mut self, path: &Path, volume: VolumeId) {
        self.release(path);
        self.vacated.insert(path.to_owned(), volume);
    }

    pub(super) fn forget(&mut self, volume: VolumeId) {
        self.vacated.retain(|_, last| *last != volume);
    }
}
