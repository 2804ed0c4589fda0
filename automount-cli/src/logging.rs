//! The library's log, on standard error. Events are left out, since each command prints those in its own way.

use std::io::Write;

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::args::{Command, Global};
use crate::show::style;

struct Logger {
    level: LevelFilter,
    shows_step_output: bool,
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        match metadata.target() {
            "automount::event" => false,
            "automount::step" => self.shows_step_output,
            _ => metadata.level() <= self.level,
        }
    }

    fn log(&self, record: &Record<'_>) {
        let prefix = match record.level() {
            Level::Error => style::paint(style::BAD, "error: "),
            Level::Warn => style::paint(style::WARN, "warning: "),
            _ => String::new(),
        };
        if self.enabled(record.metadata()) {
            let _ = writeln!(
                anstream::stderr(),
                "{prefix}{}",
                automount_core::printable(record.args().to_string())
            );
        }
    }

    fn flush(&self) {}
}

pub fn init(global: &Global, command: &Command) {
    // `run` prints the output itself, with or without a daemon.
    let shows_step_output = !global.quiet && !matches!(command, Command::Run { .. });
    let level = match global.verbose {
        _ if global.quiet => LevelFilter::Error,
        0 => LevelFilter::Warn,
        1 => LevelFilter::Info,
        _ => LevelFilter::Debug,
    };
    if log::set_logger(Box::leak(Box::new(Logger { level, shows_step_output }))).is_ok() {
        log::set_max_level(level.max(LevelFilter::Info));
    }
}
