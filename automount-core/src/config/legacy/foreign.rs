//! Telling the files that only `convert` reads, and those of no tool that we know, from the ones that we load.

use std::collections::BTreeMap;
use std::path::Path;

use serde::de::IgnoredAny;

use super::{pautomount, udisksevt};
use crate::config::{Fault, Format};
use crate::text::nearest;

pub(super) const UDISKIE_SECTIONS: [&str; 8] = [
    "program_options",
    "device_config",
    "mount_options",
    "ignore_device",
    "notifications",
    "quickmenu_actions",
    "notification_actions",
    "icon_names",
];
pub(super) const USBMOUNT_VARIABLES: [&str; 6] =
    ["ENABLED", "MOUNTPOINTS", "FILESYSTEMS", "MOUNTOPTIONS", "FS_MOUNTOPTIONS", "VERBOSE"];

#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::config) enum Syntax {
    Yaml,
    Json,
    Toml,
}

/// A tool whose config has to be converted.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::config) enum Foreign {
    Udiskie(Syntax),
    Usbmount,
}

fn significant_lines(text: &str) -> impl Iterator<Item = &str> {
    let is_comment = |line: &str| line.starts_with('#') || line.starts_with("//");
    text.lines().map(str::trim).filter(move |line| !line.is_empty() && !is_comment(line))
}

/// Splits off the name that the text starts with.
fn name_and_rest(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len()))
}

impl Foreign {
    pub(in crate::config) fn name(self) -> &'static str {
        match self {
            Self::Udiskie(_) => "udiskie",
            Self::Usbmount => "usbmount",
        }
    }

    /// For a file that says nothing, whose place alone tells whose it is.
    pub(in crate::config) fn of_blank(text: &str, path: &Path) -> Option<Self> {
        let is_blank = significant_lines(text).all(|line| line == "{}" || line == "---");
        match path.parent().and_then(Path::file_name) {
            _ if !is_blank => None,
            _ if path.ends_with("usbmount.conf") => Some(Self::Usbmount),
            Some(directory) if directory == "udiskie" => Some(Self::Udiskie(Syntax::Yaml)),
            _ => None,
        }
    }

    /// Ask only about a text that does not load: a script in a config of ours may hold any line.
    pub(in crate::config) fn recognise(text: &str) -> Option<Self> {
        let lines = || significant_lines(text);
        let is_ours = |line: &str| {
            let (name, _) = name_and_rest(line.trim_start_matches(['[', ' ']));
            line.starts_with('[') && ["rule", "ignore", "settings", "default"].contains(&name)
        };
        if lines().any(is_ours) {
            return None;
        }
        if let Some(inside) = lines().next()?.strip_prefix('{') {
            let has = |key: &&str| {
                text.split(&format!("\"{key}\""))
                    .skip(1)
                    .any(|rest| rest.trim_start().starts_with(':'))
            };
            let first_key = Some(inside.trim_start()).filter(|rest| !rest.is_empty());
            if first_key.or(lines().nth(1)).is_some_and(|key| key.starts_with('"')) {
                let is_udiskie =
                    UDISKIE_SECTIONS.iter().any(has) && !pautomount::SECTIONS.iter().any(has);
                return is_udiskie.then_some(Self::Udiskie(Syntax::Json));
            }
        }
        let may_be_toml = Format::recognise(text) == Some(Format::Native);
        lines().find_map(|line| {
            let (variable, rest) = name_and_rest(line.strip_prefix("export ").unwrap_or(line));
            if USBMOUNT_VARIABLES[..5].contains(&variable) && rest.trim_start().starts_with('=') {
                return Some(Self::Usbmount);
            }
            let (key, rest) = name_and_rest(line.trim_start_matches(['[', '{', '"', '\'', ' ']));
            match rest.trim_start_matches(['"', '\'', ' ', '\t']).chars().next() {
                _ if !UDISKIE_SECTIONS.contains(&key) => None,
                Some(':') => Some(Self::Udiskie(Syntax::Yaml)),
                Some(']' | '.' | '=') if may_be_toml => Some(Self::Udiskie(Syntax::Toml)),
                _ => None,
            }
        })
    }

    pub(in crate::config) fn refusal(self, text: &str, file: &str) -> Fault {
        let first = significant_lines(text).next().unwrap_or_default();
        let start =
            (first.as_ptr() as usize).saturating_sub(text.as_ptr() as usize).min(text.len());
        Fault::new(
            start..start + first.len(),
            format!("this is a config of {}, which has to be converted first", self.name()),
            format!(
                "run `automountctl convert {} > config.toml`, and use that",
                shell_words::quote(file)
            ),
        )
    }
}

/// The older tools pass over what they do not know, so a stranger's file would load as a config that does nothing.
pub(in crate::config) fn check_is_known(text: &str, format: Format) -> Result<(), Fault> {
    let lines = || significant_lines(text);
    let mut guess = None;
    let is_known = match format {
        _ if lines().next().is_none() => true,
        Format::Native => true,
        Format::UdisksGlue => text.contains('{') || text.trim_start().starts_with("/*"),
        Format::Udisksevt => lines().any(|line| {
            line.starts_with("on") || udisksevt::SETTINGS.iter().any(|name| line.contains(name))
        }),
        Format::Pautomount => {
            let mut keys: BTreeMap<String, IgnoredAny> =
                serde_json::from_str(text).unwrap_or_default();
            keys.remove("comment");
            let known = pautomount::SECTIONS.iter().copied().chain(UDISKIE_SECTIONS);
            guess = keys.keys().find_map(|key| Some((key.clone(), nearest(key, known.clone())?)));
            keys.is_empty() || pautomount::SECTIONS.iter().any(|key| keys.contains_key(*key))
        }
    };
    if is_known {
        return Ok(());
    }
    let cure = match guess {
        Some((key, near)) => format!("for `{key}`, did you mean `{near}`?"),
        None => {
            "name a config of ours, or of pautomount, udisks-glue, udisksevt, udiskie or usbmount"
                .into()
        }
    };
    Err(Fault::new(0..0, "this is not the config of any tool that we know", cure))
}
