//! An image file, and partition tables around other images.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use tempfile::NamedTempFile;

use crate::host::{self, text};

const MIB: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub enum Table {
    Mbr,
    Gpt,
}

/// A sparse temporary file that holds a medium.
pub struct Image(NamedTempFile);

impl Image {
    pub fn blank(mebibytes: u64) -> Self {
        let file = NamedTempFile::with_prefix("automount-image-").expect("a temporary file");
        file.as_file().set_len(mebibytes * MIB).expect("room for an image");
        Self(file)
    }

    /// A disk with these partitions, each given with its type as sfdisk spells it.
    pub fn partitioned(table: Table, partitions: &[(&str, &Image)]) -> Self {
        let disk = Self::blank(partitions.iter().map(|(_, p)| p.mebibytes()).sum::<u64>() + 2);
        let mut layout = String::from(match table {
            Table::Mbr => "label: dos\n",
            Table::Gpt => "label: gpt\n",
        });
        let mut start = 1;
        for (kind, content) in partitions {
            layout += &format!("start={start}MiB,size={}MiB,type={kind}\n", content.mebibytes());
            let copy = format!(r#"dd if="$2" of="$1" bs=1M seek={start} conv=notrunc,sparse"#);
            disk.edit(&copy, &[text(content.path())]);
            start += content.mebibytes();
        }
        disk.edit(r#"printf %s "$2" | sfdisk --quiet "$1""#, &[&layout]);
        disk
    }

    /// This filesystem as the only partition of a disk, as sticks are sold.
    pub fn in_partition(&self) -> Self {
        Self::partitioned(Table::Mbr, &[("c", self)])
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Runs a script on the host with the image as `$1` and `args` after it; returns its stdout.
    #[track_caller]
    pub fn edit(&self, script: &str, args: &[&str]) -> String {
        host::sh(script, &[&[text(self.path())], args].concat())
    }

    pub(super) fn write_at(&self, offset: u64, bytes: &[u8]) {
        let file = File::options().write(true).open(self.path()).expect("the image exists");
        file.write_all_at(bytes, offset).expect("room for an image");
    }

    fn mebibytes(&self) -> u64 {
        self.path().metadata().expect("the image exists").len().div_ceil(MIB)
    }
}
