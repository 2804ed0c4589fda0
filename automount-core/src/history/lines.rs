//! The format of both files: a header with the version, then one JSON object a line, so that damage costs only the lines
//! that it touches.

use std::collections::HashMap;
use std::fs::File;
use std::io::ErrorKind as IoKind;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::files;
use crate::text::{decode_file, shown};

pub(super) const VERSION: u64 = 1;
const LARGEST_MIB: u64 = 64;

/// The first line. Every later version keeps `version` there.
#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    pub version: u64,
    /// How much was left when old lines were last dropped.
    #[serde(default)]
    pub kept_bytes: u64,
}

/// A later line replaces an earlier one with the same id.
pub(super) trait Identified: DeserializeOwned {
    fn id(&self) -> &str;
}

pub(super) struct Entry<T> {
    pub value: T,
    /// As it was written, with any fields that only a later release knows.
    pub line: String,
}

pub(super) struct Lines<T> {
    path: PathBuf,
    /// Oldest first.
    pub entries: Vec<Entry<T>>,
    /// Each with its number.
    pub unreadable: Vec<(usize, Vec<u8>)>,
}

impl<T: Identified> Lines<T> {
    /// A missing file is an empty one. One from a later release is an error.
    pub(super) fn read(path: &Path) -> Result<Self> {
        let bytes = read_bytes(path)?;
        // Readers take no lock, so the last line may be on its way.
        let is_whole = bytes.last().is_none_or(|last| *last == b'\n');
        let bytes = if is_whole { bytes } else { read_bytes(path)? };
        // An editor may have saved it in its own way.
        let bytes = decode_file(&bytes).map_or(bytes, String::into_bytes);

        let mut lines = Self { path: path.to_owned(), entries: Vec::new(), unreadable: Vec::new() };
        let mut positions = HashMap::new();
        for (index, line) in bytes.split(|byte| *byte == b'\n').enumerate() {
            // A power cut can leave zeros in place of a line, and of its end.
            for part in line
                .split(|byte| *byte == 0)
                .map(<[u8]>::trim_ascii)
                .filter(|part| !part.is_empty())
            {
                lines.add(index + 1, part, &mut positions)?;
            }
        }
        Ok(lines)
    }

    fn add(
        &mut self,
        number: usize,
        line: &[u8],
        positions: &mut HashMap<String, usize>,
    ) -> Result<()> {
        if let Ok(value) = serde_json::from_slice::<T>(line) {
            let position = *positions.entry(value.id().to_owned()).or_insert(self.entries.len());
            let entry = Entry { value, line: String::from_utf8_lossy(line).into_owned() };
            match self.entries.get_mut(position) {
                Some(earlier) => *earlier = entry,
                None => self.entries.push(entry),
            }
            return Ok(());
        }
        match serde_json::from_slice::<Header>(line) {
            Ok(Header { version, .. }) if version > VERSION => {
                let cause =
                    format!("{} has version {version}, from a later release", shown(&self.path));
                return Err(Error::new(ErrorKind::Unsupported, cause)
                    .with_cure("run that release, or move the file away"));
            }
            Ok(_) => {}
            Err(_) => self.unreadable.push((number, line.to_vec())),
        }
        Ok(())
    }

    pub(super) fn damage(&self) -> Option<String> {
        let ((first, _), more) = self.unreadable.split_first()?;
        let which = match more.len() {
            0 => format!("line {first}"),
            more => format!("line {first} and {more} more"),
        };
        Some(format!(
            "{} is damaged: {which} cannot be read, and the rest can; repair or remove what is damaged",
            shown(&self.path)
        ))
    }
}

fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    match File::open(path) {
        Err(error) if error.kind() == IoKind::NotFound => Ok(Vec::new()),
        opened => files::read_limited(
            opened.cannot(|| format!("open {}", shown(path)))?,
            path,
            LARGEST_MIB,
        ),
    }
}
