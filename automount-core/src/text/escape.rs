//! Escapes: for terminals and logs, and those that udev and the kernel use.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::fmt::Write;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Control characters, and those that break a line or reorder the text around them.
pub(super) fn is_control(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{200e}' | '\u{200f}')
}

/// Makes text from a medium safe for a terminal or a log: control characters and bytes that are not UTF-8 become `\xNN`.
///
/// ```
/// assert_eq!(automount_core::printable(b"a\n\xff"), r"a\x0a\xff");
/// ```
pub fn printable(text: impl AsRef<[u8]>) -> String {
    escape(text.as_ref(), is_control)
}

/// [`printable`] for paths and arguments.
pub(crate) fn shown(text: impl AsRef<OsStr>) -> String {
    printable(text.as_ref().as_bytes())
}

/// udev's `\xNN` form, which [`hex_unescape`] undoes exactly.
pub(crate) fn hex_escape(bytes: &[u8]) -> String {
    escape(bytes, |c| is_control(c) || matches!(c, '\\' | ' ' | '/'))
}

fn escape(bytes: &[u8], needs_escape: fn(char) -> bool) -> String {
    fn push_hex(out: &mut String, bytes: &[u8]) {
        for byte in bytes {
            let _ = write!(out, "\\x{byte:02x}");
        }
    }
    let mut out = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if needs_escape(c) {
                push_hex(&mut out, c.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                out.push(c);
            }
        }
        push_hex(&mut out, chunk.invalid());
    }
    out
}

pub(crate) fn hex_unescape(text: &str) -> Cow<'_, [u8]> {
    unescape(text.as_bytes(), b"\\x", 16)
}

/// Undoes the `\040` of mountinfo and fstab.
pub(crate) fn octal_unescape(text: &[u8]) -> Cow<'_, [u8]> {
    unescape(text, b"\\", 8)
}

/// Both forms are four bytes long: the prefix, then digits.
fn unescape<'a>(text: &'a [u8], prefix: &[u8], radix: u32) -> Cow<'a, [u8]> {
    if !text.contains(&b'\\') {
        return Cow::Borrowed(text);
    }
    let escaped_byte = |rest: &[u8]| {
        let digits = rest.get(..4)?.strip_prefix(prefix)?;
        let value = digits
            .iter()
            .try_fold(0, |sum, digit| Some(sum * radix + char::from(*digit).to_digit(radix)?))?;
        u8::try_from(value).ok()
    };
    let mut out = Vec::with_capacity(text.len());
    let mut rest = text;
    while let Some(&first) = rest.first() {
        let (byte, length) = escaped_byte(rest).map_or((first, 1), |byte| (byte, 4));
        out.push(byte);
        rest = &rest[length..];
    }
    Cow::Owned(out)
}

/// A path that survives JSON whatever its bytes: backslashes, control characters and invalid bytes travel as `\xNN`.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct BytePath(pub PathBuf);

impl Deref for BytePath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl<P: AsRef<Path>> From<P> for BytePath {
    fn from(path: P) -> Self {
        Self(path.as_ref().to_owned())
    }
}

impl Serialize for BytePath {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer
            .serialize_str(&escape(self.0.as_os_str().as_bytes(), |c| is_control(c) || c == '\\'))
    }
}

impl<'de> Deserialize<'de> for BytePath {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(OsStr::from_bytes(&hex_unescape(&String::deserialize(deserializer)?)).into())
    }
}

/// For `#[serde(with)]` on a `PathBuf`, or an option or list of them.
pub(crate) mod byte_paths {
    use super::{BytePath, Deserialize, Deserializer, PathBuf, Serialize, Serializer};

    pub(crate) trait Paths: Sized {
        type Stored: Serialize + serde::de::DeserializeOwned;
        fn store(&self) -> Self::Stored;
        fn load(stored: Self::Stored) -> Self;
    }

    impl Paths for PathBuf {
        type Stored = BytePath;

        fn store(&self) -> BytePath {
            self.into()
        }

        fn load(stored: BytePath) -> Self {
            stored.0
        }
    }

    impl Paths for Option<PathBuf> {
        type Stored = Option<BytePath>;

        fn store(&self) -> Self::Stored {
            self.as_ref().map(Paths::store)
        }

        fn load(stored: Self::Stored) -> Self {
            stored.map(Paths::load)
        }
    }

    impl Paths for Vec<PathBuf> {
        type Stored = Vec<BytePath>;

        fn store(&self) -> Self::Stored {
            self.iter().map(Paths::store).collect()
        }

        fn load(stored: Self::Stored) -> Self {
            stored.into_iter().map(Paths::load).collect()
        }
    }

    pub(crate) fn serialize<P: Paths, S: Serializer>(
        paths: &P,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        paths.store().serialize(serializer)
    }

    pub(crate) fn deserialize<'de, P: Paths, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<P, D::Error> {
        P::Stored::deserialize(deserializer).map(P::load)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn any_bytes_survive_the_round_trips(bytes: Vec<u8>) {
            prop_assert_eq!(hex_unescape(&hex_escape(&bytes)).into_owned(), bytes.clone());
            let path = BytePath::from(OsStr::from_bytes(&bytes));
            prop_assert_eq!(serde_json::from_str::<BytePath>(&serde_json::to_string(&path).unwrap()).unwrap(), path);
            prop_assert!(!printable(&bytes).chars().any(char::is_control));
        }
    }

    #[test]
    fn broken_escapes_stay_as_they_are() {
        assert_eq!(&*hex_unescape(r"a\x2\xzz\x20\x+1"), br"a\x2\xzz \x+1");
        assert_eq!(&*octal_unescape(br"a\040b\777\1"), br"a b\777\1");
    }
}
