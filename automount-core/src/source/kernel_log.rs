//! The kernel's log, which alone tells when a filesystem stops taking writes after an error.

use std::fs::File;
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

/// How each driver begins a line, up to the device's name, and how the line that we look for ends.
const LAST_WORDS: [(&str, &str); 7] = [
    ("FAT-fs (", "Filesystem has been set read-only"),
    ("exFAT-fs (", "Filesystem has been set read-only"),
    ("EXT4-fs (", "Remounting filesystem read-only"),
    ("F2FS-fs (", "Remounting filesystem read-only"),
    ("BTRFS info (device ", "forced readonly"),
    ("XFS (", "Please unmount the filesystem and rectify the problem(s)"),
    ("XFS (", "Please unmount the filesystem and rectify the problem(s)."),
];

pub(super) struct KernelLog(File);

impl KernelLog {
    /// From now on. `None` for a user who may not read it.
    pub(super) fn follow() -> Option<Self> {
        let mut file = File::options()
            .read(true)
            .custom_flags(nix::libc::O_NONBLOCK)
            .open("/dev/kmsg")
            .ok()?;
        file.seek(SeekFrom::End(0)).ok()?;
        Some(Self(file))
    }

    /// The kernel names of the devices whose filesystems have stopped since the last call, or `None` if the log has ended.
    pub(super) fn halted(&mut self) -> Option<Vec<String>> {
        let (mut record, mut names) = ([0; 8192], Vec::new());
        loop {
            match self.0.read(&mut record).map_err(|error| error.kind()) {
                Err(ErrorKind::WouldBlock) => return Some(names),
                // Lines were overwritten before we read them.
                Err(ErrorKind::BrokenPipe | ErrorKind::Interrupted) => {}
                Ok(0) | Err(_) => return None,
                Ok(length) => names.extend(
                    halted_device(&String::from_utf8_lossy(&record[..length])).map(Into::into),
                ),
            }
        }
    }
}

impl AsFd for KernelLog {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The whole line has to fit, since other lines quote the names of files.
fn halted_device(record: &str) -> Option<&str> {
    const FIRST_PRIORITY_OF_PROGRAMS: u8 = 8;
    let (header, text) = record.lines().next()?.split_once(';')?;
    header
        .split(',')
        .next()?
        .parse()
        .ok()
        .filter(|priority: &u8| *priority < FIRST_PRIORITY_OF_PROGRAMS)?;
    LAST_WORDS.iter().find_map(|(start, end)| {
        let (device, words) = text.strip_prefix(start)?.split_once("): ")?;
        device.split([' ', ':']).next().filter(|_| words == *end)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_drivers_own_last_words_count() {
        for (record, device) in [
            ("3,9,1,-;FAT-fs (sdb1): Filesystem has been set read-only\n", Some("sdb1")),
            ("2,9,1,-;EXT4-fs (dm-0): Remounting filesystem read-only\n KEY=value\n", Some("dm-0")),
            ("6,9,1,-;BTRFS info (device sdc state EA): forced readonly\n", Some("sdc")),
            ("6,9,1,-;BTRFS info (device sdc: state EA): forced readonly\n", Some("sdc")),
            ("11,9,1,-;FAT-fs (sdb1): Filesystem has been set read-only\n", None),
            ("3,9,1,-;FAT-fs (sdb1): bad name x): Filesystem has been set read-only\n", None),
            ("", None),
        ] {
            assert_eq!(halted_device(record), device, "{record}");
        }
    }
}
