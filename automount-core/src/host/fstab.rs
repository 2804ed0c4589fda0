//! `/etc/fstab` and `/etc/crypttab`: the volumes that the administrator has set up by other means.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::mountinfo::unescaped_path;
use super::tools::Tool;

const FSTAB: &str = "/etc/fstab";
const CRYPTTAB: &str = "/etc/crypttab";

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct TabEntry {
    /// A node, a link, or `UUID=…` and its kin.
    pub source: PathBuf,
    /// The mount point, or the name of the mapping.
    pub target: PathBuf,
    pub fs_type: String,
    pub options: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Tabs {
    pub fstab: Vec<TabEntry>,
    pub crypttab: Vec<TabEntry>,
}

/// Differs whenever either file has changed.
pub(crate) type Stamp = [Option<(u64, i64, i64, u64)>; 2];

impl Tabs {
    pub(crate) fn read() -> Self {
        let entries = |path| parse(&fs::read(path).unwrap_or_default());
        let name_first = |entry: TabEntry| TabEntry {
            source: entry.target,
            target: entry.source,
            ..TabEntry::default()
        };
        Self {
            fstab: entries(FSTAB),
            crypttab: entries(CRYPTTAB).into_iter().map(name_first).collect(),
        }
    }

    pub(crate) fn stamp() -> Stamp {
        [FSTAB, CRYPTTAB].map(|path| {
            fs::metadata(path)
                .ok()
                .map(|meta| (meta.ino(), meta.ctime(), meta.ctime_nsec(), meta.len()))
        })
    }
}

/// Whether systemd is at work on the line with this mount point, or waits for its drive.
pub(crate) fn is_being_mounted(target: &Path) -> bool {
    let show =
        |tool: Tool| tool.args(["show", "--property=Job", "--value", "--"]).arg(target).run();
    Path::new("/run/systemd/system").exists()
        && Tool::new("systemctl").and_then(show).is_ok_and(|job| !job.trim().is_empty())
}

pub(crate) fn parse(table: &[u8]) -> Vec<TabEntry> {
    let entry = |line: &[u8]| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let source = fields.next().filter(|field| !field.starts_with(b"#"))?;
        let target = unescaped_path(fields.next()?);
        let mut text =
            || unescaped_path(fields.next().unwrap_or_default()).to_string_lossy().into_owned();
        Some(TabEntry { source: unescaped_path(source), target, fs_type: text(), options: text() })
    };
    table.split(|byte| *byte == b'\n').filter_map(entry).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_tabs_escapes_and_comments() {
        let entries = parse(b"# a b\n\n  LABEL=My\\040Disk\t/mnt/x  ext4 defaults\r\nlonely\n");
        let (source, target) = ("LABEL=My Disk".into(), "/mnt/x".into());
        assert_eq!(
            entries,
            [TabEntry { source, target, fs_type: "ext4".into(), options: "defaults".into() }]
        );
    }
}
