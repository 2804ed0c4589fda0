//! A notification as a server gets it.

use serde::{Deserialize, Serialize};

use crate::plan::Notification;
use crate::rules::Urgency;
use crate::text::BytePath;

/// What is on the screen. Its texts are plain, not markup.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Popup {
    pub summary: String,
    pub body: String,
    pub icon: String,
    pub urgency: Urgency,
    /// Zero is for ever, and `None` as the server sees fit.
    pub timeout_ms: Option<i32>,
    /// For a progress bar.
    pub percent: Option<u8>,
    /// What its Open button opens. With none, it has no button.
    pub folders: Vec<BytePath>,
}

impl From<&Notification> for Popup {
    fn from(notification: &Notification) -> Self {
        let timeout_ms = notification.timeout().map(|timeout| timeout.as_millis());
        Self {
            summary: notification.summary().into(),
            body: notification.body().into(),
            icon: notification.icon().into(),
            urgency: notification.urgency(),
            timeout_ms: timeout_ms.map(|timeout| timeout.try_into().unwrap_or(i32::MAX)),
            ..Self::default()
        }
    }
}

#[cfg(not(feature = "dbus"))]
impl Popup {
    pub(crate) fn show(&self) -> crate::Result<()> {
        Err(no_dbus())
    }
}

#[cfg(not(feature = "dbus"))]
pub(crate) fn no_dbus() -> crate::Error {
    crate::Error::new(crate::ErrorKind::Unsupported, "this build has no D-Bus")
        .with_cure("build it with the feature `dbus`")
}
