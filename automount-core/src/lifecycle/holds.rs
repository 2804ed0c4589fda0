//! The requests that hold automounting off.

use super::RequestId;
use crate::device::Medium;

/// `None` as the medium holds off every one.
#[derive(Debug, Clone, Default)]
pub(super) struct Holds(Vec<(RequestId, Option<Medium>)>);

impl Holds {
    pub(super) fn add(&mut self, request: RequestId, medium: Option<Medium>) {
        self.0.push((request, medium));
    }

    /// Says whether it had a hold.
    pub(super) fn lift(&mut self, request: RequestId) -> bool {
        self.0.extract_if(.., |(holder, _)| *holder == request).count() > 0
    }

    pub(super) fn covers(&self, medium: &Medium) -> bool {
        self.0.iter().any(|(_, held)| held.as_ref().is_none_or(|held| held == medium))
    }

    pub(super) fn covers_everything(&self) -> bool {
        self.0.iter().any(|(_, medium)| medium.is_none())
    }

    pub(super) fn of(&self, request: RequestId) -> Option<Option<&Medium>> {
        self.0.iter().find(|(holder, _)| *holder == request).map(|(_, medium)| medium.as_ref())
    }
}
