//! A desktop of a test's own: Xvfb, a session bus, dunst, and a panel with a StatusNotifier host.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Daemon, cannot_run, run, sh, wait_until};

const PROGRAMS: &str = "Xvfb dbus-daemon dbus-send dunst gtk-sni-tray-standalone xdotool";

/// It starts no service of the machine's.
const BUS: &str = "<busconfig><type>session</type><listen>unix:path=@/bus</listen>
    <policy context='default'><allow send_destination='*'/><allow receive_sender='*'/><allow own='*'/></policy>
    </busconfig>";

/// Nothing expires, and each notification that is shown or updated becomes a line.
const DUNST: &str =
    "[global]\nmarkup = full\nstack_duplicates = false\n[all]\ntimeout = 0\nscript = @/note-down\n";
const NOTE_DOWN: &str = r#"#!/bin/sh
echo "$(printf %s "$DUNST_ID|$DUNST_URGENCY|$DUNST_PROGRESS|$DUNST_SUMMARY|$DUNST_BODY" | tr '\n' '|')" >>@/notifications
"#;

pub struct Desktop {
    directory: PathBuf,
    uid: u32,
    display: String,
    _programs: Vec<Daemon>,
}

impl Desktop {
    /// Starts the screen and the bus of a user, whose runtime directory `directory` becomes. Says loudly if it cannot.
    pub fn start(directory: &Path, uid: u32) -> Option<Self> {
        let missing =
            sh(&format!("for p in {PROGRAMS}; do command -v $p >/dev/null || echo $p; done"));
        if !missing.is_empty() {
            cannot_run(&format!("it needs {}", missing.replace('\n', ", ")));
            return None;
        }
        fs::create_dir_all(directory).unwrap();
        chown(directory, Some(uid), None).unwrap();
        for (name, text) in [("bus.xml", BUS), ("dunstrc", DUNST), ("note-down", NOTE_DOWN)] {
            let path = directory.join(name);
            fs::write(&path, text.replace('@', directory.to_str().unwrap())).unwrap();
            fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
        }
        let mut xvfb = Command::new("Xvfb");
        xvfb.args("-displayfd 1 -noreset -wr -nolisten tcp -screen 0 640x270x24 -fbdir".split(' '));
        xvfb.arg(directory);
        let xvfb = Daemon::spawn(xvfb, &directory.join("xvfb.log"));
        let number = || xvfb.log().lines().find_map(|line| line.parse::<u32>().ok());
        wait_until("Xvfb has a display", || number().is_some());
        let display = format!(":{}", number().unwrap());
        let mut desktop = Self { directory: directory.into(), uid, display, _programs: vec![xvfb] };
        let bus = desktop.spawn("dbus-daemon", &["--config-file=bus.xml", "--print-address"]);
        bus.wait_for_log("unix:path=");
        desktop._programs.push(bus);
        Some(desktop)
    }

    /// A program in this desktop, which knows of no other.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command.uid(self.uid).gid(self.uid).current_dir(&self.directory).env_clear();
        command.env("HOME", &self.directory).env("XDG_RUNTIME_DIR", &self.directory);
        let bus = format!("unix:path={}/bus", self.directory.display());
        let path = format!("{}:/usr/bin:/bin", self.directory.display());
        command.envs([
            ("DBUS_SESSION_BUS_ADDRESS", &bus),
            ("DISPLAY", &self.display),
            ("PATH", &path),
        ]);
        command.envs([("LANG", "C.UTF-8"), ("NO_AT_BRIDGE", "1")]);
        command
    }

    pub fn spawn(&self, program: impl AsRef<Path>, arguments: &[&str]) -> Daemon {
        let log = self.directory.join(program.as_ref().file_name().unwrap()).with_extension("log");
        let _ = fs::remove_file(&log);
        let mut command = self.command(program);
        command.args(arguments);
        Daemon::spawn(command, &log)
    }

    /// Runs a script in it, and returns what that printed if it succeeded.
    fn try_sh(&self, script: &str) -> Option<String> {
        let ran = run(self.command("sh").args(["-ec", script]));
        (ran.status == Some(0)).then(|| ran.stdout.trim_end().to_owned())
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        run(self.command("sh").args(["-ec", script])).ok().trim_end().to_owned()
    }

    #[track_caller]
    pub fn wait_for_name(&self, name: &str) {
        let ping = format!(
            "dbus-send --print-reply --dest=org.freedesktop.DBus / org.freedesktop.DBus.GetNameOwner string:{name}"
        );
        wait_until(&format!("{name} is on the bus"), || self.try_sh(&ping).is_some());
    }

    pub fn start_notification_server(&self) -> Daemon {
        let dunst = self.spawn("dunst", &["-conf", "dunstrc"]);
        self.wait_for_name("org.freedesktop.Notifications");
        dunst
    }

    /// Each as `ID|URGENCY|PERCENT|SUMMARY|BODY`, with the body as markup and `|` for its line ends.
    pub fn notifications(&self) -> Vec<String> {
        let text = fs::read_to_string(self.directory.join("notifications")).unwrap_or_default();
        text.lines().map(Into::into).collect()
    }

    /// Returns its id, and the rest.
    #[track_caller]
    pub fn wait_for_notification(&self, part: &str) -> (String, String) {
        let find = || self.notifications().into_iter().rfind(|line| line.contains(part));
        wait_until(&format!("a notification has {part:?}"), || find().is_some());
        find().unwrap().split_once('|').map(|(id, rest)| (id.into(), rest.into())).unwrap()
    }

    #[track_caller]
    pub fn wait_until_on_screen(&self, count: usize) {
        wait_until(&format!("{count} notifications are on the screen"), || {
            self.sh("dunstctl count displayed") == count.to_string()
        });
    }

    pub fn start_panel(&self) -> Daemon {
        let arguments = ["--watcher", "--top", "--beginning", "--size", "32", "--color", "#dddddd"];
        let panel = self.spawn("gtk-sni-tray-standalone", &arguments);
        wait_until("the panel is on the screen", || !self.windows("gtk-sni-tray").is_empty());
        panel
    }

    /// Those of this class that are on the screen and hold something.
    fn windows(&self, class: &str) -> Vec<String> {
        let found = self.try_sh(&format!("xdotool search --onlyvisible --class {class}"));
        found.unwrap_or_default().lines().map(Into::into).collect()
    }

    /// The labels in the menu of the panel's icon, as they are sent, or `None` if it has no icon.
    pub fn menu(&self) -> Option<Vec<String>> {
        let items = self.try_sh(
            "dbus-send --print-reply --dest=org.kde.StatusNotifierWatcher /StatusNotifierWatcher \
             org.freedesktop.DBus.Properties.Get string:org.kde.StatusNotifierWatcher string:RegisteredStatusNotifierItems",
        )?;
        let item = items.split('"').nth(1)?.split('/').next()?;
        let layout = self.try_sh(&format!(
            "dbus-send --print-reply --dest={item} /MenuBar com.canonical.dbusmenu.GetLayout int32:0 int32:-1 array:string:label"
        ));
        let layout = layout.unwrap_or_default();
        let values = layout.lines().filter(|line| line.contains("variant"));
        let label =
            |line: &str| Some(line.split_once("string \"")?.1.strip_suffix('"')?.to_owned());
        Some(values.filter_map(label).collect())
    }

    #[track_caller]
    pub fn wait_for_menu(&self, labels: &[&str]) {
        let mut last = None;
        wait_until(&format!("the menu is {labels:?}"), || {
            let menu = self.menu();
            if menu != last {
                eprintln!("the menu is now {menu:?}");
                last.clone_from(&menu);
            }
            menu.is_some_and(|menu| menu == labels)
        });
    }

    /// Clicks on the icon.
    #[track_caller]
    pub fn open_menu(&self) {
        // The panel may not have drawn the icon yet.
        wait_until("the menu is open", || {
            self.sh("xdotool mousemove 16 16 click 1");
            (0..20).any(|_| self.windows("gtk-sni-tray").len() > 1)
        });
    }

    /// Walks down the open menu with the keyboard, which passes over the headings.
    #[track_caller]
    pub fn choose(&self, label: &str) {
        let mut actions = self.menu().unwrap();
        actions.retain(|label| !label.starts_with("/dev/"));
        let place = actions.iter().position(|action| action == label);
        let place = place.unwrap_or_else(|| panic!("{label} is not in {actions:?}"));
        self.sh(&format!("xdotool key Home {}Return", "Down ".repeat(place)));
        wait_until("the menu is closed", || self.windows("gtk-sni-tray").len() == 1);
    }

    #[track_caller]
    pub fn wait_for_dialog(&self, is_open: bool) {
        wait_until(&format!("pinentry's dialog is open: {is_open}"), || {
            self.windows("pinentry").is_empty() != is_open
        });
    }

    #[track_caller]
    pub fn answer_dialog(&self, passphrase: &str) {
        self.wait_for_dialog(true);
        // With no window manager, nothing else gives it the keyboard.
        let window = self.windows("pinentry").remove(0);
        self.sh(&format!(
            "xdotool windowfocus --sync {window} type '{passphrase}'; xdotool key Return"
        ));
        self.wait_for_dialog(false);
    }

    /// Writes a PNG of the screen, once that has stopped changing.
    pub fn screenshot(&self, file: &Path) {
        let (screen, mut last) = (self.directory.join("Xvfb_screen0"), Vec::new());
        wait_until("the screen is still", || {
            std::thread::sleep(std::time::Duration::from_millis(500));
            let now = fs::read(&screen).unwrap();
            std::mem::replace(&mut last, now) == last
        });
        let convert =
            r#"xwdtopnm -quiet "$1" | pamdepth -quiet 255 | pnmtopng -quiet -compression 9 >"$2""#;
        run(Command::new("sh").args(["-ec", convert, "sh"]).arg(screen).arg(file)).ok();
    }
}
