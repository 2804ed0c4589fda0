//! An import in words, for `explain` and dry runs.

use std::fmt;
use std::path::Path;

use super::Import;
use crate::text::{printable, shown};

impl fmt::Display for Import {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn listed(items: impl Iterator<Item = String>) -> String {
            items.collect::<Vec<_>>().join(" and ")
        }
        let joined = |base: &Path, below: &Path| {
            let below = below.strip_prefix("/").unwrap_or(below);
            shown(base.join(below).components().as_path())
        };
        let sources = match self.paths.as_slice() {
            [] => shown(&*self.source),
            paths => listed(paths.iter().map(|path| joined(&self.source, path))),
        };
        let destinations = listed(self.to.iter().map(|to| joined(&to.directory, &to.subfolder)));
        write!(f, "import {sources} to {destinations}")?;
        for (word, globs) in [("only", &self.include), ("except", &self.exclude)] {
            if !globs.is_empty() {
                write!(f, ", {word} {}", listed(globs.iter().map(printable)))?;
            }
        }
        if let Some(format) = &self.by_date {
            write!(f, ", in folders by date ({})", printable(format))?;
        }
        if self.remove_source {
            f.write_str(", and remove what was imported from the source")?;
        }
        Ok(())
    }
}
