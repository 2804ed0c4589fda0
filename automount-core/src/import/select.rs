//! Which files of the source are asked for: the paths, `include` and `exclude`.

use std::path::{Component, Path, PathBuf};

use glob::{MatchOptions, Pattern};

use super::Import;
use crate::error::{Error, Result};
use crate::text::{composed, shown};

pub(super) struct Selection {
    paths: Vec<PathBuf>,
    include: Vec<Glob>,
    exclude: Vec<Glob>,
}

enum Glob {
    OfName(Pattern),
    OfPath(Pattern),
}

/// Where a path lies, seen from the paths that are asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Position {
    Within,
    /// A folder on the way to one of them.
    Above,
    Outside,
}

impl Selection {
    pub(super) fn new(import: &Import) -> Result<Self> {
        let globs = |texts: &[String]| -> Result<Vec<Glob>> {
            texts.iter().map(|text| Glob::new(text)).collect()
        };
        Ok(Self {
            paths: import.paths.iter().map(|path| below_root(path)).collect::<Result<_>>()?,
            include: globs(&import.include)?,
            exclude: globs(&import.exclude)?,
        })
    }

    /// Case is ignored, as the filesystems of cards do.
    pub(super) fn position(&self, path: &Path) -> Position {
        let mut position = if self.paths.is_empty() { Position::Within } else { Position::Outside };
        for wanted in &self.paths {
            if wanted.iter().zip(path).all(|(left, right)| left.eq_ignore_ascii_case(right)) {
                if path.iter().count() >= wanted.iter().count() {
                    return Position::Within;
                }
                position = Position::Above;
            }
        }
        position
    }

    /// The folders above `path` are not looked at: the walk has asked about each of them.
    pub(super) fn excludes(&self, path: &Path) -> bool {
        self.exclude.iter().any(|glob| glob.matches(path))
    }

    pub(super) fn includes(&self, path: &Path) -> bool {
        let named = || path.ancestors().filter(|path| path.file_name().is_some());
        self.include.is_empty()
            || self.include.iter().any(|glob| named().any(|path| glob.matches(path)))
    }
}

/// `/DCIM/` and `./DCIM` both mean `DCIM`.
fn below_root(path: &Path) -> Result<PathBuf> {
    if path.components().any(|part| part == Component::ParentDir) {
        return Err(Error::invalid(format!("`{}` leads out of the volume", shown(path)))
            .with_cure("write a path from the volume's root, such as \"DCIM\""));
    }
    Ok(path.components().filter(|part| matches!(part, Component::Normal(_))).collect())
}

impl Glob {
    fn new(text: &str) -> Result<Self> {
        let bad = |why: &str| Error::invalid(format!("`{text}` is not a glob: {why}"));
        let trimmed = text.trim_start_matches("./").trim_matches('/');
        if trimmed.is_empty() {
            return Err(bad("it is empty").with_cure("write it like \"*.JPG\""));
        }
        if text.split_once('{').is_some_and(|(_, rest)| rest.contains(',') && rest.contains('}')) {
            return Err(bad("braces are not expanded").with_cure("give one glob for each choice"));
        }
        let pattern = Pattern::new(&folded(trimmed)).map_err(|error| {
            bad(error.msg).with_cure("write it like \"*.JPG\", \"IMG_[0-9]*\" or \"DCIM/**/*.MOV\"")
        })?;
        let has_folder = text.trim_end_matches('/').contains('/');
        Ok(if has_folder { Self::OfPath(pattern) } else { Self::OfName(pattern) })
    }

    fn matches(&self, path: &Path) -> bool {
        let (pattern, text) = match self {
            Self::OfName(pattern) => (pattern, path.file_name().unwrap_or_default()),
            Self::OfPath(pattern) => (pattern, path.as_os_str()),
        };
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        pattern.matches_with(&folded(&text.to_string_lossy()), options)
    }
}

/// The crate ignores the case of ASCII only.
fn folded(text: &str) -> String {
    composed(text).to_lowercase()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn globs_ignore_case_and_match_names_or_paths() {
        for (glob, path, expected) in [
            ("*.jpg", "DCIM/100/A.JPG", true),
            ("été*", "x/E\u{301}TÉ.JPG", true),
            ("100", "DCIM/100/A.JPG", true),
            ("DCIM/*.JPG", "DCIM/100/A.JPG", false),
            ("dcim/**/*.JPG", "DCIM/100/A.JPG", true),
            ("/A.JPG", "DCIM/A.JPG", false),
            ("*.jpg", "A.CR3", false),
        ] {
            let selection = Selection::new(&Import::new("").include(glob)).unwrap();
            assert_eq!(selection.includes(Path::new(path)), expected, "{glob} {path}");
        }
    }

    #[test]
    fn paths_match_whole_components() {
        let selection = Selection::new(&Import::new("").path("/private/AVCHD/")).unwrap();
        assert_eq!(
            ["PRIVATE", "PRIVATE/AVCHD/x", "PRIVATE/AVCHD2"]
                .map(|path| selection.position(Path::new(path))),
            [Position::Above, Position::Within, Position::Outside]
        );
    }
}
