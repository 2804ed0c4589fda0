//! Which name a file gets at a destination. No I/O.
//!
//! A suffix is a number: 1 stands for the file's own name, and 2 for `IMG_0001-2.JPG`.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

/// The folder at a destination in which copies wait for their names.
pub(super) const STAGING: &str = ".automount-import";
pub(super) const OWN_NAME: u32 = 1;

/// What becomes of one file at one destination.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    AlreadyThere,
    /// To be copied, with this suffix.
    New(u32),
    Failed,
}

/// What has a name that the file could have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Holder {
    SameFile,
    Other,
}

/// One of the files that belong together.
pub(super) struct Member<'a> {
    pub name: &'a OsStr,
    pub size: u64,
    /// The suffixes that are in use, in rising order.
    pub holders: &'a [(u32, Holder)],
}

/// The name without its extensions, of which a sidecar may have two: `IMG_0001.CR3.xmp`.
pub(super) fn stem(name: &OsStr) -> &[u8] {
    fn without_extension(name: &[u8], is_extension: fn(&[u8]) -> bool) -> Option<&[u8]> {
        let dot = name.iter().rposition(|byte| *byte == b'.').filter(|dot| *dot > 0)?;
        let extension = &name[dot + 1..];
        (extension.iter().all(u8::is_ascii_alphanumeric) && is_extension(extension))
            .then_some(&name[..dot])
    }
    let Some(stem) = without_extension(name.as_bytes(), |last| !last.is_empty()) else {
        return name.as_bytes();
    };
    without_extension(stem, |inner| inner.len() <= 4 && inner.iter().any(u8::is_ascii_alphabetic))
        .unwrap_or(stem)
}

/// An order in which the files that belong together are neighbours.
pub(super) fn by_stem(left: &OsStr, right: &OsStr) -> Ordering {
    let folded = |name| stem(name).iter().map(u8::to_ascii_lowercase);
    folded(left).cmp(folded(right)).then_with(|| left.cmp(right))
}

pub(super) fn with_suffix(name: &OsStr, suffix: u32) -> OsString {
    if suffix == OWN_NAME {
        return name.to_owned();
    }
    let (stem, extensions) = name.as_bytes().split_at(stem(name).len());
    OsString::from_vec([stem, format!("-{suffix}").as_bytes(), extensions].concat())
}

/// The stem and the suffix of a name that [`with_suffix`] could have made.
pub(super) fn split_suffix(name: &OsStr) -> Option<(&[u8], u32)> {
    let stem = stem(name);
    let dash = stem.iter().rposition(|byte| *byte == b'-')?;
    let suffix = std::str::from_utf8(&stem[dash + 1..]).ok()?.parse().ok()?;
    (suffix > OWN_NAME).then_some((&stem[..dash], suffix))
}

/// Whether a filesystem takes `a.jpg` and `A.JPG` for one name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Case {
    Matters,
    Ignored,
}

impl Case {
    pub(super) fn key(self, name: &[u8]) -> Box<[u8]> {
        match (self, std::str::from_utf8(name)) {
            (Self::Matters, _) => name.into(),
            (Self::Ignored, Ok(text)) => text.to_lowercase().into_bytes().into(),
            (Self::Ignored, Err(_)) => name.to_ascii_lowercase().into(),
        }
    }
}

/// Gives out the names of one folder.
pub(super) struct Names {
    case: Case,
    given: HashSet<Box<[u8]>>,
}

impl Names {
    pub(super) fn new(case: Case) -> Self {
        Self { case, given: HashSet::new() }
    }

    fn key(&self, member: &Member<'_>, suffix: u32) -> Box<[u8]> {
        self.case.key(with_suffix(member.name, suffix).as_bytes())
    }

    fn holder(&self, member: &Member<'_>, suffix: u32) -> Option<Holder> {
        match member.holders.binary_search_by_key(&suffix, |(suffix, _)| *suffix) {
            Ok(index) => Some(member.holders[index].1),
            Err(_) => self.given.contains(&self.key(member, suffix)).then_some(Holder::Other),
        }
    }

    fn suits(&self, group: &[Member<'_>], suffix: u32) -> bool {
        group.iter().all(|member| self.holder(member, suffix) != Some(Holder::Other))
    }

    fn first_suitable(&self, group: &[Member<'_>]) -> u32 {
        (OWN_NAME..u32::MAX).find(|suffix| self.suits(group, *suffix)).unwrap_or(u32::MAX)
    }

    /// The largest file is the photo or the film, and the others follow it. So a new photo gets its sidecar even if an
    /// older one's is the same, and a changed sidecar does not have its photo copied again.
    pub(super) fn place(&mut self, group: &[Member<'_>]) -> Vec<Place> {
        let largest = group.iter().max_by_key(|member| member.size);
        let mut known: Vec<u32> = group.iter().flat_map(Member::copies).collect();
        known.sort_unstable();
        known.dedup();
        let spare = self.first_suitable(group);
        let shared = (largest.into_iter().flat_map(Member::copies))
            .min_by_key(|suffix| !self.suits(group, *suffix))
            .or_else(|| known.into_iter().find(|suffix| self.suits(group, *suffix)))
            .unwrap_or(spare);
        let mut place = |member: &Member<'_>| {
            let suffix = match self.holder(member, shared) {
                None => shared,
                Some(_) if member.copies().next().is_some() => return Place::AlreadyThere,
                Some(_) if self.holder(member, spare).is_none() => spare,
                Some(_) => self.first_suitable(std::slice::from_ref(member)),
            };
            self.given.insert(self.key(member, suffix));
            Place::New(suffix)
        };
        group.iter().map(&mut place).collect()
    }
}

impl Member<'_> {
    /// The suffixes under which it is there already.
    fn copies(&self) -> impl Iterator<Item = u32> {
        let same = self.holders.iter().filter(|(_, holder)| *holder == Holder::SameFile);
        same.map(|(suffix, _)| *suffix)
    }
}

#[cfg(test)]
mod tests {
    use super::Holder::{Other, SameFile};
    use super::Place::{AlreadyThere, New};
    use super::*;

    #[test]
    fn a_suffix_goes_before_the_extensions_and_is_found_again() {
        for (name, expected) in [
            ("IMG_0001.JPG", "IMG_0001-2.JPG"),
            ("IMG_0001.CR3.xmp", "IMG_0001-2.CR3.xmp"),
            ("2026.12.21.jpg", "2026.12.21-2.jpg"),
            (".hidden", ".hidden-2"),
            ("README", "README-2"),
            ("dot.", "dot.-2"),
            ("a-2.b", "a-2-2.b"),
        ] {
            assert_eq!(with_suffix(name.as_ref(), 2), expected);
            assert_eq!(split_suffix(expected.as_ref()), Some((stem(name.as_ref()), 2)));
        }
    }

    #[test]
    fn a_sidecar_follows_its_photo() {
        let place = |photo: &[(u32, Holder)], sidecar: &[(u32, Holder)]| {
            Names::new(Case::Matters).place(&[
                Member { name: "A.CR3".as_ref(), size: 9, holders: photo },
                Member { name: "A.XMP".as_ref(), size: 1, holders: sidecar },
            ])
        };
        assert_eq!(place(&[], &[]), [New(1), New(1)]);
        assert_eq!(place(&[(1, Other)], &[(2, Other)]), [New(3), New(3)]);
        assert_eq!(place(&[(1, Other)], &[(1, SameFile)]), [New(2), New(2)]);
        assert_eq!(place(&[(1, Other), (2, SameFile)], &[]), [AlreadyThere, New(2)]);
        assert_eq!(place(&[], &[(4, SameFile)]), [New(4), AlreadyThere]);
        assert_eq!(place(&[(1, SameFile)], &[(1, Other)]), [AlreadyThere, New(2)]);
        assert_eq!(place(&[(1, SameFile)], &[(1, Other), (2, SameFile)]), [AlreadyThere; 2]);
    }

    #[test]
    fn no_name_is_given_twice() {
        let group =
            ["A.JPG", "a.jpg"].map(|name| Member { name: name.as_ref(), size: 1, holders: &[] });
        assert_eq!(Names::new(Case::Ignored).place(&group), [New(1), New(2)]);
        let mut names = Names::new(Case::Matters);
        assert_eq!([names.place(&group), names.place(&group)], [[New(1); 2], [New(2); 2]]);
    }
}
