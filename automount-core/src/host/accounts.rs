//! Users and groups.

use std::ffi::CString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::{self, Gid, Group, Uid, User};

use super::files::names_in;
use crate::error::{Context, Error, Result};
use crate::sys::{Credentials, limit_name_service};
use crate::text::nearest;

pub(crate) fn is_root() -> bool {
    unistd::geteuid().is_root()
}

/// A user by name or number. A number needs no account.
pub(crate) fn user(name: &str) -> Result<User> {
    limit_name_service();
    let look_up = || format!("look up user `{name}`");
    if let Some(user) = User::from_name(name).cannot(look_up)? {
        return Ok(user);
    }
    let uid = name
        .parse()
        .ok()
        .filter(|id| *id != u32::MAX)
        .map(Uid::from_raw)
        .ok_or_else(|| unknown("user", name, "/etc/passwd"))?;
    Ok(User::from_uid(uid).cannot(look_up)?.unwrap_or_else(|| User {
        name: name.to_owned(),
        passwd: CString::default(),
        uid,
        gid: Gid::from_raw(uid.as_raw()),
        gecos: CString::default(),
        dir: "/".into(),
        shell: "/bin/sh".into(),
    }))
}

/// A group by name or number.
pub(crate) fn group(name: &str) -> Result<u32> {
    limit_name_service();
    match Group::from_name(name).cannot(|| format!("look up group `{name}`"))? {
        Some(group) => Ok(group.gid.as_raw()),
        None => name.parse().map_err(|_| unknown("group", name, "/etc/group")),
    }
}

fn unknown(what: &str, name: &str, database: &str) -> Error {
    let table = std::fs::read_to_string(database).unwrap_or_default();
    let cure = match nearest(name, table.lines().filter_map(|line| line.split(':').next())) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("create the {what}, or give an existing name or a number"),
    };
    Error::invalid(format!("unknown {what} `{name}`")).with_cure(cure)
}

pub(crate) fn credentials(user: &User) -> Credentials {
    let groups = CString::new(user.name.as_str())
        .ok()
        .and_then(|name| unistd::getgrouplist(&name, user.gid).ok());
    Credentials { uid: user.uid, gid: user.gid, groups: groups.unwrap_or_else(|| vec![user.gid]) }
}

/// Where a logged-in user's bus and other sockets are.
pub(crate) fn runtime_directory(uid: u32) -> Option<PathBuf> {
    let directory = PathBuf::from(format!("/run/user/{uid}"));
    directory.metadata().is_ok_and(|meta| meta.uid() == uid).then_some(directory)
}

/// The users who have a session bus.
pub(crate) fn logged_in() -> Vec<u32> {
    let uids = names_in(Path::new("/run/user")).into_iter().filter_map(|name| name.parse().ok());
    uids.filter(|uid| {
        runtime_directory(*uid).is_some_and(|directory| directory.join("bus").exists())
    })
    .collect()
}
