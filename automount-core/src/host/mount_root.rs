//! A mount root on a root filesystem that is read-only. A tmpfs over it takes the mount points, and stays until the
//! machine stops.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown, symlink};
use std::path::{Path, PathBuf};

use rustix::mount::{self, MountFlags};

use super::mountinfo::{self, MountEntry, containing};
use crate::error::{Context, Result};
use crate::text::shown;

/// What the tmpfs hides, and so has to hold again.
enum Entry {
    EmptyDirectory(fs::Metadata),
    Link(PathBuf),
}

/// Looks only at the table, so it costs nothing where the root can be written to.
pub(crate) fn is_read_only(table: &[MountEntry], root: &Path) -> bool {
    containing(table, root).is_some_and(|mount| mount.is_read_only && mount.path.parent().is_none())
}

/// `None` unless it is read-only and a tmpfs over it would hide no file and no mount.
fn entries_to_keep(root: &Path) -> Option<Vec<(PathBuf, Entry)>> {
    let (table, real) = (mountinfo::read().ok()?, root.canonicalize().ok()?);
    if !is_read_only(&table, &real) || table.iter().any(|mount| mount.path.starts_with(&real)) {
        return None;
    }
    let entry = |path: PathBuf| match path.read_link() {
        Ok(target) => Some((path, Entry::Link(target))),
        Err(_) if path.read_dir().ok()?.next().is_some() => None,
        Err(_) => path.metadata().ok().map(|meta| (path, Entry::EmptyDirectory(meta))),
    };
    real.read_dir().ok()?.map(|found| entry(found.ok()?.path())).collect()
}

pub(crate) fn can_be_covered(root: &Path) -> bool {
    entries_to_keep(root).is_some()
}

/// Does nothing unless it [can be covered](can_be_covered).
pub(crate) fn cover(root: &Path) -> Result<()> {
    let Some(entries) = entries_to_keep(root) else { return Ok(()) };
    let cover = || -> std::io::Result<()> {
        let meta = root.metadata()?;
        // The least that a tmpfs can have, so that a copy that goes there by mistake fails, and is not lost at the next boot.
        let options = format!(
            "size=4k,mode={:o},uid={},gid={}",
            meta.mode() & 0o7777,
            meta.uid(),
            meta.gid()
        );
        let flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
        mount::mount(
            "automount",
            root,
            "tmpfs",
            flags,
            std::ffi::CString::new(options)?.as_c_str(),
        )?;
        entries.iter().try_for_each(|(path, entry)| match entry {
            Entry::Link(target) => symlink(target, path),
            Entry::EmptyDirectory(meta) => {
                fs::create_dir(path)?;
                chown(path, Some(meta.uid()), Some(meta.gid()))?;
                fs::set_permissions(path, meta.permissions())
            }
        })
    };
    cover().cannot(|| format!("put a tmpfs over {}, which is read-only", shown(root)))?;
    log::info!("{} is read-only, so a tmpfs over it now holds the mount points", shown(root));
    Ok(())
}
