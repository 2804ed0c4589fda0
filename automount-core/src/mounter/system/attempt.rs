//! One attempt at a mount, and making it with a driver of the kernel's.

use std::ffi::CString;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use rustix::mount::{self, MountFlags};

use super::directory::MountPoint;
use crate::error::{Error, ErrorKind};
use crate::mounter::in_force::DRIVER_REFUSES;
use crate::plan::{MountRequest, options};
use crate::text::shown;

/// Options that a driver has only in later kernels: ntfs3 since 6.2, and f2fs since 6.5.
const NEWER_OPTIONS: [(&str, &str); 2] = [("ntfs3", "windows_names"), ("f2fs", "errors")];

/// What the user should know about a mount that worked.
pub(super) type Note = Option<String>;

pub(super) struct Attempt<'a> {
    pub request: &'a MountRequest,
    pub point: &'a MountPoint,
    pub options: Vec<String>,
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

    pub(super) fn with_kernel(&self, driver: &str) -> rustix::io::Result<Note> {
        let first_error = match self.call(driver, &[]) {
            Ok(()) => return Ok(None),
            Err(errno) => errno,
        };
        if first_error == Errno::INVAL
            && let Some((_, newer)) = NEWER_OPTIONS.iter().find(|(name, _)| *name == driver)
            && let Some((fewer, left_out)) = self.without(&[newer])
            && let Ok(note) = fewer.with_kernel(driver)
        {
            return Ok(both(
                Some(format!("without {left_out}, which this kernel's {driver} does not take")),
                note,
            ));
        }
        let refused = format!("read-only, because {DRIVER_REFUSES}");
        let protected = if self.request.device().is_read_only() {
            "read-only, because the medium is write-protected"
        } else {
            &refused
        };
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

    /// The same attempt less the options of these names, and those options. `None` if it has none of them.
    pub(super) fn without(&self, names: &[&str]) -> Option<(Self, String)> {
        let (left_out, options): (Vec<_>, Vec<_>) =
            self.options.iter().cloned().partition(|option| names.contains(&options::name(option)));
        (!left_out.is_empty()).then(|| (Self { options, ..*self }, left_out.join(",")))
    }

    pub(super) fn flags(&self) -> MountFlags {
        self.options.iter().map(|option| flag(option)).collect()
    }

    pub(super) fn call(&self, driver: &str, more: &[&str]) -> rustix::io::Result<()> {
        let mut all = self.options.clone();
        more.iter().for_each(|option| options::set(&mut all, option));
        let has_zone = all
            .iter()
            .any(|option| matches!(options::name(option), "tz" | "time_offset" | "sys_tz"));
        if matches!(driver, "vfat" | "msdos" | "exfat") && !has_zone {
            all.extend(local_time_option());
        }
        let flags = all.iter().map(|option| flag(option)).collect();
        all.retain(|option| !options::is_generic(option));
        let data = CString::new(all.join(",")).map_err(|_| Errno::INVAL)?;
        mount::mount(self.source(), self.point.descriptor_path(), driver, flags, data.as_c_str())
    }

    pub(super) fn explain(&self, errno: Errno) -> Error {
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

pub(super) fn both(first: Note, second: Note) -> Note {
    first.into_iter().chain(second).reduce(|first, second| format!("{first}; {second}"))
}

/// Cameras and Windows stamp files in local time. The drivers take that for UTC, or go by the kernel's own time zone,
/// which most machines never set.
fn local_time_option() -> Option<String> {
    let zone = jiff::tz::TimeZone::tzif("local", &std::fs::read("/etc/localtime").ok()?).ok()?;
    let minutes = zone.to_offset(jiff::Timestamp::now()).seconds() / 60;
    (minutes != 0).then(|| format!("time_offset={minutes}"))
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
