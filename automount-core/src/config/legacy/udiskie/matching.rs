//! A formula as a `match` table.

use super::formula::{Formula, Subject};
use super::pattern::Pattern;
use crate::error::Result;
use crate::rules::{Condition, Field, LabelRegex, Matcher, Parent, Patterns};
use crate::text::Glob;

/// How the nodes of disks start, and no link does.
pub(super) const NODES: [&str; 8] = [
    "/dev/sd",
    "/dev/sr",
    "/dev/vd",
    "/dev/mmcblk",
    "/dev/nvme",
    "/dev/loop",
    "/dev/dm-",
    "/dev/md",
];
/// The types that blkid does not spell in lower case.
const MIXED_CASE_TYPES: [&str; 3] = ["crypto_LUKS", "BitLocker", "LVM2_member"];

/// A table has each key once. So all negations share one `not`, and a key's second use goes there too, negated twice.
pub(super) fn matcher(formula: &Formula) -> Result<Matcher> {
    let (mut conditions, mut negated): (Vec<Condition>, _) = (Vec::new(), Vec::new());
    for part in formula.parts() {
        for condition in to_conditions(part)? {
            match condition {
                Condition::Not(inner) => negated.push(inner),
                _ if conditions.iter().any(|other| is_same_key(other, &condition)) => {
                    negated.push(Matcher(vec![Condition::Not(Matcher(vec![condition]))]));
                }
                _ => conditions.push(condition),
            }
        }
    }
    if !negated.is_empty() {
        conditions.push(Condition::Not(match <[Matcher; 1]>::try_from(negated) {
            Ok([only]) => only,
            Err(several) => Matcher(vec![Condition::Any(several)]),
        }));
    }
    Ok(Matcher(conditions))
}

fn is_same_key(a: &Condition, b: &Condition) -> bool {
    match (a, b) {
        (Condition::Text(a, _), Condition::Text(b, _)) => a == b,
        (Condition::Flag((a, _), _), Condition::Flag((b, _), _)) => a == b,
        (Condition::Property(a, _), Condition::Property(b, _)) => a == b,
        _ => std::mem::discriminant(a) == std::mem::discriminant(b),
    }
}

fn to_conditions(formula: &Formula) -> Result<Vec<Condition>> {
    Ok(vec![match formula {
        Formula::Text(subject, patterns) => text(*subject, patterns)?,
        Formula::Flag(key) => Condition::flag(key, true)?,
        Formula::Size(bytes) => {
            return Ok(vec![Condition::MinSize(*bytes), Condition::MaxSize(*bytes)]);
        }
        Formula::DiskSize(bytes) => {
            let sectors = Patterns::new(vec![(bytes / 512).to_string()], false)?;
            disk(None, vec![("size".into(), sectors)])?
        }
        Formula::Not(inner) => match **inner {
            Formula::Flag(key) => Condition::flag(key, false)?,
            _ => Condition::Not(matcher(inner)?),
        },
        Formula::All(_) => return Ok(matcher(formula)?.0),
        Formula::Any(branches) => {
            Condition::Any(branches.iter().map(matcher).collect::<Result<_>>()?)
        }
    }])
}

fn disk(kernel: Option<Patterns>, attributes: Vec<(String, Patterns)>) -> Result<Condition> {
    let subsystem = Some(Patterns::new(vec!["block".into()], false)?);
    Ok(Condition::Parent(Box::new(Parent { subsystem, driver: None, kernel, attributes })))
}

fn text(subject: Subject, patterns: &[Pattern]) -> Result<Condition> {
    let lower_case = || patterns.iter().map(Pattern::lower_case_glob).collect::<Vec<_>>();
    let any_case = || patterns.iter().map(|pattern| pattern.glob(0)).collect::<Vec<_>>();
    let property =
        |key: &str, globs| Ok(Condition::Property(key.into(), Patterns::for_key(key, globs)?));
    let is_node = |pattern: &Pattern| NODES.iter().any(|start| pattern.starts_with(start));
    match subject {
        Subject::Uuid => Condition::text(Field::Uuid, lower_case()),
        Subject::Usage => Condition::text(Field::Usage, lower_case()),
        Subject::FsType => {
            let others = MIXED_CASE_TYPES
                .into_iter()
                .filter(|name| patterns.iter().any(|pattern| pattern.matches(name)));
            let mut globs = lower_case();
            globs.retain(|glob| {
                !MIXED_CASE_TYPES.iter().any(|name| name.eq_ignore_ascii_case(glob))
            });
            Condition::text(
                Field::FsType,
                globs.into_iter().chain(others.map(Into::into)).collect(),
            )
        }
        // A regex never matches a volume that has no label.
        Subject::Label if patterns.iter().any(|pattern| pattern.matches("")) => {
            Condition::text(Field::Label, any_case())
        }
        Subject::Label => {
            let regexes = patterns.iter().map(|pattern| LabelRegex::new(&pattern.regex()));
            Ok(Condition::LabelRegex(regexes.collect::<Result<_>>()?))
        }
        Subject::Vendor => Condition::text(Field::Vendor, any_case()),
        Subject::Model => Condition::text(Field::Model, any_case()),
        Subject::BackingFile => Condition::text(Field::BackingFile, any_case()),
        Subject::Node if patterns.iter().all(is_node) => {
            Condition::text(Field::Device, lower_case())
        }
        // `device` would match links too.
        Subject::Node => property("DEVNAME", lower_case()),
        Subject::Link => Condition::text(Field::Device, patterns.iter().flat_map(link).collect()),
        Subject::DiskName => disk(Some(Patterns::new(lower_case(), false)?), Vec::new()),
        Subject::Property(key) => {
            property(key, patterns.iter().map(|pattern| pattern.written().into()).collect())
        }
    }
}

/// An exact link is also given as it was written, since only an exact one reaches an internal disk.
fn link(pattern: &Pattern) -> Vec<String> {
    let directories = ["id", "uuid", "label", "partuuid", "partlabel", "path"]
        .map(|kind| format!("/dev/disk/by-{kind}/"));
    let mut known = directories.iter().map(String::as_str).chain(["/dev/mapper/", "/dev/"]);
    let kept = known.find(|start| pattern.starts_with(start)).map_or(0, str::len);
    let exact = pattern.is_exact().then(|| Glob::quote(pattern.written()));
    let mut globs: Vec<String> = exact.into_iter().chain([pattern.glob(kept)]).collect();
    globs.dedup();
    globs
}
