//! Scopes, on real processes.

use std::fs;
use std::io::Write;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::{ProcessRunner, Runner};
use crate::error::{ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::mark::Mark;
use crate::host::scope::{self, Scope};
use crate::host::{cgroup, processes};
use crate::plan::Job;

/// The steps of one insertion. Their scripts have a directory in `$D`.
struct Steps(TempDir);

impl Steps {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn scope(&self, number: u32) -> Scope {
        let tag = self.0.path().file_name().unwrap().to_str().unwrap().to_owned();
        Scope { tag, number, was_cut_off: false }
    }

    fn job(&self, number: u32, script: &str) -> Job {
        Job {
            argv: ["sh", "-c", script].map(Into::into).into(),
            env: vec![("D".into(), Some(self.0.path().into()))],
            tag: Some(self.scope(number).tag),
            scope: Some(self.scope(number)),
            ..Job::default()
        }
    }

    fn run(&self, number: u32, script: &str) {
        run(&self.job(number, script), &Cancel::new()).unwrap();
    }

    fn line(&self, name: &str) -> String {
        let read = || fs::read_to_string(self.0.path().join(name)).unwrap_or_default();
        wait_until(|| read().ends_with('\n'));
        read().trim().to_owned()
    }

    fn is_alive(&self, name: &str) -> bool {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.line(name)));
        stat.is_ok_and(|stat| !stat.contains(") Z "))
    }

    fn kill(&self, scope: &Scope) {
        let cancel = Cancel::new();
        cancel.kill();
        ProcessRunner::new().wait_until_empty(scope, &cancel);
    }

    fn cgroups(&self) -> usize {
        let find =
            ["/sys/fs/cgroup", "-name", &format!("*{}*", self.scope(0).tag)].map(String::from);
        let found = std::process::Command::new("find").args(find).output().unwrap().stdout;
        found.iter().filter(|byte| **byte == b'\n').count()
    }

    /// Says so loudly if they cannot, and fails in CI.
    fn can_have_cgroups(&self) -> bool {
        let mark = Mark { tag: self.scope(0).tag, session: 0, number: 0, is_tagged: true };
        let _tidy = cgroup::RemoveIfEmpty(&mark);
        let can = cgroup::create(&mark).is_some();
        assert!(can || std::env::var_os("CI").is_none(), "this test needs a cgroup to write to");
        if !can {
            std::io::stderr().write_all(b"\n*** SKIPPED a test that needs a cgroup ***\n").unwrap();
        }
        can
    }
}

impl Drop for Steps {
    fn drop(&mut self) {
        self.kill(&Scope { was_cut_off: true, ..self.scope(0) });
    }
}

fn run(job: &Job, cancel: &Cancel) -> Result<()> {
    ProcessRunner::new().run(job, cancel, &mut std::io::sink())
}

#[track_caller]
fn wait_until(holds: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn a_clean_environment_a_double_fork_and_closed_pipes_do_not_escape() {
    let steps = Steps::new();
    if !steps.can_have_cgroups() {
        return;
    }
    steps.run(1, r#"(env -i sh -c "echo \$\$ > $D/stray; exec sleep 600" <&- >&- 2>&- &)"#);
    steps.run(2, "true");
    assert_eq!(scope::of_process(steps.line("stray").parse().unwrap()), Some(steps.scope(1)));
    assert_eq!([0, 1, 2].map(|number| scope::is_empty(&steps.scope(number))), [false, false, true]);
    assert_eq!(steps.cgroups(), 1);
    steps.kill(&steps.scope(1));
    assert!(!steps.is_alive("stray"));
    assert_eq!(steps.cgroups(), 0);
}

#[test]
fn a_daemon_is_spared_unless_its_own_step_was_cut_off() {
    let steps = Steps::new();
    steps.run(1, r#"(sleep 0.2; exec setsid sh -c 'echo $$ > $D/daemon; exec sleep 600') &"#);
    ProcessRunner::new().wait_until_empty(&steps.scope(1), &Cancel::new());
    steps.kill(&Scope { was_cut_off: true, ..steps.scope(2) });
    steps.kill(&steps.scope(0));
    assert!(steps.is_alive("daemon"));
    assert_eq!(steps.cgroups(), 0);
    steps.kill(&Scope { was_cut_off: true, ..steps.scope(1) });
    assert!(!steps.is_alive("daemon"));
}

#[test]
fn waiting_ends_with_the_last_process() {
    let steps = Steps::new();
    steps.run(1, "(sleep 0.1; (sleep 0.1; echo > $D/last) &) &");
    ProcessRunner::new().wait_until_empty(&steps.scope(1), &Cancel::new());
    assert!(steps.0.path().join("last").exists());
}

#[test]
fn every_process_gets_its_time_after_sigterm_though_the_leader_dies_at_once() {
    let (steps, cancel) = (Steps::new(), Cancel::new());
    let slow = r#"sh -c 'trap "sleep 0.3; echo > $D/tidied; exit" TERM; echo $$ > $D/slow; while :; do sleep 1; done'"#;
    let deaf = r#"sh -c 'trap "" TERM; echo $$ > $D/deaf; exec sleep 600'"#;
    let job = steps.job(1, &format!("setsid {deaf} & {slow} && echo done"));
    std::thread::scope(|threads| {
        let running = threads.spawn(|| run(&job, &cancel));
        assert!(steps.is_alive("slow") && steps.is_alive("deaf"));
        let asked = Instant::now();
        cancel.cancel();
        assert_eq!(running.join().unwrap().unwrap_err().kind(), ErrorKind::Cancelled);
        assert!(asked.elapsed() >= Duration::from_secs(5));
    });
    assert!(steps.0.path().join("tidied").exists() && !steps.is_alive("deaf"));
    assert_eq!(steps.cgroups(), 0);
}

#[test]
fn the_mark_of_the_first_release_is_found_without_a_cgroup() {
    use std::os::unix::process::{CommandExt, ExitStatusExt};
    let steps = Steps::new();
    let mark = format!("{}:{}", steps.scope(0).tag, processes::own_session());
    let mut command = std::process::Command::new("sleep");
    let mut old = command.arg("600").env(Mark::VARIABLE, mark).process_group(0).spawn().unwrap();
    assert_eq!([0, 1].map(|number| scope::is_empty(&steps.scope(number))), [false, true]);
    let cancel = Cancel::new();
    cancel.cancel();
    ProcessRunner::new().wait_until_empty(&steps.scope(0), &cancel);
    assert_eq!(old.wait().unwrap().signal(), Some(nix::libc::SIGTERM));
}

#[test]
fn only_jobs_with_the_tag_are_strays() {
    let steps = Steps::new();
    let tagged = Job { scope: None, ..steps.job(0, "sleep 600 & echo $! > $D/tagged") };
    let untagged = Job { tag: None, ..steps.job(2, "sleep 600 & echo $! > $D/untagged") };
    for job in [tagged, untagged] {
        run(&job, &Cancel::new()).unwrap();
    }
    ProcessRunner::new().kill_strays(&steps.scope(0).tag, false);
    assert_eq!(["tagged", "untagged"].map(|name| steps.is_alive(name)), [false, true]);
}
