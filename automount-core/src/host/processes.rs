//! Looking through `/proc`: who holds a volume, and what a step left running.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::process::Pid;

use super::files::{attribute, attribute_bytes, names_in};

/// Marks every process that descends from a volume's arriving steps. Its value is `TAG:SESSION`.
pub(crate) const MARK: &str = "AUTOMOUNT_INSERTION";

pub(crate) struct Process {
    pub id: i32,
    directory: PathBuf,
}

pub(crate) fn all() -> impl Iterator<Item = Process> {
    let proc = Path::new("/proc");
    names_in(proc)
        .into_iter()
        .filter_map(|name| Some(Process { id: name.parse().ok()?, directory: proc.join(name) }))
}

impl Process {
    pub(crate) fn name(&self) -> String {
        attribute(&self.directory, "comm").unwrap_or_default()
    }

    /// The file names of its first two arguments: the program, and the script if that is an interpreter.
    pub(crate) fn programs(&self) -> Vec<String> {
        let arguments = String::from_utf8_lossy(
            &attribute_bytes(&self.directory, "cmdline").unwrap_or_default(),
        )
        .into_owned();
        arguments
            .split('\0')
            .take(2)
            .filter_map(|argument| argument.rsplit('/').next())
            .map(Into::into)
            .collect()
    }

    /// Reads only links and text, so a dead filesystem cannot hang it.
    fn holds(&self, mount_point: &Path) -> bool {
        let descriptors =
            names_in(&self.directory.join("fd")).into_iter().map(|number| format!("fd/{number}"));
        let mut links = ["cwd", "root", "exe"].map(String::from).into_iter().chain(descriptors);
        links.any(|link| {
            fs::read_link(self.directory.join(link))
                .is_ok_and(|target| target.starts_with(mount_point))
        }) || fs::read_to_string(self.directory.join("maps"))
            .is_ok_and(|maps| maps.contains(&format!(" {}/", mount_point.display())))
    }

    fn kin(&self) -> Option<Kin> {
        let stat = String::from_utf8_lossy(&attribute_bytes(&self.directory, "stat")?).into_owned();
        let mut fields =
            stat.rsplit_once(") ")?.1.split(' ').skip(1).map(|field| field.parse().ok());
        Some(Kin { parent: fields.next()??, group: fields.next()??, session: fields.next()?? })
    }

    /// The value of its [`MARK`], split into the tag and the session.
    fn mark(&self) -> Option<(String, i32)> {
        let environment = fs::read(self.directory.join("environ")).ok()?;
        let value = environment
            .split(|byte| *byte == 0)
            .find_map(|entry| entry.strip_prefix(MARK.as_bytes())?.strip_prefix(b"="))?;
        let (tag, session) = std::str::from_utf8(value).ok()?.split_once(':')?;
        Some((tag.to_owned(), session.parse().ok()?))
    }
}

struct Kin {
    parent: i32,
    group: i32,
    session: i32,
}

/// The tag of the volume whose step the process is, or descends from.
pub(crate) fn tag_of(id: i32) -> Option<String> {
    Process { id, directory: format!("/proc/{id}").into() }.mark().map(|(tag, _)| tag)
}

/// The processes that descend from a group and have left it. Our own group is never among them, though a step may have
/// started us.
pub(super) fn escaped_from(group: Pid) -> Vec<Pid> {
    let own_group = nix::unistd::getpgrp().as_raw();
    let mut outside: Vec<(i32, Kin)> = all()
        .filter_map(|process| Some((process.id, process.kin()?)))
        .filter(|(_, kin)| kin.group != own_group)
        .collect();
    let mut family: Vec<i32> = outside
        .extract_if(.., |(_, kin)| kin.group == group.as_raw_pid())
        .map(|(id, _)| id)
        .collect();
    let inside = family.len();
    while let Some(position) = outside.iter().position(|(_, kin)| family.contains(&kin.parent)) {
        family.push(outside.swap_remove(position).0);
    }
    family[inside..].iter().copied().filter_map(Pid::from_raw).collect()
}

/// `less (812)` for each process that keeps the mount busy.
pub(crate) fn holders(mount_point: &Path) -> Vec<String> {
    all()
        .filter(|process| process.holds(mount_point))
        .map(|process| format!("{} ({})", process.name(), process.id))
        .collect()
}

/// Our session. It is 0, here as in `/proc`, under an init that starts none or when its leader is outside our container.
pub(crate) fn own_session() -> i32 {
    nix::unistd::getsid(None).map_or(0, nix::unistd::Pid::as_raw)
}

pub(crate) fn mark(tag: &str) -> String {
    format!("{tag}:{}", own_session())
}

/// The process groups that carry `tag`.
///
/// The mark is there from the first instruction, so this finds what a crash left with no gap in which a process id was
/// yet to be written down. What has started a session of its own, as a daemon does, is left out unless `in_any_session`.
pub(super) fn marked_groups(tag: &str, in_any_session: bool) -> Vec<Pid> {
    let own_group = nix::unistd::getpgrp().as_raw();
    let marked_group = |process: Process| {
        let kin = process.kin().filter(|kin| kin.group > 1 && kin.group != own_group)?;
        let (its_tag, session) = process.mark()?;
        (its_tag == tag && (in_any_session || session == kin.session)).then_some(kin.group)
    };
    let groups: std::collections::BTreeSet<i32> = all().filter_map(marked_group).collect();
    groups.into_iter().filter_map(Pid::from_raw).collect()
}
