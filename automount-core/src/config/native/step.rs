//! A step in TOML.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;

use super::Texts;
use super::value::{Many, NoTable, One, Text, Value, with};
use crate::error::{Error, Result};
use crate::rules::{Deed, Step, Urgency};
use crate::template::{Argv, Template, script_habits};

pub(super) fn command(texts: Texts) -> Result<Argv> {
    if texts.is_list {
        Argv::from_words(texts.into_strings())
    } else {
        Argv::split(&texts.into_strings().concat())
    }
}

fn strings(texts: Option<Texts>) -> Vec<String> {
    texts.map(Texts::into_strings).unwrap_or_default()
}

struct ExitStatus(u8);

impl Value for ExitStatus {
    const EXPECTED: &str = "exit statuses such as [0, 1]";
    const TAKES_TEXT: bool = false;
    const TAKES_NUMBER: bool = true;
    type Table = NoTable;

    fn from_text(text: &str) -> Result<Self> {
        text.parse().map(Self).map_err(|_| {
            Error::invalid(format!("`{text}` is not an exit status"))
                .with_cure("write a whole number from 0 to 255")
        })
    }
}

impl Value for Urgency {
    const EXPECTED: &str = "an urgency in quotes";
    const CHOICES: &[&str] = &Self::NAMES;
    type Table = NoTable;

    fn from_text(text: &str) -> Result<Self> {
        text.parse()
    }
}

/// It has exactly one of `run`, `shell`, `import` and `notify`.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct StepTable {
    /// What the log, `status` and `history` call the step.
    name: Option<One<Text>>,
    /// A command line, or a list of its words. No shell is involved.
    run: Option<Texts>,
    /// A script for /bin/sh, which gets values as $AUTOMOUNT_LABEL and its kin.
    shell: Option<One<Text>>,
    /// Paths on the volume to copy, with every copy verified. "/" is the whole volume.
    import: Option<Texts>,
    /// The directories to import to. What comes before the first placeholder must exist.
    to: Option<Texts>,
    /// Import only what matches one of these globs, ignoring case.
    include: Option<Texts>,
    /// Leave out of the import what matches one of these globs, ignoring case.
    exclude: Option<Texts>,
    /// Import into folders named for each file's time, such as "%Y/%m-%d".
    by_date: Option<One<Text>>,
    /// Remove each file from the volume once it has been compared at every destination.
    remove_source: Option<bool>,
    /// The text of a desktop notification.
    notify: Option<One<Text>>,
    /// The notification's headline.
    summary: Option<One<Text>>,
    /// The name or path of the notification's icon.
    icon: Option<One<Text>>,
    /// How insistent the notification is.
    urgency: Option<One<Urgency>>,
    /// Who runs the command or sees the notification.
    user: Option<One<Text>>,
    /// More environment variables. The values may hold placeholders.
    env: Option<BTreeMap<String, One<Text>>>,
    /// How long the command may run or the notification is shown, or "never".
    timeout: Option<One<Duration>>,
    /// The exit statuses that count as success. [0] by default.
    ok_status: Option<Many<ExitStatus>>,
    /// False to go on without waiting for it.
    wait: Option<bool>,
    /// Go on with the next step even if this one fails.
    continue_on_error: Option<bool>,
    /// Skip the step unless this path exists on the volume.
    if_exists: Option<One<Text>>,
}

/// A step, and the habits of the shell in it. Those are looked for here, where its quotes can still be seen.
pub(super) struct WrittenStep {
    pub step: Step,
    pub habits: Vec<String>,
}

impl WrittenStep {
    fn new(step: Step, line: Option<&str>) -> Self {
        let own = |name: &str| step.env.contains_key(name);
        let mut habits = match &step.deed {
            Deed::Run(argv) => argv.shell_habits(line, &own),
            Deed::Shell(script) => script_habits(script, &own),
            Deed::Notify(notice) => notice.body.shell_habit().into_iter().collect(),
            Deed::Import(import) => {
                let pattern = |path: &Template| {
                    Some(format!(
                        "{}; name the folder, and put the pattern in `include`",
                        path.wildcard_habit()?
                    ))
                };
                import
                    .paths
                    .iter()
                    .filter_map(pattern)
                    .chain(import.to.iter().filter_map(Template::shell_habit))
                    .collect()
            }
        };
        let in_env = |(name, value): (&String, &Template)| {
            Some(format!("in {name}, {}", value.shell_habit()?))
        };
        habits.extend(step.env.iter().filter_map(in_env));
        let in_path = |path: &Template| path.shell_habit().or_else(|| path.wildcard_habit());
        habits.extend(
            step.if_exists.as_ref().and_then(in_path).map(|habit| format!("in if_exists, {habit}")),
        );
        Self { step, habits }
    }
}

impl Value for WrittenStep {
    const EXPECTED: &str = "a command in quotes, or a table such as { run = \"…\" }";
    const TAKES_TABLE: bool = true;
    type Table = StepTable;

    fn from_text(line: &str) -> Result<Self> {
        Ok(Self::new(Step::run(line)?, Some(line)))
    }

    fn from_table(mut table: StepTable) -> Result<Self> {
        let line =
            table.run.as_ref().filter(|texts| !texts.is_list).map(|texts| texts.items[0].0.clone());
        let mut step = match (table.run, table.shell, table.notify, table.import) {
            (Some(texts), None, None, None) => Step::new(Deed::Run(command(texts)?)),
            (None, Some(One(Text(script))), None, None) => Step::shell(&script)?,
            (None, None, Some(One(Text(text))), None) => Step::notify(&text)?,
            (None, None, None, Some(paths)) => {
                Step::import(paths.into_strings(), strings(table.to.take()))?
            }
            _ => {
                return Err(Error::invalid(
                    "a step has exactly one of run, shell, import and notify",
                )
                .with_cure("give each its own step"));
            }
        };
        if table.to.is_some() {
            return Err(Error::invalid("`to` belongs to an import step")
                .with_cure("remove it from this one"));
        }
        if table.include.as_ref().is_some_and(|globs| globs.items.is_empty()) {
            return Err(Error::invalid("`include` is empty")
                .with_cure("give it a glob, or remove it to import everything"));
        }
        step = strings(table.include).iter().try_fold(step, |step, glob| step.include(glob))?;
        step = strings(table.exclude).iter().try_fold(step, |step, glob| step.exclude(glob))?;
        step = table.remove_source.into_iter().try_fold(step, Step::remove_source)?;
        step = with(step, table.by_date, Step::by_date)?;
        if let Deed::Notify(notice) = &mut step.deed {
            let template = |text: Option<One<Text>>| {
                text.map(|One(Text(text))| Template::parse(&text)).transpose()
            };
            (notice.summary, notice.icon) = (template(table.summary)?, template(table.icon)?);
            notice.urgency = table.urgency.map(|One(urgency)| urgency).unwrap_or_default();
        } else if table.summary.is_some() || table.icon.is_some() || table.urgency.is_some() {
            return Err(Error::invalid("summary, icon and urgency belong to a notify step")
                .with_cure("remove them from this one"));
        }
        for (name, One(Text(value))) in table.env.into_iter().flatten() {
            step = step.env(&name, &value)?;
        }
        if let Some(statuses) = table.ok_status {
            step = step.ok_status(statuses.items.into_iter().map(|ExitStatus(status)| status))?;
        }
        step = with(step, table.name, Step::name)?;
        step.timeout = table.timeout.map(|One(timeout)| timeout);
        let step = with(with(step, table.user, Step::user)?, table.if_exists, Step::if_exists)?;
        let step = step
            .wait(table.wait.unwrap_or(true))
            .continue_on_error(table.continue_on_error.unwrap_or(false));
        Ok(Self::new(step, line.as_deref()))
    }
}
