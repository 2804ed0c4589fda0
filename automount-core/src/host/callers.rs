//! This process and those that started it, for when they are what keeps a volume busy.

use std::fs;

use super::processes::Process;
use crate::error::{Error, ErrorKind};
use crate::text::shown;

/// They only wait for us, and end when we do.
const WRAPPERS: [&str; 6] = ["sudo", "doas", "su", "runuser", "pkexec", "timeout"];
const MOST_ANCESTORS: usize = 64;

/// Someone who has typed the command from a directory on the volume is told to leave that, and not to close the command.
pub(crate) fn advise_if_inside(error: Error) -> Error {
    if error.kind() != ErrorKind::Busy {
        return error;
    }
    let parent = |process: &Process| process.kin().map(|kin| Process::with_id(kin.parent));
    let line = std::iter::successors(Some(Process::this()), parent).take(MOST_ANCESTORS);
    let inside = line.enumerate().filter(|(_, process)| is_inside(process, error.cause()));
    let (passing, staying): (Vec<_>, Vec<_>) = inside
        .partition(|(depth, process)| *depth == 0 || WRAPPERS.contains(&process.name().as_str()));
    if passing.is_empty() && staying.is_empty() {
        return error;
    }
    let cause = passing.iter().fold(error.cause().to_owned(), |cause, (_, process)| {
        let name = process.describe();
        cause.replace(&format!(", {name}"), "").replace(&format!("{name}, "), "")
    });
    Error::new(ErrorKind::Busy, cause).with_cure(
        "your working directory is on it: `cd` out of it, close any other program that uses it, and try again",
    )
}

/// Whether the error names the process, and is about a directory that the process is in.
fn is_inside(process: &Process, cause: &str) -> bool {
    cause.contains(&format!("({})", process.id))
        && fs::read_link(process.directory().join("cwd")).is_ok_and(|directory| {
            let mut above = directory.ancestors();
            above.any(|path| cause.contains(&format!("{} is busy", shown(path))))
        })
}
