//! A daemon that runs and still cannot mount: what it is told, what it may do, and what it sees.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::fs::Access;

use super::{Problem, Severity, problem};
use crate::config::Config;
use crate::control::Handle;
use crate::host::{accounts, mount_root, mountinfo};
use crate::rules::SourceKind;
use crate::source::udevd_is_running;
use crate::text::shown;

/// The daemon's directory in `/proc`, or ours if there is none.
fn process(daemon: Option<i32>) -> PathBuf {
    Path::new("/proc").join(daemon.map_or("thread-self".into(), |id| id.to_string()))
}

pub(super) fn daemon_problems(daemon: Option<i32>, state_dir: Option<&Path>) -> Vec<Problem> {
    const CAP_SYS_ADMIN: u64 = 1 << 21;
    let mut problems = Vec::new();
    if daemon.is_none() {
        return problems;
    }
    let read = |name| fs::read_to_string(process(daemon).join(name)).unwrap_or_default();
    let status = read("status");
    let field =
        |name| status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
    let capabilities = field("CapEff:").and_then(|hex| u64::from_str_radix(hex, 16).ok());
    if field("Uid:") == Some("0") && capabilities.is_some_and(|held| held & CAP_SYS_ADMIN == 0) {
        problems.push(problem(
            Severity::Error,
            "the daemon lacks CAP_SYS_ADMIN, so it cannot mount",
            "remove CapabilityBoundingSet from its unit, or give its container that capability",
        ));
    }
    if read("cmdline").split('\0').any(|argument| argument == "--dry-run") {
        problems.push(problem(
            Severity::Warning,
            "the daemon is a dry run, so it mounts nothing",
            "start it without --dry-run",
        ));
    }
    // One that is stopped or frozen would never have greeted us.
    if Handle::connect(state_dir)
        .and_then(|handle| handle.status())
        .is_ok_and(|status| status.inhibited)
    {
        problems.push(problem(
            Severity::Warning,
            "automounting is inhibited for every device",
            "end the `automountctl inhibit` that is running",
        ));
    }
    problems
}

pub(super) fn idle_config(config: &Config) -> Vec<Problem> {
    let settings = &config.list.settings;
    let conditions = [
        (
            settings.dry_run,
            "`dry_run` is set, so nothing is mounted",
            "remove it, and restart the daemon",
        ),
        (
            settings.source == SourceKind::Udev && !udevd_is_running(),
            "`source` is udev and udevd is not running, so no drive is noticed",
            "start udevd, or remove `source`",
        ),
        (
            config.list.rules().all(|rule| rule.mounts.is_empty()),
            "neither a rule nor the default mounts anything",
            "set `mount = true` in [default], unless that is meant",
        ),
    ];
    let holding = conditions.into_iter().filter(|(holds, ..)| *holds);
    holding.map(|(_, message, cure)| problem(Severity::Warning, message, cure)).collect()
}

/// For an ordinary user, UDisks2 chooses the directory.
pub(super) fn mount_root_problem(config: &Config, daemon: Option<i32>) -> Option<Problem> {
    let root = accounts::is_root().then_some(&config.list.settings.mount_root)?;
    let as_seen =
        |path: &Path| process(daemon).join("root").join(path.strip_prefix("/").unwrap_or(path));
    let nearest = root.ancestors().map(as_seen).find(|path| path.symlink_metadata().is_ok())?;
    // With a dot at its end, the path also fails if it is a file or a link to nothing.
    let errno = rustix::fs::access(nearest.join("."), Access::WRITE_OK).err()?;
    if mount_root::can_be_covered(root) {
        return None;
    }
    Some(problem(
        Severity::Error,
        format!("no directory can be made in {}: {errno}", shown(root)),
        "make it a writable directory, or set `mount_root` to one, such as /run/media",
    ))
}

pub(super) fn dev_problem(daemon: Option<i32>) -> Option<Problem> {
    let table = mountinfo::parse(&fs::read(process(daemon).join("mountinfo")).ok()?);
    let dev = mountinfo::containing(&table, Path::new("/dev"))?;
    (dev.fs_type != "devtmpfs").then(|| {
        problem(
            Severity::Warning,
            "/dev is not the kernel's devtmpfs, so a drive that is plugged in may get no node",
            "unless mdev or the like makes the nodes, remove PrivateDevices from the daemon's unit, or bind the host's /dev into the container",
        )
    })
}
