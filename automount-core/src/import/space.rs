//! Whether the copies will fit.

use super::destination::Destination;
use super::listing::Listing;
use super::plan::Plan;
use super::report::Size;
use crate::error::{Error, Result};
use crate::text::shown;

/// A file's entry in its folder and its line of checksum, without their names.
const BYTES_PER_FILE: u64 = 128;

/// Destinations on one filesystem share its space.
pub(super) fn check(destinations: &[Destination], listing: &Listing, plan: &Plan) -> Result<()> {
    for destination in destinations {
        let stat = rustix::fs::fstatvfs(destination.base().as_file());
        // Some network and FUSE filesystems do not know their size.
        let Some(stat) = stat.ok().filter(|stat| stat.f_blocks > 0) else { continue };
        let block = stat.f_frsize.max(1);
        let (mut files, mut needed) = (0, 0_u64);
        for (index, entry) in listing.files.iter().enumerate() {
            let names = listing.folders[entry.target].as_os_str().len() + 2 * entry.name.len();
            let size = (entry.size.div_ceil(block).saturating_mul(block))
                .saturating_add(BYTES_PER_FILE + names as u64);
            for (to, _) in plan.copies(index) {
                if destinations[to].device() == destination.device() {
                    (files, needed) = (files + 1, needed.saturating_add(size));
                }
            }
        }
        let free = stat.f_bavail.saturating_mul(block);
        let lack = if needed > free {
            format!("the import needs {}, and {} is free", Size(needed), Size(free))
        } else if stat.f_files > 0
            && files > stat.f_favail
            && destination.filesystem.has_fixed_inodes()
        {
            format!("the import has {files} files, and {} inodes are free", stat.f_favail)
        } else {
            continue;
        };
        let cause = format!("there is too little space in {}: {lack}", shown(&destination.path));
        return Err(Error::failed(cause).with_cure("free some space there, and import again"));
    }
    Ok(())
}
