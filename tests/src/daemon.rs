//! A running `automountd`.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use crate::wait_until;

/// Stopped when it is dropped; a failing test then also prints its log.
pub struct Daemon {
    child: Child,
    log: PathBuf,
}

impl Daemon {
    /// Does not wait for it to be ready.
    pub fn spawn(mut command: Command, log: &Path) -> Self {
        let file = File::options().create(true).append(true).open(log).unwrap();
        let child = command
            .stdin(Stdio::null())
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .process_group(0)
            .spawn()
            .unwrap();
        Self { child, log: log.to_owned() }
    }

    pub fn start(command: Command, log: &Path) -> Self {
        let _ = fs::remove_file(log);
        let daemon = Self::spawn(command, log);
        daemon.wait_for_log(" ready\n");
        daemon
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log has {text:?}"), || self.log().contains(text));
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.id().try_into().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    /// Returns its exit status.
    pub fn end(mut self, signal: Signal) -> Option<i32> {
        self.signal(signal);
        self.child.wait().unwrap().code()
    }

    /// A number from each thread's `/proc/…/status`.
    pub fn per_thread(&self, key: &str) -> Vec<u64> {
        let value = |task: fs::DirEntry| {
            let status = fs::read_to_string(task.path().join("status")).ok()?;
            status
                .lines()
                .find_map(|line| line.strip_prefix(key))?
                .split_whitespace()
                .next()?
                .parse()
                .ok()
        };
        fs::read_dir(format!("/proc/{}/task", self.id()))
            .unwrap()
            .flatten()
            .filter_map(value)
            .collect()
    }

    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count()
    }

    pub fn children(&self) -> usize {
        let is_child = |stat: String| {
            stat.rsplit(") ").next().and_then(|rest| rest.split(' ').nth(1))
                == Some(&self.id().to_string())
        };
        fs::read_dir("/proc")
            .unwrap()
            .flatten()
            .filter(|entry| fs::read_to_string(entry.path().join("stat")).is_ok_and(is_child))
            .count()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            for signal in [Signal::SIGTERM, Signal::SIGCONT] {
                let _ = killpg(self.pid(), signal);
            }
            let _ = self.child.wait();
        }
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "--- the end of the daemon's log ---\n{}",
                lines[lines.len().saturating_sub(60)..].join("\n")
            );
        }
    }
}
