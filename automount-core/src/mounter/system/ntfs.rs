//! What ntfs3 and `ntfsfix` do not look after: a volume that Windows still uses, and the owner of the root directory.

use std::fs::{File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};

use super::attempt::{Attempt, Note, both};

pub(super) const HIBERNATED: &str = "Windows is hibernated, was shut down with Fast Startup, or did not eject it; \
    shut Windows down fully with the drive plugged in";
/// Options of ntfs-3g's that ntfs3 refuses.
const HELPER_ONLY: [&str; 10] = [
    "big_writes",
    "locale",
    "permissions",
    "remove_hiberfile",
    "recover",
    "norecover",
    "hide_hid_files",
    "compression",
    "streams_interface",
    "user_xattr",
];

pub(super) fn mount_with_ntfs3(attempt: &Attempt<'_>) -> rustix::io::Result<Note> {
    if let Some((fewer, left_out)) = attempt.without(&HELPER_ONLY) {
        let note = format!("without {left_out}, which ntfs3 does not take");
        return Ok(both(mount_with_ntfs3(&fewer)?, Some(note)));
    }
    if attempt.is_read_only() {
        return attempt.with_kernel("ntfs3");
    }
    if is_held_by_windows(attempt.request.device().node()) {
        return Ok(both(
            Some(format!("read-only, because {HIBERNATED}")),
            mount_read_only(attempt)?,
        ));
    }
    let note = attempt.with_kernel("ntfs3")?;
    let open_root = impose_owner(attempt)
        .err()
        .map(|error| format!("anyone may write to its top directory: {error}"));
    Ok(both(note, open_root))
}

pub(super) fn mount_read_only(attempt: &Attempt<'_>) -> rustix::io::Result<Note> {
    let mut options = attempt.options.clone();
    crate::plan::options::set(&mut options, "ro");
    mount_with_ntfs3(&Attempt { options, ..*attempt })
}

/// ntfs3 gives the root directory mode 0777, or what an earlier mount stored, whatever the options say.
fn impose_owner(attempt: &Attempt<'_>) -> std::io::Result<()> {
    let number = |name: &str, radix| {
        let value = attempt.options.iter().find_map(|option| option.strip_prefix(name))?;
        u32::from_str_radix(value, radix).ok()
    };
    // Through the descriptor, and only if the path still leads to this volume.
    let root = File::open(&attempt.point.real_path)?;
    let (major, minor) = attempt.request.device().number();
    if rustix::fs::fstat(&root)?.st_dev != rustix::fs::makedev(major, minor) {
        return Err(std::io::Error::other("its path has changed"));
    }
    let mask = number("dmask=", 8).or_else(|| number("umask=", 8)).unwrap_or(0o022);
    std::os::unix::fs::fchown(&root, number("uid=", 10), number("gid=", 10))?;
    root.set_permissions(Permissions::from_mode(0o777 & !mask))
}

/// Whether Windows has changes for it in memory or in a log that only Windows can replay.
pub(super) fn is_held_by_windows(node: &Path) -> bool {
    has_open_log(node) == Some(true) || has_hibernation_file(node)
}

/// Windows 8 and later use version 2 of `$LogFile`, and go back to 1.1 when they let go of the volume.
fn has_open_log(node: &Path) -> Option<bool> {
    const LOG_FILE_RECORD: u64 = 2;
    const DATA: u64 = 0x80;
    let volume = File::open(node).ok()?;
    let number = |offset: u64, length: u64| {
        let mut bytes = [0; 8];
        volume.read_exact_at(bytes.get_mut(..length as usize)?, offset).ok()?;
        Some(u64::from_le_bytes(bytes))
    };
    // A size in the boot sector is a count, or a negative power of two.
    let power = |byte: u64| 1_u64.checked_shl(256 - byte as u32).filter(|size| *size < 1 << 22);
    let sectors = number(0x0d, 1)?;
    let cluster = number(0x0b, 2)? * if sectors > 0x80 { power(sectors)? } else { sectors };
    let clusters = number(0x40, 1)?;
    let record_size = if clusters > 0x7f { power(clusters)? } else { clusters * cluster };
    let start_of = |index: u64| index.checked_mul(cluster).filter(|start| *start < 1 << 62);
    let record = start_of(number(0x30, 8)?)? + LOG_FILE_RECORD * record_size;

    let next = |attribute: &u64| Some(attribute + number(attribute + 4, 4)?);
    let attributes = std::iter::successors(Some(record + number(record + 0x14, 2)?), next);
    let data = attributes.take(8).find(|attribute| number(*attribute, 4) == Some(DATA))?;
    let first_run = data + number(data + 0x20, 2)?;
    let widths = number(first_run, 1)?;
    let log = start_of(number(first_run + 1 + (widths & 0xf), widths >> 4)?)?;

    let is_open = |page: u64| {
        number(page, 4) == Some(u32::from_le_bytes(*b"RSTR").into())
            && number(page + 0x1c, 2) == Some(2)
    };
    Some(is_open(log) || is_open(log + 4096))
}

/// Looks through a read-only mount that is attached nowhere.
fn has_hibernation_file(node: &Path) -> bool {
    let header = || -> rustix::io::Result<[u8; 4]> {
        let context = mount::fsopen("ntfs3", FsOpenFlags::FSOPEN_CLOEXEC)?;
        mount::fsconfig_set_string(&context, "source", node)?;
        mount::fsconfig_set_flag(&context, "ro")?;
        mount::fsconfig_create(&context)?;
        let root = mount::fsmount(
            &context,
            FsMountFlags::FSMOUNT_CLOEXEC,
            MountAttrFlags::MOUNT_ATTR_RDONLY | MountAttrFlags::MOUNT_ATTR_NODEV,
        )?;
        let file = rustix::fs::openat(
            &root,
            "hiberfil.sys",
            OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC,
            Mode::empty(),
        )?;
        let mut header = [0; 4];
        rustix::io::read(&file, &mut header).map(|_| header)
    };
    header().is_ok_and(|header| header.eq_ignore_ascii_case(b"hibr"))
}
