//! Attaching an image to a loop device.

use std::path::Path;

use crate::error::Result;
use crate::host::files::block_directory;
use crate::host::tools::Tool;

pub(super) fn attach(image: &Path, read_only: bool) -> Result<()> {
    let node = Tool::new("losetup")?
        .args(["--find", "--show", "--partscan"])
        .args(read_only.then_some("--read-only"))
        .arg(image)
        .run()?;
    let name = node.trim().rsplit('/').next().unwrap_or_default();
    // A kernel that cannot read this kind of table can still be told of the partitions. With no table, this fails harmlessly.
    if crate::source::sysfs::count_partitions(&block_directory(name), name) == 0 {
        let _ = Tool::new("partx").and_then(|tool| tool.args(["--add", node.trim()]).run());
    }
    Ok(())
}
