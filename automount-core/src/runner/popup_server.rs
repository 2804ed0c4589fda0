//! Talking to this user's notification server.

use std::collections::HashMap;
use std::time::Duration;

use zbus::Variant;

use super::popup::Popup;
use crate::bus::{self, Bus};
use crate::error::{Error, ErrorKind, Result};

const SERVICE: &str = "org.freedesktop.Notifications";
const PATH: &str = "/org/freedesktop/Notifications";
const TIMEOUT: Duration = Duration::from_secs(10);

impl Popup {
    /// Shows it and forgets it.
    pub(crate) fn show(&self) -> Result<()> {
        PopupServer::connect()?.show(self, None).map(drop)
    }
}

/// A server that is restarted counts from 1 again, so a number means something only with its server's name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct PopupId {
    server: String,
    number: u32,
}

pub(crate) enum Reaction {
    Clicked,
    Closed,
}

pub(crate) struct PopupServer(Bus);

fn sender(message: &zbus::Message) -> String {
    message.header().sender().map(ToString::to_string).unwrap_or_default()
}

fn explain(error: zbus::Error) -> Error {
    match bus::describe(&error) {
        (name, _) if name.ends_with(".ServiceUnknown") || name.contains(".Spawn.") => {
            Error::new(ErrorKind::Unsupported, "no notification server is running")
                .with_cure("log in to a desktop, or start one such as dunst")
        }
        (_, error) => error,
    }
}

impl PopupServer {
    pub(crate) fn connect() -> Result<Self> {
        Bus::session(SERVICE, TIMEOUT).map(Self).map_err(|error| {
            Error::new(ErrorKind::Unsupported, format!("there is no session bus: {error}"))
                .with_cure("log in to a desktop, or set DBUS_SESSION_BUS_ADDRESS")
        })
    }

    /// The name of the server that runs now, and what it can do.
    fn greet(&self) -> Result<(String, Vec<String>)> {
        let reply = self.0.call(PATH, SERVICE, "GetCapabilities", &()).map_err(explain)?;
        Ok((sender(&reply), reply.body().deserialize().map_err(Error::failed)?))
    }

    pub(crate) fn show(&self, popup: &Popup, replaces: Option<&PopupId>) -> Result<PopupId> {
        let (server, capabilities) = self.greet()?;
        let can = |what: &str| capabilities.iter().any(|capability| capability == what);
        let body = if can("body-markup") {
            popup.body.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
        } else {
            popup.body.clone()
        };
        let mut hints = HashMap::from([("urgency", Variant::from(popup.urgency as u8))]);
        hints.extend(popup.percent.map(|percent| ("value", Variant::from(i32::from(percent)))));
        // "default" is a click on the notification itself. A label is no button's text: some servers read that as markup.
        let has_button = can("actions") && !popup.folders.is_empty();
        let actions = if has_button { vec!["default", "Open", "open", "Open"] } else { Vec::new() };
        let replaces = replaces.filter(|id| id.server == server).map_or(0, |id| id.number);
        let (icon, summary, timeout) =
            (&popup.icon, &popup.summary, popup.timeout_ms.unwrap_or(-1));
        let arguments = ("automount", replaces, icon, summary, body, actions, hints, timeout);
        let reply = self.0.call(PATH, SERVICE, "Notify", &arguments).map_err(explain)?;
        let number = reply.body().deserialize().map_err(Error::failed)?;
        Ok(PopupId { server: sender(&reply), number })
    }

    pub(crate) fn close(&self, id: &PopupId) {
        if self.greet().is_ok_and(|(server, _)| server == id.server) {
            // It fails only if the notification has gone already.
            let _ = self.0.call(PATH, SERVICE, "CloseNotification", &id.number);
        }
    }

    /// What becomes of notifications from now on. It blocks for each, and ends with the bus.
    pub(crate) fn reactions(
        &self,
    ) -> Result<impl Iterator<Item = (PopupId, Reaction)> + Send + use<>> {
        let read = |signal: zbus::Message| {
            let (header, body) = (signal.header(), signal.body());
            let (number, reaction) = match header.member()?.as_str() {
                "ActionInvoked" => (body.deserialize::<(u32, String)>().ok()?.0, Reaction::Clicked),
                "NotificationClosed" => {
                    (body.deserialize::<(u32, u32)>().ok()?.0, Reaction::Closed)
                }
                _ => return None,
            };
            Some((PopupId { server: sender(&signal), number }, reaction))
        };
        Ok(self.0.signals(SERVICE).map_err(explain)?.filter_map(read))
    }
}
