//! Refuses deep nesting in TOML or JSON in one cheap pass, before a parser spends stack or memory on it.

use super::Fault;

pub(super) const DEEPEST: usize = 32;

pub(super) fn too_deep(offset: usize) -> Fault {
    Fault::new(
        offset..offset + 1,
        format!("this is nested deeper than the limit of {DEEPEST} levels"),
        "flatten it",
    )
}

/// Counts brackets and the parts of dotted keys, outside strings and comments.
pub(super) fn check(text: &str) -> Result<(), Fault> {
    let bytes = text.as_bytes();
    let mut enclosing: Vec<usize> = Vec::new();
    let (mut base, mut dots) = (0, 0);
    let mut at = 0;
    while let Some(&byte) = bytes.get(at) {
        match byte {
            b'"' | b'\'' => at = end_of_string(bytes, at),
            b'#' => at += bytes[at..].iter().take_while(|byte| **byte != b'\n').count() - 1,
            b'[' | b'{' => {
                enclosing.push(base);
                (base, dots) = (base + dots + 1, 0);
            }
            b']' | b'}' => (base, dots) = (enclosing.pop().unwrap_or(0), 0),
            b'.' => dots += 1,
            b',' | b'\n' => dots = 0,
            _ => {}
        }
        if base + dots > DEEPEST {
            return Err(too_deep(at));
        }
        at += 1;
    }
    Ok(())
}

/// The index of the string's last byte.
fn end_of_string(bytes: &[u8], start: usize) -> usize {
    let quote = bytes[start];
    let length = if bytes[start..].starts_with(&[quote; 3]) { 3 } else { 1 };
    let mut at = start + length;
    while let Some(&byte) = bytes.get(at) {
        if bytes[at..].starts_with(&[quote; 3][..length]) {
            let extra_quotes = if length == 3 {
                bytes[at + 3..].iter().take(2).take_while(|byte| **byte == quote).count()
            } else {
                0
            };
            return at + length - 1 + extra_quotes;
        }
        if byte == b'\n' && length == 1 {
            break;
        }
        at += if byte == b'\\' && quote == b'"' { 2 } else { 1 };
    }
    at
}
