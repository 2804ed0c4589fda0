//! Whether the person who asks can write to the drives.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::{self, User};
use rustix::fs::Access;

use super::{Problem, Severity, problem};
use crate::config::Config;
use crate::host::accounts;
use crate::host::mountinfo;
use crate::plan::filesystems::{self, Ownership};
use crate::report::{Status, VolumeStatus};
use crate::rules::{DEFAULT_RULE, Settings};
use crate::text::shown;

const PLUGDEV: &str = "plugdev";

/// Whoever has run the command, also through sudo.
struct Person {
    user: User,
    /// As the next login would have them.
    groups: Vec<u32>,
}

impl Person {
    fn asking() -> Option<Self> {
        let name = match unistd::geteuid() {
            uid if uid.is_root() => {
                std::env::var("SUDO_UID").or(std::env::var("DOAS_USER")).ok()?
            }
            uid => uid.to_string(),
        };
        let user = accounts::user(&name).ok().filter(|user| !user.uid.is_root())?;
        let groups = accounts::credentials(&user).groups.iter().map(|gid| gid.as_raw()).collect();
        Some(Self { user, groups })
    }

    /// `stat` does not wake a disk. Root cannot ask the kernel on another's behalf, and goes by the mode.
    fn can_write(&self, directory: &Path, meta: &std::fs::Metadata) -> bool {
        if !accounts::is_root() {
            return rustix::fs::access(directory, Access::WRITE_OK).is_ok();
        }
        let shift = match meta.uid() == self.user.uid.as_raw() {
            true => 6,
            false if self.groups.contains(&meta.gid()) => 3,
            false => 0,
        };
        meta.mode() >> shift & 0o2 != 0
    }

    fn is_in(&self, group: u32) -> bool {
        if accounts::is_root() {
            return self.groups.contains(&group);
        }
        let own = unistd::getgroups().unwrap_or_default();
        own.into_iter().chain([unistd::getegid()]).any(|gid| gid.as_raw() == group)
    }

    /// For a filesystem that stores no owners, and that is mounted for `group`.
    fn cure_without_owners(&self, group: Option<u32>) -> String {
        let name = &self.user.name;
        match accounts::group(PLUGDEV).ok().filter(|plugdev| group.is_none_or(|it| it == *plugdev))
        {
            Some(plugdev) if self.groups.contains(&plugdev) && !self.is_in(plugdev) => {
                format!("log out and in again, so that being in the group {PLUGDEV} takes effect")
            }
            Some(plugdev) if !self.is_in(plugdev) => {
                format!("run `sudo usermod -aG {PLUGDEV} {name}`, then log out and in again")
            }
            _ => format!(
                "set `owner = \"{name}\"` under [settings] in the config, reload it, and plug the drive in again"
            ),
        }
    }

    fn problem_with(&self, volume: &VolumeStatus) -> Option<Problem> {
        let (path, name) = (volume.mount_points.first()?, &self.user.name);
        let meta = path.metadata().ok().filter(|meta| !self.can_write(path, meta))?;
        let is_remapped =
            mountinfo::read().ok()?.iter().any(|entry| entry.path == *path && entry.is_idmapped);
        let (fs_type, path) = (volume.fs_type.as_deref()?, shown(path));
        Some(match filesystems::find(fs_type)?.ownership {
            // A `chown` would change whom the next mount remaps.
            Ownership::Stored if is_remapped => problem(
                Severity::Warning,
                format!("{name} cannot write to {path}, because `remap` gives it to another user"),
                format!(
                    "set the rule's `owner` to \"{name}\" and mount it again, or have its owner make a folder for you"
                ),
            ),
            Ownership::Stored => problem(
                Severity::Warning,
                format!("{name} cannot write to {path}, because {fs_type} stores its own owners"),
                format!(
                    "run `sudo chown {name}: {}` once, or give its rule `mount = {{ owner = \"{name}\", remap = true }}`",
                    shell_words::quote(&path)
                ),
            ),
            _ => problem(
                Severity::Warning,
                format!("{name} cannot write to {path}"),
                self.cure_without_owners(Some(meta.gid())),
            ),
        })
    }
}

/// `config` is the one that root's daemon follows, if that is known.
pub(super) fn problems(config: Option<&Config>, state_dir: Option<&Path>) -> Vec<Problem> {
    let Some(person) = Person::asking() else {
        return vec![Problem(Severity::Ok, "root can write to every drive".into(), None)];
    };
    let usual = Settings::default();
    let settings = config.map_or(&usual, |config| &config.list.settings);
    // What a rule mounts elsewhere, such as a backup disk, is often meant for root alone.
    let is_for_people = |volume: &&VolumeStatus| {
        let is_in_root = |path: &std::path::PathBuf| path.starts_with(&settings.mount_root);
        !volume.read_only
            && (volume.rule == DEFAULT_RULE || volume.mount_points.iter().any(is_in_root))
    };
    let volumes = Status::read(state_dir).map(|status| status.volumes).unwrap_or_default();
    let mut problems: Vec<Problem> =
        volumes.iter().filter(is_for_people).filter_map(|it| person.problem_with(it)).collect();
    let has_no_owner = config.is_some_and(|config| {
        let mut mounts = config.list.rules().flat_map(|rule| &rule.mounts);
        settings.owner.is_none() && mounts.all(|mount| mount.owner.is_none())
    });
    if has_no_owner && !accounts::group(PLUGDEV).is_ok_and(|plugdev| person.is_in(plugdev)) {
        let cure = person.cure_without_owners(None);
        if !problems.iter().any(|Problem(.., given)| given.as_ref() == Some(&cure)) {
            let name = &person.user.name;
            let message = format!(
                "{name} is not in the group {PLUGDEV}, and so cannot write to a FAT, exFAT or NTFS drive"
            );
            problems.push(problem(Severity::Warning, message, cure));
        }
    }
    problems
}
