//! The command that runs an import step. It is a child, so that it can be another user's, be killed at a yank, and leave
//! nothing in the daemon's memory.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use crate::error::{Error, ErrorKind, Result};
use crate::host::tools;
use crate::import::Import;

const HELPER: &str = "automountctl";

/// The one beside this program, which is of the same release, or else the one on the search path.
pub(crate) fn import_helper() -> Result<PathBuf> {
    let beside_us = || {
        let path = std::env::current_exe().ok()?.with_file_name(HELPER);
        // In a directory such as /tmp, anyone could have put it there.
        let (owner, ours) =
            (path.symlink_metadata().ok()?.uid(), std::fs::metadata("/proc/self/exe").ok()?.uid());
        (tools::is_executable(&path) && [0, ours].contains(&owner)).then_some(path)
    };
    beside_us().or_else(|| tools::find_in(&tools::step_search_path(), HELPER)).ok_or_else(|| {
        Error::new(
            ErrorKind::Unsupported,
            format!("an import step needs `{HELPER}`, which is not installed"),
        )
        .with_cure("install it beside this program, or on the search path")
    })
}

pub(super) fn command(import: &Import) -> Result<Vec<OsString>> {
    let json = serde_json::to_string(import).map_err(Error::failed)?;
    Ok(vec![import_helper()?.into(), Import::HELPER_FLAG.into(), json.into()])
}

/// The reverse of [`command`].
pub(super) fn import_in(argv: &[OsString]) -> Option<Import> {
    serde_json::from_slice(argv.last()?.as_encoded_bytes()).ok()
}
