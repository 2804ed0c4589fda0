//! Keys for encrypted volumes: where they are read from, and keeping them out of logs.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::files;
use super::tools::MOST_OUTPUT;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::text::shown;

/// A passphrase or the content of a key file. It never shows in debug output, and is overwritten when dropped.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key(Vec<u8>);

impl Key {
    /// A key of exactly these bytes.
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    /// A passphrase as a program prints it or a person types it: one final newline is not part of it.
    pub fn from_line(line: impl Into<Vec<u8>>) -> Self {
        let mut key = Self(line.into());
        key.0.pop_if(|byte| *byte == b'\n');
        key
    }

    /// The key itself.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// The key without the line's end, if it is one line of text as an editor saves a passphrase.
    pub(crate) fn as_line(&self) -> Option<&[u8]> {
        let text = std::str::from_utf8(&self.0).ok()?;
        let line = text.strip_suffix('\n').map_or(text, |line| line.trim_end_matches('\r'));
        (!line.contains(['\n', '\0'])).then_some(line.as_bytes())
    }

    pub(crate) fn from_file(path: &Path) -> Result<Self> {
        let mut key = Self(Vec::with_capacity(8192));
        open_key_file(path)?
            .take(MOST_OUTPUT as u64)
            .read_to_end(&mut key.0)
            .cannot(|| format!("read {}", shown(path)))?;
        Ok(key)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        self.0.fill(0);
        std::hint::black_box(&self.0);
    }
}

/// Programs know this failure by its kind, so only its words can set it apart.
const WRONG_KEY: &str = "wrong key";

pub(crate) fn wrong_key(cause: impl fmt::Display) -> Error {
    Error::failed(format!("{WRONG_KEY}: {cause}"))
}

pub(crate) fn is_wrong_key(error: &Error) -> bool {
    error.kind() == ErrorKind::Failed && error.cause().contains(WRONG_KEY)
}

pub(crate) fn open_key_file(path: &Path) -> Result<File> {
    let file = files::open(path)
        .map_err(|error| error.during("the key file").with_cure("check its path"))?;
    let meta = file.metadata().cannot(|| format!("inspect {}", shown(path)))?;
    let own_uid = nix::unistd::geteuid().as_raw();
    if meta.mode() & 0o066 != 0 || ![0, own_uid].contains(&meta.uid()) {
        return Err(Error::new(
            ErrorKind::Refused,
            format!("the key file {} is readable or writable by others", shown(path)),
        )
        .with_cure(format!("chown {own_uid} {0} && chmod 600 {0}", shown(path))));
    }
    Ok(file)
}
