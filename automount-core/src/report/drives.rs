//! What `eject --all` and `unmount --all` are about, and how it went.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::error::Error;

/// What became of one drive in [`Handle::eject_all`](crate::Handle::eject_all), or of one volume in
/// [`Handle::unmount_all`](crate::Handle::unmount_all).
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Release {
    /// The node of the disk or volume. Disks that share a btrfs are ejected together, and are all listed.
    pub devices: Vec<PathBuf>,
    /// The labels of its volumes, made [`printable`](crate::printable).
    pub labels: Vec<String>,
    /// How it went.
    #[serde(flatten)]
    pub result: ReleaseResult,
}

/// How a [`Release`] went.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(tag = "result", content = "error", rename_all = "snake_case")]
#[non_exhaustive]
pub enum ReleaseResult {
    /// It is safe to remove.
    Ejected,
    /// It is unmounted.
    Unmounted,
    /// It is in use, and is the system's or another program's. This is not a failure.
    LeftAlone(Error),
    /// The automounter has it, and could not let go of it.
    Failed(Error),
}

/// A drive or volume that a request for all of them would take, or would have to tell of.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Candidate {
    pub devices: Vec<PathBuf>,
    pub labels: Vec<String>,
    /// Tells it from a later medium with the same node.
    pub insertion: u64,
    pub verdict: Verdict,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Verdict {
    Take,
    Leave(Error),
    Refuse(Error),
}
