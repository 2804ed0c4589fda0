//! Who gets a notification, and how. A bus takes only its own user, so another user's goes through a child.

use std::ffi::OsString;
use std::process::Command;
use std::time::Duration;

use super::popup::Popup;
use super::user::act_as;
use crate::error::{Error, ErrorKind, Result};
use crate::host::accounts;
use crate::host::tools::{self, Tool};
use crate::plan::Notification;
use crate::sys::Credentials;

const HELPER_TIMEOUT: Duration = Duration::from_secs(20);

impl Notification {
    /// The one argument with which `automountctl` and `automountd` act as a
    /// [notification helper](crate::ProcessRunner::notification_helper).
    pub const HELPER_FLAG: &str = "--deliver-notification";
}

pub(super) fn send(notification: &Notification, helper: &[OsString]) -> Result<()> {
    let recipients = match notification.user() {
        Some(user) => vec![accounts::user(user)?.uid.as_raw()],
        None => audience(),
    };
    let deliver = |uid: u32| {
        if uid == nix::unistd::geteuid().as_raw() && helper.is_empty() {
            Popup::from(notification).show()
        } else {
            through_helper(notification, uid, helper)
        }
    };
    // Someone who is logged in over ssh has a bus and no screen, so one delivery is enough.
    recipients.into_iter().map(deliver).reduce(Result::or).unwrap_or_else(|| Err(no_audience()))
}

/// The users who are to see what names no user: root speaks to all who are logged in, and anyone else to themselves.
pub(crate) fn audience() -> Vec<u32> {
    let own = vec![nix::unistd::geteuid().as_raw()];
    if !accounts::is_root() {
        return own;
    }
    let logged_in = accounts::logged_in();
    let has_own_bus = std::env::var_os("DBUS_SESSION_BUS_ADDRESS").is_some();
    if logged_in.is_empty() && has_own_bus { own } else { logged_in }
}

pub(crate) fn no_audience() -> Error {
    Error::new(ErrorKind::Unsupported, "nobody with a session bus is logged in")
        .with_cure("log in to a desktop, with the package dbus-user-session installed")
}

pub(crate) fn no_helper() -> Error {
    Error::new(ErrorKind::Unsupported, "showing this notification needs automountctl")
        .with_cure("install it, or give the runner a notification helper")
}

pub(super) fn helper_or_installed(helper: &[OsString]) -> Option<Vec<OsString>> {
    if !helper.is_empty() {
        return Some(helper.to_vec());
    }
    Some(vec![tools::find("automountctl")?.into(), Notification::HELPER_FLAG.into()])
}

/// The helper in that user's environment, and who it has to become.
pub(crate) fn helper_for(uid: u32, argv: &[OsString]) -> Result<(Command, Option<Credentials>)> {
    let (program, arguments) = argv.split_first().ok_or_else(no_helper)?;
    let mut command = Command::new(program);
    command.args(arguments);
    let credentials = act_as(&mut command, Some(&uid.to_string()))?;
    Ok((command, credentials))
}

fn through_helper(notification: &Notification, uid: u32, helper: &[OsString]) -> Result<()> {
    let (command, credentials) = helper_for(uid, &helper_or_installed(helper).unwrap_or_default())?;
    let json = serde_json::to_vec(notification).map_err(Error::failed)?;
    Tool::from_command("the notifier", command)
        .run_as(credentials)
        .input(&json)?
        .timeout(Some(HELPER_TIMEOUT))
        .run()
        .map(drop)
}
