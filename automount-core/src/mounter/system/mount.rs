//! Mounting: the checks before it, the drivers in turn, and the fall-backs.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::io::Errno;

use super::attempt::{Attempt, Note, both};
use super::directory::MountPoint;
use super::{fuse, require_same_medium};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::disk_lock::DiskLock;
use crate::host::files::block_directory;
use crate::host::tools;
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
    let point = MountPoint::prepare(request.path(), request.trusted_prefix())?;
    let attempt = Attempt { request, point: &point, options };
    let note = try_drivers(&attempt, staging, cancel)
        .or_else(|error| as_iso9660(&attempt).ok_or(error))?;
    let is_explained = note.as_ref().is_some_and(|note| note.contains("read-only"));
    let why = in_force::why_read_only(request, &point.real_path).filter(|_| !is_explained);
    Ok(both(note, why).into_iter().fold(Mounted::at(point.keep()), Mounted::with_note))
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

fn try_drivers(attempt: &Attempt<'_>, staging: &Path, cancel: &Cancel) -> Result<Note> {
    let mut failure = None;
    for driver in drivers(attempt.request.fs_type()) {
        match driver {
            Driver::Kernel(name) => match attempt.with_kernel(name) {
                Ok(note) => return Ok(note),
                Err(Errno::NODEV) => {}
                Err(errno) => failure = Some(attempt.explain(errno)),
            },
            // ntfs3 refuses much that ntfs-3g handles; for exFAT the helper only stands in for a missing driver.
            Driver::Fuse(helper)
                if tools::find(helper).is_some() && (failure.is_none() || helper == "ntfs-3g") =>
            {
                match fuse::mount(helper, attempt, staging, cancel) {
                    Ok(note) => return Ok(note),
                    Err(error) => failure = Some(error),
                }
            }
            Driver::Fuse(_) => {}
        }
    }
    let failure = failure.ok_or_else(|| missing_driver(attempt.request.fs_type()))?;
    if attempt.request.fs_type().starts_with("ntfs")
        && !cancel.is_cancelled()
        && attempt.call("ntfs3", &["ro"]).is_ok()
    {
        return Ok(Some("read-only, because it was not unmounted cleanly and no driver takes it writable; run chkdsk on Windows".into()));
    }
    Err(failure)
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
