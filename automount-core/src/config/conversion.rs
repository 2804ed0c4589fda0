//! `convert`: any config that we know as native TOML, also those that the daemon does not load.

use std::path::{Path, PathBuf};

use super::legacy::foreign::Foreign;
use super::legacy::{udiskie, usbmount};
use super::{Config, ConfigError, Draft, Fault, Format, LARGEST_MIB, Source, locate};
use crate::host::files;
use crate::text::{decode_file, printable, shown};

/// Many times any real one, and small enough that no parser needs much memory.
const LARGEST_FOREIGN_KIB: usize = 256;

/// A config as native TOML. Besides what [`Config`] loads, it takes `usbmount.conf` and udiskie's config, whose YAML form
/// needs the feature `yaml`.
///
/// ```
/// use automount_core::{Config, Conversion};
///
/// let conversion = Conversion::parse(r#"{ "ignore_device": [{ "id_type": "ntfs" }], "icon_names": {} }"#)?;
/// assert!(conversion.toml().contains("[[ignore]]\nfs_type = \"ntfs\""));
/// assert!(conversion.warnings()[0].contains("`icon_names` is left out"));
/// Config::parse(conversion.toml())?;
/// # Ok::<(), automount_core::ConfigError>(())
/// ```
#[derive(Debug, Clone)]
pub struct Conversion {
    toml: String,
    warnings: Vec<String>,
}

impl Conversion {
    /// Converts a config in memory.
    pub fn parse(text: impl AsRef<[u8]>) -> Result<Self, ConfigError> {
        let name = Path::new("config");
        files::check_size(text.as_ref(), LARGEST_MIB)
            .map_err(|error| ConfigError::in_file(name, error))?;
        Self::new(text.as_ref(), name, Draft::default())
    }

    /// Converts one file, whose format is told by its content.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let bytes =
            locate::read_trusted(path, false).map_err(|error| ConfigError::in_file(path, error))?;
        let mut draft = Draft::default();
        draft.about.files.push(path.to_owned());
        Self::new(&bytes, path, draft)
    }

    /// Converts what [`Config::discover`] finds, or else udiskie's or usbmount's file from its usual place.
    pub fn discover() -> Result<Self, ConfigError> {
        let config = Config::discover()?;
        // `convert > config.toml` makes that file before we look.
        let is_empty = |path: &PathBuf| path.metadata().is_ok_and(|meta| meta.len() == 0);
        match locate::foreign_file().filter(|_| config.files().iter().all(is_empty)) {
            Some((_, path)) => Self::load(path),
            None => Ok(Self::of(&config)),
        }
    }

    /// The TOML, with comments.
    pub fn toml(&self) -> &str {
        &self.toml
    }

    /// What could not be expressed, and what looks like a mistake in the original.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn of(config: &Config) -> Self {
        Self { toml: config.to_toml(), warnings: config.warnings().to_vec() }
    }

    fn new(bytes: &[u8], path: &Path, mut draft: Draft) -> Result<Self, ConfigError> {
        let Err(error) = draft.add(bytes, path, Format::named_by(path)) else {
            return Ok(Self::of(&draft.check_and_finish()?));
        };
        let (Ok(text), name) = (decode_file(bytes), shown(path)) else { return Err(error) };
        let tool = Foreign::of_blank(&text, path).or_else(|| Foreign::recognise(&text));
        let source = Source::new(&name, &text);
        Self::of_foreign(tool.ok_or(error)?, &source, &name).map_err(|fault| source.locate(fault))
    }

    fn of_foreign(tool: Foreign, source: &Source<'_>, name: &str) -> Result<Self, Fault> {
        if source.text.len() > LARGEST_FOREIGN_KIB << 10 {
            let cause = format!(
                "this is larger than the limit of {LARGEST_FOREIGN_KIB} KiB for a config of {}",
                tool.name()
            );
            return Err(Fault::new(0..0, cause, "check that it is the right file"));
        }
        let mut draft = Draft::default();
        let differences = match tool {
            Foreign::Udiskie(syntax) => {
                udiskie::parse(source, syntax, &mut draft).map(|()| udiskie::DIFFERENCES)
            }
            Foreign::Usbmount => {
                usbmount::parse(source, &mut draft).map(|()| usbmount::DIFFERENCES)
            }
        }?;
        let mut warnings = std::mem::take(&mut draft.about.warnings);
        let line = |warning: &String| {
            warning.get(name.len() + 1..)?.split(':').next()?.parse::<usize>().ok()
        };
        warnings.sort_by_key(line);
        let mut toml =
            format!("# Converted from {} ({}).\n{differences}", printable(name), tool.name());
        if !warnings.is_empty() {
            toml += "\n";
            toml.extend(
                warnings
                    .iter()
                    .map(|warning| format!("# Warning: {warning}.\n").replace("?.\n", "?\n")),
            );
        }
        Ok(Self { toml: toml + &draft.finish().tables(), warnings })
    }
}
