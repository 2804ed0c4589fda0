//! What is legal in a config but will not do what its author hopes.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use super::convert::match_text;
use super::{Config, staying, timing};
use crate::host::{accounts, keys, tools};
use crate::layer::{self, Opening};
use crate::plan::{import_helper, options};
use crate::rules::{
    Condition, Deed, Entry, Field, ImportStep, KeySource, Matcher, Mount, Patterns, Rule,
};
use crate::template::Argv;
use crate::text::printable;

/// Each rule is compared with this many from the top, which keeps huge generated configs quick to check.
const MOST_COMPARED: usize = 256;

impl Config {
    /// Every warning: those from loading, rules that can never match, missing programs and key files, and what an
    /// ordinary user cannot have. Looks at this machine's files.
    pub fn check(&self) -> Vec<String> {
        let mut warnings = self.warnings().to_vec();
        let mut names = HashSet::new();
        let mut same_match: HashMap<String, &Entry> = HashMap::new();
        let mut programs = Programs::default();
        for (position, entry) in self.list.entries.iter().enumerate() {
            let twin = same_match.insert(match_text(&entry.matcher), entry);
            let earlier = self.list.entries[..position.min(MOST_COMPARED)].iter().chain(twin);
            let mut found = rule_warnings(&entry.rule, &mut programs);
            found.extend(self.why_never_matches(entry, earlier));
            found.extend(entry.matcher.0.iter().filter_map(misspelt_value));
            found.extend((!names.insert(entry.rule.name())).then(|| {
                "an earlier rule has the same name, so logs cannot tell them apart".into()
            }));
            warnings.extend(found.into_iter().map(|warning| {
                format!("{}: rule `{}`: {warning}", entry.origin, entry.rule.name())
            }));
        }
        warnings.extend(
            rule_warnings(&self.list.default, &mut programs)
                .into_iter()
                .map(|warning| format!("[default]: {warning}")),
        );
        let settings = &self.list.settings;
        let mut found = option_warnings(&settings.options);
        if !accounts::is_root()
            && (settings.owner.is_some() || settings.mount_root != Path::new("/media"))
        {
            found.push(only_for_root("choose the mount root or the owner"));
        }
        warnings.extend(found.into_iter().map(|warning| format!("[settings]: {warning}")));
        warnings.into_iter().map(printable).collect()
    }

    fn why_never_matches<'a>(
        &self,
        entry: &Entry,
        mut earlier: impl Iterator<Item = &'a Entry>,
    ) -> Option<String> {
        if let Some(why) = contradiction(&entry.matcher) {
            return Some(format!("it can never match: {why}"));
        }
        if let Some(ignore) = self
            .list
            .ignores
            .iter()
            .take(MOST_COMPARED)
            .find(|ignore| covers(ignore, &entry.matcher))
        {
            return Some(format!(
                "it can never match: the [[ignore]] with {} comes first",
                match_text(ignore)
            ));
        }
        let first = earlier.find(|other| covers(&other.matcher, &entry.matcher))?;
        let scope =
            if pins(&entry.matcher) && !pins(&first.matcher) { " an external device" } else { "" };
        Some(format!(
            "it can never match{scope}: rule `{}` comes first and takes the same; move this one above it",
            first.rule.name()
        ))
    }
}

fn pins(matcher: &Matcher) -> bool {
    matcher.0.iter().any(|condition| {
        matches!(
            condition,
            Condition::Text(
                Field::Uuid | Field::Partuuid | Field::Serial | Field::Device | Field::BackingFile,
                _
            ) | Condition::Flag(("system", _), true)
        )
    })
}

/// Whether `wide` matches all that `narrow` does. May say no when it cannot tell.
fn covers(wide: &Matcher, narrow: &Matcher) -> bool {
    let implied = |wide: &Condition, narrow: &Condition| match (wide, narrow) {
        (Condition::Text(a, wide), Condition::Text(b, narrow)) => a == b && wide.covers(narrow),
        (Condition::Flag((a, _), wide), Condition::Flag((b, _), narrow)) => {
            a == b && wide == narrow
        }
        (Condition::MinSize(wide), Condition::MinSize(narrow)) => wide <= narrow,
        (Condition::MaxSize(wide), Condition::MaxSize(narrow)) => wide >= narrow,
        (Condition::Any(branches), _)
            if branches.iter().any(|branch| covers(branch, &Matcher(vec![narrow.clone()]))) =>
        {
            true
        }
        _ => {
            let text = |condition: &Condition| match_text(&Matcher(vec![condition.clone()]));
            std::mem::discriminant(wide) == std::mem::discriminant(narrow)
                && text(wide) == text(narrow)
        }
    };
    wide.0.iter().all(|wide| narrow.0.iter().any(|narrow| implied(wide, narrow)))
}

fn contradiction(matcher: &Matcher) -> Option<&'static str> {
    let is = |key: &str, value: bool| {
        matcher.0.iter().any(
            |condition| matches!(condition, Condition::Flag((k, _), v) if *k == key && *v == value),
        )
    };
    let least = matcher.0.iter().find_map(|condition| {
        if let Condition::MinSize(bytes) = condition { Some(*bytes) } else { None }
    });
    matcher.0.iter().find_map(|condition| match condition {
        Condition::MaxSize(most) if least > Some(*most) => Some("min_size is above max_size"),
        Condition::Not(inner) if covers(inner, matcher) => {
            Some("`not` rules out all that the other keys ask for")
        }
        Condition::Flag(("partition", _), true) if is("partition_table", true) => {
            Some("a partition has no partition table")
        }
        Condition::Flag((key, _), true) if key.starts_with("optical_") && is("optical", false) => {
            Some("it asks for a disc and for no disc")
        }
        _ => None,
    })
}

/// Values that people write, and that no device has.
fn misspelt_value(condition: &Condition) -> Option<String> {
    let Condition::Text(field, patterns) = condition else { return None };
    patterns.sources.iter().find_map(|value| {
        let lower = value.to_ascii_lowercase();
        let meant = match (field, lower.as_str()) {
            (Field::FsType, "fat" | "fat12" | "fat16" | "fat32" | "msdos") => "vfat",
            (Field::FsType, "ntfs3" | "ntfs-3g") => "ntfs",
            (Field::FsType, "luks" | "luks1" | "luks2") => "crypto_LUKS",
            (
                Field::FsType,
                "vfat" | "exfat" | "ntfs" | "ext2" | "ext3" | "ext4" | "xfs" | "btrfs",
            )
            | (Field::Bus, _) => &lower,
            _ => value.strip_prefix(&format!("{}=", field.key().to_ascii_uppercase()))?,
        };
        (!patterns.covers(&Patterns::new(vec![meant.into()], field.ignores_case()).ok()?))
            .then(|| format!("no device has the {} `{value}`; write `{meant}`", field.key()))
    })
}

fn only_for_root(what: &str) -> String {
    format!(
        "UDisks2, which mounts for an ordinary user, cannot {what}; run the daemon as root for that"
    )
}

fn option_warnings(given: &[String]) -> Vec<String> {
    let warning = |option: &String| match option.as_str() {
        "sync" => Some(
            "`sync` makes writing to FAT about a thousand times slower; FAT gets `flush` anyway"
                .into(),
        ),
        _ if !options::is_known(option) => Some(format!(
            "the mount option `{option}` is unknown; if the kernel does not know it either, mounting fails"
        )),
        _ => None,
    };
    given.iter().filter_map(warning).collect()
}

/// Remembers which programs exist.
#[derive(Default)]
struct Programs(HashMap<String, bool>);

impl Programs {
    fn missing(&mut self, name: &str) -> Option<String> {
        if name.starts_with('-') {
            return Some(format!(
                "`{name}` is taken for a program, since each item of a list is a step; write the words of one command as {{ run = […] }}"
            ));
        }
        let exists = self.0.entry(name.to_owned()).or_insert_with(|| {
            if name.contains('/') {
                tools::is_executable(&Path::new("/").join(name))
            } else {
                tools::find_in(&tools::step_search_path(), name).is_some()
            }
        });
        (!*exists).then(|| format!("the program `{name}` is missing or not executable"))
    }

    fn missing_from(&mut self, argv: &Argv) -> Option<String> {
        self.missing(argv.words()[0].literal()?)
    }
}

fn import_warnings(import: &ImportStep, rule: &Rule) -> Vec<String> {
    let mut warnings: Vec<String> = import_helper().err().iter().map(ToString::to_string).collect();
    for directory in import.to.iter().map(|to| to.fixed_directory()) {
        // What we may not look at may be there all the same.
        if Path::new(directory).try_exists().is_ok_and(|exists| !exists) {
            warnings.push(format!("the import's destination {directory} does not exist; create it, or mount it before a card comes"));
        }
    }
    let access = rule.mounts.first().and_then(|mount| {
        mount.options.iter().rfind(|option| ["ro", "rw"].contains(&option.as_str()))
    });
    if import.remove_source && access.is_some_and(|option| option == "ro") {
        warnings.push(
            "`remove_source` cannot remove anything from a volume that is mounted with `ro`".into(),
        );
    }
    warnings
}

fn rule_warnings(rule: &Rule, programs: &mut Programs) -> Vec<String> {
    let mut warnings: Vec<String> =
        rule.mounts.iter().flat_map(|mount| option_warnings(&mount.options)).collect();
    for (_, step) in rule.all_steps() {
        match &step.deed {
            Deed::Run(argv) if !step.env.contains_key("PATH") => {
                warnings.extend(programs.missing_from(argv))
            }
            Deed::Import(import) => warnings.extend(import_warnings(import, rule)),
            Deed::Notify(_) if !cfg!(feature = "dbus") => {
                warnings.push("this build has no D-Bus, so notifications only go to the log".into())
            }
            _ => {}
        }
    }
    warnings.extend(timing::warnings(rule));
    warnings.extend(staying::warnings(rule));
    let mut paths = rule.mounts.iter().flat_map(Mount::paths);
    if paths.any(|path| path.to_string().starts_with('~')) {
        warnings.push("`~` in a mount's path is a plain name under the mount root; write the home directory in full".into());
    }
    match &rule.unlock {
        Some(KeySource::File(path)) => {
            warnings.extend(keys::open_key_file(path).err().map(|error| error.to_string()))
        }
        Some(KeySource::Command(argv)) => warnings.extend(programs.missing_from(argv)),
        _ => {}
    }
    if accounts::is_root() {
        let openings =
            [(rule.unlock.is_some(), Opening::Unlock), (rule.assemble, Opening::Assemble)];
        for (_, opening) in openings.into_iter().filter(|(is_needed, _)| *is_needed) {
            let missing: Option<Vec<String>> =
                layer::tools(opening).map(|tool| programs.missing(tool)).collect();
            warnings.extend(missing.into_iter().flatten().take(1));
        }
    } else {
        let own_uid = nix::unistd::geteuid();
        let is_someone_else =
            |user: &String| accounts::user(user).is_ok_and(|user| user.uid != own_uid);
        let limits = [
            (rule.mounts.iter().any(|mount| mount.path.is_some()), "choose the path"),
            (rule.mounts.iter().any(|mount| mount.owner.is_some()), "choose the owner"),
            (rule.mount_that_rests().is_some(), "do `idle` or `on_demand`"),
            (rule.mounts.iter().any(|mount| mount.remap), "do `remap`"),
            (rule.mounts.len() > 1, "mount a volume twice"),
            (rule.assemble, "assemble an array"),
            (
                rule.all_steps().any(|(_, step)| step.user.as_ref().is_some_and(is_someone_else)),
                "run a step as another user",
            ),
        ];
        warnings.extend(
            limits.into_iter().filter(|(applies, _)| *applies).map(|(_, what)| only_for_root(what)),
        );
    }
    warnings.dedup();
    warnings
}
