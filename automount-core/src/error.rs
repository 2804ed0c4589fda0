//! The error of every action: what kind, why, and what to do about it.

use std::fmt::Display;
use std::io;

use serde::{Deserialize, Serialize};

use crate::text::printable;

/// The result of an action.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure with its cause and, where one is known, its cure.
///
/// Control characters are escaped on the way in, so it is safe to print even when it quotes a medium.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[error("{cause}{}", cure.as_ref().map(|cure| format!("; {cure}")).unwrap_or_default())]
pub struct Error {
    kind: ErrorKind,
    cause: String,
    #[serde(default)]
    cure: Option<String>,
}

/// What a program can tell failures apart by.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// A config, record, argument or request is malformed.
    Invalid,
    /// No device answers to the name.
    UnknownDevice,
    /// Several devices answer to the name.
    AmbiguousDevice,
    /// The caller may not do this.
    Denied,
    /// The action would endanger the system or someone's data.
    Refused,
    /// The volume is in use.
    Busy,
    /// Another program has locked the disk. A mount that fails with this is tried again.
    Locked,
    /// The mount point is in use. A mount on a generated name that fails with this moves to the next name.
    PathTaken,
    /// Members of an array or of a filesystem on several devices are missing. The volume waits for them.
    Incomplete,
    /// A program or driver is not installed, or the implementation cannot do this.
    Unsupported,
    /// The time allowed ran out.
    TimedOut,
    /// The work was stopped before it ended.
    Cancelled,
    /// No automounter runs on the state directory.
    NotRunning,
    /// An automounter already runs on the state directory.
    AlreadyRunning,
    /// The kernel or a program reported a failure.
    #[serde(other)]
    Failed,
}

impl Error {
    /// An error that says what went wrong.
    pub fn new(kind: ErrorKind, cause: impl Display) -> Self {
        Self { kind, cause: printable(cause.to_string()), cure: None }
    }

    /// Adds what to do about it.
    #[must_use]
    pub fn with_cure(mut self, cure: impl Display) -> Self {
        self.cure = Some(printable(cure.to_string()));
        self
    }

    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What went wrong.
    pub fn cause(&self) -> &str {
        &self.cause
    }

    /// What to do about it.
    pub fn cure(&self) -> Option<&str> {
        self.cure.as_deref()
    }

    pub(crate) fn invalid(cause: impl Display) -> Self {
        Self::new(ErrorKind::Invalid, cause)
    }

    pub(crate) fn failed(cause: impl Display) -> Self {
        Self::new(ErrorKind::Failed, cause)
    }

    /// Puts what was being done in front of the cause.
    pub(crate) fn during(mut self, doing: impl Display) -> Self {
        self.cause = printable(format!("{doing}: {}", self.cause));
        self
    }
}

/// Turns an error of the operating system into ours.
pub(crate) trait Context<T> {
    /// `doing` completes the phrase "cannot …".
    fn cannot<D: Display>(self, doing: impl FnOnce() -> D) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn cannot<D: Display>(self, doing: impl FnOnce() -> D) -> Result<T> {
        self.map_err(|error| from_os(&error.into(), &doing()))
    }
}

pub(crate) fn from_os(error: &io::Error, doing: &dyn Display) -> Error {
    let text = error.to_string();
    let cause = format!("cannot {doing}: {}", text.split(" (os error").next().unwrap_or(&text));
    match error.kind() {
        io::ErrorKind::PermissionDenied if !nix::unistd::geteuid().is_root() => {
            Error::new(ErrorKind::Denied, cause).with_cure("run this as root")
        }
        io::ErrorKind::ResourceBusy => Error::new(ErrorKind::Busy, cause),
        io::ErrorKind::StorageFull => Error::failed(cause).with_cure("free some space there"),
        _ => Error::failed(cause),
    }
}
