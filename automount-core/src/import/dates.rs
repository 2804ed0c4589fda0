//! The folders of `by_date`.

use std::path::PathBuf;
use std::time::SystemTime;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::dir::stays_below;
use crate::error::{Error, Result};

pub(super) struct DateFolders<'a> {
    format: &'a str,
    zone: TimeZone,
}

pub(super) fn validate(format: &str) -> Result<()> {
    let bad = |why: &str| {
        Error::invalid(format!("`{format}` is not a format for folders by date: {why}"))
            .with_cure("write it like \"%Y/%m-%d\"")
    };
    if !format.contains('%') {
        return Err(bad("it has no part of a date in it"));
    }
    let folders = DateFolders { format, zone: TimeZone::UTC };
    folders.of(SystemTime::UNIX_EPOCH).map(drop).map_err(|error| bad(error.cause()))
}

impl<'a> DateFolders<'a> {
    pub(super) fn local(format: &'a str) -> Self {
        Self { format, zone: TimeZone::system() }
    }

    pub(super) fn of(&self, time: SystemTime) -> Result<PathBuf> {
        let time = Timestamp::try_from(time).map_err(Error::failed)?;
        let time = time.to_zoned_datetime(self.zone.clone());
        let text = jiff::fmt::strtime::format(self.format, &time).map_err(Error::failed)?;
        if !stays_below(text.as_ref()) || text.contains('\0') {
            return Err(Error::failed("it leads out of the destination"));
        }
        Ok(PathBuf::from(text).components().collect())
    }
}
