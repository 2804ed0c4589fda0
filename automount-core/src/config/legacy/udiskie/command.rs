//! udiskie's commands, which are split into words and then filled in by Python's `str.format`.

use super::document::{Node, Value};
use crate::config::Fault;
use crate::error::{Error, Result};
use crate::rules::Hook;
use crate::template::Argv;
use crate::text::excerpt;

/// udiskie's name for an event, and our list of steps for it.
pub(super) type Event = (&'static str, Hook);

pub(super) fn words(node: &Node) -> Result<Vec<String>, Fault> {
    match &node.value {
        Value::Text(line) => shell_words::split(&with_hashes_escaped(line)).map_err(|_| {
            Fault::new(node.span(), "a quote in this command is never closed", "close it")
        }),
        Value::List(items) => items.iter().map(|item| Ok(item.text()?.to_owned())).collect(),
        _ => Err(node.misfit("a command line, or a list of its words")),
    }
}

/// To Python a `#` starts no comment, as it does to a shell.
fn with_hashes_escaped(line: &str) -> String {
    let (mut out, mut quote, mut is_escaped) = (String::new(), None, false);
    for c in line.chars() {
        match (quote, c) {
            _ if std::mem::take(&mut is_escaped) => {}
            (None | Some('"'), '\\') => is_escaped = true,
            (None, '"' | '\'') => quote = Some(c),
            (Some(open), _) if open == c => quote = None,
            (None, '#') => out.push('\\'),
            _ => {}
        }
        out.push(c);
    }
    out
}

pub(super) fn convert(words: &[String], event: Option<Event>) -> Result<Argv> {
    let words: Result<Vec<String>> = words.iter().map(|word| convert_word(word, event)).collect();
    Argv::from_words(words?)
}

fn convert_word(word: &str, event: Option<Event>) -> Result<String> {
    let (mut out, mut rest) = (String::new(), word);
    while let Some(brace) = rest.find('{') {
        out += &rest[..brace];
        rest = &rest[brace + 1..];
        if let Some(after) = rest.strip_prefix('{') {
            (out, rest) = (out + "{{", after);
            continue;
        }
        let (name, after) = rest.split_once('}').unwrap_or((rest, ""));
        let ours = placeholder(name, event).filter(|_| name != rest).ok_or_else(|| {
            Error::invalid(format!("we have nothing for `{{{}}}`", excerpt(name, 40)))
        })?;
        (out, rest) = (out + ours, after);
    }
    Ok(out + rest)
}

fn placeholder(name: &str, event: Option<Event>) -> Option<&'static str> {
    let is_mounted = event.is_some_and(|(_, hook)| hook == Hook::OnMount);
    Some(match name {
        "event" => event?.0,
        "device_file" | "device_presentation" | "ui_device_presentation" => "{device}",
        "device_size" => "{size}",
        "id_label" | "ui_id_label" => "{label|''}",
        "id_uuid" | "ui_id_uuid" => "{uuid|''}",
        "id_type" => "{fs_type|''}",
        "id_usage" => "{udisks.IdUsage|''}",
        "drive_vendor" => "{vendor|''}",
        "drive_model" => "{model|''}",
        "drive_label" => "{vendor|''} {model|''}",
        "ui_label" => "{device}: {label|uuid|model|''}",
        "ui_label_dialog" => "{device} [{label|uuid|model|''}]",
        "ui_device_label" => "{device}: {model|label|uuid|''}",
        "mount_path" if is_mounted => "{mount_point}",
        "mount_path" => "",
        "is_mounted" if is_mounted => "True",
        "is_mounted" => "False",
        "is_partition" => "{udisks.DeviceIsPartition}",
        "is_partition_table" => "{udisks.DeviceIsPartitionTable}",
        "is_luks" | "is_crypto" => "{udisks.DeviceIsLuks}",
        "is_luks_cleartext" => "{udisks.DeviceIsLuksCleartext}",
        "is_loop" => "{udisks.DeviceIsLinuxLoop}",
        "is_systeminternal" => "{udisks.DeviceIsSystemInternal}",
        _ => return None,
    })
}
