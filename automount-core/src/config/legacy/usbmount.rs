//! `usbmount.conf`.

use std::sync::Arc;

use super::assignments::{self, Assignment};
use super::foreign::USBMOUNT_VARIABLES;
use super::idle_rule;
use crate::config::diagnostic::Spot;
use crate::config::{Draft, Fault, Source};
use crate::error::Result;
use crate::host::accounts;
use crate::plan::filesystems;
use crate::rules::{
    Condition, DEFAULT_RULE, Entry, Field, Hook, Matcher, Mount, Rule, Step, parse_options,
};
use crate::template::Template;
use crate::text::{Glob, excerpt, nearest};

pub(in crate::config) const DIFFERENCES: &str = "\
# Every mount also has nosuid,nodev.
# The steps run the scripts in mount.d and umount.d, if those are there.
";

/// People list these drivers, but usbmount compares with what blkid says, which is never one of them.
const DRIVERS: [&str; 4] = ["fuseblk", "ntfs-3g", "ntfs3", "exfat-fuse"];
const MOST_TYPES: usize = 64;

/// Filesystem types that are mounted alike.
struct Group<'a> {
    types: Vec<&'a str>,
    options: String,
    /// Whether we mount it only if a rule names the driver.
    is_unlisted: bool,
}

pub(in crate::config) fn parse(source: &Source<'_>, draft: &mut Draft) -> Result<(), Fault> {
    let variables = assignments::read(source.text)?;
    for (name, assignment) in &variables {
        if let Some(near) = nearest(name, USBMOUNT_VARIABLES).filter(|near| near != name) {
            let warning = format!("`{name}` means nothing to usbmount; did you mean `{near}`?");
            draft.warn(source, assignment.at, warning);
        }
    }
    let unset = Assignment { at: 0, value: String::new() };
    let [enabled, paths, types, common, by_type, verbose] =
        USBMOUNT_VARIABLES.map(|name| variables.get(name).unwrap_or(&unset));
    let span = |assignment: &Assignment| assignment.at..assignment.at + 1;
    draft.default = Some(idle_rule(DEFAULT_RULE));
    if verbose.value.starts_with(['y', 'Y']) {
        draft.warn(source, verbose.at, "`VERBOSE` is left out: the daemon takes -v");
    }
    let why_idle = [
        (enabled, enabled.value.trim().parse() == Ok(0), "`ENABLED` is 0"),
        (paths, paths.value.trim().is_empty(), "`MOUNTPOINTS` is empty"),
        (types, types.value.trim().is_empty(), "`FILESYSTEMS` is empty"),
    ];
    if let Some((assignment, _, why)) = why_idle.into_iter().find(|(_, applies, _)| *applies) {
        draft.warn(source, assignment.at, format!("{why}, so nothing is mounted"));
        return Ok(());
    }
    if types.value.split_whitespace().count() > MOST_TYPES {
        let cause = format!("this lists more than the limit of {MOST_TYPES} types");
        return Err(Fault::new(span(types), cause, "list those that you use"));
    }
    options(&common.value).spot(&span(common))?;
    for word in by_type.value.split_whitespace().filter(|word| !word.starts_with("-fstype=")) {
        let warning = format!(
            "`{}` is left out, as by usbmount: it does not start with -fstype=",
            excerpt(word, 60)
        );
        draft.warn(source, by_type.at, warning);
    }
    for driver in types.value.split_whitespace().filter(|name| DRIVERS.contains(name)) {
        draft.warn(
            source,
            types.at,
            format!("`{driver}` is left out: it names a driver, and no volume has that type"),
        );
    }
    let pool = pool(paths)?;
    for group in groups(&types.value, &common.value, &by_type.value) {
        let mut mount = pool.clone();
        mount.options = options(&group.options).spot(&span(by_type))?;
        if group.is_unlisted {
            mount = mount.fs_type(group.types[0]).spot(&span(types))?;
        }
        draft.entries.push(Entry {
            matcher: matcher(&group.types).spot(&span(types))?,
            rule: Arc::new(rule(&group, mount).spot(&span(by_type))?),
            origin: source.origin(types.at),
        });
    }
    Ok(())
}

fn pool(paths: &Assignment) -> Result<Mount, Fault> {
    let span = paths.at..paths.at + 1;
    if let Some(odd) = paths
        .value
        .split_whitespace()
        .find(|path| !path.starts_with('/') || path.contains(['*', '?', '[']))
    {
        let cause = format!("`{}` is not a plain, absolute path", excerpt(odd, 60));
        return Err(Fault::new(span, cause, "write each mount point out, as in /media/usb0"));
    }
    let mut list = paths.value.split_whitespace().map(Template::quote);
    list.try_fold(Mount::new(), |mount, path| mount.or_path(&path)).spot(&span)
}

fn groups<'a>(types: &'a str, common: &str, by_type: &str) -> Vec<Group<'a>> {
    let mut groups: Vec<Group<'a>> = Vec::new();
    for name in types.split_whitespace().filter(|name| !DRIVERS.contains(name)) {
        if groups.iter().any(|group| group.types.contains(&name)) {
            continue;
        }
        let start = format!("-fstype={name},");
        let mut own = by_type.split_whitespace().filter_map(|word| word.strip_prefix(&start));
        let own = own.find(|options| !options.is_empty());
        let options: Vec<&str> =
            Some(common).filter(|all| !all.is_empty()).into_iter().chain(own).collect();
        let (options, is_unlisted) = (options.join(","), filesystems::find(name).is_none());
        let is_alike =
            |group: &&mut Group<'_>| !is_unlisted && !group.is_unlisted && group.options == options;
        match groups.iter_mut().find(is_alike) {
            Some(group) => group.types.push(name),
            None => groups.push(Group { types: vec![name], options, is_unlisted }),
        }
    }
    groups
}

/// Spells out what mount(8) did for usbmount: `user` and `users` mean `noexec`, and `uid` and `gid` take names.
fn options(text: &str) -> Result<Vec<String>> {
    let is_name = |id: &str| !id.starts_with(|c: char| c.is_ascii_digit());
    let spelled_out = |option: String| {
        Ok(match option.split_once('=') {
            None if option == "user" || option == "users" => "noexec".into(),
            Some(("uid", name)) if is_name(name) => format!("uid={}", accounts::user(name)?.uid),
            Some(("gid", name)) if is_name(name) => format!("gid={}", accounts::group(name)?),
            _ => option,
        })
    };
    parse_options(text)?.into_iter().map(spelled_out).collect()
}

/// Its udev rules take SCSI disks on USB and FireWire, and so no discs and no cards in a built-in slot.
fn matcher(types: &[&str]) -> Result<Matcher> {
    Ok(Matcher(vec![
        Condition::text(Field::Device, vec!["/dev/sd*".into()])?,
        Condition::text(Field::FsType, types.iter().map(|name| Glob::quote(name)).collect())?,
        Condition::text(Field::Bus, vec!["usb".into(), "ieee1394".into()])?,
    ]))
}

fn rule(group: &Group<'_>, mount: Mount) -> Result<Rule> {
    // The scripts that come with usbmount keep their links in this directory.
    let scripts = |directory: &str| {
        let directory = format!("/etc/usbmount/{directory}");
        Step::shell(&format!(
            "[ ! -d {directory} ] || (mkdir -p /run/usbmount; run-parts {directory})"
        ))?
        .continue_on_error(true)
        .env("UM_DEVICE", "{device}")?
        .env("UM_MOUNTPOINT", "{mount_point}")?
        .env("UM_FILESYSTEM", "{fs_type}")
    };
    let on_mount = scripts("mount.d")?
        .env("UM_MOUNTOPTIONS", &Template::quote(&group.options))?
        .env("UM_VENDOR", "{vendor|''}")?
        .env("UM_MODEL", "{model|''}")?;
    Ok(Rule::new(format!("usb-{}", group.types[0]))
        .mounts([mount])
        .step(Hook::OnMount, on_mount)
        .step(Hook::OnUnmount, scripts("umount.d")?))
}
