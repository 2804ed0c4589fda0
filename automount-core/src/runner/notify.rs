//! Desktop notifications. A bus takes only its own user, so another user's goes through a child.

use std::ffi::OsString;
use std::process::Command;
use std::time::Duration;

use super::user::act_as;
use crate::error::{Error, ErrorKind, Result};
use crate::host::accounts;
use crate::host::tools::{self, Tool};
use crate::plan::Notification;

const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) fn send(notification: &Notification, helper: &[OsString]) -> Result<()> {
    let own_uid = nix::unistd::geteuid().as_raw();
    let mut recipients = match notification.user() {
        Some(user) => vec![accounts::user(user)?.uid.as_raw()],
        None if accounts::is_root() => accounts::logged_in(),
        None => vec![own_uid],
    };
    if recipients.is_empty() && std::env::var_os("DBUS_SESSION_BUS_ADDRESS").is_some() {
        recipients.push(own_uid);
    }
    let deliver = |uid: u32| {
        if uid == own_uid && helper.is_empty() {
            notification.deliver()
        } else {
            through_helper(notification, uid, helper)
        }
    };
    // Someone who is logged in over ssh has a bus and no screen, so one delivery is enough.
    recipients.into_iter().map(deliver).reduce(Result::or).unwrap_or_else(|| {
        Err(Error::new(ErrorKind::Unsupported, "nobody with a session bus is logged in"))
    })
}

fn through_helper(notification: &Notification, uid: u32, helper: &[OsString]) -> Result<()> {
    let installed = || {
        tools::find("automountctl")
            .map(|program| vec![program.into(), Notification::HELPER_FLAG.into()])
    };
    let argv = if helper.is_empty() {
        installed().ok_or_else(|| {
            Error::new(ErrorKind::Unsupported, "reaching another user needs automountctl")
        })?
    } else {
        helper.to_vec()
    };
    let mut command = Command::new(&argv[0]);
    command.args(&argv[1..]);
    let credentials = act_as(&mut command, Some(&uid.to_string()))?;
    let json = serde_json::to_vec(notification).map_err(Error::failed)?;
    Tool::from_command("the notifier", command)
        .run_as(credentials)
        .input(&json)?
        .timeout(Some(2 * TIMEOUT))
        .run()
        .map(drop)
}

impl Notification {
    /// The one argument with which `automountctl` and `automountd` act as a
    /// [notification helper](crate::ProcessRunner::notification_helper).
    pub const HELPER_FLAG: &str = "--deliver-notification";

    /// The work of a notification helper: reads a notification and shows it on this user's session bus.
    pub fn deliver_from(input: impl std::io::Read) -> Result<()> {
        serde_json::from_reader::<_, Self>(input).map_err(Error::invalid)?.deliver()
    }

    #[cfg(not(feature = "dbus"))]
    fn deliver(&self) -> Result<()> {
        Err(Error::new(ErrorKind::Unsupported, "this build has no D-Bus"))
    }

    #[cfg(feature = "dbus")]
    fn deliver(&self) -> Result<()> {
        const SERVICE: &str = "org.freedesktop.Notifications";
        const PATH: &str = "/org/freedesktop/Notifications";
        let talk = || -> zbus::Result<()> {
            let bus = crate::bus::Bus::session(SERVICE, TIMEOUT)?;
            let capabilities: Vec<String> =
                bus.call(PATH, SERVICE, "GetCapabilities", &())?.body().deserialize()?;
            let body = if capabilities.iter().any(|capability| capability == "body-markup") {
                self.body().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
            } else {
                self.body().to_owned()
            };
            let hints = std::collections::HashMap::from([(
                "urgency",
                zbus::Variant::from(self.urgency() as u8),
            )]);
            let timeout = self
                .timeout()
                .map_or(-1, |timeout| i32::try_from(timeout.as_millis()).unwrap_or(i32::MAX));
            let actions: Vec<String> = Vec::new();
            bus.call(
                PATH,
                SERVICE,
                "Notify",
                &("automount", 0_u32, self.icon(), self.summary(), body, actions, hints, timeout),
            )
            .map(drop)
        };
        talk().map_err(|error| crate::bus::describe(&error).1)
    }
}
