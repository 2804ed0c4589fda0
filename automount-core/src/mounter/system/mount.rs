//! Mounting: the checks before it, the drivers in turn, and the fall-backs.

use std::fs::{DirBuilder, File};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::Path;

use rustix::io::Errno;
use rustix::mount::MoveMountFlags;

use super::attempt::{Attempt, Note, both};
use super::directory::{MountPoint, path_of};
use super::{fuse, ntfs, remap, require_same_medium};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::disk_lock::DiskLock;
use crate::host::files::block_directory;
use crate::host::{mountinfo, tools};
use crate::mounter::{Mounted, in_force};
use crate::plan::filesystems::{self, Driver, drivers};
use crate::plan::{MountRequest, options};
use crate::source::sysfs::count_partitions;
use crate::text::shown;

pub(super) fn mount(request: &MountRequest, staging: &Path, cancel: &Cancel) -> Result<Mounted> {
    let device = request.device();
    let _lock = DiskLock::shared(&device.disk())?;
    require_same_medium(device)?;
    if !device.is_partition()
        && count_partitions(&block_directory(device.kernel_name()), device.kernel_name()) > 0
    {
        return Err(Error::new(
            ErrorKind::Incomplete,
            "it has partitions, which are mounted in its place",
        ));
    }
    let mut options = request.options().to_vec();
    if request.fs_type() == "btrfs" {
        add_members(request, &mut options)?;
    }
    if let Some(trap) = &request.trap {
        let path = std::fs::read_link(path_of(trap)).cannot(|| "resolve the mount point")?;
        require_bare(&path)?;
        let note = mount_by_way_of(staging, request, options, trap, cancel)?;
        return Ok(note.into_iter().fold(Mounted::at(path), Mounted::with_note));
    }
    let point = MountPoint::prepare(request.path(), request.trusted_prefix())?;
    let note = if request.remap().is_some() {
        mount_by_way_of(staging, request, options, point.descriptor(), cancel)?
    } else {
        mount_at(&Attempt { request, point: &point, options }, staging, cancel)?
    };
    Ok(note.into_iter().fold(Mounted::at(point.keep()), Mounted::with_note))
}

fn require_bare(trap: &Path) -> Result<()> {
    if mountinfo::read()?
        .iter()
        .rfind(|entry| entry.path == trap)
        .is_some_and(|top| top.fs_type == "autofs")
    {
        return Ok(());
    }
    Err(Error::new(ErrorKind::PathTaken, format!("{} is a mount point already", shown(trap)))
        .with_cure("unmount that, or give the rule another `path`"))
}

/// Mounts in a place of root's, and carries that over by descriptor. So nobody sees it before it is remapped, and
/// nothing walks over a trap at which an access waits for this very mount.
fn mount_by_way_of(
    staging: &Path,
    request: &MountRequest,
    options: Vec<String>,
    target: &OwnedFd,
    cancel: &Cancel,
) -> Result<Note> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(staging);
    made.cannot(|| format!("create {}", shown(staging)))?;
    let stage = staging.join(format!("{}.first", request.device().kernel_name()));
    let point = MountPoint::prepare(&stage, staging)?;
    let carry_over = |note| {
        let remapped = |owner| remap::remapped(&stage, request.fs_type(), owner).transpose();
        let flags =
            MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
        let outcome = match request.remap().and_then(remapped).transpose()? {
            Some(copy) => rustix::mount::move_mount(copy, "", target, "", flags),
            None => rustix::mount::mount_bind(&stage, path_of(target)),
        };
        outcome.map(|()| note).cannot(|| format!("mount on {}", shown(request.path())))
    };
    let outcome = mount_at(&Attempt { request, point: &point, options }, staging, cancel);
    let outcome = outcome.and_then(carry_over);
    fuse::clear(&stage);
    outcome
}

fn mount_at(attempt: &Attempt<'_>, staging: &Path, cancel: &Cancel) -> Result<Note> {
    let Attempt { request, point, .. } = attempt;
    let note =
        try_drivers(attempt, staging, cancel).or_else(|error| as_iso9660(attempt).ok_or(error))?;
    let is_explained = note.as_ref().is_some_and(|note| note.contains("read-only"));
    let why = in_force::why_read_only(request, &point.real_path).filter(|_| !is_explained);
    Ok(both(note, why))
}

/// The kernel remembers members that have since been unplugged, so the count comes from the superblock.
fn add_members(request: &MountRequest, options: &mut Vec<String>) -> Result<()> {
    const MEMBER_COUNT_OFFSET: u64 = 0x1_0088;
    let node = request.device().node();
    let mut count = [0; 8];
    File::open(node)
        .and_then(|file| file.read_exact_at(&mut count, MEMBER_COUNT_OFFSET))
        .cannot(|| format!("read {}", shown(node)))?;
    let (present, needed) = (request.fellow_members().len() as u64 + 1, u64::from_le_bytes(count));
    if present < needed && !options.iter().any(|option| option == "degraded") {
        return Err(Error::new(
            ErrorKind::Incomplete,
            format!("{present} of the {needed} devices of this btrfs are here"),
        ));
    }
    options.extend(
        request.fellow_members().iter().map(|member| format!("device={}", member.display())),
    );
    Ok(())
}

/// The first driver that this machine has decides: what one refuses as damaged, another must not write to.
fn try_drivers(attempt: &Attempt<'_>, staging: &Path, cancel: &Cancel) -> Result<Note> {
    let fs_type = attempt.request.fs_type();
    let from_kernel = |outcome| match outcome {
        Err(Errno::NODEV) => None,
        outcome => Some(Result::map_err(outcome, |errno| attempt.explain(errno))),
    };
    let outcome = drivers(fs_type).into_iter().find_map(|driver| match driver {
        Driver::Kernel("ntfs3") => from_kernel(ntfs::mount_with_ntfs3(attempt)),
        Driver::Kernel(name) => from_kernel(attempt.with_kernel(name)),
        Driver::Fuse(helper) => {
            tools::find(helper)?;
            // The helper loads the module, so only afterwards is it known whether there is one.
            Some(fuse::mount(helper, attempt, staging, cancel))
                .filter(|outcome| outcome.is_ok() || kernel_has_fuse())
        }
    });
    outcome.ok_or_else(|| missing_driver(fs_type))?.or_else(|failure| {
        if !fs_type.starts_with("ntfs") || cancel.is_cancelled() {
            return Err(failure);
        }
        let note = ntfs::mount_read_only(attempt).map_err(|_| failure.clone())?;
        let why = format!("read-only, because it cannot be mounted writable ({}). If it was not unmounted cleanly, run chkdsk on Windows, or have ntfs-3g installed and set `check = true`", failure.cause());
        Ok(both(Some(why), note))
    })
}

fn kernel_has_fuse() -> bool {
    std::fs::read_to_string("/proc/filesystems").is_ok_and(|known| known.contains("fuseblk"))
}

/// Most DVDs hold their files twice, as UDF and as ISO 9660, and blkid names only the first.
fn as_iso9660(attempt: &Attempt<'_>) -> Option<Note> {
    let iso9660 = filesystems::find("iso9660").filter(|_| attempt.request.fs_type() == "udf")?;
    let mut options = attempt.options.clone();
    options.retain(|option| options::why_dropped(option, "iso9660", Some(iso9660)).is_none());
    Attempt { options, ..*attempt }.call("iso9660", iso9660.defaults).ok()?;
    Some(Some(
        "read-only, as iso9660, because its UDF cannot be mounted; `dmesg` may say why".into(),
    ))
}

pub(crate) fn missing_driver(fs_type: &str) -> Error {
    let helper = drivers(fs_type).into_iter().find_map(|driver| {
        if let Driver::Fuse(helper) = driver { Some(tools::package_of(helper)) } else { None }
    });
    let cure = helper.map_or_else(
        || "install the kernel's module for it, or reboot if the kernel was upgraded".into(),
        |package| format!("install the package {package}"),
    );
    Error::new(ErrorKind::Unsupported, format!("there is no driver for {fs_type}")).with_cure(cure)
}
