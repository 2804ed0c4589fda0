//! Printing a config as native TOML.

use std::fmt::Write;
use std::time::Duration;

use super::{Config, Format};
use crate::rules::{
    Condition, DEFAULT_RULE, Deed, Hook, KeySource, Matcher, Mount, Patterns, Rule, Settings,
    SourceKind, Step, Urgency, When,
};
use crate::text::shown;

/// Keys with values that are TOML already.
#[derive(Default)]
struct Table(Vec<(String, String)>);

impl Table {
    fn set(&mut self, key: &str, value: impl Into<Option<String>>) {
        let is_bare = !key.is_empty()
            && key.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-'));
        self.0.extend(
            value
                .into()
                .map(|value| (if is_bare { key.to_owned() } else { basic_string(key) }, value)),
        );
    }

    fn set_text(&mut self, key: &str, value: Option<impl ToString>) {
        self.set(key, value.map(|value| string(&value.to_string())));
    }

    fn set_unless(&mut self, key: &str, value: bool, usual: bool) {
        self.set(key, (value != usual).then(|| value.to_string()));
    }

    fn pairs(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(key, value)| format!("{key} = {value}"))
    }

    fn inline(&self) -> String {
        if self.0.is_empty() {
            "{}".into()
        } else {
            format!("{{ {} }}", self.pairs().collect::<Vec<_>>().join(", "))
        }
    }

    fn section(&self, comment: &str, header: &str) -> String {
        format!(
            "\n# {comment}\n{header}\n{}",
            self.pairs().map(|pair| pair + "\n").collect::<String>()
        )
    }
}

fn basic_string(text: &str) -> String {
    let mut out = String::from('"');
    for c in text.chars() {
        let _ = match c {
            '"' | '\\' => write!(out, "\\{c}"),
            '\n' => write!(out, "\\n"),
            _ if c.is_control() => write!(out, "\\u{:04X}", u32::from(c)),
            _ => write!(out, "{c}"),
        };
    }
    out + "\""
}

/// In whichever of TOML's quotes needs no escapes.
pub(super) fn string(text: &str) -> String {
    let needs_escapes = text.contains(['"', '\\', '\n']);
    let can_be_literal = !text.contains(|c: char| c.is_control() && !matches!(c, '\n' | '\t'))
        && !text.contains("'''");
    match (needs_escapes && can_be_literal, text.contains('\n'), text.contains('\'')) {
        (false, ..) => basic_string(text),
        (true, true, _) => format!("'''\n{text}'''"),
        (true, false, true) => format!("'''{text}'''"),
        (true, false, false) => format!("'{text}'"),
    }
}

fn list(items: impl IntoIterator<Item = String>) -> String {
    format!("[{}]", items.into_iter().collect::<Vec<_>>().join(", "))
}

fn one_or_list(items: impl IntoIterator<Item = String>) -> String {
    <[String; 1]>::try_from(items.into_iter().collect::<Vec<_>>()).map_or_else(list, |[item]| item)
}

fn texts(texts: &[impl ToString]) -> Option<String> {
    (!texts.is_empty()).then(|| one_or_list(texts.iter().map(|text| string(&text.to_string()))))
}

fn options(options: &[String]) -> Option<String> {
    (!options.is_empty()).then(|| list(options.iter().map(|option| string(option))))
}

fn duration(duration: Duration) -> String {
    if duration.is_zero() {
        "never".into()
    } else {
        humantime::format_duration(duration).to_string()
    }
}

fn patterns(patterns: &Patterns) -> String {
    one_or_list(patterns.sources.iter().map(|source| string(source)))
}

fn keyed<'a>(entries: impl Iterator<Item = (&'a String, &'a Patterns)>) -> Option<String> {
    let mut table = Table::default();
    entries.for_each(|(key, value)| table.set(key, patterns(value)));
    (!table.0.is_empty()).then(|| table.inline())
}

fn match_table(matcher: &Matcher) -> Table {
    let mut table = Table::default();
    let (mut properties, mut attributes) = (Vec::new(), Vec::new());
    for condition in &matcher.0 {
        match condition {
            Condition::Text(field, value) => table.set(field.key(), patterns(value)),
            Condition::LabelRegex(regexes) => table.set(
                "label_regex",
                one_or_list(regexes.iter().map(|regex| string(regex.0.as_str()))),
            ),
            Condition::MinSize(bytes) => table.set_text("min_size", Some(bytes)),
            Condition::MaxSize(bytes) => table.set_text("max_size", Some(bytes)),
            Condition::Flag((key, _), wanted) => table.set(key, wanted.to_string()),
            Condition::Property(key, value) => properties.push((key, value)),
            Condition::Attribute(name, value) => attributes.push((name, value)),
            Condition::Parent(parent) => {
                let mut inner = Table::default();
                for (key, value) in [
                    ("subsystem", &parent.subsystem),
                    ("driver", &parent.driver),
                    ("kernel", &parent.kernel),
                ] {
                    inner.set(key, value.as_ref().map(patterns));
                }
                inner.set(
                    "attribute",
                    keyed(parent.attributes.iter().map(|(name, value)| (name, value))),
                );
                table.set("parent", inner.inline());
            }
            Condition::Not(inner) => table.set("not", match_text(inner)),
            Condition::Any(branches) => table.set("any", list(branches.iter().map(match_text))),
        }
    }
    table.set("property", keyed(properties.into_iter()));
    table.set("attribute", keyed(attributes.into_iter()));
    table
}

pub(super) fn match_text(matcher: &Matcher) -> String {
    match_table(matcher).inline()
}

fn mount(mount: &Mount) -> String {
    let mut table = Table::default();
    table.set("path", texts(&mount.paths().collect::<Vec<_>>()));
    table.set("options", options(&mount.options));
    table.set_text("fs_type", mount.fs_type.as_ref());
    table.set_text("owner", mount.owner.as_ref().map(|owner| &owner.text));
    table.set_unless("check", mount.check, false);
    table.set_text("idle", mount.idle.map(duration));
    table.set_unless("on_demand", mount.on_demand, false);
    table.set_unless("remap", mount.remap, false);
    table.inline()
}

fn step(step: &Step) -> String {
    let mut table = Table::default();
    table.set_text("name", step.name.as_ref());
    match &step.deed {
        // A script is easier to read as a word of its own than in quotes within quotes.
        Deed::Run(argv) if argv.line().contains(r"'\''") => {
            table.set("run", list(argv.words().iter().map(|word| string(&word.to_string()))))
        }
        Deed::Run(argv) => table.set_text("run", Some(argv.line())),
        Deed::Shell(script) => table.set_text("shell", Some(script)),
        Deed::Import(import) => {
            table.set("import", texts(&import.paths));
            table.set("to", texts(&import.to));
            table.set("include", texts(&import.include));
            table.set("exclude", texts(&import.exclude));
            table.set_text("by_date", import.by_date.as_ref());
            table.set_unless("remove_source", import.remove_source, false);
        }
        Deed::Notify(notice) => {
            table.set_text("notify", Some(&notice.body));
            table.set_text("summary", notice.summary.as_ref());
            table.set_text("icon", notice.icon.as_ref());
            table.set_text(
                "urgency",
                (notice.urgency != Urgency::Normal)
                    .then_some(Urgency::NAMES[notice.urgency as usize]),
            );
        }
    }
    let mut env = Table::default();
    step.env.iter().for_each(|(name, value)| env.set_text(name, Some(value)));
    table.set("env", (!env.0.is_empty()).then(|| env.inline()));
    table.set_text("user", step.user.as_ref());
    table.set_text("timeout", step.timeout.map(duration));
    table.set_text("if_exists", step.if_exists.as_ref());
    table.set(
        "ok_status",
        (!step.ok_status.is_empty()).then(|| list(step.ok_status.iter().map(u8::to_string))),
    );
    table.set_unless("wait", step.wait, true);
    table.set_unless("continue_on_error", step.continue_on_error, false);
    match table.0.as_slice() {
        [(key, line)] if key == "run" && !line.starts_with('[') => line.clone(),
        _ => table.inline(),
    }
}

fn add_actions(table: &mut Table, rule: &Rule) {
    let unlock = rule.unlock.as_ref().map(|key| {
        let mut unlock = Table::default();
        unlock.set("type", rule.unlock_type.map(string));
        match key {
            KeySource::File(path) => unlock.set("key_file", Some(string(&path.to_string_lossy()))),
            KeySource::Command(argv) => unlock.set("key_command", Some(string(&argv.line()))),
            KeySource::Ask { remember } => {
                unlock.set_unless("ask", true, false);
                unlock.set_text("remember", remember.map(humantime::format_duration));
            }
            KeySource::Prompt => {}
        }
        if unlock.0.is_empty() { "true".into() } else { unlock.inline() }
    });
    table.set("unlock", unlock);
    table.set_unless("assemble", rule.assemble, false);
    let mounts = match rule.mounts.as_slice() {
        [] => "false".into(),
        [only] if *only == Mount::new() => "true".into(),
        mounts => one_or_list(mounts.iter().map(mount)),
    };
    table.set("mount", mounts);
    for hook in Hook::ALL {
        let steps = match rule.steps(hook) {
            [] => None,
            [only] => Some(step(only)),
            several => Some(format!(
                "[\n{}]",
                several.iter().map(|one| format!("  {},\n", step(one))).collect::<String>()
            )),
        };
        table.set(hook.as_str(), steps);
    }
    table.set("unmount", when(rule.unmount));
    table.set("eject", when(rule.eject));
    table.set_text("every", rule.every.map(duration));
}

fn when(when: When) -> Option<String> {
    match when {
        When::Never => None,
        When::OnSuccess => Some("true".into()),
        When::Always => Some(string("always")),
    }
}

fn settings_table(settings: &Settings) -> Table {
    let usual = Settings::default();
    let mut table = Table::default();
    table.set_text(
        "mount_root",
        (settings.mount_root != usual.mount_root).then(|| settings.mount_root.to_string_lossy()),
    );
    table.set_text(
        "source",
        (settings.source != usual.source).then_some(SourceKind::NAMES[settings.source as usize]),
    );
    table.set_text(
        "poll_interval",
        (settings.poll_interval != usual.poll_interval).then(|| duration(settings.poll_interval)),
    );
    table.set_text("owner", settings.owner.as_ref().map(|owner| &owner.text));
    table.set_text("group", settings.group.as_ref().map(|(name, _)| name));
    table.set("options", options(&settings.options));
    table.set_unless("include_system", settings.include_system, false);
    table.set_unless("dry_run", settings.dry_run, false);
    table.set_unless("notify", settings.notify, false);
    table
}

impl Config {
    /// Commented native TOML that behaves as this config does.
    pub fn to_toml(&self) -> String {
        let files: Vec<String> = self.files().iter().map(shown).collect();
        let mut out = format!(
            "# Converted from {} ({}).\n",
            if files.is_empty() { "a config".into() } else { files.join(", ") },
            self.format().as_str()
        );
        out += match self.format() {
            Format::Native => "",
            Format::Pautomount => {
                "# The first three [[ignore]] tables keep out what pautomount never saw: loop and mapper devices, whatever has\n# no UUID, and partitioned disks.\n"
            }
            Format::UdisksGlue => {
                "# udisks-glue ignored internal drives, and did not wait for commands: remove `wait = false` to have their\n# results decide what follows.\n"
            }
            Format::Udisksevt => {
                "# udisksevt mounted nothing: set `mount = true` in the rule to have drives mounted too.\n"
            }
        };
        if let Some(path) = self.log_file() {
            out += &format!("# The log goes to standard error, not to {}.\n", shown(path));
        }
        out + &self.tables()
    }

    pub(super) fn tables(&self) -> String {
        let mut out = String::new();
        let settings = settings_table(&self.list.settings);
        if !settings.0.is_empty() {
            let warning = if self.list.settings.dry_run {
                " With dry_run, nothing is mounted or run."
            } else {
                ""
            };
            out += &settings.section(&format!("For every rule.{warning}"), "[settings]");
        }
        for ignore in &self.list.ignores {
            out +=
                &match_table(ignore).section("Left alone, whatever the rules say.", "[[ignore]]");
        }
        for entry in &self.list.entries {
            let mut table = Table::default();
            table.set_text("name", Some(&entry.rule.name));
            table.set("match", match_text(&entry.matcher));
            add_actions(&mut table, &entry.rule);
            out += &table.section(&format!("From {}.", entry.origin), "[[rule]]");
        }
        let mut table = Table::default();
        add_actions(&mut table, &self.list.default);
        out + &table.section("For what no rule matched.", &format!("[{DEFAULT_RULE}]"))
    }
}
