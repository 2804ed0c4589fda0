//! What the tests of the binaries share.

mod daemon;
mod desktop;
mod sandbox;
mod stick;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

pub use daemon::Daemon;
pub use desktop::Desktop;
pub use sandbox::Sandbox;
pub use stick::Stick;

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(90);

/// Shell code with which a step waits for [`Sandbox::let_steps_go_on`], or for the end of its test.
pub const PAUSE: &str = "while test -d @/out && ! test -e @/out/go; do sleep 0.01; done";

/// One of ours, from `AUTOMOUNT_BIN_DIR` or else from the profile that the tests were built in.
pub fn binary(name: &str) -> PathBuf {
    // In a chroot, `current_exe` is wrong once a test has a mount namespace of its own.
    let beside_us =
        || Path::new(&std::env::args_os().next().unwrap()).ancestors().nth(2).unwrap().to_owned();
    let path =
        std::env::var_os("AUTOMOUNT_BIN_DIR").map_or_else(beside_us, PathBuf::from).join(name);
    assert!(path.exists(), "{} is not built: run `make test`", path.display());
    path
}

/// One of the last release, from `AUTOMOUNT_RELEASE_BIN_DIR` or else from where `scripts/build-last-release` puts it.
pub fn released_binary(name: &str) -> PathBuf {
    let built = || repository().join("target/last-release/debug");
    std::env::var_os("AUTOMOUNT_RELEASE_BIN_DIR").map_or_else(built, PathBuf::from).join(name)
}

/// Says loudly if it has not been built.
pub fn has_last_release() -> bool {
    let is_built = released_binary("automountd").exists();
    if !is_built {
        cannot_run("it needs the last release, which `scripts/build-last-release` builds");
    }
    is_built
}

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Says that a test cannot run here, past the test runner's capture. In CI that is a failure.
pub fn cannot_run(why: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    assert!(std::env::var_os("CI").is_none(), "{test} must run in CI, but {why}");
    std::io::stderr().write_all(format!("\n*** SKIPPED {test}: {why} ***\n").as_bytes()).unwrap();
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn run(command: &mut Command) -> Ran {
    let output = command
        .stdin(Stdio::null())
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Ran { status: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
}

/// Runs a shell script that must succeed, and returns what it printed.
#[track_caller]
pub fn sh(script: &str) -> String {
    run(Command::new("sh").args(["-ec", script])).ok().trim_end().to_owned()
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.status, Some(0), "{self:#?}");
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Asserts the status, and that each of `parts` was printed.
    #[track_caller]
    pub fn fails(self, status: i32, parts: &[&str]) {
        assert_eq!(self.status, Some(status), "{self:#?}");
        for part in parts {
            assert!(
                self.stderr.contains(part) || self.stdout.contains(part),
                "`{part}` is missing from {self:#?}"
            );
        }
    }
}

/// Whether the process exists and is more than a zombie.
pub fn is_alive(id: &str) -> bool {
    std::fs::read_to_string(format!("/proc/{id}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}
