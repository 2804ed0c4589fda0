//! The mark by which a process shows which step it belongs to.

use std::fmt;

/// Written `TAG:SESSION:NUMBER`, with `:untagged` after it for a job that has no tag. Release 0.1 wrote `TAG:SESSION`.
///
/// It is there from a step's first instruction, so a crash leaves no gap in which a process id is yet to be written down.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Mark {
    pub tag: String,
    /// That of the automounter which started the step.
    pub session: i32,
    pub number: u32,
    /// Whether the job has the tag too, and not only its scope.
    pub is_tagged: bool,
}

impl Mark {
    /// The environment variable that holds it.
    pub(crate) const VARIABLE: &str = "AUTOMOUNT_INSERTION";

    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split(':');
        Some(Self {
            tag: parts.next()?.to_owned(),
            session: parts.next()?.parse().ok()?,
            number: parts.next().map_or(Some(0), |number| number.parse().ok())?,
            is_tagged: parts.next().is_none(),
        })
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let suffix = if self.is_tagged { "" } else { ":untagged" };
        write!(f, "{}:{}:{}{suffix}", self.tag, self.session, self.number)
    }
}

/// Which marks are looked for.
#[derive(Debug, Clone, Copy)]
pub(super) struct Search<'a> {
    pub tag: &'a str,
    pub jobs: Jobs,
    /// Whether daemons count.
    pub in_any_session: bool,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Jobs {
    All,
    Tagged,
    Number(u32),
}

impl Search<'_> {
    pub(super) fn finds(&self, mark: &Mark) -> bool {
        mark.tag == self.tag
            && match self.jobs {
                Jobs::All => true,
                Jobs::Tagged => mark.is_tagged,
                Jobs::Number(number) => mark.number == number,
            }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_mark_is_found_only_among_all_jobs() {
        let old = Mark::parse("f3-19:812").unwrap();
        let finds = |jobs| Search { tag: "f3-19", jobs, in_any_session: false }.finds(&old);
        assert_eq!([Jobs::All, Jobs::Tagged, Jobs::Number(1)].map(finds), [true, true, false]);
        let new = Mark { number: 2, is_tagged: false, ..old };
        assert_eq!(Mark::parse(&new.to_string()), Some(new));
    }
}
