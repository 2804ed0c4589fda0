//! Choosing a mount point, and making the mount.

use std::path::{Path, PathBuf};

use super::volume::{MountState, OwnMount, Stage, Volume};
use super::{Done, Machine, Operation, Progress, Work};
use crate::error::{Error, ErrorKind, Result};
use crate::report::EventKind;
use crate::rules::Hook;
use crate::template::Values;
use crate::text::shown;

/// Someone who has taken this many of a name's suffixes on disk is doing it on purpose.
const MOST_SUFFIXES_REFUSED: u32 = 1000;

impl Machine {
    pub(super) fn mount_next(&mut self, volume: &mut Volume) -> Progress {
        let Some(mount) = volume.wanted_mounts().into_iter().nth(volume.mounts_made) else {
            volume.live.custom_mount = None;
            self.announce(volume);
            return Self::go_on(volume, Stage::Eject);
        };
        let target = match volume.live.attempt.take() {
            Some(attempt) => Ok(attempt),
            None => self
                .policy
                .target(&mount, &Values::new(&volume.device(), &volume.rule_name))
                .map(|target| (target, 1)),
        };
        let (target, mut number) = match target {
            Ok(attempt) => attempt,
            Err(error) => return self.fail_now(volume, error),
        };
        if self.gone.iter().any(|id| {
            self.taken.get(&target.path) == Some(id)
                && self.volume(*id).is_some_and(|gone| gone.live.failed_cleanups == 0)
        }) {
            return Progress::Blocked;
        }
        if target.is_generated {
            let lowest_free = self.next_suffix.entry(target.path.clone()).or_insert(1);
            while self.taken.contains_key(&target.attempt(*lowest_free)) {
                *lowest_free += 1;
            }
            let fstab = &self.inventory.surroundings().tabs.fstab;
            let is_free = |path: PathBuf| {
                !self.taken.contains_key(&path)
                    && !self.policy.settings.reserved.contains(&path)
                    && !fstab.iter().any(|entry| entry.target.starts_with(&path))
            };
            number = (number.max(*lowest_free)..)
                .find(|number| is_free(target.attempt(*number)))
                .unwrap_or(number);
        }
        let path = target.attempt(number);
        // Below another medium's mount point, that medium would decide what the path leads to.
        if let Some(held) = path.ancestors().find(|part| self.taken.contains_key(*part)) {
            let error = Error::new(
                ErrorKind::PathTaken,
                format!("{} is taken by another volume", shown(held)),
            );
            return self.fail_now(
                volume,
                error.with_cure("eject that one, or put {name} in the rule's `path`"),
            );
        }
        let is_ours_if_empty =
            target.is_generated && path.parent() == Some(&self.policy.settings.mount_root);
        volume.live.attempt = Some((target, number));
        self.taken.insert(path.clone(), volume.id);
        volume.mounts.push(OwnMount {
            path: path.clone(),
            directories: Vec::new(),
            state: MountState::Planned,
        });
        if is_ours_if_empty {
            self.start_mount(volume, vec![path])
        } else {
            self.operate(volume, Operation::Survey, Work::Survey(path))
        }
    }

    fn fail_now(&mut self, volume: &mut Volume, error: Error) -> Progress {
        self.fail(volume, error);
        Progress::Moved
    }

    pub(super) fn on_surveyed(&mut self, volume: &mut Volume, result: Result<Done>) {
        match result {
            Ok(Done::Missing(mut directories))
                if !volume.is_gone() && !self.is_stopping && volume.stage == Stage::Mount =>
            {
                directories
                    .retain(|directory| !self.policy.settings.mount_root.starts_with(directory));
                self.start_mount(volume, directories);
            }
            _ => self.drop_planned(volume),
        }
    }

    fn start_mount(&mut self, volume: &mut Volume, mut directories: Vec<PathBuf>) -> Progress {
        let mount = volume.wanted_mounts().into_iter().nth(volume.mounts_made).unwrap_or_default();
        let Some((target, number)) = &volume.live.attempt else { return Progress::Moved };
        let mut request = match self.policy.request(
            &mount,
            &self.placed(volume),
            target,
            target.attempt(*number),
        ) {
            Ok(request) => request,
            Err(error) => {
                self.drop_planned(volume);
                return self.fail_now(volume, error);
            }
        };
        // A parent that we made for another volume is this one's to remove too, in case it is the last to go.
        let made_for_another = |parent: &&Path| {
            self.all_volumes()
                .flat_map(|other| &other.mounts)
                .any(|mount| mount.directories.iter().any(|directory| directory == parent))
        };
        let parents = request
            .path
            .ancestors()
            .skip(1)
            .take_while(|parent| *parent != self.policy.settings.mount_root);
        let shared: Vec<PathBuf> = parents
            .filter(|parent| !directories.iter().any(|own| own == parent))
            .take_while(made_for_another)
            .map(Into::into)
            .collect();
        directories.extend(shared);
        request.fellow_members = self
            .inventory
            .fellow_members(&volume.facts)
            .map(|fellow| fellow.node.clone().into())
            .collect();
        volume
            .mounts
            .last_mut()
            .into_iter()
            .for_each(|planned| planned.directories.clone_from(&directories));
        let summary = format!("{} with {}", request.fs_type, request.options.join(","));
        volume.note = (!request.notes.is_empty()).then(|| request.notes.join("; "));
        self.operate(volume, Operation::Mount { summary }, Work::Mount(request))
    }

    fn drop_planned(&mut self, volume: &mut Volume) {
        if let Some(planned) = volume.mounts.pop_if(|mount| mount.state == MountState::Planned) {
            self.release_path(&planned.path);
        }
    }

    pub(super) fn release_path(&mut self, path: &Path) {
        self.taken.remove(path);
        self.next_suffix.remove(path);
        if let Some((name, _suffix)) = path.to_str().and_then(|path| path.rsplit_once('-')) {
            self.next_suffix.remove(Path::new(name));
        }
    }

    pub(super) fn on_mounted(&mut self, volume: &mut Volume, summary: &str, result: Result<Done>) {
        match result {
            Ok(Done::Mounted(mounted)) => {
                let Some(mount) = volume.mounts.last_mut() else { return };
                if mount.path != mounted.path {
                    self.release_path(&std::mem::replace(&mut mount.path, mounted.path.clone()));
                    self.taken.insert(mounted.path.clone(), volume.id);
                }
                mount.state = MountState::Made;
                (volume.mounts_made, volume.live.attempt) = (volume.mounts_made + 1, None);
                self.emit(Self::event(EventKind::Mounted, volume).at(mounted.path).saying(summary));
                volume.note = volume
                    .note
                    .take()
                    .into_iter()
                    .chain(mounted.note)
                    .reduce(|notes, note| format!("{notes}; {note}"));
                if let Some(note) = &volume.note {
                    self.emit(Self::event(EventKind::Note, volume).saying(note));
                }
                self.wake_fellows(volume);
            }
            Ok(_) => self.drop_planned(volume),
            Err(error) => {
                self.drop_planned(volume);
                volume.note = None;
                let lowest_free = |path: &PathBuf| self.next_suffix.get(path).copied().unwrap_or(1);
                match volume.live.attempt.take() {
                    Some((target, number))
                        if error.kind() == ErrorKind::PathTaken
                            && target.is_generated
                            && number < lowest_free(&target.path) + MOST_SUFFIXES_REFUSED =>
                    {
                        volume.live.attempt = Some((target, number + 1));
                    }
                    _ if error.kind() == ErrorKind::Incomplete
                        && volume.facts.property("ID_FS_TYPE") != Some("btrfs") =>
                    {
                        volume.stage = Stage::Done
                    }
                    _ => {
                        if volume.mounts_made == 0 {
                            volume.stage = volume.stage.min(Stage::Check);
                        }
                        self.on_setback(volume, error);
                    }
                }
            }
        }
    }

    /// The members of a btrfs that waited for this one have nothing left to wait for.
    fn wake_fellows(&mut self, volume: &Volume) {
        let fellows: Vec<_> = self
            .inventory
            .fellow_members(&volume.facts)
            .filter_map(|fellow| self.by_name.get(fellow.kernel_name()).copied())
            .collect();
        for id in fellows {
            self.with_volume(id, |_, fellow| fellow.live.is_waiting = false);
        }
    }

    /// Fires `on_mount` for a volume that has just been mounted.
    fn announce(&mut self, volume: &mut Volume) {
        let first = volume.made_mounts().next().map(|mount| mount.path.clone());
        if let Some(path) = first.filter(|_| !volume.is_announced) {
            (volume.is_announced, volume.mount_point) = (true, Some(path));
            volume.enqueue(Hook::OnMount);
        }
    }
}
