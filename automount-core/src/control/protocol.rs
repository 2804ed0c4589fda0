//! The messages on the socket.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind, Result};
use crate::host::keys::Key;
use crate::lifecycle::{Awaited, Command, KeyFrom};
use crate::report::{Candidate, Event, VolumeStatus};
use crate::rules::{KeySource, Mount, RuleSet};
use crate::template::Template;
use crate::text::{BytePath, excerpt};

pub(crate) const VERSION: u32 = 1;
pub(crate) const LONGEST_REQUEST: usize = 64 << 10;

/// A field that is not known is an error: a request must never do more than its sender meant.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Request {
    /// Keeps an automounter that runs only for a command from exiting, until the connection is closed.
    Hello {},
    Status {},
    /// The names of the rules, and the files that they were read from.
    Config {},
    /// What `eject --all`, or else `unmount --all`, is about.
    Candidates {
        #[serde(default)]
        eject: bool,
    },
    Monitor {},
    Reload {},
    Rescan {},
    Apply {
        #[serde(default)]
        devices: Vec<BytePath>,
        #[serde(default)]
        again: bool,
    },
    Run {
        rule: String,
    },
    Browse {
        name: BytePath,
        #[serde(default)]
        write: bool,
    },
    Mount {
        device: BytePath,
        path: Option<String>,
        options: Option<String>,
        fs_type: Option<String>,
    },
    Unmount {
        device: BytePath,
        #[serde(default)]
        force: bool,
    },
    Eject {
        device: BytePath,
        #[serde(default)]
        force: bool,
    },
    Unlock {
        device: BytePath,
        key: Option<Key>,
        key_file: Option<BytePath>,
    },
    Attach {
        image: BytePath,
        #[serde(default)]
        read_only: bool,
    },
    /// Lasts until the connection is closed.
    Inhibit {
        device: Option<BytePath>,
    },
    Wait {
        device: BytePath,
        #[serde(default)]
        until: Awaited,
    },
}

impl Request {
    pub(crate) fn to_line(&self) -> Result<Vec<u8>> {
        let mut json = serde_json::to_value(self).map_err(Error::invalid)?;
        json["version"] = VERSION.into();
        Ok(format!("{json}\n").into_bytes())
    }

    pub(crate) fn parse(line: &[u8]) -> Result<Self> {
        let malformed = |error: serde_json::Error| {
            Error::invalid(format!("bad request: {}", excerpt(&error.to_string(), 300)))
                .with_cure(r#"send one line such as {"version":1,"request":"status"}"#)
        };
        let mut fields: serde_json::Map<String, serde_json::Value> =
            serde_json::from_slice(line).map_err(malformed)?;
        if fields.remove("version") != Some(VERSION.into()) {
            return Err(Error::new(
                ErrorKind::Unsupported,
                format!("this automounter speaks version {VERSION} of the protocol"),
            )
            .with_cure("send that `version`, or restart the daemon if it has been upgraded"));
        }
        serde_json::from_value(fields.into()).map_err(malformed)
    }

    /// `None` for a request that the lifecycle has no part in.
    pub(crate) fn to_command(&self) -> Result<Option<Command>> {
        let owned = |path: &BytePath| path.0.clone();
        Ok(Some(match self {
            Self::Hello {}
            | Self::Status {}
            | Self::Config {}
            | Self::Candidates { .. }
            | Self::Monitor {}
            | Self::Reload {}
            | Self::Rescan {} => return Ok(None),
            Self::Apply { devices, again } => {
                Command::Apply { devices: devices.iter().map(owned).collect(), again: *again }
            }
            Self::Run { rule } => Command::Run { rule: rule.clone() },
            Self::Browse { name, write } => Command::Browse { name: owned(name), writable: *write },
            Self::Mount { device, path: None, options: None, fs_type: None } => {
                Command::Mount { device: owned(device), custom: None }
            }
            Self::Mount { device, path, options, fs_type } => {
                let mut mount = Mount::new()
                    .options(options.as_deref().unwrap_or_default())?
                    .fs_type(fs_type.as_deref().unwrap_or("auto"))?;
                if let Some(path) = path {
                    mount = mount.path(&Template::quote(path))?;
                }
                Command::Mount { device: owned(device), custom: Some(mount) }
            }
            Self::Unmount { device, force } => {
                Command::Unmount { device: owned(device), force: *force }
            }
            Self::Eject { device, force } => {
                Command::Eject { device: owned(device), force: *force }
            }
            Self::Unlock { device, key, key_file } => {
                let from_file = key_file
                    .as_ref()
                    .map(|path| KeySource::file(path).map(|_| KeyFrom::File(owned(path))))
                    .transpose()?;
                Command::Unlock {
                    device: owned(device),
                    key: key.clone().map(KeyFrom::Caller).or(from_file),
                }
            }
            Self::Attach { image, .. } if !image.is_absolute() => {
                return Err(Error::invalid("the image's path is relative")
                    .with_cure("give an absolute one"));
            }
            Self::Attach { image, read_only } => {
                Command::Attach { image: owned(image), read_only: *read_only }
            }
            Self::Inhibit { device } => Command::Inhibit { device: device.as_ref().map(owned) },
            Self::Wait { device, until } => Command::Wait { device: owned(device), until: *until },
        }))
    }
}

/// A line from the automounter, which has exactly one of `event`, `output`, `result` and `error`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Response {
    pub version: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event: Option<Event>,
    /// A line that a step has printed, for whoever has asked for the run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<Reply>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Reply {
    pub daemon: bool,
    pub inhibited: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub config_changed: bool,
    pub volumes: Vec<VolumeStatus>,
    /// The node of the whole disk that an `inhibit` holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk: Option<PathBuf>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub candidates: Vec<Candidate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rules: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub config_files: Option<Vec<BytePath>>,
}

impl Reply {
    pub(crate) fn describing(self, rules: &dyn RuleSet) -> Self {
        let files = rules.config_files().map(|files| files.into_iter().map(BytePath).collect());
        Self { rules: rules.rule_names(), config_files: files, ..self }
    }
}

impl Response {
    pub(crate) fn of_event(event: Event) -> Self {
        Self { version: VERSION, event: Some(event), ..Self::default() }
    }

    pub(crate) fn of_output(line: String) -> Self {
        Self { version: VERSION, output: Some(line), ..Self::default() }
    }

    pub(crate) fn of_outcome(outcome: Result<Reply>) -> Self {
        Self {
            version: VERSION,
            event: None,
            output: None,
            error: outcome.as_ref().err().cloned(),
            result: outcome.ok(),
        }
    }

    pub(crate) fn to_line(&self) -> Vec<u8> {
        let mut line = serde_json::to_vec(self).unwrap_or_default();
        line.push(b'\n');
        line
    }
}
