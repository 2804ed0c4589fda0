//! The drives that are plugged in, and what to call them in front of a person.

use std::collections::HashSet;
use std::path::Path;

use super::{Drive, Status, VolumeState, VolumeStatus};
use crate::host::files::{attribute, block_directory};
use crate::text::shown;

/// `sdb1` for `/dev/sdb1`.
fn short(node: &Path) -> String {
    shown(node.strip_prefix("/dev").unwrap_or(node))
}

impl Status {
    /// The same, without the volumes that have been ejected or have gone, and in the order of their nodes.
    #[must_use]
    pub fn plugged_in(&self) -> Self {
        let mut nodes = HashSet::new();
        let is_there = |volume: &&VolumeStatus| {
            let has_medium = || {
                let size = attribute::<u64>(&block_directory(&short(&volume.device)), "size");
                size.is_some_and(|size| size > 0)
            };
            // Of those that have had one node, the latest is listed first.
            nodes.insert(volume.device.clone())
                && match volume.state {
                    VolumeState::Ejected | VolumeState::Removed => false,
                    // It keeps this state after it has gone.
                    VolumeState::Failed => has_medium(),
                    _ => true,
                }
        };
        let mut volumes: Vec<_> = self.volumes.iter().filter(is_there).cloned().collect();
        volumes.sort_by(|one, other| one.device.cmp(&other.device));
        Self { volumes, ..*self }
    }
}

impl VolumeStatus {
    /// Its label, or else its node, as `sdb1`.
    pub fn name(&self) -> String {
        self.label.clone().unwrap_or_else(|| short(&self.device))
    }
}

impl Drive<'_> {
    /// The labels of its innermost volumes, or else any label, or else its node, as `sdb`.
    pub fn name(&self) -> String {
        const MOST_LABELS: usize = 3;
        let volumes = self.volumes();
        let is_innermost =
            |index: usize| volumes.get(index + 1).is_none_or(|next| next.0 <= volumes[index].0);
        let label = |index: usize| volumes[index].1.label.as_deref();
        let all = 0..volumes.len();
        let labels: Vec<&str> =
            all.clone().filter(|index| is_innermost(*index)).filter_map(label).collect();
        match labels.len() {
            0 => all.into_iter().find_map(label).map_or_else(|| short(self.disk()), Into::into),
            1..=MOST_LABELS => labels.join(" + "),
            _ => format!("{} + …", labels[..MOST_LABELS].join(" + ")),
        }
    }
}
