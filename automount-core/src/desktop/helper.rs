//! The child that runs as the user who is to see notifications.

use std::io::{BufReader, Read};

use serde_json::{Deserializer, Value, from_value};

use super::board::Update;
use crate::error::{Error, Result};
use crate::plan::Notification;
use crate::rules::Urgency;
use crate::runner::popup::Popup;

impl Notification {
    /// The work of a notification helper: shows what it reads on this user's session bus, until the input ends.
    ///
    /// For [`Settings::notify`](crate::Settings::notify) the input lasts as long as the automounter, and the process is
    /// ended if the session ends before that.
    pub fn deliver_from(input: impl Read) -> Result<()> {
        let mut values = Deserializer::from_reader(BufReader::new(input)).into_iter::<Value>();
        let first = values.next().ok_or_else(|| Error::invalid("there is no notification"))?;
        let first = first.map_err(Error::invalid)?;
        if first.get("drive").is_none() {
            return Popup::from(&from_value::<Self>(first).map_err(Error::invalid)?).show();
        }
        let values = [first].into_iter().chain(values.map_while(Result::ok));
        serve(values.map_while(|value| from_value(value).ok()))
    }

    /// Tells this user, on the session bus, that something that they asked for has failed.
    pub fn show_failure(summary: &str, error: &Error) -> Result<()> {
        let (summary, body, icon) = (summary.into(), error.to_string(), "dialog-warning".into());
        Popup { summary, body, icon, urgency: Urgency::Critical, ..Popup::default() }.show()
    }
}

#[cfg(feature = "dbus")]
fn serve(updates: impl Iterator<Item = Update>) -> Result<()> {
    use std::io::Write;

    let screen = super::screen::Screen::connect(|folder| {
        if let Err(error) = super::open::open_folder(folder) {
            let _ = Notification::show_failure("Cannot open the folder", &error);
        }
    })?;
    let mut last_error = None;
    for update in updates {
        let error = screen.apply(update).err();
        if error.is_some() && error != last_error {
            last_error = error;
            last_error.iter().for_each(|error| drop(writeln!(std::io::stderr(), "{error}")));
        }
    }
    screen.close_what_needs_us();
    Ok(())
}

#[cfg(not(feature = "dbus"))]
fn serve(_: impl Iterator<Item = Update>) -> Result<()> {
    Err(crate::runner::popup::no_dbus())
}
