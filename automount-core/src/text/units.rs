//! Sizes and durations as people write them.

use std::time::Duration;

use crate::error::{Error, Result};

/// Ten years: long enough for anything, short enough that adding it to a clock cannot overflow.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// `GB` is a power of 1000, as on the drive's packaging; `GiB` and a bare `G` are powers of 1024, as in `lsblk`.
pub(crate) fn parse_size(text: &str) -> Result<u64> {
    let bad = || {
        Error::invalid(format!("`{text}` is not a size"))
            .with_cure("write it like \"64GB\" or \"512MiB\"")
    };
    let trimmed = text.trim();
    let (number, unit) = trimmed
        .split_at(trimmed.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(trimmed.len()));
    let power = |letter: &u8| {
        (1..).zip(b"KMGTP").find(|(_, known)| *known == letter).map(|(power, _)| power)
    };
    let factor = match unit.trim().to_ascii_uppercase().as_bytes() {
        [] | [b'B'] => 1.0,
        [letter, b'B'] => 1000_f64.powi(power(letter).ok_or_else(bad)?),
        [letter] | [letter, b'I', b'B'] => 1024_f64.powi(power(letter).ok_or_else(bad)?),
        _ => return Err(bad()),
    };
    Ok((number.parse::<f64>().map_err(|_| bad())? * factor).round() as u64)
}

/// A bare number is seconds.
pub(crate) fn parse_duration(text: &str) -> Result<Duration> {
    let parsed = match text.trim().parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text.trim()).ok(),
    };
    parsed.filter(|duration| *duration <= LONGEST).ok_or_else(|| {
        Error::invalid(format!("`{text}` is not a duration of up to ten years"))
            .with_cure("write it like \"500ms\", \"90s\" or \"1h 30m\"")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        assert_eq!(
            ["64GB", "1.5 kib", "2G", "7"].map(|text| parse_size(text).unwrap()),
            [64_000_000_000, 1536, 2 << 30, 7]
        );
        assert!(["", "GB", "-1", "1,5GB", "3XB"].iter().all(|text| parse_size(text).is_err()));
    }

    #[test]
    fn durations() {
        assert_eq!(
            ["0.5", "1h 30m"].map(|text| parse_duration(text).unwrap().as_millis()),
            [500, 5_400_000]
        );
        assert!(
            ["", "-1", "inf", "nan", "soon", "99999years"]
                .iter()
                .all(|text| parse_duration(text).is_err())
        );
    }
}
