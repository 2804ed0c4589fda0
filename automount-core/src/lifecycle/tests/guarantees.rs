//! The eight guarantees, checked from outside the machine: only on its actions, its `status`, and the world.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::world::{World, job_of, scope_of};
use crate::device::Facts;
use crate::lifecycle::{Action, Caller, Work};
use crate::plan::Job;
use crate::report::{EventKind, StepResult, VolumeState};

/// A step's command is its name, its volume's UUID, and the number of the plug that brought it.
fn words(job: &Job) -> [String; 3] {
    std::array::from_fn(|index| job.argv()[index].to_string_lossy().into_owned())
}

fn mount_point(job: &Job) -> Option<&Path> {
    let path = job
        .env()
        .find(|(name, _)| *name == "AUTOMOUNT_MOUNT_POINT")
        .map(|(_, path)| Path::new(path));
    path.filter(|_| matches!(words(job)[0].as_str(), "first" | "second" | "before_unmount"))
}

/// `None` for a step that may be about another disk: one that has gone, or another member of the array.
fn visit_at_work(job: &Job) -> Option<String> {
    let [name, uuid, visit] = words(job);
    (name != "on_remove" && uuid != "array").then_some(visit)
}

fn visit(facts: &Facts) -> &str {
    facts.property("VISIT").unwrap_or_default()
}

fn waits(world: &World) -> Vec<String> {
    world
        .machine
        .volumes
        .all()
        .map(|volume| format!("{} {:?}", volume.name(), volume.waiting()))
        .collect()
}

/// What has happened so far, as far as a guarantee depends on it.
#[derive(Debug, Clone, Default, Hash)]
pub struct Witness {
    /// How often each step has started.
    started: BTreeMap<[String; 3], usize>,
    /// The steps whose last run has succeeded, or goes on in the background.
    passed: BTreeSet<[String; 3]>,
    /// The visits whose steps have run since the last flush began.
    unflushed: BTreeSet<String>,
    /// The UUIDs that have had a line in the log to say why they are not mounted.
    explained: BTreeSet<String>,
    /// The UUIDs whose `on_insert` or `on_mount` steps have failed or been cut off.
    failed: BTreeSet<String>,
    pub unanswered: BTreeSet<u64>,
    /// Commands and other programs' mounts, each of which may run the steps once more.
    pub triggers: usize,
    /// Root has mounted or unlocked by hand, which goes past a failure.
    pub is_overruled: bool,
    /// Something other than a refused or interrupted command has happened.
    pub is_disturbed: bool,
    pub was_ejected: bool,
}

impl Witness {
    pub fn observe(&mut self, world: &mut World) {
        for action in std::mem::take(&mut world.actions) {
            match action {
                Action::Start(_, work) => self.on_work(&work, world),
                Action::Reply(request, result) => {
                    assert!(self.unanswered.remove(&request), "an answer that nobody asked for");
                    self.is_disturbed |= result.is_ok();
                }
                Action::Emit(event) => {
                    let uuid = event.uuid.clone().unwrap_or_default();
                    let step = event
                        .step
                        .as_ref()
                        .filter(|step| step.hook.is_arriving())
                        .map(|step| step.result);
                    match event.kind {
                        EventKind::StepFinished
                            if matches!(
                                step,
                                Some(StepResult::Failed | StepResult::Interrupted)
                            ) =>
                        {
                            self.failed.insert(uuid);
                        }
                        EventKind::Ejected => self.was_ejected = true,
                        EventKind::Failed | EventKind::Yanked => {
                            self.is_disturbed = true;
                            self.explained.insert(uuid);
                        }
                        EventKind::Waiting | EventKind::Note | EventKind::Unmounted => {
                            self.explained.insert(uuid);
                        }
                        _ => {}
                    }
                }
                _ => {}
            }
        }
        self.unflushed.extend(world.alive.values().filter_map(visit_at_work));
    }

    pub fn on_step_passed(&mut self, job: &Job) {
        self.passed.insert(words(job));
    }

    fn on_work(&mut self, work: &Work, world: &World) {
        let others = || {
            world
                .alive
                .iter()
                .filter(|(scope, _)| world.asker.as_ref() != Some(*scope))
                .map(|(_, job)| job)
        };
        match work {
            Work::Flush => self.unflushed.clear(),
            Work::Eject(disk) => {
                let visit = visit(disk.facts());
                assert!(
                    others().filter_map(visit_at_work).all(|its| its != visit),
                    "1: ejected under a step"
                );
                assert!(
                    !self.unflushed.contains(visit) || world.asker.is_some(),
                    "1: ejected with no flush"
                );
            }
            Work::Unmount(request) | Work::Rest(request) => {
                let is_its = |job: &Job| {
                    mount_point(job) == Some(request.path())
                        && words(job)[2] == visit(request.device().facts())
                };
                assert!(!others().any(is_its), "2: unmounted under a step");
            }
            Work::Mount(request) => {
                self.check_last_visit_is_over(visit(request.device().facts()), world)
            }
            _ => job_of(work).into_iter().for_each(|job| self.on_step(job, world)),
        }
    }

    fn on_step(&mut self, job: &Job, world: &World) {
        let step @ [name, uuid, visit] = &words(job);
        self.passed.remove(step);
        let count = self.started.entry(step.clone()).or_default();
        *count += 1;
        // The members of an array share their UUID.
        let volumes = if uuid == "array" { 2 } else { 1 };
        assert!(
            *count <= volumes * (1 + self.triggers),
            "5: {step:?} has run twice for one trigger"
        );
        let has_passed = |before: &str| {
            self.passed.iter().any(|[name, other, its]| {
                (name.as_str(), its) == (before, visit) && (other == uuid || uuid == "inside")
            })
        };
        let is_forged = world.devices.values().any(|facts| facts.property("FORGED").is_some());
        match name.as_str() {
            "first" | "second" | "before_unmount" if is_forged => {
                assert!(self.is_overruled, "3: a step on what the key does not open")
            }
            "first" => assert!(
                has_passed("on_insert") || self.is_overruled,
                "3: on_mount without on_insert"
            ),
            "on_success" => assert!(
                has_passed("second") && (!self.unflushed.contains(visit) || world.asker.is_some()),
                "1: on_success before the steps' work is safe"
            ),
            "second" => assert!(has_passed("first"), "3: a step after one that has not succeeded"),
            _ => {}
        }
        if matches!(name.as_str(), "on_insert" | "first") {
            self.check_last_visit_is_over(visit, world);
        }
    }

    /// The set-ups that plug twice have one volume.
    fn check_last_visit_is_over(&self, visit: &str, world: &World) {
        // A step in the background that has ejected its own volume may go on.
        let running = world.pending.iter().filter_map(|(_, work)| job_of(work));
        let running = running.filter(|job| !job.is_detached || world.asker != Some(scope_of(job)));
        let earlier = running.map(words).find(|[_, _, its]| its.as_str() < visit);
        assert!(earlier.is_none(), "7: the next visit has begun beside {earlier:?}");
        let owes_removal = |[name, uuid, its]: &&[String; 3]| {
            name == "on_insert"
                && its.as_str() < visit
                && !self.started.contains_key(&["on_remove".into(), uuid.clone(), its.clone()])
        };
        assert!(
            self.started.keys().find(owes_removal).is_none(),
            "7: the next visit has begun before on_remove"
        );
    }

    /// What must hold after every input.
    pub fn check(&self, world: &World) {
        let is_being_killed = |scope: &(String, u32)| {
            world.pending.iter().filter(|(id, _)| world.killed.contains(id)).any(|(_, work)| {
                match work {
                    Work::Watch(watched) => {
                        watched.tag == scope.0 && [0, scope.1].contains(&watched.number)
                    }
                    _ => job_of(work).is_some_and(|job| scope_of(job) == *scope),
                }
            })
        };
        for (scope, job) in
            world.alive.iter().filter(|(scope, _)| world.asker.as_ref() != Some(*scope))
        {
            let is_sound = |path: &Path| {
                world
                    .mounts
                    .get(path)
                    .is_some_and(|facts| visit(facts) == words(job)[2] && world.has_ground(facts))
            };
            assert!(
                mount_point(job).is_none_or(is_sound) || is_being_killed(scope),
                "2: {:?} goes on without its volume",
                words(job)
            );
        }
        let leads_to_an_answer = |(_, work): &(u64, Work)| {
            matches!(work, Work::Mount(_) | Work::Rest(_) | Work::SetTrap { .. } | Work::Flush)
        };
        assert!(
            world.access.is_none() || world.pending.iter().any(leads_to_an_answer),
            "8: an access waits for a step, or for nothing"
        );
        let status = world.machine.status(&Caller::ADMIN);
        for volume in world
            .machine
            .volumes
            .all()
            .zip(&status.volumes)
            .filter(|(volume, _)| !volume.is_gone())
            .map(|(_, status)| status)
        {
            let of_it = world.mounts.iter().filter(|(_, facts)| {
                Path::new(&facts.node) == volume.device && world.has_ground(facts)
            });
            let mounted: BTreeSet<&PathBuf> = of_it.map(|(path, _)| path).collect();
            let shown: BTreeSet<&PathBuf> = volume
                .mount_points
                .iter()
                .filter(|path| world.mounts.get(*path).is_none_or(|facts| world.has_ground(facts)))
                .collect();
            assert_eq!(shown, mounted, "4: status differs from the kernel");
            match volume.state {
                VolumeState::Mounted => {
                    assert!(!volume.mount_points.is_empty(), "4: said to be mounted")
                }
                VolumeState::Ejected
                | VolumeState::Idle
                | VolumeState::Waiting
                | VolumeState::Resting => {
                    assert!(mounted.is_empty(), "4: said to be {}", volume.state)
                }
                _ => {}
            }
        }
        let is_ejected = status.volumes.iter().any(|volume| volume.state == VolumeState::Ejected);
        assert!(!is_ejected || self.was_ejected, "1: said to be ejected before it was");
    }

    /// What must hold once all work has ended and all holds are over.
    pub fn check_at_rest(&self, world: &World, ejects: bool, mounts: bool) {
        assert!(
            world.machine.is_idle() && self.unanswered.is_empty(),
            "8: stuck: {:?}",
            waits(world)
        );
        let filesystems = world.devices.values().filter(|facts| {
            facts.property("ID_FS_TYPE") == Some("ext4") && world.has_ground(facts)
        });
        for facts in filesystems.filter(|_| mounts) {
            let is_mounted = world.mounts.values().any(|mounted| mounted.number == facts.number);
            assert!(
                is_mounted || self.explained.contains(facts.property("ID_FS_UUID").unwrap()),
                "5: not mounted, in silence"
            );
            assert!(is_mounted || self.is_disturbed, "6: a refused command has unmounted it");
        }
        assert!(
            self.is_disturbed || self.was_ejected == ejects,
            "6: the rule's eject has not come"
        );
        for uuid in &self.failed {
            assert!(
                self.started.keys().any(|[name, its, _]| name == "on_error" && its == uuid),
                "5: {uuid} has failed with no on_error"
            );
        }
    }

    /// What must hold once everything has been pulled out.
    pub fn check_at_end(&self, world: &World) {
        assert!(world.mounts.keys().all(|path| path.starts_with("/mnt")), "8: a mount is left");
        let held: BTreeSet<PathBuf> = world.machine.policy.settings.held.iter().cloned().collect();
        assert_eq!(world.traps, held, "8: a trap is left, or a held path is not held");
        assert_eq!(world.directories, held, "8: a directory is left");
        assert!(world.machine.traps.is_empty_but_for_held(), "8: the journal still holds a trap");
        assert!(world.mappings.keys().all(|name| name == "theirs"), "8: a mapping is left");
        assert!(
            world.machine.volumes.all().next().is_none() && world.machine.paths.is_empty(),
            "8: the journal still holds {:?}",
            waits(world)
        );
        self.check_last_visit_is_over("~", world);
    }
}
