//! Narrows a long list of matchers down to the few that could match a device.
//!
//! Each matcher is filed under one thing that any device it matches must have: an exact value, a piece of text, or a
//! regex. The candidates are then tested in full and in order, so the index never changes a result.

use std::collections::{BTreeMap, HashMap};

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use regex::{RegexSet, RegexSetBuilder};
use regex_syntax::hir::{Hir, HirKind};

use super::matcher::{Condition, Matcher};
use super::pattern::{Field, LARGEST_REGEX, normalized};
use crate::device::Device;

/// Up to this many matchers are faster to try than to look up.
const WORTH_INDEXING: usize = 8;

#[derive(Debug, Clone, Default)]
pub(super) struct Index {
    fields: Vec<FieldIndex>,
    /// Label regexes with no text that a match must contain, matched together.
    regexes: Option<(RegexSet, Vec<usize>)>,
    unfiled: Vec<usize>,
}

#[derive(Debug, Clone)]
struct FieldIndex {
    field: Field,
    exact: HashMap<String, Vec<usize>>,
    pieces: Option<(AhoCorasick, Vec<Vec<usize>>)>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Key<'a> {
    Exact(usize, &'a str),
    Piece(usize, String),
    Regex(&'a str),
}

/// Keys of which a matching device has at least one, with the fields that they belong to.
type Guard<'a> = Vec<(Field, Key<'a>)>;

/// Every guard that the matcher could be filed under.
fn guards(matcher: &Matcher) -> Vec<Guard<'_>> {
    matcher.0.iter().filter_map(guard).collect()
}

fn guard(condition: &Condition) -> Option<Guard<'_>> {
    match condition {
        Condition::Text(field, patterns) => {
            let exact = patterns
                .exact
                .iter()
                .map(|text| (!text.is_empty()).then_some(Key::Exact(*field as usize, text)));
            let pieces = patterns
                .wildcards
                .iter()
                .map(|glob| Some(Key::Piece(*field as usize, glob.longest_literal()?.to_owned())));
            exact.chain(pieces).map(|key| Some((*field, key?))).collect()
        }
        Condition::LabelRegex(regexes) => {
            let key = |pattern| {
                let piece = regex_syntax::parse(pattern).ok().as_ref().and_then(required_text);
                piece.map_or(Key::Regex(pattern), |piece| Key::Piece(Field::Label as usize, piece))
            };
            Some(regexes.iter().map(|regex| (Field::Label, key(regex.0.as_str()))).collect())
        }
        Condition::Any(branches) => {
            let firsts: Option<Vec<Guard<'_>>> =
                branches.iter().map(|branch| branch.0.iter().find_map(guard)).collect();
            firsts.map(|guards| guards.concat())
        }
        _ => None,
    }
}

/// The longest text that every match of the regex contains.
fn required_text(regex: &Hir) -> Option<String> {
    match regex.kind() {
        HirKind::Literal(literal) => String::from_utf8(literal.0.to_vec()).ok(),
        HirKind::Capture(group) => required_text(&group.sub),
        HirKind::Repetition(repetition) if repetition.min > 0 => required_text(&repetition.sub),
        HirKind::Concat(parts) => parts.iter().filter_map(required_text).max_by_key(String::len),
        _ => None,
    }
}

impl Index {
    pub(super) fn new<'a>(matchers: impl ExactSizeIterator<Item = &'a Matcher>) -> Self {
        let count = matchers.len();
        let unindexed = || Self { unfiled: (0..count).collect(), ..Self::default() };
        if count <= WORTH_INDEXING {
            unindexed()
        } else {
            Self::build(matchers.map(guards).collect()).unwrap_or_else(unindexed)
        }
    }

    fn build(choices: Vec<Vec<Guard<'_>>>) -> Option<Self> {
        // The rarest key narrows best: a thousand rules may all say `bus = "usb"`.
        let mut uses: HashMap<&Key<'_>, usize> = HashMap::new();
        for (_, key) in choices.iter().flatten().flatten() {
            *uses.entry(key).or_default() += 1;
        }
        let mut index = Self::default();
        let mut exact: BTreeMap<Field, HashMap<String, Vec<usize>>> = BTreeMap::new();
        let mut pieces: BTreeMap<Field, BTreeMap<&str, Vec<usize>>> = BTreeMap::new();
        let (mut patterns, mut pattern_owners) = (Vec::new(), Vec::new());
        for (position, guards) in choices.iter().enumerate() {
            let Some(guard) = guards
                .iter()
                .min_by_key(|guard| guard.iter().map(|(_, key)| uses[key]).sum::<usize>())
            else {
                index.unfiled.push(position);
                continue;
            };
            for (field, key) in guard {
                let values = exact.entry(*field).or_default();
                match key {
                    Key::Exact(_, text) => {
                        values.entry((*text).to_owned()).or_default().push(position)
                    }
                    Key::Piece(_, text) => {
                        pieces.entry(*field).or_default().entry(text).or_default().push(position)
                    }
                    Key::Regex(pattern) => {
                        patterns.push(*pattern);
                        pattern_owners.push(position);
                    }
                }
            }
        }
        for (field, exact) in exact {
            let pieces = match pieces.remove(&field) {
                Some(pieces) => {
                    let searcher = AhoCorasick::builder()
                        .kind(Some(AhoCorasickKind::ContiguousNFA))
                        .build(pieces.keys())
                        .ok()?;
                    Some((searcher, pieces.into_values().collect()))
                }
                None => None,
            };
            index.fields.push(FieldIndex { field, exact, pieces });
        }
        if !patterns.is_empty() {
            match RegexSetBuilder::new(patterns)
                .size_limit(32 * LARGEST_REGEX)
                .dfa_size_limit(16 * LARGEST_REGEX)
                .build()
            {
                Ok(set) => index.regexes = Some((set, pattern_owners)),
                Err(_) => index.unfiled.extend(pattern_owners),
            }
            index.unfiled.sort_unstable();
        }
        Some(index)
    }

    /// The first position for which `accepts` holds, given that it holds only where the matcher matches.
    pub(super) fn first(
        &self,
        device: &Device,
        mut accepts: impl FnMut(usize) -> bool,
    ) -> Option<usize> {
        let mut best: Option<usize> = None;
        let mut consider = |positions: &[usize]| {
            let mut earlier = positions
                .iter()
                .copied()
                .take_while(|position| best.is_none_or(|best| *position < best));
            best = earlier.find(|position| accepts(*position)).or(best);
        };
        for FieldIndex { field, exact, pieces } in &self.fields {
            field.any(device, &mut |value| {
                let value = normalized(value, field.ignores_case());
                exact.get(&*value).into_iter().for_each(|positions| consider(positions));
                if let Some((searcher, owners)) = pieces {
                    searcher
                        .find_overlapping_iter(&*value)
                        .for_each(|found| consider(&owners[found.pattern().as_usize()]));
                }
                if let (Field::Label, Some((set, owners))) = (field, &self.regexes) {
                    set.matches(&value).into_iter().for_each(|found| consider(&[owners[found]]));
                }
                false
            });
        }
        consider(&self.unfiled);
        best
    }
}
