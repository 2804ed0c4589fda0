//! Config files of every format, read into one list of rules.

mod conversion;
mod convert;
mod diagnostic;
mod drop_in;
mod legacy;
mod lint;
mod locate;
mod native;
mod nesting;
mod stamp;
mod staying;
mod timing;

use std::path::{Path, PathBuf};

pub use conversion::Conversion;
pub use diagnostic::ConfigError;
use diagnostic::{Fault, Source};
pub use drop_in::DropIn;
use legacy::foreign::{self, Foreign};
use stamp::Stamp;

use crate::device::Device;
use crate::error::Error;
use crate::host::files;
use crate::rules::{
    DEFAULT_RULE, Decision, Entry, Matcher, Mount, Rule, RuleList, RuleSet, Settings,
};
use crate::text::{Undecodable, decode_file, shown};

const LARGEST_MIB: u64 = 16;

/// The languages that a config can be written in.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Our own TOML.
    #[default]
    Native,
    /// pautomount's JSON.
    Pautomount,
    /// The blocks of udisks-glue.
    UdisksGlue,
    /// The lines of udisksevt.
    Udisksevt,
}

impl Format {
    const LEGACY: [Self; 3] = [Self::Pautomount, Self::UdisksGlue, Self::Udisksevt];

    /// `native`, or the name of the older tool.
    pub fn as_str(self) -> &'static str {
        ["native", "pautomount", "udisks-glue", "udisksevt"][self as usize]
    }

    /// The format of the older tool that a program or file is named after, else ours.
    pub fn named_by(path: impl AsRef<Path>) -> Self {
        let name = path.as_ref().file_name().unwrap_or_default().to_string_lossy();
        Self::LEGACY.into_iter().find(|format| name.contains(format.as_str())).unwrap_or_default()
    }

    /// `None` for a file with nothing but comments.
    fn recognise(text: &str) -> Option<Self> {
        let line = text
            .lines()
            .map(str::trim)
            .find(|line| !line.is_empty() && !line.starts_with('#') && !line.starts_with("//"))?;
        let (word, rest) =
            line.split_at(line.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(line.len()));
        let is_toml_key = rest.trim_start().starts_with(['=', '.', '_']);
        Some(match word {
            "" if rest.starts_with('{') => Self::Pautomount,
            "" if rest.starts_with('/') => Self::UdisksGlue,
            _ if is_toml_key || word.is_empty() => Self::Native,
            "set" | "on" | "run" | "notify" => Self::Udisksevt,
            _ if matches!(word, "filter" | "match" | "default") || rest.contains('{') => {
                Self::UdisksGlue
            }
            _ => Self::Native,
        })
    }
}

/// A loaded config: the usual [`RuleSet`]. The default one is empty, and mounts every external filesystem under `/media`.
///
/// ```
/// use automount_core::{Config, Device, RuleSet};
///
/// let config = Config::parse(r#"
///     [[rule]]
///     name = "camera"
///     match = { label = "EOS_*" }
/// "#)?;
/// let card = Device::builder("/dev/sdb").bus("usb").filesystem("vfat").label("EOS_DIGITAL").build();
/// assert_eq!(config.decide(&card).reason(), "label EOS_DIGITAL matches EOS_*");
/// # Ok::<(), automount_core::ConfigError>(())
/// ```
#[derive(Debug, Clone)]
pub struct Config {
    pub(crate) list: RuleList,
    about: About,
}

#[derive(Debug, Clone, Default)]
struct About {
    format: Format,
    files: Vec<PathBuf>,
    stamps: Vec<Stamp>,
    /// Whose usual places were searched, unless the file was named.
    searched: Option<Format>,
    warnings: Vec<String>,
    log_file: Option<PathBuf>,
    wants_debug_log: bool,
}

/// What the files that have been read so far add up to.
#[derive(Debug, Default)]
struct Draft {
    settings: Settings,
    ignores: Vec<Matcher>,
    entries: Vec<Entry>,
    default: Option<Rule>,
    about: About,
}

impl Draft {
    fn add_file(
        &mut self,
        path: &Path,
        is_default_place: bool,
        if_blank: Format,
    ) -> Result<(), ConfigError> {
        let before = path.metadata();
        let bytes = locate::read_trusted(path, is_default_place)
            .map_err(|error| ConfigError::in_file(path, error))?;
        self.about.files.push(path.to_owned());
        self.about.stamps.extend(before.ok().and_then(|meta| Stamp::new(path, &meta, &bytes)));
        self.add(&bytes, path, if_blank)
    }

    fn add(&mut self, bytes: &[u8], path: &Path, if_blank: Format) -> Result<(), ConfigError> {
        let name = &shown(path);
        let text = decode_file(bytes).map_err(|Undecodable { text, offset }| {
            Source::new(name, &text).locate(Fault::at(
                offset,
                Error::invalid(Undecodable::CAUSE).with_cure(Undecodable::CURE),
            ))
        })?;
        let source = Source::new(name, &text);
        if let Some(tool) = Foreign::of_blank(&text, path) {
            return Err(source.locate(tool.refusal(&text, name)));
        }
        let format = Format::recognise(&text).unwrap_or(if_blank);
        self.about.format = format;
        let parse = match format {
            Format::Native => native::parse,
            Format::Pautomount => legacy::pautomount::parse,
            Format::UdisksGlue => legacy::glue::parse,
            Format::Udisksevt => legacy::udisksevt::parse,
        };
        parse(&source, self).and_then(|()| foreign::check_is_known(&text, format)).map_err(
            |fault| {
                source.locate(
                    Foreign::recognise(&text).map_or(fault, |tool| tool.refusal(&text, name)),
                )
            },
        )
    }

    fn warn(&mut self, source: &Source<'_>, offset: usize, warning: impl std::fmt::Display) {
        self.about
            .warnings
            .push(crate::text::printable(format!("{}: {warning}", source.origin(offset))));
    }

    /// The owner that `remap` needs may be in the settings of any file, so this comes after the last one.
    fn check_and_finish(self) -> Result<Config, ConfigError> {
        let entries = self.entries.iter().map(|entry| (entry.origin.as_str(), &*entry.rule));
        let mut rules = entries.chain(self.default.iter().map(|rule| ("[default]", rule)));
        let lacks_owner = |mount: &Mount| mount.remap && mount.owner.is_none();
        match rules.find(|(_, rule)| rule.mounts.iter().any(lacks_owner)) {
            Some((origin, _)) if self.settings.owner.is_none() => Err(ConfigError::in_file(
                Path::new(origin),
                Mount::remap_lacks_owner().during(origin),
            )),
            _ => Ok(self.finish()),
        }
    }

    fn finish(self) -> Config {
        let default = self.default.unwrap_or_else(|| Rule::new(DEFAULT_RULE));
        Config {
            list: RuleList::new(self.settings, self.ignores, self.entries, default),
            about: self.about,
        }
    }
}

impl Default for Config {
    fn default() -> Self {
        Draft::default().finish()
    }
}

impl Config {
    /// Reads a config of any format from memory.
    pub fn parse(text: impl AsRef<[u8]>) -> Result<Self, ConfigError> {
        let mut draft = Draft::default();
        files::check_size(text.as_ref(), LARGEST_MIB)
            .map_err(|error| ConfigError::in_file(Path::new("config"), error))?;
        draft.add(text.as_ref(), Path::new("config"), Format::Native)?;
        draft.check_and_finish()
    }

    /// Reads one file of any format, which is told by its content. For root it must not be world-writable.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let mut draft = Draft::default();
        draft.add_file(path.as_ref(), false, Format::named_by(&path))?;
        draft.check_and_finish()
    }

    /// Reads `config.toml` and `conf.d/*.toml` from their usual place, else an older tool's file from its own, else
    /// gives the empty config. For root they must be writable by root alone.
    pub fn discover() -> Result<Self, ConfigError> {
        Self::discover_as(Format::Native)
    }

    /// Looks only where the tool of that format did. For an older tool, finding no file is an error.
    pub fn discover_as(format: Format) -> Result<Self, ConfigError> {
        let mut draft = Draft::default();
        let (paths, if_blank) = locate::search(format)?;
        if let Some((tool, path)) = paths.is_empty().then(locate::foreign_file).flatten() {
            draft.about.warnings.push(format!(
                "{tool}'s config {} is not read; `automountctl convert` prints it as one of ours",
                shown(path)
            ));
        }
        for path in paths {
            draft.add_file(&path, true, if_blank)?;
        }
        draft.about.searched = Some(format);
        draft.check_and_finish()
    }

    /// The format that it was written in.
    pub fn format(&self) -> Format {
        self.about.format
    }

    /// The files that it was read from.
    pub fn files(&self) -> &[PathBuf] {
        &self.about.files
    }

    /// How many rules it has, besides the default.
    pub fn rule_count(&self) -> usize {
        self.list.entries.len()
    }

    /// What was noticed while loading. [`check`](Self::check) finds more.
    pub fn warnings(&self) -> &[String] {
        &self.about.warnings
    }

    /// The `logfile` of a pautomount config.
    pub fn log_file(&self) -> Option<&Path> {
        self.about.log_file.as_deref()
    }

    /// Whether a pautomount config has `debug` on.
    pub fn wants_debug_log(&self) -> bool {
        self.about.wants_debug_log
    }
}

impl RuleSet for Config {
    fn decide(&self, device: &Device) -> Decision {
        self.list.decide(device)
    }

    fn passed_over(&self, device: &Device) -> Vec<(String, String)> {
        self.list.passed_over(device)
    }

    fn rule_names(&self) -> Option<Vec<String>> {
        self.list.rule_names()
    }

    fn is_outdated(&self) -> bool {
        let About { files, stamps, searched, .. } = &self.about;
        let finds_the_same = |format| locate::search(format).is_ok_and(|found| found.0 == *files);
        !searched.is_none_or(finds_the_same) || stamps.iter().any(Stamp::is_outdated)
    }

    fn config_files(&self) -> Option<Vec<PathBuf>> {
        self.about.files.iter().map(|file| std::path::absolute(file).ok()).collect()
    }

    fn settings(&self) -> Settings {
        self.list.settings()
    }

    fn attributes(&self) -> Vec<String> {
        self.list.attributes()
    }

    fn needs_ancestors(&self) -> bool {
        self.list.needs_ancestors()
    }
}

#[cfg(test)]
mod tests;
