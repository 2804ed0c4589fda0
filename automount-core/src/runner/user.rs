//! Running a command as a user.

use std::ffi::OsString;
use std::process::Command;

use crate::error::{Error, ErrorKind, Result};
use crate::host::mark::Mark;
use crate::host::{accounts, tools};
use crate::sys::Credentials;

/// Gives the command the environment of that user, and returns who it has to become, if it is someone else.
pub(super) fn act_as(command: &mut Command, user: Option<&str>) -> Result<Option<Credentials>> {
    let own_uid = nix::unistd::geteuid();
    let account = accounts::user(user.unwrap_or(&own_uid.to_string()))?;
    let is_someone_else = account.uid != own_uid;
    if is_someone_else && !own_uid.is_root() {
        return Err(Error::new(
            ErrorKind::Denied,
            format!("only root can run a step as {}", account.name),
        )
        .with_cure("remove `user` from the step"));
    }
    if is_someone_else {
        let locale = std::env::vars_os().filter(|(name, _)| {
            name == "LANG" || name == "TZ" || name.as_encoded_bytes().starts_with(b"LC_")
        });
        command.env_clear().envs(locale).env("PATH", tools::SEARCH_PATH);
    } else {
        command
            .env_remove("NOTIFY_SOCKET")
            .env_remove(Mark::VARIABLE)
            .env("PATH", tools::step_search_path());
    }
    let runtime = accounts::runtime_directory(account.uid.as_raw());
    let bus = runtime
        .as_ref()
        .map(|directory| directory.join("bus"))
        .filter(|bus| bus.exists())
        .map(|bus| format!("unix:path={}", bus.display()));
    let personal: [(&str, Option<OsString>); 6] = [
        ("HOME", Some(account.dir.clone().into())),
        ("USER", Some(account.name.clone().into())),
        ("LOGNAME", Some(account.name.clone().into())),
        ("SHELL", Some(account.shell.clone().into())),
        ("XDG_RUNTIME_DIR", runtime.map(Into::into)),
        ("DBUS_SESSION_BUS_ADDRESS", bus.map(Into::into)),
    ];
    command.envs(
        personal
            .into_iter()
            .filter(|(name, _)| is_someone_else || std::env::var_os(name).is_none())
            .filter_map(|(name, value)| Some((name, value?))),
    );
    Ok(is_someone_else.then(|| accounts::credentials(&account)))
}
