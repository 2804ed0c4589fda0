//! What each of udiskie's device attributes is in our terms.

use super::document::{Node, Value};
use super::formula::{ALWAYS, Formula, NEVER, PARTITION, SYSTEM, Subject};
use super::matching::NODES;
use super::pattern::Pattern;

/// udiskie tries its entries on a volume, and if none of them decides, on the disk that it is a partition of.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Level {
    Volume,
    Disk,
}

#[derive(Clone, Copy)]
enum Kind {
    Flag(fn(Level) -> Formula),
    Text(fn(Level, Pattern) -> Option<Formula>),
    Size,
    /// It tells of a mount, and there is none yet when udiskie decides.
    OfMount,
    OfLoop,
    Lacking,
}

const ATTRIBUTES: [(&str, Kind); 44] = [
    ("is_drive", Kind::Flag(|_| NEVER)),
    ("is_block", Kind::Flag(|_| ALWAYS)),
    ("is_loopfile", Kind::Flag(|_| NEVER)),
    ("is_partition_table", Kind::Flag(|level| Formula::constant(level == Level::Disk))),
    ("is_partition", Kind::Flag(|level| of_volume(level, PARTITION))),
    ("is_filesystem", Kind::Flag(|level| of_volume(level, usage("filesystem")))),
    ("is_luks", Kind::Flag(|level| of_volume(level, Formula::encrypted()))),
    ("is_crypto", Kind::Flag(|level| of_volume(level, Formula::encrypted()))),
    ("is_luks_cleartext", Kind::Flag(|level| of_volume(level, cleartext()))),
    ("is_ignored", Kind::Flag(|level| of_volume(level, hidden()))),
    ("is_toplevel", Kind::Flag(|level| of_disk(level, cleartext().negated()))),
    ("is_loop", Kind::Flag(|level| of_disk(level, nodes(&["/dev/loop*"])))),
    ("has_media", Kind::Flag(|level| of_disk(level, driveless().negated()))),
    ("is_ejectable", Kind::Flag(|level| of_disk(level, ejectable()))),
    ("is_detachable", Kind::Flag(|level| of_disk(level, on_usb()))),
    ("is_systeminternal", Kind::Flag(|_| internal())),
    ("is_external", Kind::Flag(|_| internal().negated())),
    ("should_automount", Kind::Flag(|_| should_automount())),
    ("id_usage", Kind::Text(|level, pattern| content(level, Subject::Usage, pattern))),
    ("id_type", Kind::Text(|level, pattern| content(level, Subject::FsType, pattern))),
    ("id_label", Kind::Text(|level, pattern| content(level, Subject::Label, pattern))),
    ("ui_id_label", Kind::Text(|level, pattern| content(level, Subject::Label, pattern))),
    ("id_uuid", Kind::Text(|level, pattern| content(level, Subject::Uuid, pattern))),
    ("ui_id_uuid", Kind::Text(|level, pattern| content(level, Subject::Uuid, pattern))),
    ("drive_vendor", Kind::Text(|level, pattern| drive(level, Subject::Vendor, pattern))),
    ("drive_model", Kind::Text(|level, pattern| drive(level, Subject::Model, pattern))),
    ("drive_label", Kind::Text(drive_label)),
    ("loop_file", Kind::Text(loop_file)),
    ("device_file", Kind::Text(node)),
    ("device_presentation", Kind::Text(presentation)),
    ("ui_device_presentation", Kind::Text(presentation)),
    ("symlinks", Kind::Text(link)),
    ("device_id", Kind::Text(id)),
    ("device_size", Kind::Size),
    ("is_mounted", Kind::OfMount),
    ("is_unlocked", Kind::OfMount),
    ("mount_path", Kind::OfMount),
    ("mount_paths", Kind::OfMount),
    ("setup_by_uid", Kind::OfLoop),
    ("autoclear", Kind::OfLoop),
    ("in_use", Kind::Lacking),
    ("ui_label", Kind::Lacking),
    ("ui_label_dialog", Kind::Lacking),
    ("ui_device_label", Kind::Lacking),
];

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    ATTRIBUTES.iter().map(|(name, _)| *name)
}

fn kind(name: &str) -> Kind {
    ATTRIBUTES.iter().find(|(known, _)| *known == name).map_or(Kind::Lacking, |(_, kind)| *kind)
}

/// What comparing an attribute with one value comes to.
pub(super) enum Comparison {
    Exact(Formula),
    /// We cannot tell, but it holds only where this does.
    AtMost(Formula),
}

pub(super) fn compare(name: &str, wanted: &Node, level: Level) -> Comparison {
    let is_flag = |number: f64| number == 0.0 || number == 1.0;
    let as_wanted = |formula: Formula| if wanted.is_true() { formula } else { formula.negated() };
    let exact = match (kind(name), &wanted.value) {
        (Kind::OfLoop, _) => return Comparison::AtMost(nodes(&["/dev/loop*"])),
        (Kind::Lacking, _) | (_, Value::Null | Value::List(_)) => None,
        (Kind::Flag(read), Value::Bool(_)) => Some(as_wanted(read(level))),
        (Kind::Flag(read), Value::Number(n)) if is_flag(*n) => Some(as_wanted(read(level))),
        (Kind::Text(read), Value::Text(text)) => {
            Pattern::new(text).and_then(|pattern| read(level, pattern))
        }
        (Kind::Size, Value::Number(bytes)) if bytes % 512.0 == 0.0 && *bytes > 0.0 => {
            Some(match level {
                Level::Volume => Formula::Size(*bytes as u64),
                Level::Disk => Formula::DiskSize(*bytes as u64),
            })
        }
        (Kind::OfMount, Value::Bool(_)) if name.starts_with("is_") => Some(as_wanted(NEVER)),
        (Kind::OfMount, Value::Text(text)) if name == "mount_path" => {
            Pattern::new(text).map(|pattern| Formula::constant(pattern.matches("")))
        }
        _ => Some(NEVER),
    };
    exact.map_or(Comparison::AtMost(ALWAYS), Comparison::Exact)
}

/// What its author would want to know of a comparison, whether or not it could be converted.
pub(super) fn remark(name: &str, wanted: &Node) -> Option<&'static str> {
    let is_link = |text: &str| text.starts_with("/dev/disk/") || text.starts_with("/dev/mapper/");
    Some(match (kind(name), &wanted.value) {
        (Kind::OfMount, _) => {
            "is compared before the volume is mounted or unlocked, as it is when udiskie decides"
        }
        (Kind::Text(_), Value::Bool(_) | Value::Number(_) | Value::Date) => {
            "never matches, in udiskie either, because its value is not text; put that in quotes"
        }
        (Kind::Flag(_) | Kind::Size, Value::Text(_)) => {
            "never matches, in udiskie either, because its value is text; write true, false or a number, without quotes"
        }
        (_, Value::Text(text)) if name == "device_file" && is_link(text) => {
            "never matches a link, in udiskie either; use `symlinks`"
        }
        (_, Value::Text(text)) if name.starts_with("drive_") && text.contains('_') => {
            "also matches here where the drive's name has a space for the `_`"
        }
        _ if name == "device_id" => {
            "is compared with every name in /dev/disk/by-id here, and not only with the first"
        }
        _ => return None,
    })
}

fn usage(name: &str) -> Formula {
    Formula::one_of(Subject::Usage, &[name])
}

fn nodes(patterns: &[&str]) -> Formula {
    Formula::one_of(Subject::Node, patterns)
}

fn cleartext() -> Formula {
    Formula::one_of(Subject::Property("DM_UUID"), &["CRYPT-*"])
}

fn on_usb() -> Formula {
    Formula::one_of(Subject::Property("ID_PATH"), &["*-usb-*"])
}

/// UDisks2 counts an SD card, though the kernel does not call it removable.
fn ejectable() -> Formula {
    Formula::any([
        Formula::Flag("removable"),
        Formula::one_of(Subject::Property("MMC_TYPE"), &["SD*"]),
    ])
}

fn driveless() -> Formula {
    nodes(&["/dev/loop*", "/dev/dm-*", "/dev/md*"])
}

/// UDisks2 counts all that has no drive as internal.
fn internal() -> Formula {
    Formula::any([SYSTEM, driveless()])
}

fn should_automount() -> Formula {
    let hint = |value| Formula::one_of(Subject::Property("UDISKS_AUTO"), &[value]);
    Formula::any([hint("1"), internal().negated().and(hint("0").negated())])
}

pub(super) fn hidden() -> Formula {
    Formula::one_of(Subject::Property("UDISKS_IGNORE"), &["1"])
}

/// What udiskie ignores as an internal disk unless an entry says otherwise. Loop devices are not among it.
pub(super) fn internal_disk(level: Level) -> Formula {
    let mapped = nodes(&["/dev/dm-*", "/dev/md*"]).and(cleartext().negated());
    of_disk(level, Formula::any([SYSTEM, mapped]))
}

fn of_volume(level: Level, formula: Formula) -> Formula {
    if level == Level::Volume { formula } else { NEVER }
}

/// In udiskie a partition has none of its disk's attributes.
fn of_disk(level: Level, formula: Formula) -> Formula {
    if level == Level::Volume { PARTITION.negated().and(formula) } else { formula }
}

/// A disk that has partitions has no content of its own.
fn content(level: Level, subject: Subject, pattern: Pattern) -> Option<Formula> {
    Some(match level {
        Level::Volume => Formula::text(subject, pattern),
        Level::Disk => Formula::constant(pattern.matches("")),
    })
}

fn drive(level: Level, subject: Subject, pattern: Pattern) -> Option<Formula> {
    let formula = Formula::text(subject, pattern);
    Some(of_disk(level, if formula == ALWAYS { driveless().negated() } else { formula }))
}

fn loop_file(level: Level, pattern: Pattern) -> Option<Formula> {
    if pattern.matches_everything() {
        return Some(ALWAYS);
    }
    let is_loop = nodes(&["/dev/loop*"]);
    Some(if pattern.matches("") {
        of_disk(level, is_loop).negated()
    } else {
        of_disk(level, is_loop.and(Formula::text(Subject::BackingFile, pattern)))
    })
}

/// The vendor, a space and the model. Each space or `*` of the pattern may be where they meet.
fn drive_label(level: Level, pattern: Pattern) -> Option<Formula> {
    const MOST_SPLITS: usize = 8;
    let text = pattern.written();
    if pattern.matches_everything() {
        return Some(ALWAYS);
    }
    if text.is_empty()
        || text.contains(['?', '['])
        || text.matches([' ', '*']).count() > MOST_SPLITS
    {
        return None;
    }
    let splits = text.match_indices([' ', '*']).map(|(at, found)| match found {
        " " => (&text[..at], &text[at + 1..]),
        _ => (&text[..=at], &text[at..]),
    });
    let both = |(vendor, model): (&str, &str)| {
        let vendor = Formula::text(Subject::Vendor, Pattern::new(vendor)?);
        Some(vendor.and(Formula::text(Subject::Model, Pattern::new(model)?)))
    };
    let branches: Option<Vec<_>> = splits.chain([(text, ""), ("", text)]).map(both).collect();
    Some(of_disk(level, Formula::any(branches?)))
}

fn node(level: Level, pattern: Pattern) -> Option<Formula> {
    if pattern.starts_with("/dev/disk/") || pattern.starts_with("/dev/mapper/") {
        return Some(NEVER);
    }
    if level == Level::Volume {
        return Some(Formula::text(Subject::Node, pattern));
    }
    let written = pattern.written();
    let name = match written.strip_prefix('*') {
        _ if pattern.starts_with("/dev/") => written.get("/dev/".len()..)?,
        Some(rest) if !rest.contains('/') => written,
        _ => return (!written.starts_with(['*', '?', '[', '/'])).then_some(NEVER),
    };
    Some(Formula::text(Subject::DiskName, Pattern::new(name)?))
}

/// The node, except that mappings and arrays go by a link.
fn presentation(level: Level, pattern: Pattern) -> Option<Formula> {
    if pattern.starts_with("/dev/mapper/") || pattern.starts_with("/dev/md/") {
        return link(level, pattern);
    }
    if pattern.starts_with("/dev/dm-") { Some(NEVER) } else { node(level, pattern) }
}

/// udev names the links of a partition after those of its disk.
fn link(level: Level, pattern: Pattern) -> Option<Formula> {
    let is_node = |start: &&str| {
        let names = ["a", "b1", "0", "0p1"].map(|name| format!("{start}{name}"));
        names.iter().any(|node| pattern.matches(node)) || pattern.starts_with(start)
    };
    if NODES.iter().any(is_node) && !pattern.starts_with("/dev/md/") {
        return None;
    }
    let is_of_content = ["uuid", "label", "partuuid", "partlabel"]
        .iter()
        .any(|kind| pattern.starts_with(&format!("/dev/disk/by-{kind}/")));
    let is_from_udev = pattern.starts_with("/dev/disk/") || !pattern.starts_with("/dev/");
    Some(match level {
        Level::Volume => Formula::text(Subject::Link, pattern),
        Level::Disk if is_of_content || pattern.starts_with("/dev/mapper/") => NEVER,
        Level::Disk if !is_from_udev => return None,
        Level::Disk => {
            Formula::text(Subject::Link, Pattern::new(&format!("{}-part*", pattern.written()))?)
        }
    })
}

fn id(level: Level, pattern: Pattern) -> Option<Formula> {
    if pattern.matches("") {
        return pattern.matches_everything().then_some(ALWAYS);
    }
    link(level, Pattern::new(&format!("/dev/disk/by-id/{}", pattern.written()))?)
}

/// What unlocking a volume gives.
pub(super) fn cleartext_filesystem() -> Formula {
    let plain = [PARTITION.negated(), usage("filesystem"), nodes(&["/dev/dm-*"]), cleartext()];
    Formula::all(plain)
}
