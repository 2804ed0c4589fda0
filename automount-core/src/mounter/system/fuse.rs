//! Mounting through a FUSE helper.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rustix::fs::StatVfsMountFlags;
use rustix::mount::UnmountFlags;

use super::attempt::{Attempt, HIBERNATED};
use super::is_on_top;
use crate::error::{Context, Result};
use crate::host::child::Cancel;
use crate::host::files::{names_in, only_root_writes};
use crate::host::tools::Tool;
use crate::plan::options;
use crate::text::shown;

/// ntfs-3g reads the whole bitmap of free space first, which takes minutes on a large, slow drive.
const SLOW: Duration = Duration::from_secs(30);
/// Options of the kernel's drivers that the helpers refuse.
const KERNEL_ONLY: [&str; 9] = [
    "iocharset",
    "errors",
    "discard",
    "prealloc",
    "sparse",
    "time_offset",
    "sys_tz",
    "lazytime",
    "nosymfollow",
];

/// A helper takes a path, not a descriptor. Where someone else could swap a part of that path for a link, the helper
/// mounts in a place of root's, and the mount is carried over by descriptor.
pub(super) fn mount(
    helper: &str,
    attempt: &Attempt<'_>,
    staging: &Path,
    cancel: &Cancel,
) -> Result<Option<String>> {
    let target = &attempt.point.real_path;
    if target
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
        rustix::mount::mount_bind(&stage, attempt.point.descriptor_path())
            .cannot(|| format!("mount on {}", shown(target)))?;
        Ok(note)
    });
    clear(&stage);
    outcome
}

fn clear(stage: &Path) {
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
    let mut options: Vec<&str> = attempt
        .options
        .iter()
        .map(String::as_str)
        .filter(|option| !KERNEL_ONLY.contains(&options::name(option)))
        .collect();
    if helper == "ntfs-3g" && !options.contains(&"windows_names") {
        options.push("windows_names");
    }
    let tool =
        Tool::new(helper)?.args(["-o", &options.join(",")]).args([&attempt.source(), directory]);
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
    let fell_back = !attempt.is_read_only()
        && rustix::fs::statvfs(directory)
            .is_ok_and(|status| status.f_flag.contains(StatVfsMountFlags::RDONLY));
    let said = String::from_utf8_lossy(&output.stderr);
    let why = if said.contains("hibernated") || said.contains("cache") {
        HIBERNATED
    } else {
        said.lines().next().unwrap_or("its driver will not write to it")
    };
    Ok(fell_back.then(|| format!("read-only, because {why}")))
}
