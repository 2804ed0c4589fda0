//! What the menu offers for a status.

use std::path::PathBuf;

use automount_core::{Drive, Status, VolumeState, VolumeStatus};

const ENCRYPTED: [&str; 3] = ["crypto_LUKS", "BitLocker", "cs_fvault2"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Verb {
    Open,
    Mount,
    Unlock,
    Unmount,
    Eject,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Action {
    pub verb: Verb,
    pub name: String,
    /// The folder to open, or else the device.
    pub target: PathBuf,
    /// Tells it from the same action on the next medium in that place.
    uuid: Option<String>,
}

impl Action {
    pub fn label(&self) -> String {
        format!("{:?} {}", self.verb, self.name)
    }

    pub fn failure(&self) -> String {
        format!("Cannot {} {}", format!("{:?}", self.verb).to_lowercase(), self.name)
    }
}

/// The part of the menu for one drive.
#[derive(Debug, Clone, PartialEq)]
pub struct Section {
    pub heading: String,
    pub actions: Vec<Action>,
}

pub fn sections(status: &Status) -> Vec<Section> {
    status.plugged_in().drives().iter().map(section).collect()
}

fn section(drive: &Drive<'_>) -> Section {
    let volumes = drive.volumes();
    let mut actions = Vec::new();
    for (index, (depth, volume)) in volumes.iter().enumerate() {
        let is_opened = volumes.get(index + 1).is_some_and(|(next, _)| next > depth);
        let mut offer = |verb, target: &PathBuf| {
            let (name, uuid) = (volume.name(), volume.uuid.clone());
            actions.push(Action { verb, name, target: target.clone(), uuid });
        };
        if let Some(folder) = volume.mount_points.first() {
            offer(Verb::Open, folder);
            offer(Verb::Unmount, &volume.device);
        } else if let Some(verb) = way_up(volume).filter(|_| !is_opened) {
            offer(verb, &volume.device);
        }
    }
    let (name, target) = (drive.name(), drive.disk().to_owned());
    actions.push(Action { verb: Verb::Eject, name, target, uuid: None });
    Section { heading: format!("{}{}", drive.disk().display(), activity(drive)), actions }
}

fn way_up(volume: &VolumeStatus) -> Option<Verb> {
    match volume.fs_type.as_deref() {
        Some(kind) if ENCRYPTED.contains(&kind) => Some(Verb::Unlock),
        Some(kind) if kind == "swap" || kind.ends_with("_member") => None,
        Some(_) => Some(Verb::Mount),
        // VeraCrypt has no signature.
        None => matches!(volume.state, VolumeState::Waiting | VolumeState::Failed)
            .then_some(Verb::Unlock),
    }
}

fn activity(drive: &Drive<'_>) -> &'static str {
    let has = |state| drive.volumes().iter().any(|(_, volume)| volume.state == state);
    if has(VolumeState::Working) {
        " (busy)"
    } else if has(VolumeState::Failed) {
        " (failed)"
    } else {
        ""
    }
}
