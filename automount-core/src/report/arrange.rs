//! Finding one's way in a status: the volumes of each drive, and a step's output.

use std::cmp::Reverse;
use std::path::Path;

use super::{Event, EventKind, Status, StepStatus, VolumeState, VolumeStatus};

/// The partitions of one disk are seen within this many seconds.
const SAME_INSERTION: u64 = 2;

/// The volumes of a [`Status`] that are on one drive.
#[derive(Debug, Clone)]
pub struct Drive<'a> {
    volumes: Vec<(usize, &'a VolumeStatus)>,
}

impl<'a> Drive<'a> {
    /// The node of the whole disk.
    pub fn disk(&self) -> &'a Path {
        &self.volumes[0].1.disk
    }

    /// Each volume with its depth. What is unlocked or assembled from a volume follows it, one deeper.
    pub fn volumes(&self) -> &[(usize, &'a VolumeStatus)] {
        &self.volumes
    }

    /// A node is used again by the next medium, so it alone does not make two volumes neighbours.
    fn has_room_for(&self, volume: &VolumeStatus) -> bool {
        let is_partition = |one: &VolumeStatus| one.device != one.disk;
        let is_neighbour = |other: &VolumeStatus| {
            let is_same_visit = match (has_left(volume), has_left(other)) {
                (false, false) => true,
                (true, true) => volume.inserted_at.abs_diff(other.inserted_at) <= SAME_INSERTION,
                _ => false,
            };
            is_same_visit
                && (&other.disk, &other.serial) == (&volume.disk, &volume.serial)
                && other.device != volume.device
                && (!has_left(volume) || (is_partition(volume) && is_partition(other)))
        };
        // An older release names no disk.
        !volume.disk.as_os_str().is_empty()
            && self.volumes.iter().all(|(depth, other)| *depth > 0 || is_neighbour(other))
    }
}

fn has_left(volume: &VolumeStatus) -> bool {
    matches!(volume.state, VolumeState::Ejected | VolumeState::Removed)
}

impl Status {
    /// The volumes, arranged by drive. An array is under the first of its members.
    pub fn drives(&self) -> Vec<Drive<'_>> {
        let parents: Vec<_> = self.volumes.iter().map(|volume| self.parent_of(volume)).collect();
        let mut is_placed = vec![false; parents.len()];
        let mut drives: Vec<Drive<'_>> = Vec::new();
        let all = 0..parents.len();
        // Reused nodes can make a circle, which has no root; the second round is for that.
        for root in all.clone().filter(|index| parents[*index].is_none()).chain(all.clone()) {
            let (mut volumes, mut pending) = (Vec::new(), vec![(0, root)]);
            while let Some((depth, index)) = pending.pop() {
                if !std::mem::replace(&mut is_placed[index], true) {
                    volumes.push((depth, &self.volumes[index]));
                    let children = all.clone().rev().filter(|child| parents[*child] == Some(index));
                    pending.extend(children.map(|child| (depth + 1, child)));
                }
            }
            let Some(&(_, lowest)) = volumes.first() else { continue };
            match drives.iter_mut().find(|drive| drive.has_room_for(lowest)) {
                Some(drive) => drive.volumes.append(&mut volumes),
                None => drives.push(Drive { volumes }),
            }
        }
        drives
    }

    /// What has been closed belongs to the volume that had the node when it was opened.
    fn parent_of(&self, upper: &VolumeStatus) -> Option<usize> {
        let mut candidates = self
            .volumes
            .iter()
            .enumerate()
            .filter(|(_, lower)| upper.beneath.contains(&lower.device));
        let found = if has_left(upper) {
            candidates
                .filter(|(_, lower)| lower.inserted_at <= upper.inserted_at)
                .filter(|(_, lower)| upper.serial.is_none() || upper.serial == lower.serial)
                .min_by_key(|(_, lower)| Reverse(lower.inserted_at))
        } else {
            candidates.find(|(_, lower)| !has_left(lower))
        };
        found.map(|(index, _)| index)
    }

    /// The last lines of the step whose end an event tells of, if it did not succeed. Events hold no output themselves.
    pub fn output_of(&self, event: &Event) -> &[String] {
        let key = |step: &StepStatus| (step.hook, step.number, step.result, step.duration_ms);
        let wanted = event.step.as_ref().filter(|_| event.kind == EventKind::StepFinished).map(key);
        self.volumes
            .iter()
            .filter(|volume| (&volume.device, &volume.uuid) == (&event.device, &event.uuid))
            .flat_map(|volume| &volume.steps)
            .find(|step| Some(key(step)) == wanted)
            .map_or(&[], |step| &step.output)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Each volume is its node, disk, state, time of arrival, and what is beneath it.
    fn arranged(volumes: &[(&str, &str, &str, u64, &[&str])]) -> Vec<String> {
        let volumes = volumes.iter().map(|(device, disk, state, inserted_at, beneath)| {
            let volume = json!({
                "device": device, "disk": disk, "state": state, "inserted_at": inserted_at,
                "beneath": beneath, "rule": "backup", "mount_points": [], "steps": [],
            });
            serde_json::from_value(volume).unwrap()
        });
        let status = Status { volumes: volumes.collect(), ..Status::default() };
        let word = |(depth, volume): &(usize, &VolumeStatus)| {
            format!("{}{}@{}", ">".repeat(*depth), volume.device.display(), volume.inserted_at)
        };
        let line =
            |drive: &Drive<'_>| drive.volumes().iter().map(word).collect::<Vec<_>>().join(" ");
        status.drives().iter().map(line).collect()
    }

    #[test]
    fn layers_follow_the_partition_that_they_are_opened_from() {
        let drives = arranged(&[
            ("dm-0", "dm-0", "mounted", 9, &["sdb1"]),
            ("sdb1", "sdb", "idle", 1, &[]),
            ("sdc", "sdc", "mounted", 1, &[]),
            ("sdb2", "sdb", "mounted", 7, &[]),
        ]);
        assert_eq!(drives, ["sdb1@1 >dm-0@9 sdb2@7", "sdc@1"]);
    }

    #[test]
    fn disks_that_had_the_same_node_stay_apart() {
        let drives = arranged(&[
            ("sdb1", "sdb", "idle", 50, &[]),
            ("dm-0", "dm-0", "removed", 51, &["sdb1"]),
            ("sdb1", "sdb", "ejected", 30, &[]),
            ("dm-0", "dm-0", "removed", 31, &["sdb1"]),
            ("sdb2", "sdb", "removed", 10, &[]),
        ]);
        assert_eq!(drives, ["sdb1@50 >dm-0@51", "sdb1@30 >dm-0@31", "sdb2@10"]);
    }

    #[test]
    fn no_volume_is_lost_in_a_circle() {
        let drives = arranged(&[
            ("dm-0", "dm-0", "removed", 1, &["dm-1"]),
            ("dm-1", "dm-1", "removed", 1, &["dm-0"]),
        ]);
        assert_eq!(drives, ["dm-0@1 >dm-1@1"]);
    }
}
