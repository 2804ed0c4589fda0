//! Making an import step, with the checks on what it is given.

use super::{Deed, ImportStep, Step};
use crate::error::{Error, Result};
use crate::import::Import;
use crate::template::{Template, Variable};
use crate::text::excerpt;

fn source_path(path: &str) -> Result<Template> {
    let on_volume = path
        .strip_prefix("{mount_point}")
        .map_or(path, |rest| if rest.is_empty() { "/" } else { rest });
    let template = confined_path(on_volume)?;
    if path.is_empty() {
        return Err(Error::invalid("a path to import is empty")
            .with_cure("write one such as \"DCIM\", or \"/\" for the whole volume"));
    }
    Ok(template)
}

fn destination(path: &str) -> Result<Template> {
    let template = confined_path(path)?;
    if !path.starts_with('/') {
        return Err(Error::invalid(format!(
            "the destination `{}` is not an absolute path",
            excerpt(path, 60)
        ))
        .with_cure(
            "write it in full, such as \"/home/pi/photos\"; `~` and `$HOME` are not expanded",
        ));
    }
    Ok(template)
}

/// A path in which no placeholder can lead elsewhere.
fn confined_path(path: &str) -> Result<Template> {
    let template = Template::parse(path)?;
    if template.has_raw() {
        return Err(Error::invalid(
            "`:raw` in the path of an import would let a medium choose the directory",
        )
        .with_cure("leave it out"));
    }
    let is_unfit = |variable: &&Variable| {
        matches!(variable, Variable::MountPoint | Variable::Error | Variable::Summary)
    };
    if let Some(variable) = template.variables().find(is_unfit) {
        return Err(Error::invalid(format!("`{{{variable}}}` cannot be a part of this path"))
            .with_cure("an import copies from the volume to a directory elsewhere, such as \"/srv/photos/{name}\""));
    }
    Ok(template)
}

impl Step {
    /// Copies these paths on the volume to each of these directories, as an [`Import`] does. `/` is the whole volume.
    ///
    /// A directory may hold placeholders; what comes before the first must exist. The import runs in `automountctl`,
    /// which must be installed, or lie beside this program.
    ///
    /// ```
    /// let step = automount_core::Step::import(["DCIM"], ["/srv/photos/{name}"])?.exclude("*.THM")?;
    /// # Ok::<(), automount_core::Error>(())
    /// ```
    pub fn import(
        paths: impl IntoIterator<Item: AsRef<str>>,
        to: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Self> {
        let import = ImportStep {
            paths: paths
                .into_iter()
                .map(|path| source_path(path.as_ref()))
                .collect::<Result<_>>()?,
            to: to.into_iter().map(|path| destination(path.as_ref())).collect::<Result<_>>()?,
            ..ImportStep::default()
        };
        if import.paths.is_empty() {
            return Err(Error::invalid("`import` is empty")
                .with_cure("name a path such as \"DCIM\", or \"/\" for the whole volume"));
        }
        if import.to.is_empty() {
            return Err(Error::invalid("an import needs a destination")
                .with_cure("add one, as in to = \"/srv/photos\""));
        }
        import.validate()?;
        Ok(Self::new(Deed::Import(Box::new(import))))
    }

    /// For an import: see [`Import::include`].
    pub fn include(self, glob: &str) -> Result<Self> {
        check(Import::include, glob)?;
        self.with_import("include", |import| import.include.push(glob.to_owned()))
    }

    /// For an import: see [`Import::exclude`].
    pub fn exclude(self, glob: &str) -> Result<Self> {
        check(Import::exclude, glob)?;
        self.with_import("exclude", |import| import.exclude.push(glob.to_owned()))
    }

    /// For an import: see [`Import::by_date`].
    pub fn by_date(self, format: &str) -> Result<Self> {
        check(Import::by_date, format)?;
        self.with_import("by_date", |import| import.by_date = Some(format.to_owned()))
    }

    /// For an import: see [`Import::remove_source`].
    pub fn remove_source(self, remove: bool) -> Result<Self> {
        self.with_import("remove_source", |import| import.remove_source = remove)
    }

    fn with_import(mut self, key: &str, change: impl FnOnce(&mut ImportStep)) -> Result<Self> {
        let Deed::Import(import) = &mut self.deed else {
            return Err(Error::invalid(format!("`{key}` belongs to an import step"))
                .with_cure("remove it from this one"));
        };
        change(import);
        Ok(self)
    }
}

/// Has one option checked by itself, so that a long list of globs is not read again for each.
fn check<'a>(set: fn(Import, &'a str) -> Import, value: &'a str) -> Result<()> {
    set(Import::new("/").to("/"), value).validate()
}
