//! The desktop side of the guest: a session for `pi`, UDisks2 and a notification server.

use shell_words::quote;

use crate::Guest;

/// The rule that the manual gives, so that the tests show it to be enough.
fn polkit_rule() -> &'static str {
    let page = include_str!("../../docs/troubleshooting.md");
    page.split("```").find_map(|block| block.strip_prefix("js\n")).expect("the page has the rule")
}

/// Wraps a script so that it runs as `pi`, with that user's runtime directory and bus.
pub fn as_pi(script: &str) -> String {
    format!(
        "setpriv --reuid pi --regid pi --init-groups --reset-env env LANG=C.UTF-8 \
         XDG_RUNTIME_DIR=/run/user/1000 DBUS_SESSION_BUS_ADDRESS=unix:path=/run/user/1000/bus \
         bash -ec {}",
        quote(script)
    )
}

/// A notification as the server understood it.
#[derive(Debug, PartialEq)]
pub struct Notification {
    pub summary: String,
    /// Markup, as the server received it.
    pub body: String,
    pub icon: String,
    pub timeout_ms: u64,
    pub urgency: String,
}

impl Guest {
    /// Logs `pi` in through PAM, as a remote login would, and waits for the session's bus.
    pub fn log_in(&self) {
        self.sh("systemd-run --unit session --uid pi -p PAMName=login sleep infinity");
        self.wait_until("test -S /run/user/1000/bus");
    }

    pub fn start_udisks(&self) {
        self.sh("systemctl unmask udisks2; systemctl start polkit udisks2");
    }

    /// Lets `pi` use UDisks2, which polkit otherwise keeps for users at a local seat.
    pub fn allow_udisks(&self) {
        self.write("/etc/polkit-1/rules.d/50-plugdev.rules", polkit_rule());
        self.wait_until(&as_pi("pkcheck -a org.freedesktop.udisks2.filesystem-mount -p $$"));
    }

    /// Starts dunst on a virtual screen in the session of `pi`.
    pub fn start_notification_server(&self) {
        // dunst runs this script for each notification that it shows.
        self.write(
            "/usr/local/bin/note-down",
            "#!/bin/sh\nprintf '%s\\t' \"$DUNST_SUMMARY\" \"$DUNST_BODY\" \"$DUNST_ICON_PATH\" \
             \"$DUNST_TIMEOUT\" \"$DUNST_URGENCY\" >/tmp/note.$$; mv /tmp/note.$$ /tmp/notification",
        );
        self.write(
            "/etc/xdg/dunst/dunstrc",
            "[global]\nmarkup = full\nstack_duplicates = false\n[all]\nscript = /usr/local/bin/note-down\n",
        );
        self.sh("chmod +x /usr/local/bin/note-down; systemd-run Xvfb :0 -screen 0 640x480x24");
        self.wait_until("test -S /tmp/.X11-unix/X0");
        self.sh(&as_pi(
            "systemctl --user set-environment DISPLAY=:0; systemctl --user start dunst",
        ));
    }

    /// Waits for the server to show a notification, and forgets it.
    #[track_caller]
    pub fn next_notification(&self) -> Notification {
        let record = self.wait_until("cat /tmp/notification && rm /tmp/notification");
        let mut fields = record.split('\t').map(str::to_owned);
        let mut field = || fields.next().expect("the script writes five fields");
        Notification {
            summary: field(),
            body: field(),
            icon: field(),
            timeout_ms: field().parse().expect("a time-out in milliseconds"),
            urgency: field(),
        }
    }
}
