//! What a person is told about one drive. A later message replaces the earlier, so it repeats whatever went wrong.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::import::ImportProgress;
use crate::report::{Event, EventKind, StepResult, VolumeState, VolumeStatus};
use crate::rules::{Hook, Urgency};
use crate::runner::popup::Popup;
use crate::text::{excerpt, shown};

/// The lifecycle's note on a disk that a rule has unmounted and flushed, and its words for a yank that was harmless.
const SAFE_NOTE: &str = "safe to remove";
const NOTHING_LOST: &str = "nothing on it is lost";

#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum Phase {
    /// Nothing is said of it, unless it has failed.
    #[default]
    Quiet,
    InUse,
    /// Unmounted, and still being flushed, locked or ejected.
    Leaving,
    /// Safe to remove, and still attached. Its rule's last steps may be running.
    Unmounted,
    /// As `Unmounted`, with nothing running. Whatever begins now makes it unsafe again.
    Settled,
    Ejected,
    Pulled(Loss),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Loss {
    None,
    Possible,
}

#[derive(Debug, Default)]
pub(super) struct Story {
    phase: Phase,
    /// Until its rule runs again.
    failure: Option<String>,
    /// Why its eject button did nothing; until the next event.
    refusal: Option<String>,
    /// Once it has, a mount is only a program's access, and no news.
    has_rested: bool,
    /// By volume and step.
    imports: BTreeMap<(PathBuf, String), (StepResult, ImportProgress)>,
}

impl Story {
    pub(super) fn is_watchful(&self) -> bool {
        matches!(self.phase, Phase::Leaving | Phase::Unmounted | Phase::Settled)
    }

    fn is_safe(&self) -> bool {
        matches!(self.phase, Phase::Unmounted | Phase::Settled | Phase::Ejected)
    }

    pub(super) fn take_back_safety(&mut self) {
        if self.is_safe() {
            *self = Self::default();
        }
    }

    /// Says whether the event is worth a person's attention.
    pub(super) fn hear(&mut self, event: &Event, volumes: &[&VolumeStatus]) -> bool {
        let message = event.message.as_deref().unwrap_or_default();
        let step = event.step.as_ref().map(|step| (step, (event.device.clone(), step.title())));
        self.refusal = None;
        match (event.kind, step) {
            // The mount of another partition was under way.
            (EventKind::Mounted, _) if matches!(self.phase, Phase::Pulled(_)) => return false,
            (EventKind::Mounted, _) => {
                self.begin_work(volumes);
                self.imports.retain(|(device, _), _| *device != event.device);
                self.phase = Phase::InUse;
                return !self.has_rested;
            }
            (EventKind::Inserted, _) if matches!(self.phase, Phase::Pulled(_)) => {
                *self = Self::default();
                return false;
            }
            (EventKind::Inserted | EventKind::Unlocked | EventKind::Assembled, _) => {
                self.begin_work(volumes);
                return false;
            }
            (EventKind::StepStarted, Some((step, _))) => {
                if matches!(step.hook, Hook::OnInsert | Hook::OnMount) {
                    self.begin_work(volumes);
                }
                return false;
            }
            (EventKind::Note, Some((step, key))) => {
                let Some(progress) = step.progress else { return false };
                let before = self.imports.insert(key, (StepResult::Running, progress));
                if matches!(self.phase, Phase::Quiet | Phase::Leaving) {
                    self.phase = Phase::InUse;
                }
                return before.is_none_or(|(result, _)| result != StepResult::Running);
            }
            (EventKind::StepFinished, Some((step, key))) => match self.imports.get_mut(&key) {
                Some((result @ StepResult::Running, _)) => *result = step.result,
                _ => return false,
            },
            (EventKind::Note, None) if message.ends_with(SAFE_NOTE) => {
                self.phase = Phase::Unmounted;
            }
            (EventKind::Ejected, _) => self.phase = Phase::Ejected,
            (EventKind::Yanked, _) => {
                let loss = if message.contains(NOTHING_LOST) { Loss::None } else { Loss::Possible };
                let earlier = if let Phase::Pulled(loss) = self.phase { loss } else { Loss::None };
                self.phase = Phase::Pulled(loss.max(earlier));
            }
            (EventKind::Failed, _) if event.rule.is_none() => self.refusal = Some(message.into()),
            (EventKind::Failed, _) => {
                // If `on_error` fails too, the status still has what it ran for.
                let volume = volumes.iter().find(|volume| volume.device == event.device);
                let error = volume.and_then(|volume| volume.error.clone());
                self.failure = error.or(self.failure.take()).or_else(|| Some(message.into()));
            }
            _ => return false,
        }
        true
    }

    fn begin_work(&mut self, volumes: &[&VolumeStatus]) {
        self.take_back_safety();
        if volumes.iter().all(|volume| volume.error.is_none()) {
            self.failure = None;
        }
    }

    /// No event tells that an unmount is over, or that a run of `every` has begun with fsck.
    pub(super) fn check(&mut self, volumes: &[&VolumeStatus]) {
        self.has_rested |= volumes.iter().any(|volume| volume.state == VolumeState::Resting);
        let is_working = volumes.iter().any(|volume| volume.state == VolumeState::Working);
        match self.phase {
            _ if !mount_points(volumes).is_empty() => self.take_back_safety(),
            Phase::InUse if is_working => self.phase = Phase::Leaving,
            Phase::InUse | Phase::Leaving if !is_working => self.phase = Phase::Quiet,
            Phase::Unmounted if !is_working => self.phase = Phase::Settled,
            Phase::Settled if is_working => self.take_back_safety(),
            _ => {}
        }
    }

    fn imports_that(&self, are: impl Fn(StepResult) -> bool) -> Vec<ImportProgress> {
        let chosen = self.imports.values().filter(|(result, _)| are(*result));
        chosen.map(|(_, progress)| *progress).collect()
    }

    fn trouble(&self) -> Option<String> {
        let cut =
            self.imports_that(|result| !matches!(result, StepResult::Ok | StepResult::Running));
        let import = (!cut.is_empty()).then(|| "The import is not complete.".to_owned());
        let error = self.refusal.as_ref().or(self.failure.as_ref());
        let error = error.map(|error| format!("Error: {}", excerpt(error, 400)));
        import.into_iter().chain(error).reduce(|import, error| format!("{import}\n{error}"))
    }

    fn achievement(&self) -> Option<String> {
        let done = self.imports_that(|result| result == StepResult::Ok);
        let files = done.iter().map(|progress| progress.files_total).reduce(u64::saturating_add)?;
        Some(format!("The import is done: {files} file{}.", if files == 1 { "" } else { "s" }))
    }

    pub(super) fn popup(&self, name: &str, volumes: &[&VolumeStatus]) -> Option<Popup> {
        let (trouble, folders) = (self.trouble(), mount_points(volumes));
        let running = self.imports_that(|result| result == StepResult::Running).pop();
        let mut popup = Popup { icon: "drive-removable-media".into(), ..Popup::default() };
        if trouble.is_some() || self.phase == Phase::Pulled(Loss::Possible) {
            (popup.urgency, popup.icon) = (Urgency::Critical, "dialog-warning".into());
        }
        let (summary, advice) = match (self.phase, running, &trouble) {
            (Phase::Pulled(loss), ..) => {
                let advice = match loss {
                    Loss::None => "It was read-only, so nothing on it is lost.",
                    Loss::Possible => "Data may be lost. Check it before you trust it.",
                };
                (format!("{name} was pulled out while in use"), Some(advice.into()))
            }
            (.., None) if self.is_safe() => (format!("{name} is safe to remove"), None),
            _ if self.is_safe() => (format!("{name} had a problem, but is safe to remove"), None),
            (_, Some(progress), _) => {
                let percent = progress.bytes_done.saturating_mul(100) / progress.bytes_total.max(1);
                (popup.percent, popup.timeout_ms) = (Some(percent.min(100) as u8), Some(0));
                (format!("Importing from {name}"), Some(format!("{progress}\nDo not remove it.")))
            }
            (.., Some(_)) => {
                let advice = "It is still mounted. Eject it before you remove it.";
                (format!("{name} has a problem"), (!folders.is_empty()).then(|| advice.into()))
            }
            (Phase::InUse, ..) if !folders.is_empty() => {
                popup.folders = folders.into_iter().map(|(path, _)| path.into()).collect();
                (format!("{name} is mounted"), Some(self.places(volumes)))
            }
            // If the notification went now, the person would take the drive for done.
            (Phase::Leaving, ..) => (format!("{name} is not safe to remove yet"), None),
            _ => return None,
        };
        let outcome = trouble.or_else(|| self.achievement().filter(|_| running.is_none()));
        let body: Vec<String> = outcome.into_iter().chain(advice).collect();
        Some(Popup { summary, body: body.join("\n"), ..popup })
    }

    fn places(&self, volumes: &[&VolumeStatus]) -> String {
        let place = |(path, is_read_only): (&PathBuf, bool)| {
            format!("{}{}", shown(path), if is_read_only { " (read-only)" } else { "" })
        };
        let mut lines: Vec<String> = mount_points(volumes).into_iter().map(place).collect();
        // "Done" must not be taken for "safe to remove".
        lines.extend(self.achievement().map(|_| "Eject it before you remove it.".into()));
        lines.join("\n")
    }
}

/// The first of each volume, and whether it is read-only.
fn mount_points<'a>(volumes: &[&'a VolumeStatus]) -> Vec<(&'a PathBuf, bool)> {
    let first = |volume: &&'a VolumeStatus| Some((volume.mount_points.first()?, volume.read_only));
    volumes.iter().filter_map(first).collect()
}
