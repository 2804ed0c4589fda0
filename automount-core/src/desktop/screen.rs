//! Keeping one user's notifications up to date, and acting on their buttons.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::board::Update;
use crate::error::{Context, Result};
use crate::runner::popup::Popup;
use crate::runner::popup_server::{PopupId, PopupServer, Reaction};

struct Shown {
    id: PopupId,
    popup: Popup,
    /// It is kept for a while, since some servers tell of the closing before the click.
    is_closed: bool,
}

/// By drive.
type Popups = Mutex<HashMap<u64, Shown>>;

fn lock(popups: &Popups) -> MutexGuard<'_, HashMap<u64, Shown>> {
    popups.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) struct Screen {
    server: PopupServer,
    popups: Arc<Popups>,
}

impl Screen {
    pub(super) fn connect(open: fn(&Path)) -> Result<Self> {
        let screen = Self { server: PopupServer::connect()?, popups: Arc::default() };
        let (reactions, popups) = (screen.server.reactions()?, Arc::clone(&screen.popups));
        let listen = move || {
            for (id, reaction) in reactions {
                let mut popups = lock(&popups);
                match (popups.values_mut().find(|shown| shown.id == id), reaction) {
                    (Some(shown), Reaction::Closed) => shown.is_closed = true,
                    (Some(shown), Reaction::Clicked) => {
                        for folder in shown.popup.folders.clone() {
                            let _ = std::thread::Builder::new().spawn(move || open(&folder));
                        }
                    }
                    (None, _) => {}
                }
            }
            // The user has logged out. The daemon starts another helper for the next session.
            std::process::exit(0);
        };
        std::thread::Builder::new().spawn(listen).cannot(|| "start a thread")?;
        Ok(screen)
    }

    pub(super) fn apply(&self, Update { drive, popup, is_news }: Update) -> Result<()> {
        // Held throughout, so that no reaction comes before its notification is known.
        let mut popups = lock(&self.popups);
        popups.retain(|_, shown| !shown.is_closed);
        match (popup, popups.get(&drive).map(|shown| shown.id.clone())) {
            (Some(popup), old) if is_news || old.is_some() => {
                let id = self.server.show(&popup, old.as_ref())?;
                popups.insert(drive, Shown { id, popup, is_closed: false });
            }
            (None, Some(old)) => {
                self.server.close(&old);
                popups.remove(&drive);
            }
            _ => {}
        }
        Ok(())
    }

    /// A button would do nothing once we have gone, and a progress bar would stand still for ever.
    pub(super) fn close_what_needs_us(&self) {
        for Shown { id, popup, is_closed } in lock(&self.popups).values() {
            if !is_closed && (popup.percent.is_some() || !popup.folders.is_empty()) {
                self.server.close(id);
            }
        }
    }
}
