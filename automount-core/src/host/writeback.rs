//! How much is still to be written out.

/// The bytes that the kernel has yet to write, to all drives together, which it does not tell apart. For showing
/// progress while [`Handle::eject`](crate::Handle::eject) runs.
pub fn unflushed_bytes() -> u64 {
    let kibibytes = |line: &str| {
        line.strip_prefix("Dirty:")
            .or_else(|| line.strip_prefix("Writeback:"))?
            .split_whitespace()
            .next()?
            .parse::<u64>()
            .ok()
    };
    std::fs::read_to_string("/proc/meminfo")
        .unwrap_or_default()
        .lines()
        .filter_map(kibibytes)
        .sum::<u64>()
        << 10
}
