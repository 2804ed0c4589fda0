//! Which drive each event is about. A drive has one notification, whatever its partitions and layers.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::story::Story;
use crate::report::{Drive, Event, EventKind, Status, VolumeStatus};
use crate::runner::popup::Popup;
use crate::text::shown;

const MOST_GONE: usize = 16;

/// A change to the notification of one drive.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Update {
    pub drive: u64,
    /// `None` takes it off the screen.
    pub popup: Option<Popup>,
    /// What is no news only corrects a notification that is still on the screen.
    pub is_news: bool,
}

/// One visit of a volume. Nodes are used again at once, so a node alone names none.
#[derive(PartialEq)]
struct Member {
    device: PathBuf,
    uuid: Option<String>,
    inserted_at: u64,
}

impl Member {
    fn of(volume: &VolumeStatus) -> Self {
        let VolumeStatus { device, uuid, inserted_at, .. } = volume;
        Self { device: device.clone(), uuid: uuid.clone(), inserted_at: *inserted_at }
    }

    fn is(&self, device: &Path, uuid: &Option<String>) -> bool {
        self.device == device && self.uuid == *uuid
    }
}

/// One visit of a drive. It remembers its members, since a status no longer connects them once one has gone.
struct Visit {
    id: u64,
    disk: PathBuf,
    name: String,
    members: Vec<Member>,
    is_here: bool,
    has_news: bool,
    story: Story,
    shown: Option<Popup>,
}

impl Visit {
    fn has(&self, volume: &VolumeStatus) -> bool {
        self.members.contains(&Member::of(volume))
    }

    fn volumes<'a>(&self, status: &'a Status) -> Vec<&'a VolumeStatus> {
        status.volumes.iter().filter(|volume| self.has(volume)).collect()
    }

    fn is_subject_of(&self, event: &Event) -> bool {
        self.members.iter().any(|member| member.is(&event.device, &event.uuid))
            || (self.is_here && self.disk == event.device)
    }
}

#[derive(Default)]
pub(super) struct Board {
    /// The oldest is first.
    visits: Vec<Visit>,
    last_id: u64,
}

impl Board {
    /// Whether something that is shown can become untrue with no event to say so.
    pub(super) fn is_watchful(&self) -> bool {
        self.visits.iter().any(|visit| visit.is_here && visit.story.is_watchful())
    }

    /// `status` is as it is after the events.
    pub(super) fn update(&mut self, events: &[Event], status: &Status) -> Vec<Update> {
        let present = status.plugged_in();
        present.drives().iter().for_each(|drive| self.meet(drive));
        for event in events {
            if let Some(visit) = self.subject_of(event) {
                visit.has_news |= visit.story.hear(event, &visit.volumes(&present));
            }
        }
        let mut updates = Vec::new();
        for visit in &mut self.visits {
            let volumes = visit.volumes(&present);
            visit.is_here = !volumes.is_empty();
            visit.story.check(&volumes);
            let popup = visit.story.popup(&visit.name, &volumes);
            let is_news = std::mem::take(&mut visit.has_news) && popup.is_some();
            if is_news || popup != visit.shown {
                visit.shown.clone_from(&popup);
                updates.push(Update { drive: visit.id, popup, is_news });
            }
        }
        let gone = self.visits.iter().filter(|visit| !visit.is_here).count();
        let oldest = self.visits.extract_if(.., |visit| !visit.is_here);
        oldest.take(gone.saturating_sub(MOST_GONE)).for_each(drop);
        updates
    }

    fn meet(&mut self, drive: &Drive<'_>) {
        let volumes = || drive.volumes().iter().map(|(_, volume)| *volume);
        let known = self.visits.iter().rposition(|visit| volumes().any(|volume| visit.has(volume)));
        let index = known.unwrap_or_else(|| {
            let is_back = |member: &Member| {
                member.uuid.is_some() && volumes().any(|volume| volume.uuid == member.uuid)
            };
            let earlier = self.visits.iter_mut().filter(|visit| !visit.is_here);
            for visit in earlier.filter(|visit| visit.members.iter().any(is_back)) {
                visit.story.take_back_safety();
            }
            self.begin(drive.disk(), drive.name())
        });
        let visit = &mut self.visits[index];
        visit.is_here = true;
        // It keeps the name of what was in it when that is locked again.
        for volume in volumes() {
            if !visit.has(volume) {
                visit.members.retain(|member| !member.is(&volume.device, &volume.uuid));
                visit.members.push(Member::of(volume));
                visit.name = drive.name();
            }
        }
    }

    fn begin(&mut self, disk: &Path, name: String) -> usize {
        self.last_id += 1;
        self.visits.push(Visit {
            id: self.last_id,
            disk: disk.to_owned(),
            name,
            members: Vec::new(),
            is_here: false,
            has_news: false,
            story: Story::default(),
            shown: None,
        });
        self.visits.len() - 1
    }

    fn subject_of(&mut self, event: &Event) -> Option<&mut Visit> {
        if let Some(index) = self.visits.iter().rposition(|visit| visit.is_subject_of(event)) {
            return self.visits.get_mut(index);
        }
        // No rule has taken it, or it went while no daemon ran.
        if !matches!(event.kind, EventKind::Ejected | EventKind::Yanked | EventKind::Failed) {
            return None;
        }
        let name = event.label.clone().unwrap_or_else(|| shown(&event.device));
        let index = self.begin(&event.device, name);
        let (device, uuid) = (event.device.clone(), event.uuid.clone());
        self.visits[index].members.push(Member { device, uuid, inserted_at: 0 });
        self.visits.get_mut(index)
    }
}
