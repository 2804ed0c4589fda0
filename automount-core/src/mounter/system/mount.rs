//! Mounting: the checks before it, the drivers in turn, and the fall-backs.

use std::ffi::CString;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags, MountFlags};

use super::directory::MountPoint;
use super::{fuse, require_same_medium};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::disk_lock::DiskLock;
use crate::host::files::block_directory;
use crate::host::tools;
use crate::mounter::Mounted;
use crate::plan::filesystems::{Driver, drivers};
use crate::plan::{MountRequest, options};
use crate::source::sysfs::count_partitions;
use crate::text::shown;

/// What the user should know about a mount that worked.
type Note = Option<String>;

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
    let point = MountPoint::prepare(request.path(), &request.trusted_prefix)?;
    let note = try_drivers(&Attempt { request, point: &point, options }, staging, cancel)?;
    Ok(note.into_iter().fold(Mounted::at(point.keep()), Mounted::with_note))
}

/// The kernel remembers members that have since been unplugged, so the count comes from the superblock.
fn add_members(request: &MountRequest, options: &mut Vec<String>) -> Result<()> {
    const MEMBER_COUNT_OFFSET: u64 = 0x1_0088;
    let node = request.device().node();
    let mut count = [0; 8];
    File::open(node)
        .and_then(|file| file.read_exact_at(&mut count, MEMBER_COUNT_OFFSET))
        .cannot(|| format!("read {}", shown(node)))?;
    let (present, needed) = (request.fellow_members.len() as u64 + 1, u64::from_le_bytes(count));
    if present < needed && !options.iter().any(|option| option == "degraded") {
        return Err(Error::new(
            ErrorKind::Incomplete,
            format!("{present} of the {needed} devices of this btrfs are here"),
        ));
    }
    options
        .extend(request.fellow_members.iter().map(|member| format!("device={}", member.display())));
    Ok(())
}

pub(super) struct Attempt<'a> {
    pub request: &'a MountRequest,
    pub point: &'a MountPoint,
    pub options: Vec<String>,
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

impl Attempt<'_> {
    pub(super) fn is_read_only(&self) -> bool {
        self.options.iter().any(|option| option == "ro")
    }

    /// A mapping goes by its own name in the table of mounts, as it does with mount(8).
    pub(super) fn source(&self) -> PathBuf {
        let device = self.request.device();
        let named = device.property("DM_NAME").map(|name| Path::new("/dev/mapper").join(name));
        named
            .filter(|link| link.canonicalize().is_ok_and(|node| node == device.node()))
            .unwrap_or_else(|| device.node().to_owned())
    }

    fn with_kernel(&self, driver: &str) -> rustix::io::Result<Note> {
        if driver == "ntfs3" && !self.is_read_only() && is_hibernated(self.request.device().node())
        {
            return self
                .call(driver, &["ro"])
                .map(|()| Some(format!("read-only, because {}", fuse::HIBERNATED)));
        }
        let first_error = match self.call(driver, &[]) {
            Ok(()) => return Ok(None),
            Err(errno) => errno,
        };
        let protected = "read-only, because the medium is write-protected";
        let without_replay = "read-only, and without its last changes, because the medium is write-protected and was not unmounted cleanly";
        let fallbacks: &[(&[&str], &str)] = match (first_error, driver) {
            (Errno::ROFS | Errno::ACCESS, "ext3" | "ext4" | "xfs" | "f2fs") => {
                &[(&["ro"], protected), (&["ro", "norecovery"], without_replay)]
            }
            (Errno::ROFS | Errno::ACCESS, _) => &[(&["ro"], protected)],
            (Errno::INVAL, "xfs") => {
                &[(&["nouuid"], "with nouuid, because a clone of it is mounted")]
            }
            _ => &[],
        };
        fallbacks
            .iter()
            .find(|(more, _)| self.call(driver, more).is_ok())
            .map(|(_, note)| Some((*note).to_owned()))
            .ok_or(first_error)
    }

    fn call(&self, driver: &str, more: &[&str]) -> rustix::io::Result<()> {
        let mut all = self.options.clone();
        more.iter().for_each(|option| options::set(&mut all, option));
        let flags = all.iter().map(|option| flag(option)).collect();
        all.retain(|option| !options::is_generic(option));
        let data = CString::new(all.join(",")).map_err(|_| Errno::INVAL)?;
        mount::mount(self.source(), self.point.descriptor_path(), driver, flags, data.as_c_str())
    }

    fn explain(&self, errno: Errno) -> Error {
        let (node, fs_type) = (shown(self.request.device().node()), self.request.fs_type());
        match errno {
            Errno::BUSY => Error::new(
                ErrorKind::Busy,
                format!("cannot mount {node}: another program or mapping holds it"),
            )
            .with_cure("end that, then `automountctl mount` it"),
            Errno::INVAL | Errno::UCLEAN | Errno::BADMSG => Error::failed(format!(
                "cannot mount {node} as {fs_type}: it is damaged, or an option is wrong"
            ))
            .with_cure(format!("`dmesg` says which; the options were {}", self.options.join(","))),
            Errno::PERM => {
                Error::new(ErrorKind::Denied, format!("cannot mount {node}: not permitted"))
                    .with_cure("run as root, with CAP_SYS_ADMIN")
            }
            other => Error::failed(format!("cannot mount {node} as {fs_type}: {other}"))
                .with_cure("`dmesg` may say more"),
        }
    }
}

fn flag(option: &str) -> MountFlags {
    match option {
        "ro" => MountFlags::RDONLY,
        "nosuid" => MountFlags::NOSUID,
        "nodev" => MountFlags::NODEV,
        "noexec" => MountFlags::NOEXEC,
        "sync" => MountFlags::SYNCHRONOUS,
        "dirsync" => MountFlags::DIRSYNC,
        "noatime" => MountFlags::NOATIME,
        "nodiratime" => MountFlags::NODIRATIME,
        "relatime" => MountFlags::RELATIME,
        "strictatime" => MountFlags::STRICTATIME,
        "lazytime" => MountFlags::LAZYTIME,
        "nosymfollow" => MountFlags::NOSYMFOLLOW,
        "silent" => MountFlags::SILENT,
        _ => MountFlags::empty(),
    }
}

/// ntfs3 does not look, so we do, through a read-only mount that is attached nowhere.
fn is_hibernated(node: &Path) -> bool {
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
