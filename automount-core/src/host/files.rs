//! Reading files of unknown size, and sysfs attributes.

use std::fs::{self, File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::error::{Context, Error, Result};
use crate::text::shown;

pub(crate) fn open(path: &Path) -> Result<File> {
    File::open(path).cannot(|| format!("open {}", shown(path)))
}

pub(crate) fn read_limited(file: File, path: &Path, most_mib: u64) -> Result<Vec<u8>> {
    // All at once, since growing by doubling would overshoot the limit. Pages that stay unused cost nothing.
    let most = (most_mib << 20) + 1;
    let expected = file
        .metadata()
        .ok()
        .filter(Metadata::is_file)
        .map_or(most, |meta| most.min(meta.len() + 1));
    let mut bytes = Vec::with_capacity(expected as usize);
    file.take(most).read_to_end(&mut bytes).cannot(|| format!("read {}", shown(path)))?;
    check_size(&bytes, most_mib).map_err(|error| error.during(shown(path)))?;
    Ok(bytes)
}

pub(crate) fn check_size(bytes: &[u8], most_mib: u64) -> Result<()> {
    if bytes.len() as u64 > most_mib << 20 {
        return Err(Error::invalid(format!("it is larger than the limit of {most_mib} MiB"))
            .with_cure("check that this is the right file"));
    }
    Ok(())
}

/// A sysfs attribute without its final newline. One read gets all of it: the kernel formats at most a page.
pub(crate) fn attribute_bytes(directory: &Path, name: &str) -> Option<Vec<u8>> {
    let mut page = [0; 4096];
    let length = File::open(directory.join(name)).ok()?.read(&mut page).ok()?;
    let value = &page[..length];
    Some(value.strip_suffix(b"\n").unwrap_or(value).to_vec())
}

/// A sysfs attribute without its padding.
pub(crate) fn attribute<T: FromStr>(directory: &Path, name: &str) -> Option<T> {
    String::from_utf8_lossy(&attribute_bytes(directory, name)?).trim().parse().ok()
}

/// The names in a directory, sorted; none if it cannot be read.
pub(crate) fn names_in(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut names: Vec<String> =
        entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.sort_unstable();
    names
}

/// The last component of where a link points.
pub(crate) fn link_name(directory: &Path, name: &str) -> Option<String> {
    Some(fs::read_link(directory.join(name)).ok()?.file_name()?.to_str()?.to_owned())
}

/// Where sysfs shows the block device with this kernel name.
pub(crate) fn block_directory(kernel_name: &str) -> PathBuf {
    Path::new("/sys/class/block").join(kernel_name)
}

pub(crate) fn only_root_writes(meta: &Metadata) -> bool {
    let others_write = meta.mode() & 0o002 != 0 || (meta.mode() & 0o020 != 0 && meta.gid() != 0);
    let is_sticky_directory = meta.is_dir() && meta.mode() & 0o1000 != 0;
    meta.uid() == 0 && (!others_write || is_sticky_directory)
}
