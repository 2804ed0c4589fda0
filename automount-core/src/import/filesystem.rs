//! What an import needs to know of each kind of filesystem.

use std::io;

use super::dir::Dir;

const BTRFS: u32 = 0x9123_683e;
const EXFAT: u32 = 0x2011_bab0;
const EXT4: u32 = 0xef53;
const F2FS: u32 = 0xf2f5_2010;
const FAT: u32 = 0x4d44;
const FUSE: u32 = 0x6573_5546;
const TMPFS: u32 = 0x0102_1994;
const XFS: u32 = 0x5846_5342;

/// The magic number of `statfs`.
#[derive(Clone, Copy)]
pub(super) struct Filesystem(u32);

impl Filesystem {
    pub(super) fn of(dir: &Dir) -> io::Result<Self> {
        Ok(Self(rustix::fs::fstatfs(dir.as_file())?.f_type as u32))
    }

    pub(super) fn largest_file(self) -> u64 {
        if self.0 == FAT { u32::MAX.into() } else { u64::MAX }
    }

    /// Elsewhere the count of free inodes is an estimate.
    pub(super) fn has_fixed_inodes(self) -> bool {
        self.0 == EXT4
    }

    /// Whether one `syncfs` is known to flush every file. It may not reach a FUSE driver or a file server.
    pub(super) fn flushes_at_once(self) -> bool {
        matches!(self.0, BTRFS | EXFAT | EXT4 | F2FS | FAT | TMPFS | XFS)
    }

    /// Whether a folder that cannot be read may list as empty.
    pub(super) fn may_hide_read_errors(self) -> bool {
        matches!(self.0, EXFAT | FAT | FUSE)
    }
}
