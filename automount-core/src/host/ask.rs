//! Asking a person for a passphrase: through systemd's password agents for root, and through pinentry for a user.

use std::path::Path;
use std::process::Command;

use super::cancel::Cancel;
use super::keys::Key;
use super::tools::{self, Tool};
use crate::error::{Error, ErrorKind, Result};
use crate::text::printable;

const SCREENS: [&str; 2] = ["DISPLAY", "WAYLAND_DISPLAY"];

/// A person gets this many tries.
pub(crate) const MOST_ANSWERS: u8 = 3;

/// If the person declines, the error is [`ErrorKind::Cancelled`].
pub(crate) fn in_dialog(name: &str, is_retry: bool, cancel: &Cancel) -> Result<Key> {
    with_pinentry(&prompt(name, is_retry), cancel)
}

/// In the way that suits the user whom we run as.
pub(crate) fn ask(name: &str, is_retry: bool, cancel: &Cancel) -> Result<Key> {
    let ask = if super::accounts::is_root() { with_agents } else { with_pinentry };
    ask(&prompt(name, is_retry), cancel)
}

fn prompt(name: &str, is_retry: bool) -> String {
    let retry = if is_retry { "That was wrong. " } else { "" };
    format!("{retry}Passphrase for {}:", printable(name))
}

fn declined() -> Error {
    Error::new(ErrorKind::Cancelled, "no passphrase was given")
}

fn with_agents(prompt: &str, cancel: &Cancel) -> Result<Key> {
    if !Path::new("/run/systemd/system").exists() {
        let cause = "root asks through systemd's password agents, and systemd is not running";
        return Err(Error::new(ErrorKind::Unsupported, cause).with_cure("use key_command"));
    }
    let tool = Tool::new("systemd-ask-password")?.timeout(None).cancelled_by(cancel);
    let options = ["--no-tty", "--timeout=0", "--icon=drive-removable-media", "--"];
    let output = tool.args(options).arg(prompt).output()?;
    let is_answered = output.status.success();
    Some(Key::from_line(output.stdout)).filter(|_| is_answered).ok_or_else(declined)
}

fn with_pinentry(prompt: &str, cancel: &Cancel) -> Result<Key> {
    const CANCELLED: &[u8] = b"ERR 83886179 ";
    let program = tools::find_in(&tools::step_search_path(), "pinentry").ok_or_else(|| {
        Error::new(ErrorKind::Unsupported, "`pinentry` is not installed")
            .with_cure("install the package pinentry-gnome3, pinentry-qt or pinentry-gtk2")
    })?;
    let mut command = Command::new(program);
    command.env_remove("NOTIFY_SOCKET").envs(screen()?);
    // Only the description holds the label: in the other texts an underscore marks a shortcut.
    let description = prompt.replace('%', "%25");
    let script =
        format!("SETTITLE automount\nSETPROMPT Passphrase:\nSETDESC {description}\nGETPIN\nBYE\n");
    let tool = Tool::from_command("pinentry", command).timeout(None).cancelled_by(cancel);
    // It is a key so that it is overwritten.
    let replies = Key::new(tool.input(script.as_bytes())?.output()?.stdout);
    let lines = || replies.bytes().split(|byte| *byte == b'\n');
    let key =
        Key::new(unescape(lines().filter_map(|line| line.strip_prefix(b"D ")).flatten().copied()));
    match lines().find(|line| line.starts_with(b"ERR ")) {
        _ if !key.bytes().is_empty() => Ok(key),
        Some(line) if !line.starts_with(CANCELLED) => Err(Error::new(
            ErrorKind::Unsupported,
            format!("pinentry has shown no dialog: {}", printable(line)),
        )
        .with_cure("install one for your desktop, such as pinentry-gnome3 or pinentry-qt")),
        _ => Err(declined()),
    }
}

/// The variables that lead to the screen, if we lack them. A user's service may be older than the desktop.
pub(crate) fn screen() -> Result<Vec<(String, String)>> {
    if SCREENS.iter().any(|name| std::env::var_os(name).is_some_and(|value| !value.is_empty())) {
        return Ok(Vec::new());
    }
    let mut command = Command::new("systemctl");
    command.args(["--user", "show-environment"]);
    let listed = Tool::from_command("systemctl", command).run().unwrap_or_default();
    let mut found: Vec<(&str, &str)> =
        listed.lines().filter_map(|line| line.split_once('=')).collect();
    found.retain(|(name, _)| SCREENS.contains(name) || *name == "XAUTHORITY");
    if !found.iter().any(|(name, _)| SCREENS.contains(name)) {
        return Err(Error::new(ErrorKind::Unsupported, "there is no display to ask on")
            .with_cure("start automountd from your desktop, or run `systemctl --user import-environment DISPLAY` there"));
    }
    Ok(found.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
}

/// The protocol writes `%` and line ends as `%25` and so on.
fn unescape(mut bytes: impl Iterator<Item = u8>) -> Vec<u8> {
    // Growing would leave copies behind.
    let mut plain = Vec::with_capacity(8192);
    while let Some(byte) = bytes.next() {
        let mut digit =
            || bytes.next().and_then(|digit| char::from(digit).to_digit(16)).unwrap_or(0) as u8;
        plain.push(if byte == b'%' { digit() << 4 | digit() } else { byte });
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_stays_on_its_line_and_an_answer_is_decoded() {
        assert!(!prompt("x\nGETPIN", false).contains('\n'));
        assert_eq!(unescape(b"100%25 s%0Aure%".iter().copied()), b"100% s\nure\0");
    }
}
