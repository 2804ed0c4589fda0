//! What holds the daemon back: a stop, what its unit forbids, and what has run out.

use std::fs;
use std::path::Path;
use std::time::Duration;

use super::{Finding, Problem, Severity, problem};
use crate::config::Config;
use crate::control::Handle;
use crate::host::files::attribute;
use crate::host::processes::Process;
use crate::host::tools::Tool;
use crate::host::{accounts, mountinfo};
use crate::text::shown;

/// For a worker, and for a helper such as ntfs-3g, which forks.
const TASKS_NEEDED: u32 = 3;
const PATIENCE: Duration = Duration::from_secs(10);

/// It comes first, since other checks would wait for such a daemon for ever.
pub(super) fn hung_daemon(state_dir: Option<&Path>) -> Option<Finding> {
    let id = Handle::silent_process(state_dir, PATIENCE)?;
    Some(Finding {
        check: "daemon",
        severity: Severity::Error,
        message: format!("the daemon (process {id}) does not answer, so nothing else was checked"),
        cure: Some(format!("if it is stopped, `kill -CONT {id}`; otherwise restart it")),
    })
}

pub(super) fn problems(config: Option<&Config>, daemon: Option<i32>) -> Vec<Problem> {
    let root = config.filter(|_| accounts::is_root()).map(|it| &it.list.settings.mount_root);
    let mut problems = daemon.and_then(unit_problems).unwrap_or_default();
    problems.extend(daemon.and_then(user_namespace));
    problems.extend(root.and_then(|root| full_filesystem(root)));
    problems.extend(full_table());
    problems
}

/// Only systemd can tell what its filters are.
fn unit_problems(daemon: i32) -> Option<Vec<Problem>> {
    let cgroup = Process::with_id(daemon).cgroup()?;
    let mut parts = cgroup.strip_prefix("/system.slice").ok()?.iter();
    let unit = parts.find_map(|part| part.to_str().filter(|part| part.ends_with(".service")))?;
    let wanted = "--property=SystemCallFilter,DevicePolicy,DeviceAllow,TasksMax,TasksCurrent";
    let show = Tool::new("systemctl").ok()?.args(["show", wanted, "--", unit]);
    let shown = show.timeout(Some(PATIENCE)).run().ok()?;
    let values =
        |key| shown.lines().filter_map(move |line| line.strip_prefix(key)?.strip_prefix('='));
    let value = |key| values(key).next().unwrap_or_default();

    let filter = value("SystemCallFilter");
    let is_listed = filter.split([' ', '~', ':']).any(|call| call == "mount");
    let bars_mount =
        !filter.trim_start_matches('~').is_empty() && is_listed == filter.starts_with('~');
    let has_device_list =
        ["closed", "strict"].contains(&value("DevicePolicy")) || !value("DeviceAllow").is_empty();
    let bars_drives = has_device_list
        && !values("DeviceAllow").any(|it| it.starts_with("block-sd") || it.starts_with("block-*"));
    let tasks =
        value("TasksMax").parse::<u32>().ok().zip(value("TasksCurrent").parse::<u32>().ok());
    let lacks_tasks = tasks.is_some_and(|(most, now)| most.saturating_sub(now) < TASKS_NEEDED);
    let conditions = [
        (bars_mount, Severity::Error, "SystemCallFilter", "may not mount"),
        (bars_drives, Severity::Error, "DevicePolicy and DeviceAllow", "may not open a drive"),
        (lacks_tasks, Severity::Warning, "TasksMax", "can start hardly any more processes"),
    ];
    let describe = |(_, severity, setting, what)| {
        let message = format!("the daemon {what}, because of {setting} in {unit}");
        problem(severity, message, format!("take that out with `systemctl edit {unit}`"))
    };
    Some(conditions.into_iter().filter(|(holds, ..)| *holds).map(describe).collect())
}

/// The root of a user namespace may not mount a drive. Ordinary users ask UDisks2, which works from anywhere.
fn user_namespace(daemon: i32) -> Option<Problem> {
    let map = fs::read_to_string(format!("/proc/{daemon}/uid_map")).ok()?;
    let numbers: Vec<&str> = map.split_whitespace().collect();
    (numbers.first() == Some(&"0") && numbers.get(2) != Some(&"4294967295")).then(|| {
        problem(
            Severity::Error,
            "the daemon is in a user namespace, where the kernel lets nobody mount a drive",
            "remove PrivateUsers from its unit, or run it outside the unprivileged container",
        )
    })
}

/// A filesystem that counts no blocks or no inodes reports a total of 0.
fn full_filesystem(root: &Path) -> Option<Problem> {
    let space = root.ancestors().find_map(|path| rustix::fs::statvfs(path).ok())?;
    // A directory in a tmpfs takes no block.
    let needs_blocks = mountinfo::read().is_ok_and(|table| {
        mountinfo::containing(&table, root).is_some_and(|mount| mount.fs_type != "tmpfs")
    });
    let is_full = (needs_blocks && space.f_blocks > 0 && space.f_bfree == 0)
        || (space.f_files > 0 && space.f_ffree == 0);
    is_full.then(|| {
        problem(
            Severity::Error,
            format!("the filesystem of {} is full, so no mount point can be made", shown(root)),
            "free some space there, or set `mount_root` to /run/media",
        )
    })
}

fn full_table() -> Option<Problem> {
    let most: usize = attribute(Path::new("/proc/sys/fs"), "mount-max")?;
    // The table leaves out the mount beneath the root.
    (mountinfo::read().ok()?.len() + 1 >= most).then(|| {
        problem(
            Severity::Error,
            format!("there are as many mounts as fs.mount-max allows ({most})"),
            "raise it with sysctl, or find what leaks mounts with `findmnt`",
        )
    })
}
