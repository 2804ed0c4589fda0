//! The log, in the form that its destination expects.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::SystemTime;

use log::{Level, LevelFilter, Log, Metadata, Record};

pub enum Destination {
    /// With the time, and in colour on a terminal.
    StandardError {
        is_colored: bool,
    },
    /// Standard error is systemd's journal, which adds the time and reads the level from a prefix.
    Journal,
    File(File),
    Syslog,
}

impl Destination {
    pub fn standard_error() -> Self {
        let stream = nix::sys::stat::fstat(io::stderr())
            .map(|status| format!("{}:{}", status.st_dev, status.st_ino));
        if stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream)) {
            return Self::Journal;
        }
        Self::StandardError {
            is_colored: io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none(),
        }
    }

    pub fn file(path: &Path) -> io::Result<Self> {
        File::options().create(true).append(true).open(path).map(Self::File)
    }
}

impl Log for Destination {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        const DAEMON_FACILITY: u8 = 3 << 3;
        let (priority, word, color) = match record.level() {
            Level::Error => (3, "error: ", "\x1b[1;31m"),
            Level::Warn => (4, "warning: ", "\x1b[33m"),
            Level::Info => (6, "", ""),
            Level::Debug | Level::Trace => (7, "", "\x1b[2m"),
        };
        let text = automount_core::printable(record.args().to_string());
        let time = || humantime::format_rfc3339_seconds(SystemTime::now());
        let _ = match self {
            Self::Journal => io::stderr().write_all(format!("<{priority}>{text}\n").as_bytes()),
            Self::StandardError { is_colored: true } => io::stderr().write_all(
                format!("\x1b[2m{}\x1b[0m {color}{word}{text}\x1b[0m\n", time()).as_bytes(),
            ),
            Self::StandardError { is_colored: false } => {
                io::stderr().write_all(format!("{} {word}{text}\n", time()).as_bytes())
            }
            Self::File(file) => { file }.write_all(format!("{} {word}{text}\n", time()).as_bytes()),
            Self::Syslog => UnixDatagram::unbound().and_then(|socket| {
                socket.set_nonblocking(true)?;
                socket
                    .send_to(
                        format!(
                            "<{}>automountd[{}]: {text}",
                            DAEMON_FACILITY | priority,
                            std::process::id()
                        )
                        .as_bytes(),
                        "/dev/log",
                    )
                    .map(drop)
            }),
        };
    }

    fn flush(&self) {}
}

pub fn init(destination: Destination, level: LevelFilter) {
    if log::set_logger(Box::leak(Box::new(destination))).is_ok() {
        log::set_max_level(level);
    }
}
