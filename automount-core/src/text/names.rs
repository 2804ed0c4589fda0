//! Reducing a value from a medium to something harmless.

use unicode_normalization::char::is_combining_mark;

use super::composed;
use super::escape::is_control;

/// A file name holds 255 bytes; the rest is left for a suffix such as `-2`.
const LONGEST_NAME: usize = 240;

fn is_name_character(c: char) -> bool {
    c.is_alphanumeric()
        || matches!(c, '_' | '-' | '.' | '+')
        || (!c.is_ascii() && is_combining_mark(c))
}

fn reduce(bytes: &[u8], keep: impl Fn(char) -> bool) -> String {
    let mut out = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        out.extend(chunk.valid().chars().map(|c| if keep(c) { c } else { '_' }));
        out.extend(chunk.invalid().iter().map(|_| '_'));
    }
    if out.starts_with(['-', '.']) {
        out.replace_range(..1, "_");
    }
    out
}

fn shortened(mut name: String) -> String {
    while name.len() > LONGEST_NAME {
        name.pop();
    }
    name
}

/// Safe as one argument and as one path component.
pub(crate) fn safe(bytes: &[u8]) -> String {
    shortened(reduce(bytes, |c| c != '/' && !is_control(c)))
}

/// The form of `{name}`.
pub(crate) fn directory_name(bytes: &[u8]) -> String {
    shortened(composed(&reduce(bytes, is_name_character)).into_owned())
}

/// The characters of `{name}` and `/`, which mean nothing to a shell.
pub(crate) fn plain(bytes: &[u8]) -> String {
    reduce(bytes, |c| c == '/' || is_name_character(c))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hostile_labels_become_harmless() {
        for (label, as_argument, as_directory) in [
            (&b"../../etc"[..], "_._.._etc", "_._.._etc"),
            (b"$(reboot)", "$(reboot)", "__reboot_"),
            (b"--delete", "_-delete", "_-delete"),
            (b"a\r\nb", "a__b", "a__b"),
            (b"caf\xe9", "caf_", "caf_"),
            ("写真 2024".as_bytes(), "写真 2024", "写真_2024"),
            ("cafe\u{301}".as_bytes(), "cafe\u{301}", "café"),
            (b".", "_", "_"),
        ] {
            assert_eq!(
                (safe(label).as_str(), directory_name(label).as_str()),
                (as_argument, as_directory)
            );
        }
    }

    #[test]
    fn long_names_leave_room_for_a_suffix() {
        assert_eq!(directory_name("写".repeat(85).as_bytes()), "写".repeat(80));
    }
}
