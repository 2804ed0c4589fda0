//! Mount options: which ones mean what, and how later ones override earlier ones.

use super::filesystems::{ALLOWED, Filesystem};

/// The options that the kernel handles for every filesystem. Each replaces the others in its group.
const GENERIC: [&[&str]; 11] = [
    &["ro", "rw"],
    &["nosuid", "suid"],
    &["nodev", "dev"],
    &["noexec", "exec"],
    &["sync", "async"],
    &["noatime", "atime", "relatime", "norelatime", "strictatime"],
    &["nodiratime", "diratime"],
    &["lazytime", "nolazytime"],
    &["nosymfollow", "symfollow"],
    &["silent", "loud"],
    &["dirsync"],
];

/// They speak to mount(8) or to systemd, and the kernel would refuse them.
const FOR_FSTAB: [&str; 12] = [
    "defaults", "auto", "noauto", "user", "nouser", "users", "owner", "group", "nofail", "_netdev",
    "comment", "uhelper",
];

/// They take one of our defaults away. No driver knows them, so they are not passed on.
const CANCELLING: [&str; 4] = ["noflush", "noquiet", "nowindows_names", "nooverriderockperm"];

/// Taken by every filesystem.
const SECURITY_LABELS: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];

pub(crate) fn name(option: &str) -> &str {
    option.split('=').next().unwrap_or(option)
}

fn generic_group(option: &str) -> Option<&'static [&'static str]> {
    GENERIC.into_iter().find(|group| group.contains(&option))
}

pub(crate) fn is_generic(option: &str) -> bool {
    generic_group(option).is_some()
}

pub(super) fn is_for_fstab(option: &str) -> bool {
    FOR_FSTAB.contains(&name(option)) || option.starts_with("x-") || option.starts_with("X-")
}

fn belongs_to_some_filesystem(option: &str) -> bool {
    ALLOWED.iter().any(|filesystem| filesystem.takes(name(option)))
}

pub(crate) fn is_known(option: &str) -> bool {
    is_generic(option)
        || is_for_fstab(option)
        || SECURITY_LABELS.contains(&name(option))
        || belongs_to_some_filesystem(option)
}

/// Adds `option` in place of those that it overrides.
pub(crate) fn set(options: &mut Vec<String>, option: &str) {
    let overrides = |earlier: &str| match (generic_group(option), name(option)) {
        (Some(group), _) => group.contains(&earlier),
        (None, "umask") => matches!(name(earlier), "umask" | "dmask" | "fmask"),
        (None, "device") => earlier == option,
        (None, new) => new.trim_start_matches("no") == name(earlier).trim_start_matches("no"),
    };
    options.retain(|earlier| !overrides(earlier));
    if !CANCELLING.contains(&option) {
        options.push(option.to_owned());
    }
}

/// Why the option has to be left out for this filesystem, if it has.
pub(crate) fn why_dropped(
    option: &str,
    fs_type: &str,
    filesystem: Option<&Filesystem>,
) -> Option<String> {
    if is_for_fstab(option) {
        return Some(format!("option `{option}` is dropped: it has a meaning only in fstab"));
    }
    let is_foreign = filesystem.is_some_and(|filesystem| !filesystem.takes(name(option)))
        && belongs_to_some_filesystem(option);
    is_foreign.then(|| {
        format!("option `{option}` is dropped: it belongs to another filesystem than {fs_type}")
    })
}
