//! Showing a folder in this user's file manager.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::bus::{self, Bus};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::child::describe_exit;
use crate::host::{ask, tools};
use crate::sys::{ChildSetup, prepare_child};
use crate::text::shown;

const FILE_MANAGER: &str = "org.freedesktop.FileManager1";
const CURE: &str = "install a file manager, and the package xdg-utils";

/// Shows a folder, given by its absolute path, in the file manager of the user whom we run as. With some file managers it
/// returns only when their window is closed.
pub fn open_folder(folder: &Path) -> Result<()> {
    // `xdg-open` would start whatever a file is meant for.
    if !folder.is_absolute() || !folder.is_dir() {
        return Err(Error::failed(format!("there is no folder {}", shown(folder)))
            .with_cure("check that the drive is still mounted"));
    }
    // The bus comes first, since it starts the file manager in the session and not as a part of our service.
    let Ok(bus) = Bus::session(FILE_MANAGER, Duration::from_secs(60)) else {
        return with_xdg_open(folder);
    };
    let arguments = (vec![uri(folder)], "");
    let reply = bus.call("/org/freedesktop/FileManager1", FILE_MANAGER, "ShowFolders", &arguments);
    match reply.map_err(|error| bus::describe(&error)) {
        Ok(_) => Ok(()),
        // It is slow, and may open the folder yet.
        Err((name, error)) if name.is_empty() => Err(error.during("the file manager")),
        Err(_) => with_xdg_open(folder),
    }
}

fn with_xdg_open(folder: &Path) -> Result<()> {
    let program = tools::find_in(&tools::step_search_path(), "xdg-open").ok_or_else(|| {
        Error::new(ErrorKind::Unsupported, "`xdg-open` is not installed").with_cure(CURE)
    })?;
    let screen = ask::screen().map_err(|_| {
        Error::new(ErrorKind::Unsupported, "there is no display to open a window on")
            .with_cure("run `systemctl --user import-environment DISPLAY` in your desktop")
    })?;
    let mut command = Command::new(program);
    command.arg(folder).envs(screen).current_dir("/");
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    prepare_child(&mut command, ChildSetup::default());
    let status = command.status().cannot(|| "run `xdg-open`")?;
    if status.success() {
        Ok(())
    } else {
        Err(Error::failed(format!("`xdg-open` {}", describe_exit(status))).with_cure(CURE))
    }
}

fn uri(folder: &Path) -> String {
    let encode = |byte: &u8| match byte {
        b'/' | b'-' | b'.' | b'_' => char::from(*byte).to_string(),
        _ if byte.is_ascii_alphanumeric() => char::from(*byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    let path: String = folder.as_os_str().as_encoded_bytes().iter().map(encode).collect();
    format!("file://{path}")
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;

    #[test]
    fn a_label_is_no_part_of_the_syntax_of_a_uri() {
        let folder = OsStr::from_bytes(b"/media/a b#?%\xff");
        assert_eq!(super::uri(folder.as_ref()), "file:///media/a%20b%23%3F%25%FF");
    }
}
