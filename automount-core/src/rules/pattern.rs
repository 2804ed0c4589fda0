//! The text that rules match on, and the patterns that they match it with.

use std::borrow::Cow;

use regex::{Regex, RegexBuilder};

use crate::device::Device;
use crate::error::{Error, Result};
use crate::text::{Glob, composed, excerpt};

/// The most memory that one compiled regex may take.
pub(super) const LARGEST_REGEX: usize = 1 << 20;
const LONGEST_PATTERN: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Field {
    Uuid,
    Partuuid,
    Serial,
    Label,
    Partlabel,
    Device,
    BackingFile,
    Model,
    Vendor,
    Port,
    Tag,
    FsType,
    Bus,
    Usage,
}

impl Field {
    pub(crate) fn key(self) -> &'static str {
        const KEYS: [&str; 14] = [
            "uuid",
            "partuuid",
            "serial",
            "label",
            "partlabel",
            "device",
            "backing_file",
            "model",
            "vendor",
            "port",
            "tag",
            "fs_type",
            "bus",
            "usage",
        ];
        KEYS[self as usize]
    }

    pub(crate) fn ignores_case(self) -> bool {
        matches!(self, Self::Uuid | Self::Partuuid)
    }

    /// Whether `test` holds for any of the device's values, as the device spells them.
    pub(super) fn any(self, device: &Device, test: &mut dyn FnMut(&str) -> bool) -> bool {
        let mut text = |value: Option<&str>| value.is_some_and(&mut *test);
        match self {
            Self::Uuid => text(device.uuid()),
            Self::Partuuid => text(device.partuuid()),
            Self::Serial => text(device.serial()),
            Self::Label => text(device.label().as_deref().map(String::from_utf8_lossy).as_deref()),
            Self::Partlabel => {
                text(device.partlabel().as_deref().map(String::from_utf8_lossy).as_deref())
            }
            Self::Device => {
                [device.node()].into_iter().chain(device.symlinks()).any(|path| text(path.to_str()))
            }
            Self::BackingFile => {
                text(device.backing_file().map(|path| path.to_string_lossy()).as_deref())
            }
            // udev shows these with underscores for spaces, and people copy either form.
            Self::Model => text(device.model().as_deref()) || text(device.property("ID_MODEL")),
            Self::Vendor => text(device.vendor().as_deref()) || text(device.property("ID_VENDOR")),
            Self::Port => text(device.port()) || text(device.property("ID_PATH")),
            Self::Tag => device.tags().any(|tag| text(Some(tag))),
            Self::FsType => text(device.fs_type()),
            Self::Bus => text(device.bus()),
            Self::Usage => text(device.usage()),
        }
    }
}

/// Whether a property or attribute holds a UUID or a hexadecimal id.
fn is_hex_id(key: &str) -> bool {
    ["UUID", "WWN", "_ID", "PART_ENTRY_TYPE", "idVendor", "idProduct"]
        .iter()
        .any(|part| key.contains(part))
}

/// The form in which texts are compared.
pub(super) fn normalized(text: &str, ignores_case: bool) -> Cow<'_, str> {
    match composed(text) {
        text if ignores_case && text.bytes().any(|byte| byte.is_ascii_uppercase()) => {
            text.to_ascii_lowercase().into()
        }
        text => text,
    }
}

fn check_length(pattern: &str) -> Result<()> {
    if pattern.len() > LONGEST_PATTERN {
        return Err(Error::invalid(format!(
            "a pattern is longer than the limit of {LONGEST_PATTERN} bytes"
        ))
        .with_cure("split it into a list"));
    }
    Ok(())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    Wildcard,
    Exact,
}

/// A list of texts, each of which matches as it stands or as a glob.
#[derive(Debug, Clone)]
pub(crate) struct Patterns {
    pub sources: Vec<String>,
    pub(super) exact: Vec<String>,
    pub(super) wildcards: Vec<Glob>,
    ignores_case: bool,
}

impl Patterns {
    pub(crate) fn new(sources: Vec<String>, ignores_case: bool) -> Result<Self> {
        let (mut exact, mut wildcards) = (Vec::with_capacity(sources.len()), Vec::new());
        for source in &sources {
            check_length(source)?;
            let text = normalized(source, ignores_case).into_owned();
            for glob in Glob::alternatives(&text) {
                match glob.exact() {
                    Some(alternative) if alternative == text => {}
                    Some(alternative) => exact.push(alternative.to_owned()),
                    None => wildcards.push(glob),
                }
            }
            // A medium that calls itself `*` must not pass for one that was named exactly.
            if !text.contains(['*', '?']) {
                exact.push(text);
            }
        }
        Ok(Self { sources, exact, wildcards, ignores_case })
    }

    pub(crate) fn for_key(key: &str, sources: Vec<String>) -> Result<Self> {
        Self::new(sources, is_hex_id(key))
    }

    pub(super) fn fit(&self, value: &str) -> Option<Fit> {
        let value = normalized(value, self.ignores_case);
        if self.exact.iter().any(|exact| *exact == value) {
            Some(Fit::Exact)
        } else {
            self.wildcards.iter().any(|glob| glob.matches(&value)).then_some(Fit::Wildcard)
        }
    }

    /// A missing value matches only the empty text, not `*`.
    pub(super) fn accepts(&self, value: Option<&str>) -> bool {
        value.map_or_else(
            || self.exact.iter().any(String::is_empty),
            |value| self.fit(value).is_some(),
        )
    }

    /// Whether this list matches every value that `other` does. May say no when it cannot tell.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let covered = |source: &String| self.sources.contains(source);
        other.sources.iter().all(covered)
            || (other.wildcards.is_empty()
                && other.exact.iter().all(|text| !text.is_empty() && self.fit(text).is_some()))
    }
}

#[derive(Debug, Clone)]
pub(crate) struct LabelRegex(pub Regex);

impl LabelRegex {
    pub(crate) fn new(pattern: &str) -> Result<Self> {
        check_length(pattern)?;
        let built =
            RegexBuilder::new(&composed(pattern)).size_limit(LARGEST_REGEX).nest_limit(32).build();
        built.map(Self).map_err(|error| match error {
            regex::Error::CompiledTooBig(_) => {
                Error::invalid("this regex compiles to more than the limit of 1 MiB").with_cure("use smaller repeat counts, or [a-z] for \\w")
            }
            other => {
                let text = other.to_string();
                let why = text.rsplit("error: ").next().unwrap_or(&text);
                Error::invalid(format!("bad regex `{}`: {why}", excerpt(pattern, 60)))
                    .with_cure("escape special characters with a backslash, or match `label` with a glob such as \"EOS_*\"")
            }
        })
    }
}
