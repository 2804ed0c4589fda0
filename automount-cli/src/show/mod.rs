//! Presentation. Colour is written always, and taken out again where the output is not a terminal.

pub mod devices;
pub mod explain;
pub mod history;
pub mod progress;
pub mod status;
pub mod style;
mod table;

use std::io::{self, Write};
use std::path::Path;

use automount_core::{Event, EventKind, printable};

pub fn text(text: &str) -> io::Result<()> {
    let mut out = anstream::stdout().lock();
    out.write_all(text.as_bytes())?;
    out.flush()
}

pub fn json<T: serde::Serialize + ?Sized>(value: &T) -> io::Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    serde_json::to_writer_pretty(&mut out, value)?;
    writeln!(out)?;
    out.flush()
}

pub fn path(path: &Path) -> String {
    printable(path.as_os_str().as_encoded_bytes())
}

pub fn event(event: &Event) -> io::Result<()> {
    let style = match (event.level(), event.kind) {
        (log::Level::Error, _) => style::BAD,
        (log::Level::Warn, _) => style::WARN,
        (_, EventKind::Mounted | EventKind::Ejected) => style::GOOD,
        _ => style::PLAIN,
    };
    text(&(style::paint(style, event) + "\n"))
}
