//! What holds automounting off: requests, and the boot.

use std::path::PathBuf;

use super::RequestId;
use crate::device::Medium;

/// What a `browse` waits for.
#[derive(Debug, Clone)]
pub(super) enum Wanted {
    Rule(String),
    Device(PathBuf),
}

#[derive(Debug, Clone, Default)]
pub(super) struct Holds {
    /// Of `inhibit`. `None` holds off every one.
    media: Vec<(RequestId, Option<Medium>)>,
    /// Of `browse`.
    wanted: Vec<(RequestId, Wanted)>,
    awaited_mounts: Vec<PathBuf>,
}

impl Holds {
    pub(super) fn add(&mut self, request: RequestId, medium: Option<Medium>) {
        self.media.push((request, medium));
    }

    pub(super) fn want(&mut self, request: RequestId, wanted: Wanted) {
        self.wanted.push((request, wanted));
    }

    pub(super) fn await_mounts(&mut self, paths: Vec<PathBuf>) {
        self.awaited_mounts = paths;
    }

    pub(super) fn awaited_mounts(&self) -> &[PathBuf] {
        &self.awaited_mounts
    }

    pub(super) fn wanted(&self) -> impl Iterator<Item = &Wanted> {
        self.wanted.iter().map(|(_, wanted)| wanted)
    }

    /// Says whether it had a hold of `inhibit`.
    pub(super) fn lift(&mut self, request: RequestId) -> bool {
        self.wanted.retain(|(holder, _)| *holder != request);
        self.media.extract_if(.., |(holder, _)| *holder == request).count() > 0
    }

    pub(super) fn covers(&self, medium: &Medium) -> bool {
        self.media.iter().any(|(_, held)| held.as_ref().is_none_or(|held| held == medium))
    }

    pub(super) fn covers_everything(&self) -> bool {
        self.media.iter().any(|(_, medium)| medium.is_none())
    }

    pub(super) fn of(&self, request: RequestId) -> Option<Option<&Medium>> {
        self.media.iter().find(|(holder, _)| *holder == request).map(|(_, medium)| medium.as_ref())
    }
}
