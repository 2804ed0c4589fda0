//! How a command fails: the message, and the exit status.

use std::io::{self, Write};
use std::process::ExitCode;

use automount_core::{ConfigError, Error, ErrorKind};
use serde_json::json;

use crate::show::{self, style};

pub const ACTION_FAILED: u8 = 1;
const BAD_USAGE: u8 = 2;

pub enum Failure {
    Action(Error),
    Config(ConfigError),
    Output(io::Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Action(error)
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::Config(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

/// The cause, and the cure on a line of its own.
pub fn with_help(error: &Error) -> String {
    let help = |cure| format!("\n{} {cure}", style::paint(style::HINT, "help:"));
    format!("{}{}", error.cause(), error.cure().map(help).unwrap_or_default())
}

impl Failure {
    /// With `json`, standard output gets the error as well, on one line as `monitor` needs it.
    pub fn report(self, json: bool) -> ExitCode {
        let (text, details, status) = match self {
            Self::Output(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                return ExitCode::SUCCESS;
            }
            Self::Output(error) => (format!("cannot print: {error}"), None, ACTION_FAILED),
            Self::Config(error) => (error.to_colored_string(), Some(json!(error)), BAD_USAGE),
            Self::Action(error) => {
                let is_usage = matches!(
                    error.kind(),
                    ErrorKind::Invalid | ErrorKind::UnknownDevice | ErrorKind::AmbiguousDevice
                );
                (
                    with_help(&error),
                    Some(json!(error)),
                    if is_usage { BAD_USAGE } else { ACTION_FAILED },
                )
            }
        };
        if let Some(details) = details.filter(|_| json) {
            let _ = show::text(&format!("{}\n", json!({ "ok": false, "error": details })));
        }
        let _ = writeln!(anstream::stderr(), "{} {text}", style::paint(style::BAD, "error:"));
        status.into()
    }
}
