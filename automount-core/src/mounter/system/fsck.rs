//! Checking a filesystem with its own tool, and telling damage from what only looks like it.

use super::{ntfs, require_same_medium};
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::disk_lock::DiskLock;
use crate::host::tools::{Output, Tool};
use crate::plan::filesystems;
use crate::text::shown;

/// How the lines start that `fsck.vfat -n` prints for a volume that was merely not unmounted.
const HARMLESS_ON_FAT: [&str; 11] = [
    "fsck.fat ",
    "Dirty bit is set",
    "Automatically removing dirty bit",
    "There are differences between boot sector and its backup",
    "This is mostly harmless",
    "65:01/00",
    "Not automatically fixing this",
    "Free cluster summary",
    "Auto-correcting",
    "Leaving filesystem unchanged",
    "/dev/",
];

pub(super) fn check(device: &Device, cancel: &Cancel) -> Result<()> {
    let node = shown(device.node());
    let fs_type = device.fs_type().ok_or_else(|| {
        Error::new(
            ErrorKind::Refused,
            "it is not clear which filesystem it holds, so none is checked",
        )
        .with_cure(format!("erase the old signature with `wipefs {node}`"))
    })?;
    let generic = format!("fsck.{}", crate::text::directory_name(fs_type.as_bytes()));
    let generic = [generic.as_str(), "-a"];
    let Some((&program, arguments)) =
        filesystems::find(fs_type).map_or(&generic[..], |known| known.checker).split_first()
    else {
        return Ok(());
    };
    drop(DiskLock::shared(&device.disk())?);
    require_same_medium(device)?;
    if program == "ntfsfix" && is_hibernated(device, cancel)? {
        log::warn!("{node}: it is not checked, because Windows has not let go of it");
        return Ok(());
    }
    let can_repair = !matches!(program, "xfs_repair" | "btrfs");
    let arguments = match program {
        _ if !can_repair || !device.is_read_only() => arguments,
        "fsck.f2fs" => &["--dry-run"],
        _ => &["-n"],
    };
    let run = || {
        Tool::new(program)?
            .args(arguments)
            .arg(device.node())
            .timeout(None)
            .cancelled_by(cancel)
            .output()
    };
    let mut output = run()?;
    // fsck.vfat gives 1 both for what it has repaired and for what it cannot; a second pass tells them apart.
    if can_repair && matches!(output.status.code(), Some(1 | 2)) && !device.is_read_only() {
        output = run()?;
        let outcome = if output.status.success() { " and repaired them" } else { "" };
        log::warn!("{node}: {program} found errors{outcome}");
    }
    if output.status.success() || is_only_unclean(program, &output) {
        return Ok(());
    }
    if program == "btrfs" && says(&output, " is missing") {
        return Err(Error::new(ErrorKind::Incomplete, "devices of this btrfs are missing"));
    }
    // A mapping is closed again after this failure, so its node would be no help.
    let cure =
        match device.backing_devices().next().filter(|_| device.property("DM_NAME").is_some()) {
            Some(lower) => {
                format!("open /dev/{lower} with cryptsetup, and run {program} on it by hand")
            }
            None => format!("run {program} on {node} by hand"),
        };
    Err(output
        .failure()
        .during("the filesystem has damage that cannot be repaired unattended")
        .with_cure(cure))
}

/// `ntfsfix` would empty the log, and with it what Windows has yet to write.
fn is_hibernated(device: &Device, cancel: &Cancel) -> Result<bool> {
    const HIBERNATED: i32 = 14;
    if ntfs::is_held_by_windows(device.node()) {
        return Ok(true);
    }
    let probe = Tool::new("ntfs-3g.probe")?.arg("--readwrite").arg(device.node());
    Ok(probe.timeout(None).cancelled_by(cancel).output()?.status.code() == Some(HIBERNATED))
}

fn says(output: &Output, words: &str) -> bool {
    [&output.stdout, &output.stderr]
        .iter()
        .any(|text| String::from_utf8_lossy(text).contains(words))
}

/// A yank leaves a log to replay or a dirty bit, which a check that may not write mistakes for damage.
fn is_only_unclean(program: &str, output: &Output) -> bool {
    let is_harmless =
        |line: &str| line.is_empty() || HARMLESS_ON_FAT.iter().any(|start| line.starts_with(start));
    match program {
        "xfs_repair" => says(output, "valuable metadata changes in a log"),
        "e2fsck" => says(output, "skipping journal recovery"),
        "fsck.vfat" => {
            says(output, "Leaving filesystem unchanged")
                && output.stderr.is_empty()
                && String::from_utf8_lossy(&output.stdout).lines().map(str::trim).all(is_harmless)
        }
        _ => false,
    }
}
