//! A step that imports files from the volume.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::error::Result;
use crate::import::Import;
use crate::template::{Template, Values};

/// An [`Import`] whose source and placeholders are still to be filled in.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct ImportStep {
    pub paths: Vec<Template>,
    pub to: Vec<Template>,
    pub include: Vec<String>,
    pub exclude: Vec<String>,
    pub by_date: Option<String>,
    pub remove_source: bool,
}

impl ImportStep {
    pub(crate) fn fill(&self, mount_point: &Path, values: &Values<'_>) -> Result<Import> {
        self.build(mount_point, |template| template.expand(values))
    }

    /// Of a destination, the part before the first placeholder must exist, and the rest is made.
    fn build(
        &self,
        source: &Path,
        expand: impl Fn(&Template) -> Result<OsString>,
    ) -> Result<Import> {
        let mut import = Import::new(source).remove_source(self.remove_source);
        for path in &self.paths {
            import = import.path(expand(path)?);
        }
        for to in &self.to {
            let (directory, whole) = (to.fixed_directory(), expand(to)?);
            let rest = Path::new(OsStr::from_bytes(&whole.as_bytes()[directory.len()..]));
            import = import.to_subfolder(directory, rest.strip_prefix("/").unwrap_or(rest));
        }
        import = self.include.iter().fold(import, Import::include);
        import = self.exclude.iter().fold(import, Import::exclude);
        import = self.by_date.iter().fold(import, Import::by_date);
        import.validate().map(|()| import)
    }

    pub(super) fn validate(&self) -> Result<()> {
        self.build(Path::new("/"), |template| Ok(template.with_holes_as("x").into())).map(drop)
    }
}
