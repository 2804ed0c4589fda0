//! Mounting through a FUSE helper.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rustix::mount::{MountFlags, UnmountFlags};

use super::attempt::{Attempt, both};
use super::is_on_top;
use super::ntfs::HIBERNATED;
use crate::error::{Context, Result};
use crate::host::child::Cancel;
use crate::host::files::{names_in, only_root_writes};
use crate::host::tools::Tool;
use crate::mounter::in_force::is_read_only;
use crate::plan::options;
use crate::text::shown;

/// ntfs-3g reads the whole bitmap of free space first, which takes minutes on a large, slow drive.
const SLOW: Duration = Duration::from_secs(30);
/// Options of the kernel's drivers that the helpers refuse.
const KERNEL_ONLY: [&str; 11] = [
    "iocharset",
    "errors",
    "discard",
    "prealloc",
    "sparse",
    "showmeta",
    "nohidden",
    "sys_immutable",
    "time_offset",
    "sys_tz",
    "lazytime",
];
/// Options that a helper drops or refuses, and that can be set on its mount afterwards.
const SET_AFTERWARDS: [&str; 2] = ["noexec", "nosymfollow"];

/// A helper takes a path, not a descriptor. Where someone else could swap a part of that path for a link, the helper
/// mounts in a place of root's, and the mount is carried over by descriptor.
pub(super) fn mount(
    helper: &str,
    attempt: &Attempt<'_>,
    staging: &Path,
    cancel: &Cancel,
) -> Result<Option<String>> {
    let target = &attempt.point.real_path;
    // Other namespaces get a copy of a mount as it is made, and miss what is set on it later.
    let needs_flags =
        attempt.options.iter().any(|option| SET_AFTERWARDS.contains(&option.as_str()));
    if !needs_flags
        && target
            .ancestors()
            .all(|part| part.symlink_metadata().is_ok_and(|meta| only_root_writes(&meta)))
    {
        return run_helper(helper, attempt, target, cancel);
    }
    let stage = staging.join(attempt.request.device().kernel_name());
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&stage)
        .cannot(|| format!("create {}", shown(&stage)))?;
    let outcome = run_helper(helper, attempt, &stage, cancel).and_then(|note| {
        if needs_flags {
            let mut flags = attempt.flags() | MountFlags::BIND;
            flags.set(MountFlags::RDONLY, is_read_only(&stage));
            rustix::mount::mount_remount(&stage, flags, "")
                .cannot(|| format!("set the options of {}", shown(target)))?;
        }
        rustix::mount::mount_bind(&stage, attempt.point.descriptor_path())
            .cannot(|| format!("mount on {}", shown(target)))?;
        Ok(note)
    });
    clear(&stage);
    outcome
}

pub(super) fn clear(stage: &Path) {
    let _ = rustix::mount::unmount(stage, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW);
    let _ = fs::remove_dir(stage);
}

pub(super) fn sweep(staging: &Path) {
    names_in(staging).into_iter().for_each(|name| clear(&staging.join(name)));
}

fn warning_if_slow<T>(helper: &str, node: &Path, work: impl FnOnce() -> T) -> T {
    std::thread::scope(|threads| {
        let (_working, ended) = mpsc::channel::<()>();
        // If there is no thread to be had, only the warning is lost.
        let _ = std::thread::Builder::new().name("slow".into()).spawn_scoped(threads, move || {
            if ended.recv_timeout(SLOW) == Err(RecvTimeoutError::Timeout) {
                log::warn!(
                    "{}: `{helper}` is still mounting it after {}s, and is waited for; `automountctl eject --force` gives up",
                    shown(node),
                    SLOW.as_secs()
                );
            }
        });
        work()
    })
}

fn run_helper(
    helper: &str,
    attempt: &Attempt<'_>,
    directory: &Path,
    cancel: &Cancel,
) -> Result<Option<String>> {
    let device = attempt.request.device();
    let all = || attempt.options.iter().map(String::as_str);
    let is_taken = |option: &&str| !KERNEL_ONLY.contains(&options::name(option));
    let for_helper: Vec<&str> =
        all().filter(is_taken).filter(|option| !SET_AFTERWARDS.contains(option)).collect();
    let tool =
        Tool::new(helper)?.args(["-o", &for_helper.join(",")]).args([&attempt.source(), directory]);
    let tool = tool.timeout(None).cancelled_by(cancel).outside_our_service();
    let outcome = warning_if_slow(helper, device.node(), || tool.output());
    let output = outcome
        .and_then(|output| if output.status.success() { Ok(output) } else { Err(output.failure()) })
        .map_err(|error| {
            // One that was killed may have got as far as mounting.
            if is_on_top(device, directory) {
                let _ = rustix::mount::unmount(
                    directory,
                    UnmountFlags::DETACH | UnmountFlags::NOFOLLOW,
                );
            }
            error
                .during(format!("cannot mount {}", shown(device.node())))
                .with_cure("check the filesystem, and that the drive answers")
        })?;
    let fell_back = !attempt.is_read_only() && is_read_only(directory);
    let said = String::from_utf8_lossy(&output.stderr);
    let why = if said.contains("hibernated") || said.contains("cache") {
        HIBERNATED
    } else {
        said.lines().next().unwrap_or("its driver will not write to it")
    };
    let chosen = attempt.request.chosen_options().iter().map(String::as_str);
    let left_out = chosen.filter(|option| !is_taken(option)).collect::<Vec<_>>().join(",");
    let mut in_force: Vec<String> = all().filter(is_taken).map(Into::into).collect();
    if fell_back {
        options::set(&mut in_force, "ro");
    }
    log::info!(
        "{}: the options in force, through {helper}, are {}",
        shown(device.node()),
        in_force.join(",")
    );
    Ok(both(
        fell_back.then(|| format!("read-only, because {why}")),
        (!left_out.is_empty()).then(|| format!("without {left_out}, which {helper} does not take")),
    ))
}
