//! `program_options` and `notifications`: what holds for every volume.

use std::time::Duration;

use super::command::{self, Event};
use super::document::{Node, Table, Value};
use crate::config::diagnostic::Spot;
use crate::config::{Draft, Fault, Source};
use crate::rules::{Deed, Hook, KeySource, Step};
use crate::text::{excerpt, nearest};

const CONVERTED: [&str; 6] =
    ["automount", "notify", "password_prompt", "password_cache", "event_hook", "notify_command"];
/// With why each is left out.
const LEFT_OUT: [(&str, &str); 8] = [
    ("tray", "run `automountctl tray` for an icon"),
    ("menu", NO_TRAY),
    ("appindicator", NO_TRAY),
    ("menu_checkbox_workaround", NO_TRAY),
    ("menu_update_workaround", NO_TRAY),
    (
        "file_manager",
        "a drive opens in the desktop's file manager; an on_mount step can run another",
    ),
    ("terminal", "a drive opens in the desktop's file manager; an on_mount step can run another"),
    ("log_level", "the daemon takes -v and -q"),
];
const NO_TRAY: &str = "it is about udiskie's tray icon";

const NOTIFICATIONS: [(&str, Hook, &str); 3] = [
    ("device_mounted", Hook::OnMount, "{name} is mounted at {mount_point}"),
    ("device_unmounted", Hook::OnUnmount, "{name} is unmounted"),
    ("job_failed", Hook::OnError, "{error}"),
];
const EVENTS: [Event; 4] = [
    ("device_added", Hook::OnInsert),
    ("device_mounted", Hook::OnMount),
    ("device_unmounted", Hook::OnUnmount),
    ("device_removed", Hook::OnRemove),
];

pub(super) struct Program {
    pub automount: bool,
    /// Where a key comes from if no entry has one. Without a prompt udiskie unlocks nothing, even with a key file.
    pub prompt: Option<KeySource>,
    /// Every rule gets these.
    pub steps: Vec<(Hook, Step)>,
}

pub(super) fn section<'a>(root: &'a Table, name: &str) -> Result<&'a Table, Fault> {
    static EMPTY: Table = Table::new();
    root.get(name).map_or(Ok(&EMPTY), Node::table)
}

pub(super) fn unknown<'a>(key: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let guess = nearest(key, known).map(|near| format!("; did you mean `{near}`?"));
    format!(
        "`{}` means nothing to udiskie, and is left out{}",
        excerpt(key, 60),
        guess.unwrap_or_default()
    )
}

pub(super) fn read(root: &Table, source: &Source<'_>, draft: &mut Draft) -> Result<Program, Fault> {
    let mut warn = |node: &Node, warning: String| draft.warn(source, node.at, warning);
    let options = section(root, "program_options")?;
    for (key, node) in options {
        match LEFT_OUT.iter().find(|(name, _)| name == key) {
            Some((_, why)) if node.is_true() => warn(node, format!("`{key}` is left out: {why}")),
            None if !CONVERTED.contains(&key.as_str()) => {
                warn(
                    node,
                    unknown(key, LEFT_OUT.map(|(name, _)| name).into_iter().chain(CONVERTED)),
                );
            }
            _ => {}
        }
    }
    let is_on = |key: &str| options.get(key).is_none_or(Node::is_true);
    let mut steps = Vec::new();
    if is_on("notify") {
        steps = notifications(section(root, "notifications")?, &mut warn)?;
    }
    let hook = ["event_hook", "notify_command"]
        .into_iter()
        .find_map(|key| options.get(key).filter(|node| !matches!(node.value, Value::Null)));
    if let Some(node) = hook.filter(|node| node.is_true()) {
        steps.extend(event_hook(node, &mut warn)?);
    }
    let prompt = prompt(options, &mut warn)?;
    Ok(Program { automount: is_on("automount"), prompt, steps })
}

fn prompt(
    options: &Table,
    warn: &mut impl FnMut(&Node, String),
) -> Result<Option<KeySource>, Fault> {
    let cache = options.get("password_cache").filter(|node| node.is_true());
    let ask = Some(KeySource::Ask {
        remember: cache.map(minutes).transpose()?.filter(|time| !time.is_zero()),
    });
    let Some(node) = options.get("password_prompt") else { return Ok(ask) };
    if !node.is_true() {
        return Ok(None);
    }
    if matches!(node.text(), Ok("builtin:gui" | "builtin:tty")) {
        return Ok(ask);
    }
    Ok(match command::convert(&command::words(node)?, None) {
        Ok(argv) => {
            if let Some(cache) = cache {
                warn(
                    cache,
                    "`password_cache` is left out: what a command prints is not remembered".into(),
                );
            }
            Some(KeySource::Command(argv))
        }
        Err(error) => {
            warn(node, format!("our own dialog takes the place of `password_prompt`: {error}"));
            ask
        }
    })
}

/// As Python's `int` reads it.
fn minutes(node: &Node) -> Result<Duration, Fault> {
    const YEAR: f64 = 365.0 * 24.0 * 60.0;
    let minutes: Option<f64> = match &node.value {
        Value::Bool(_) => Some(1.0),
        Value::Number(number) => Some(*number),
        Value::Text(text) => text.trim().parse().ok(),
        _ => None,
    };
    let minutes = minutes.ok_or_else(|| node.misfit("a number of minutes, or false"))?;
    Ok(Duration::from_secs(minutes.clamp(0.0, YEAR) as u64 * 60))
}

fn event_hook(
    node: &Node,
    warn: &mut impl FnMut(&Node, String),
) -> Result<Vec<(Hook, Step)>, Fault> {
    let words = command::words(node)?;
    let step = |event: Event| {
        let argv = command::convert(&words, Some(event))?;
        Ok((event.1, Step::new(Deed::Run(argv)).wait(false).continue_on_error(true)))
    };
    Ok(match EVENTS.into_iter().map(step).collect::<crate::Result<_>>() {
        Ok(steps) => {
            warn(node, "this command does not run for device_locked and device_unlocked, nor for ignored devices".into());
            steps
        }
        Err(error) => {
            warn(node, format!("this command is left out: {error}"));
            Vec::new()
        }
    })
}

fn notifications(
    timeouts: &Table,
    warn: &mut impl FnMut(&Node, String),
) -> Result<Vec<(Hook, Step)>, Fault> {
    const LACKING: [&str; 4] =
        ["device_added", "device_removed", "device_locked", "device_unlocked"];
    let known =
        || NOTIFICATIONS.map(|(event, ..)| event).into_iter().chain(LACKING).chain(["timeout"]);
    for (key, node) in timeouts {
        if !known().any(|name| name == key) {
            warn(node, unknown(key, known()));
        } else if LACKING.contains(&key.as_str()) && node.is_true() {
            warn(node, format!("the notification for `{key}` is left out"));
        }
    }
    let mut steps = Vec::new();
    for (event, hook, text) in NOTIFICATIONS {
        let step = Step::notify(text).spot(&(0..0))?;
        let step = match timeouts.get(event).or_else(|| timeouts.get("timeout")) {
            Some(node) if !node.is_true() => continue,
            Some(Node { value: Value::Number(seconds), .. }) if *seconds > 0.0 => {
                const DAY: f64 = 24.0 * 3600.0;
                step.timeout(Duration::from_millis((seconds.min(DAY) * 1000.0).ceil() as u64))
            }
            _ => step,
        };
        steps.push((hook, step));
    }
    Ok(steps)
}
