//! Conditions on a volume, with enough logic to leave out the combinations that no volume meets.

use super::pattern::Pattern;

/// The types that blkid counts as `crypto`.
const ENCRYPTED_TYPES: [&str; 3] = ["crypto_LUKS", "BitLocker", "cs_fvault2"];

/// A text of a volume. One that is missing is empty.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Subject {
    Uuid,
    Label,
    FsType,
    Usage,
    Vendor,
    Model,
    BackingFile,
    Node,
    /// Any of its links.
    Link,
    /// The kernel's name for the disk that it is a partition of.
    DiskName,
    Property(&'static str),
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Formula {
    /// Any of the patterns matches.
    Text(Subject, Vec<Pattern>),
    /// One of our match keys that are true or false.
    Flag(&'static str),
    Size(u64),
    /// Of the disk that it is a partition of.
    DiskSize(u64),
    Not(Box<Formula>),
    All(Vec<Formula>),
    Any(Vec<Formula>),
}

use Formula::{All, Any, Flag, Not, Text};

pub(super) const ALWAYS: Formula = All(Vec::new());
pub(super) const NEVER: Formula = Any(Vec::new());
pub(super) const PARTITION: Formula = Flag("partition");
pub(super) const SYSTEM: Formula = Flag("system");

impl Formula {
    pub(super) fn constant(value: bool) -> Self {
        if value { ALWAYS } else { NEVER }
    }

    pub(super) fn text(subject: Subject, pattern: Pattern) -> Self {
        if pattern.matches_everything() && subject != Subject::Link {
            return ALWAYS;
        }
        Text(subject, vec![pattern])
    }

    /// For patterns of our own.
    pub(super) fn one_of(subject: Subject, patterns: &[&str]) -> Self {
        Text(subject, patterns.iter().filter_map(|pattern| Pattern::new(pattern)).collect())
    }

    pub(super) fn encrypted() -> Self {
        Self::one_of(Subject::Usage, &["crypto"])
    }

    pub(super) fn negated(self) -> Self {
        match self {
            Not(inner) => *inner,
            All(parts) if parts.is_empty() => NEVER,
            Any(branches) => Self::all(branches.into_iter().map(Self::negated)),
            other => Not(Box::new(other)),
        }
    }

    pub(super) fn and(self, other: Self) -> Self {
        Self::all([self, other])
    }

    pub(super) fn all(formulas: impl IntoIterator<Item = Self>) -> Self {
        let mut kept: Vec<Self> = Vec::new();
        for formula in formulas {
            for part in formula.parts() {
                if *part == NEVER || kept.iter().any(|other| other.excludes(part)) {
                    return NEVER;
                }
                if !kept.iter().any(|other| other.implies(part)) {
                    kept.retain(|other| !part.implies(other));
                    kept.push(part.clone());
                }
            }
        }
        // A negation may be ruled out only by several of the others together.
        let all = All(kept);
        if all.parts().iter().any(|part| matches!(part, Not(inner) if all.implies(inner))) {
            return NEVER;
        }
        if let [only] = all.parts() { only.clone() } else { all }
    }

    pub(super) fn any(formulas: impl IntoIterator<Item = Self>) -> Self {
        let mut kept: Vec<Self> = Vec::new();
        let branches = |formula| if let Any(branches) = formula { branches } else { vec![formula] };
        for branch in formulas.into_iter().flat_map(branches) {
            match (kept.last_mut(), branch) {
                (_, All(parts)) if parts.is_empty() => return ALWAYS,
                (Some(Text(last, patterns)), Text(subject, more)) if *last == subject => {
                    patterns.extend(more);
                }
                (_, branch) => kept.push(branch),
            }
        }
        <[Self; 1]>::try_from(kept).map_or_else(Any, |[only]| only)
    }

    /// The conditions that must all hold.
    /// How many comparisons it takes to write it.
    pub(super) fn weight(&self) -> usize {
        match self {
            Text(_, patterns) => patterns.len(),
            Not(inner) => inner.weight(),
            All(parts) | Any(parts) => parts.iter().map(Self::weight).sum(),
            _ => 1,
        }
    }

    pub(super) fn parts(&self) -> &[Self] {
        if let All(parts) = self { parts } else { std::slice::from_ref(self) }
    }

    /// Whether `other` holds wherever this does. May say no when it cannot tell.
    pub(super) fn implies(&self, other: &Self) -> bool {
        match (self, other) {
            (_, All(parts)) => parts.iter().all(|part| self.implies(part)),
            (Any(branches), _) => branches.iter().all(|branch| branch.implies(other)),
            (Not(ours), Not(theirs)) => theirs.implies(ours),
            (All(parts), _) if parts.iter().any(|part| part.implies(other)) => true,
            (_, Not(inner)) => self.excludes(inner),
            (_, Any(branches)) => branches.iter().any(|branch| self.implies(branch)),
            (Text(a, ours), Text(b, theirs)) => {
                a == b && ours.iter().all(|pattern| theirs.contains(pattern))
            }
            _ => self == other,
        }
    }

    /// Whether the two never hold together. May say no when it cannot tell.
    pub(super) fn excludes(&self, other: &Self) -> bool {
        match (self, other) {
            (Not(_), Not(_)) => false,
            (Not(inner), rest) | (rest, Not(inner)) => rest.implies(inner),
            (All(parts), rest) | (rest, All(parts)) => parts.iter().any(|part| part.excludes(rest)),
            (Any(branches), rest) | (rest, Any(branches)) => {
                branches.iter().all(|branch| branch.excludes(rest))
            }
            (Text(a, ours), Text(b, theirs)) if a == b && *a != Subject::Link => {
                ours.iter().all(|one| theirs.iter().all(|another| one.excludes(another)))
            }
            (Text(Subject::FsType, types), usage @ Text(Subject::Usage, _))
            | (usage @ Text(Subject::Usage, _), Text(Subject::FsType, types)) => {
                let is_plain = |pattern: &Pattern| {
                    let is_named = |name: &&str| name.eq_ignore_ascii_case(pattern.written());
                    pattern.is_exact() && !ENCRYPTED_TYPES.iter().any(is_named)
                };
                types.iter().all(is_plain) && *usage == Self::encrypted()
            }
            _ => false,
        }
    }

    /// One formula for both, if they differ only in that one is for partitions and the other for the rest.
    pub(super) fn joined(&self, other: &Self) -> Option<Self> {
        let without = |formula: &Self, part: &Self| {
            let rest = formula.parts().iter().filter(|other| *other != part).cloned();
            formula.parts().contains(part).then(|| Self::all(rest))
        };
        let both = |whole: &Self, partition: &Self| {
            let (a, b) = (without(whole, &PARTITION.negated())?, without(partition, &PARTITION)?);
            (a.implies(&b) && b.implies(&a)).then_some(a)
        };
        both(self, other).or_else(|| both(other, self))
    }

    /// Whether it has a key by which a rule can reach devices that are not external.
    pub(super) fn may_pin(&self) -> bool {
        match self {
            Text(Subject::Uuid | Subject::Node | Subject::Link | Subject::BackingFile, _) => true,
            All(inner) | Any(inner) => inner.iter().any(Self::may_pin),
            other => *other == SYSTEM,
        }
    }

    /// Whether a rule with it reaches an internal disk, or else can match none.
    pub(super) fn needs_no_system_key(&self) -> bool {
        self.parts().iter().any(|part| match part {
            Text(Subject::Uuid | Subject::Node, patterns) => patterns
                .iter()
                .all(|pattern| pattern.is_exact() || pattern.starts_with("/dev/loop")),
            _ => false,
        })
    }
}
