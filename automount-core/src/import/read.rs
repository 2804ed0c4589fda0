//! Reading files in pieces of a fixed size, from the cache or past it.

use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;

use blake3::{Hash, Hasher};
use rustix::fs::{Advice, OFlags};

pub(super) const PIECE: usize = 1 << 20;
/// Enough for direct I/O on any disk.
const ALIGNMENT: usize = 4096;

/// Room for one piece. It takes no memory until it is used.
#[derive(Default)]
pub(super) struct Buffer(Vec<u8>);

impl Buffer {
    /// At least `length` bytes, or a whole piece if that is less.
    pub(super) fn get(&mut self, length: u64) -> &mut [u8] {
        let length = (length.clamp(1, PIECE as u64) as usize).next_multiple_of(ALIGNMENT);
        if self.0.len() < length + ALIGNMENT {
            self.0 = vec![0; length + ALIGNMENT];
        }
        let start = self.0.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        &mut self.0[start..start + length]
    }
}

/// A hint to the kernel. A length of 0 reaches to the end.
pub(super) fn advise(file: &File, offset: u64, length: u64, advice: Advice) {
    let _ = rustix::fs::fadvise(file, offset, NonZeroU64::new(length), advice);
}

/// Hashes a file of `size` bytes, and shows each piece to `visit`.
pub(super) fn hash(
    file: &File,
    size: u64,
    buffer: &mut Buffer,
    mut visit: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<Hash> {
    let (mut hasher, mut offset, buffer) = (Hasher::new(), 0, buffer.get(size));
    while offset < size {
        let length = match file.read_at(buffer, offset) {
            Ok(0) => return Err(io::Error::other("it is shorter than its size says")),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            result => result?,
        };
        hasher.update(&buffer[..length]);
        visit(&buffer[..length])?;
        offset += length as u64;
    }
    Ok(hasher.finalize())
}

/// Hashes what the disk holds of a file that has been flushed, and not what the kernel remembers of it.
///
/// Some filesystems refuse direct I/O, and others accept it and use the cache all the same, so the cache is dropped too.
pub(super) fn hash_from_disk(
    file: &File,
    buffer: &mut Buffer,
    mut go_on: impl FnMut() -> io::Result<()>,
) -> io::Result<Hash> {
    let size = file.metadata()?.len();
    advise(file, 0, 0, Advice::DontNeed);
    if rustix::fs::fcntl_setfl(file, OFlags::DIRECT).is_ok() {
        match hash(file, size, buffer, |_| go_on()) {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
            result => return result,
        }
        rustix::fs::fcntl_setfl(file, OFlags::empty())?;
    }
    hash(file, size, buffer, |_| go_on())
}
