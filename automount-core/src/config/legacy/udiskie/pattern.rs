//! udiskie's patterns, which are Python's `fnmatch` without regard to case, as our globs and regexes.

use crate::text::Glob;

#[derive(Debug, Clone, PartialEq)]
enum Token {
    Char(char),
    AnyRun,
    AnyOne,
    Set { negated: bool, ranges: Vec<(char, char)> },
}

#[derive(Debug, Clone)]
pub(super) struct Pattern {
    written: String,
    /// In lower case.
    tokens: Vec<Token>,
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.tokens == other.tokens
    }
}

impl Pattern {
    /// `None` for a set with characters that mean something else in ours, and for what is longer than any text of a volume.
    pub(super) fn new(written: &str) -> Option<Self> {
        const LONGEST: usize = 1024;
        let lower = Some(written).filter(|text| text.len() <= LONGEST)?.to_lowercase();
        let (mut tokens, mut chars) = (Vec::new(), lower.chars());
        while let Some(c) = chars.next() {
            tokens.push(match (c, split_set(c, chars.as_str())) {
                ('*', _) => Token::AnyRun,
                ('?', _) => Token::AnyOne,
                (_, Some((negated, members, rest))) => {
                    chars = rest.chars();
                    Token::Set { negated, ranges: ranges(members)? }
                }
                _ => Token::Char(c),
            });
        }
        Some(Self { written: written.to_owned(), tokens })
    }

    pub(super) fn written(&self) -> &str {
        &self.written
    }

    pub(super) fn is_exact(&self) -> bool {
        self.tokens.iter().all(|token| matches!(token, Token::Char(_)))
    }

    pub(super) fn matches_everything(&self) -> bool {
        !self.tokens.is_empty() && self.tokens.iter().all(|token| *token == Token::AnyRun)
    }

    pub(super) fn matches(&self, text: &str) -> bool {
        let text = text.to_lowercase();
        Glob::alternatives(&self.lower_case_glob()).iter().any(|glob| glob.matches(&text))
    }

    /// Whether all that it matches starts with `start`, which is in lower case.
    pub(super) fn starts_with(&self, start: &str) -> bool {
        let mut tokens = self.tokens.iter();
        start.chars().all(|c| tokens.next() == Some(&Token::Char(c)))
    }

    /// Whether no text matches both. May say no when it cannot tell.
    pub(super) fn excludes(&self, other: &Self) -> bool {
        let (mut ours, mut theirs) = (self.tokens.iter(), other.tokens.iter());
        loop {
            match (ours.next(), theirs.next()) {
                (Some(Token::Char(a)), Some(Token::Char(b))) if a == b => {}
                (Some(Token::Char(_)), Some(Token::Char(_)) | None)
                | (None, Some(Token::Char(_))) => return true,
                _ => return false,
            }
        }
    }

    /// For values that are always in lower case, or whose case we ignore too.
    pub(super) fn lower_case_glob(&self) -> String {
        self.glob(self.tokens.len())
    }

    /// With both cases of each letter after the first `kept` characters, as in `[Uu][Ss][Bb]`.
    pub(super) fn glob(&self, kept: usize) -> String {
        let text = |(index, token): (usize, &Token)| {
            let other_case = |c: char| upper(c).filter(|_| index >= kept);
            match token {
                Token::Char(c) => other_case(*c)
                    .map_or_else(|| Glob::quote(&c.to_string()), |upper| format!("[{upper}{c}]")),
                Token::AnyRun => "*".into(),
                Token::AnyOne => "?".into(),
                Token::Set { negated, ranges } => {
                    let others = ranges
                        .iter()
                        .filter_map(|(first, last)| other_case(*first).zip(other_case(*last)));
                    let members: String = ranges.iter().copied().chain(others).map(range).collect();
                    format!("[{}{members}]", if *negated { "!" } else { "" })
                }
            }
        };
        self.tokens.iter().enumerate().map(text).collect()
    }

    pub(super) fn regex(&self) -> String {
        let escaped = |c: char| regex::escape(&c.to_string());
        let text = |token: &Token| match token {
            Token::Char(c) => escaped(*c),
            Token::AnyRun => ".*".into(),
            Token::AnyOne => ".".into(),
            Token::Set { negated, ranges } => {
                let members = ranges.iter().map(|(first, last)| {
                    escaped(*first)
                        + &if first == last {
                            String::new()
                        } else {
                            format!("-{}", escaped(*last))
                        }
                });
                format!("[{}{}]", if *negated { "^" } else { "" }, members.collect::<String>())
            }
        };
        // With `s`, a label cannot get past a wildcard by holding a newline.
        let flags = if self.is_exact() { "i" } else { "is" };
        format!("(?{flags})^{}$", self.tokens.iter().map(text).collect::<String>())
    }
}

/// If `first` opens a set: whether it is negated, its members, and what follows it.
fn split_set(first: char, text: &str) -> Option<(bool, &str, &str)> {
    let body = text.strip_prefix('!').unwrap_or(text);
    let mut candidates = (first == '[').then(|| body.char_indices().skip(1))?;
    let (end, _) = candidates.find(|(_, c)| *c == ']')?;
    Some((body.len() != text.len(), &body[..end], &body[end + 1..]))
}

fn ranges(members: &str) -> Option<Vec<(char, char)>> {
    let members: Vec<char> = members.chars().collect();
    let (mut ranges, mut rest) = (Vec::new(), members.as_slice());
    while let Some(&first) = rest.first() {
        let (last, length) = if let [_, '-', last, ..] = rest { (*last, 3) } else { (first, 1) };
        ranges.push((first, last));
        rest = &rest[length..];
    }
    let is_plain = |c: &char| !"]^!".contains(*c);
    let is_sound =
        |(first, last): &(char, char)| first <= last && is_plain(first) && is_plain(last);
    ranges.iter().all(is_sound).then_some(ranges)
}

/// A `-` is written as a range of its own, so that it cannot join its neighbours into one.
fn range((first, last): (char, char)) -> String {
    if first == last && first != '-' { first.into() } else { format!("{first}-{last}") }
}

fn upper(c: char) -> Option<char> {
    let mut upper = c.to_uppercase();
    upper.next().filter(|first| *first != c && upper.next().is_none())
}
