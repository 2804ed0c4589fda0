//! udev-style patterns: `*`, `?`, `[a-z]`, `[!a-z]`, alternatives with `|`, and `\` to take one character literally.

use std::ops::RangeInclusive;

/// One alternative of a pattern.
#[derive(Debug, Clone)]
pub(crate) struct Glob(Vec<Token>);

#[derive(Debug, Clone)]
enum Token {
    Literal(String),
    AnyRun,
    AnyOne,
    Set { negated: bool, ranges: Vec<RangeInclusive<char>> },
}

impl Glob {
    /// Every text is a valid pattern: a `[` that never closes stands for itself.
    pub(crate) fn alternatives(pattern: &str) -> Vec<Self> {
        let mut globs = Vec::new();
        let mut tokens = Vec::with_capacity(1);
        let mut chars = pattern.chars();
        while let Some(c) = chars.next() {
            match c {
                '|' => globs.push(Self(std::mem::take(&mut tokens))),
                '*' => tokens.push(Token::AnyRun),
                '?' => tokens.push(Token::AnyOne),
                '[' => match parse_set(chars.as_str()) {
                    Some((set, rest)) => {
                        tokens.push(set);
                        chars = rest.chars();
                    }
                    None => push_literal(&mut tokens, c),
                },
                '\\' if chars.as_str().starts_with(is_special) => {
                    push_literal(&mut tokens, chars.next().unwrap_or(c))
                }
                _ => push_literal(&mut tokens, c),
            }
        }
        globs.push(Self(tokens));
        globs
    }

    /// A pattern that matches exactly `text`.
    pub(crate) fn quote(text: &str) -> String {
        text.chars().flat_map(|c| is_special(c).then_some('\\').into_iter().chain([c])).collect()
    }

    /// The one text that matches, if there is no wildcard.
    pub(crate) fn exact(&self) -> Option<&str> {
        match self.0.as_slice() {
            [] => Some(""),
            [Token::Literal(text)] => Some(text),
            _ => None,
        }
    }

    /// The longest text that every match contains.
    pub(crate) fn longest_literal(&self) -> Option<&str> {
        let literals = self.0.iter().filter_map(|token| match token {
            Token::Literal(text) => Some(text.as_str()),
            _ => None,
        });
        literals.max_by_key(|text| text.len())
    }

    /// Only the latest `*` is ever retried, so no pattern takes exponential time.
    pub(crate) fn matches(&self, text: &str) -> bool {
        let (mut tokens, mut rest) = (self.0.as_slice(), text);
        let mut retry: Option<(&[Token], &str)> = None;
        loop {
            let advanced = match tokens.first() {
                None if rest.is_empty() => return true,
                None => None,
                Some(Token::AnyRun) => {
                    retry = Some((&tokens[1..], rest));
                    Some(rest)
                }
                Some(Token::Literal(literal)) => rest.strip_prefix(literal.as_str()),
                Some(Token::AnyOne) => rest.strip_prefix(|_| true),
                Some(Token::Set { negated, ranges }) => {
                    rest.strip_prefix(|c| ranges.iter().any(|range| range.contains(&c)) != *negated)
                }
            };
            (tokens, rest) = match advanced {
                Some(after) => (&tokens[1..], after),
                None => {
                    retry = retry
                        .and_then(|(tokens, from)| Some((tokens, from.strip_prefix(|_| true)?)));
                    let Some(again) = retry else { return false };
                    again
                }
            };
        }
    }
}

fn is_special(c: char) -> bool {
    matches!(c, '*' | '?' | '[' | ']' | '|' | '\\')
}

fn push_literal(tokens: &mut Vec<Token>, c: char) {
    match tokens.last_mut() {
        Some(Token::Literal(text)) => text.push(c),
        _ => tokens.push(Token::Literal(c.into())),
    }
}

/// Reads what follows a `[`.
fn parse_set(text: &str) -> Option<(Token, &str)> {
    let body = text.strip_prefix(['!', '^']).unwrap_or(text);
    let (end, _) = body.char_indices().skip(1).find(|(_, c)| *c == ']')?;
    let members: Vec<char> = body[..end].chars().collect();
    let mut ranges = Vec::new();
    let mut rest = members.as_slice();
    while let Some(&first) = rest.first() {
        let (last, length) = if let [_, '-', last, ..] = rest { (*last, 3) } else { (first, 1) };
        ranges.push(first..=last);
        rest = &rest[length..];
    }
    Some((Token::Set { negated: body.len() != text.len(), ranges }, &body[end + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: &str, text: &str) -> bool {
        Glob::alternatives(pattern).iter().any(|glob| glob.matches(text))
    }

    #[test]
    fn follows_udev() {
        for (pattern, yes, no) in [
            ("EOS_*", "EOS_DIGITAL", "xEOS_"),
            ("sd[a-c]?", "sdb1", "sdd1"),
            ("*[!0-9]", "sda", "sda1"),
            ("a|b*", "bc", "ac"),
            ("*a*b", "aaxab", "aabx"),
            ("写?", "写真", "写"),
            (r"a\*", "a*", "ab"),
            ("a[b", "a[b", "ab"),
            (r"My\x20Disk", r"My\x20Disk", "Myx20Disk"),
            ("[]]", "]", "["),
        ] {
            assert!(matches(pattern, yes) && !matches(pattern, no), "{pattern}");
        }
    }

    proptest::proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_quoted_text_matches_only_itself(text in r"[ab*?\[\]|\\!]{0,8}") {
            let globs = Glob::alternatives(&Glob::quote(&text));
            proptest::prop_assert_eq!(globs.iter().map(Glob::exact).collect::<Vec<_>>(), [Some(text.as_str())]);
        }
    }
}
