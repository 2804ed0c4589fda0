//! Text files as editors save them: with a byte-order mark, in UTF-16, with any line ending.

/// A file in an encoding that cannot be told from its bytes.
#[derive(Debug)]
pub(crate) struct Undecodable {
    /// The file with the bad bytes replaced, to quote from.
    pub text: String,
    /// Where in `text` the first bad byte was.
    pub offset: usize,
}

impl Undecodable {
    pub(crate) const CAUSE: &str =
        "this is not UTF-8; it looks like a legacy code page, and there is no telling which";
    pub(crate) const CURE: &str =
        "save the file as UTF-8, for example with `iconv -f windows-1252 -t utf-8`";
}

/// The file's text with `\n` line endings.
pub(crate) fn decode_file(bytes: &[u8]) -> Result<String, Undecodable> {
    let text = match bytes {
        [0xef, 0xbb, 0xbf, rest @ ..] => utf8(rest),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // Every format starts with an ASCII character, which gives UTF-16 away even without the mark.
        [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    }?;
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
}

fn utf8(bytes: &[u8]) -> Result<String, Undecodable> {
    std::str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let offset = error.valid_up_to();
        let quoted = &bytes[..bytes.len().min(offset + 200)];
        Undecodable { text: String::from_utf8_lossy(quoted).into_owned(), offset }
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Undecodable> {
    let (pairs, odd_byte) = bytes.as_chunks::<2>();
    let mut text = String::with_capacity(pairs.len());
    let mut is_whole = odd_byte.is_empty();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let Ok(c) = decoded else {
            is_whole = false;
            break;
        };
        text.push(c);
    }
    if is_whole { Ok(text) } else { Err(Undecodable { offset: text.len(), text }) }
}
