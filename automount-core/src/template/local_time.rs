//! A moment in this machine's time zone.

use std::ffi::OsString;
use std::path::Path;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::host::files;

pub(super) fn format(unix_seconds: u64, format: &str) -> Option<String> {
    let moment = Timestamp::from_second(unix_seconds.try_into().ok()?).ok()?;
    Some(zone(std::env::var_os("TZ")).to_datetime(moment).strftime(format).to_string())
}

/// Found as the C library finds it. `TimeZone::system` would keep an index of every zone in the daemon's memory.
fn zone(variable: Option<OsString>) -> TimeZone {
    let name = variable
        .map_or_else(|| "/etc/localtime".into(), |name| name.to_string_lossy().into_owned());
    let directory = std::env::var_os("TZDIR").unwrap_or_else(|| "/usr/share/zoneinfo".into());
    let path = Path::new(&directory).join(name.trim_start_matches(':'));
    let bytes = files::open(&path).and_then(|file| files::read_limited(file, &path, 1)).ok();
    let from_file = bytes.and_then(|bytes| TimeZone::tzif("local", &bytes).ok());
    from_file.or_else(|| TimeZone::posix(&name).ok()).unwrap_or(TimeZone::UTC)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_zone_is_a_file_or_a_rule_and_else_utc() {
        // The smallest zone file: one kind of time, two hours east, named "ABC".
        let counts = [0_u32, 0, 0, 0, 1, 4].map(u32::to_be_bytes).concat();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(
            &file,
            [&b"TZif"[..], &[0; 16], &counts, &7200_u32.to_be_bytes(), b"\0\0ABC\0"].concat(),
        )
        .unwrap();
        let path = file.path().to_str().unwrap();
        for (name, hour) in
            [(path, 2), (&format!(":{path}"), 2), ("EAST-13", 13), ("No/Such_Place", 0), ("", 0)]
        {
            assert_eq!(
                zone(Some(name.into())).to_datetime(Timestamp::UNIX_EPOCH).hour(),
                hour,
                "{name}"
            );
        }
        assert_eq!(format(u64::MAX, "%Y"), None);
    }
}
