//! `list` and `info`.

use std::collections::{HashMap, HashSet};
use std::fmt::Write;

use automount_core::{Class, Device, printable};
use indicatif::DecimalBytes;
use serde_json::Value;

use super::style::{self, paint};
use super::table::{self, Cell};

fn row(device: &Device, branch: &str) -> [Cell; 7] {
    let style = if device.class() == Class::External { style::PLAIN } else { style::FAINT };
    let drive = (!device.is_partition()).then(|| {
        [device.vendor(), device.model(), device.backing_file().map(super::path)]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(" ")
    });
    let size = if device.has_medium() {
        device.size().map(|bytes| DecimalBytes(bytes).to_string())
    } else {
        Some("empty".into())
    };
    let mount_points: Vec<String> =
        device.mount_points().iter().map(|path| super::path(path)).collect();
    let cell = |text: Option<String>| (style, printable(text.unwrap_or_default()));
    [
        cell(Some(format!("{branch}{}", super::path(device.node())))),
        cell(size),
        cell(Some(device.class().to_string())),
        cell(device.fs_type().map(Into::into)),
        cell(device.label().map(printable).or(drive)),
        cell(device.uuid().map(Into::into)),
        (style::GOOD, mount_points.join(", ")),
    ]
}

pub fn tree(devices: &[&Device]) -> String {
    let by_name: HashMap<&str, &Device> =
        devices.iter().map(|device| (device.kernel_name(), *device)).collect();
    let nodes: HashSet<_> = devices.iter().map(|device| device.node()).collect();
    let mut children: HashMap<_, Vec<&Device>> = HashMap::new();
    for device in devices {
        let beneath = || {
            device
                .backing_devices()
                .find_map(|name| by_name.get(name))
                .map(|lower| lower.node().to_owned())
        };
        let parent = if device.is_partition() {
            Some(device.disk()).filter(|disk| nodes.contains(&**disk))
        } else {
            beneath()
        };
        children.entry(parent).or_default().push(device);
    }
    let mut rows = Vec::new();
    let mut stack: Vec<(&Device, String, String)> = children
        .remove(&None)
        .into_iter()
        .flatten()
        .rev()
        .map(|root| (root, String::new(), String::new()))
        .collect();
    while let Some((device, branch, indent)) = stack.pop() {
        rows.push(row(device, &branch));
        for (from_end, child) in
            children.remove(&Some(device.node().to_owned())).into_iter().flatten().rev().enumerate()
        {
            let (branch, trunk) = if from_end == 0 { ("└─", "  ") } else { ("├─", "│ ") };
            stack.push((child, format!("{indent}{branch}"), format!("{indent}{trunk}")));
        }
    }
    table::render(["DEVICE", "SIZE", "CLASS", "TYPE", "LABEL OR DRIVE", "UUID", "MOUNTED AT"], rows)
}

/// The match keys in the order in which people look for them, then the rest.
const MATCH_KEYS: [&str; 23] = [
    "device",
    "uuid",
    "label",
    "fs_type",
    "usage",
    "partuuid",
    "partlabel",
    "serial",
    "vendor",
    "model",
    "bus",
    "port",
    "backing_file",
    "system",
    "removable",
    "read_only",
    "partition",
    "partition_table",
    "optical",
    "optical_closed",
    "optical_blank",
    "optical_audio",
    "optical_audio_only",
];
const OTHER_KEYS: [&str; 14] = [
    "class",
    "size",
    "tags",
    "symlinks",
    "name",
    "disk",
    "diskseq",
    "fs_version",
    "partition_type",
    "backing_devices",
    "mount_points",
    "fstab",
    "crypttab",
    "hint_name",
];

fn section<'a>(
    out: &mut String,
    title: &str,
    pairs: impl IntoIterator<Item = (&'a str, &'a Value)>,
) {
    let is_empty = |value: &Value| value.is_null() || value.as_array().is_some_and(Vec::is_empty);
    let lines: Vec<String> = pairs
        .into_iter()
        .filter(|(_, value)| !is_empty(value))
        .map(|(key, value)| printable(format!("  {key} = {value}")))
        .collect();
    if !lines.is_empty() {
        let _ = writeln!(out, "{}\n{}", paint(style::STRONG, printable(title)), lines.join("\n"));
    }
}

fn entries(object: &Value) -> impl Iterator<Item = (&str, &Value)> {
    object.as_object().into_iter().flatten().map(|(key, value)| (key.as_str(), value))
}

pub fn details(device: &Device, with_parents_attributes: bool) -> String {
    let json = serde_json::json!(device);
    let mut out = String::new();
    section(&mut out, "To match on", MATCH_KEYS.map(|key| (key, &json[key])));
    section(&mut out, "Also known", OTHER_KEYS.map(|key| (key, &json[key])));
    section(&mut out, "property", entries(&json["properties"]));
    section(&mut out, "attribute", entries(&json["attributes"]));
    for ancestor in json["ancestors"].as_array().into_iter().flatten() {
        let identifies = |name: &str| {
            matches!(
                name,
                "idVendor"
                    | "idProduct"
                    | "manufacturer"
                    | "product"
                    | "serial"
                    | "vendor"
                    | "model"
            )
        };
        let attributes = entries(&ancestor["attributes"])
            .filter(|(name, _)| with_parents_attributes || identifies(name));
        let attributes: Vec<(String, &Value)> =
            attributes.map(|(name, value)| (format!("attribute.{name}"), value)).collect();
        let own = ["kernel", "subsystem", "driver"].map(|key| (key, &ancestor[key]));
        section(
            &mut out,
            "parent",
            own.into_iter().chain(attributes.iter().map(|(key, value)| (key.as_str(), *value))),
        );
    }
    out
}
