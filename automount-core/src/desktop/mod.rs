//! The notifications of `settings.notify`. They follow from events, and nothing waits for them.
//!
//! ```text
//! event loop: Board -> Story -> Update   a thread: Courier   a child for each user: helper -> session bus
//! ```

mod board;
mod courier;
mod helper;
#[cfg(feature = "dbus")]
mod open;
#[cfg(feature = "dbus")]
mod screen;
mod story;
#[cfg(test)]
mod tests;

use std::sync::Arc;

#[cfg(feature = "dbus")]
pub use open::open_folder;

use self::board::Board;
use self::courier::Courier;
use crate::report::{Event, Status};
use crate::runner::Runner;

/// Holds nothing until it is used.
#[derive(Default)]
pub(crate) struct Notifier {
    events: Vec<Event>,
    board: Option<Board>,
    courier: Option<Courier>,
}

impl Notifier {
    pub(crate) fn hear(&mut self, event: Event) {
        self.events.push(event);
    }

    /// Tells of all that it has heard at once, so that a yank is one message however many layers it takes with it.
    pub(crate) fn update(&mut self, status: impl FnOnce() -> Status, runner: &Arc<dyn Runner>) {
        if self.events.is_empty() && self.board.as_ref().is_some_and(|board| !board.is_watchful()) {
            return;
        }
        let events = std::mem::take(&mut self.events);
        for update in self.board.get_or_insert_default().update(&events, &status()) {
            self.courier.get_or_insert_with(|| Courier::start(Arc::clone(runner))).send(update);
        }
    }

    pub(crate) fn switch_off(&mut self) {
        // Its thread ends by itself.
        (self.events, self.board, self.courier) = (Vec::new(), None, None);
    }
}

impl Drop for Notifier {
    fn drop(&mut self) {
        if let Some(courier) = self.courier.take() {
            courier.finish();
        }
    }
}
