//! The checksum file of a destination, in the format of `b3sum`. It is also what an import locks.

use std::collections::BTreeSet;
use std::fs::{File, TryLockError};
use std::io::{self, BufRead, BufReader, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use blake3::Hash;
use rustix::fs::OFlags;

use super::dir::{Dir, Identity, identity};

pub(super) const NAME: &str = "checksums.b3";

pub(super) struct Checksums(File);

/// As `b3sum` prints it, which has no way to write a name that is not UTF-8.
pub(super) fn line(hash: &Hash, path: &Path) -> String {
    match &*path.to_string_lossy() {
        // It would read standard input for this one.
        "-" => format!("{hash}  ./-\n"),
        path if path.contains(['\\', '\n']) => {
            format!("\\{hash}  {}\n", path.replace('\\', r"\\").replace('\n', r"\n"))
        }
        path => format!("{hash}  {path}\n"),
    }
}

impl Checksums {
    pub(super) fn open(root: &Dir) -> io::Result<Self> {
        root.file(NAME, OFlags::RDWR | OFlags::CREATE | OFlags::APPEND).map(Self)
    }

    pub(super) fn identity(&self) -> io::Result<Identity> {
        self.0.metadata().map(|meta| identity(&meta))
    }

    /// Whether the lock was free. It is held until this is dropped, or the process ends.
    pub(super) fn try_lock(&self) -> io::Result<bool> {
        match self.0.try_lock() {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    pub(super) fn append(&self, lines: &str) -> io::Result<()> {
        let mut last = [b'\n'];
        if let Some(offset) = self.0.metadata()?.len().checked_sub(1) {
            self.0.read_exact_at(&mut last, offset)?;
        }
        // An editor may have left the last line open.
        if last != [b'\n'] {
            (&self.0).write_all(b"\n")?;
        }
        (&self.0).write_all(lines.as_bytes())
    }

    pub(super) fn flush(&self) -> io::Result<()> {
        self.0.sync_all()
    }

    /// Finishes an [`append`](Self::append) that may have been cut off: drops a torn line, and adds those that are missing.
    pub(super) fn complete(&self, mut lines: BTreeSet<String>) -> io::Result<()> {
        let (mut reader, mut line, mut whole) = (BufReader::new(&self.0), Vec::new(), 0);
        reader.rewind()?;
        while reader.read_until(b'\n', &mut line)? > 0 {
            // After a power cut, a file may end in zeros.
            let written = line.split(|byte| *byte == 0).next().unwrap_or_default();
            if line.ends_with(b"\n") {
                whole += line.len() as u64;
                lines.remove(&*String::from_utf8_lossy(&line));
            } else if written.is_empty()
                || lines.iter().any(|ours| ours.as_bytes().starts_with(written))
            {
                self.0.set_len(whole)?;
            }
            line.clear();
        }
        self.append(&lines.into_iter().collect::<String>())?;
        self.flush()
    }
}
