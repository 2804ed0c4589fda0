//! Crashes at any moment, crowds, long runs, and doing nothing.

use std::collections::{BTreeMap, HashSet};
use std::process::Command;
use std::time::Duration;

use automount_tests::{Daemon, Sandbox, Stick, sandbox, wait_until};
use nix::sys::signal::Signal;

/// xorshift, so that a run's choices can be made again.
struct Dice(u64);

impl Dice {
    fn roll(&mut self, sides: u64) -> u64 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        self.0 % sides
    }
}

#[test]
fn two_hundred_sigkills_leave_nothing_doubled_or_stale() {
    let sandbox = sandbox!(alone);
    let note = |step: &str| format!("{{ shell = 'echo $AUTOMOUNT_LABEL {step} >> @/out/steps' }}");
    let hooks = ["on_insert", "on_unmount", "on_remove", "on_error"]
        .map(|hook| format!("{hook} = {}\n", note(hook)))
        .concat();
    sandbox.rule(&format!("{hooks}on_mount = [{}, {}]", note("first"), note("second")));
    let mut dice = Dice(0x5eed);
    let mut plugged: BTreeMap<String, Stick> = BTreeMap::new();
    let mut count = 0;
    let mut come_or_go = |plugged: &mut BTreeMap<String, Stick>, dice: &mut Dice| {
        if plugged.len() as u64 > dice.roll(4) {
            let label =
                plugged.keys().nth(dice.roll(plugged.len() as u64) as usize).unwrap().clone();
            plugged.remove(&label).unwrap().yank();
        } else {
            count += 1;
            plugged.insert(format!("v{count}"), sandbox.plug(&format!("v{count}")));
        }
    };
    let mut daemon = sandbox.daemon("kernel");
    for round in 0..200 {
        come_or_go(&mut plugged, &mut dice);
        if round % 3 == 0 {
            // This time the blow falls while it starts up and recovers.
            daemon.end(Signal::SIGKILL);
            daemon = Daemon::spawn(sandbox.daemon_command("kernel"), &sandbox.path("log"));
        }
        // Not a wait for anything: it picks the moment.
        std::thread::sleep(Duration::from_micros(dice.roll(40_000)));
        daemon.end(Signal::SIGKILL);
        if dice.roll(2) == 0 {
            come_or_go(&mut plugged, &mut dice);
        }
        daemon = sandbox.daemon(["kernel", "poll"][round % 2]);
        sandbox.ctl(&["apply"]);
        // An on_insert step that was cut off is a failure, after which that insertion is not mounted.
        let was_cut_off = |label: &&String| {
            sandbox.status_of(label)["error"]
                .as_str()
                .is_some_and(|error| error.starts_with("on_insert step 1 was interrupted"))
        };
        let expected: Vec<String> =
            plugged.keys().filter(|label| !was_cut_off(label)).cloned().collect();
        assert_eq!(
            (sandbox.mounts(), sandbox.directories()),
            (expected.clone(), expected),
            "in round {round}"
        );
    }
    let steps = sandbox.lines("steps");
    assert_eq!(
        steps.iter().collect::<HashSet<_>>().len(),
        steps.len(),
        "a step ran twice: {steps:?}"
    );
    assert!(
        steps.iter().filter(|step| step.ends_with("second")).count() > 50,
        "hardly anything ran"
    );
}

#[test]
fn a_hundred_devices_at_once_are_all_mounted() {
    let sandbox = sandbox!(alone);
    sandbox.noting_rule("");
    let labels: Vec<String> = (0..100).map(|number| format!("d{number:02}")).collect();
    let images: Vec<_> = labels.iter().map(|label| sandbox.image(label, "ext4", label)).collect();
    let daemon = sandbox.daemon("kernel");
    // Stopped meanwhile, so that to the daemon they really come at once.
    daemon.signal(Signal::SIGSTOP);
    let sticks: Vec<Stick> = images.iter().map(|image| Stick::plug(image)).collect();
    daemon.signal(Signal::SIGCONT);
    sandbox.wait_for_mounts(&labels.iter().map(String::as_str).collect::<Vec<_>>());
    wait_until("each has had its steps", || sandbox.lines("hooks").len() == 200);
    sticks.iter().for_each(Stick::yank);
    sandbox.wait_for_mounts(&[]);
}

/// Waits until the daemon is down to its threads for the loop, the signals, the source and the spare worker.
fn wait_until_at_rest(sandbox: &Sandbox, daemon: &Daemon) {
    sandbox.ctl(&["apply"]).ok();
    let has_no_client = || {
        !sandbox
            .sh("grep -c @/state/control.sock /proc/net/unix")
            .parse()
            .is_ok_and(|sockets: u32| sockets > 1)
    };
    wait_until("the daemon is at rest", || {
        daemon.per_thread("Pid:").len() == 4 && daemon.children() == 0 && has_no_client()
    });
}

#[test]
fn a_thousand_plug_cycles_leak_nothing() {
    let sandbox = sandbox!(alone);
    sandbox.rule("on_mount = 'true'\non_remove = { shell = 'echo >> @/out/cycles' }");
    let (daemon, image) = (sandbox.daemon("kernel"), sandbox.image("pristine", "ext4", "again"));
    let mut done = 0;
    let mut cycle = |times: usize| {
        for _ in 0..times {
            let copy = image.with_file_name(format!("copy{done}"));
            std::fs::copy(&image, &copy).unwrap();
            let stick = Stick::plug(&copy);
            sandbox.wait_for_mounts(&["again"]);
            stick.yank();
            done += 1;
            wait_until("it is cleaned up", || sandbox.lines("cycles").len() == done);
        }
        sandbox.ctl(&["status"]).ok();
        wait_until_at_rest(&sandbox, &daemon);
        (
            daemon.descriptors(),
            daemon.per_thread("RssAnon:")[0],
            sandbox.path("state/journal.json").metadata().unwrap().len(),
        )
    };
    let (before, after) = (cycle(100), cycle(1000));
    eprintln!(
        "descriptors, KiB of private memory, bytes of journal: {before:?} before, {after:?} after"
    );
    assert!(
        after.0 == before.0 && after.1 <= before.1 + 256 && after.2 <= before.2 + 256,
        "{before:?} grew to {after:?}"
    );
}

#[test]
fn an_idle_daemon_sleeps_with_no_timer_and_no_bus() {
    let sandbox = sandbox!(alone);
    let (daemon, _stick) = (sandbox.daemon("kernel"), sandbox.plug("idle"));
    wait_until_at_rest(&sandbox, &daemon);
    // Attaching interrupts each thread's sleep, so the call that it sleeps in is made again and shows with its time-out.
    let mut strace = Command::new("strace");
    strace.args(["-ff", "-o", &sandbox.fill("@/out/calls"), "-p", &daemon.id().to_string()]);
    let _tracer = Daemon::spawn(strace, &sandbox.path("strace"));
    let last_calls =
        || sandbox.sh("find @/out -name 'calls.*' -exec tail -n 1 {} \\; -exec echo \\;");
    let sleeps_for_ever = |call: &str| {
        (call.starts_with("ppoll(") && call.contains(", NULL, NULL, "))
            || (call.starts_with("futex(") && call.contains(", NULL"))
            || call.starts_with("rt_sigtimedwait(")
    };
    wait_until("all four threads sleep without a time-out", || {
        last_calls().lines().filter(|call| sleeps_for_ever(call)).count() == 4
    });
    let sockets = sandbox.sh(&format!("ls -l /proc/{}/fd | grep -c socket:", daemon.id()));
    assert_eq!(sockets, "2", "only netlink and the control socket");
}

#[test]
fn a_poll_that_finds_nothing_starts_no_process_and_opens_no_device() {
    let sandbox = sandbox!(alone);
    let _sticks = (
        sandbox.plug("mounted"),
        Stick::plug(&{
            sandbox.sh("truncate -s 1M @/images/blank");
            sandbox.path("images/blank")
        }),
    );
    let daemon = sandbox.daemon("poll");
    wait_until_at_rest(&sandbox, &daemon);
    let mut strace = Command::new("strace");
    strace.args(["-f", "-e", "trace=%file,%process", "-p", &daemon.id().to_string()]);
    let tracer = Daemon::spawn(strace, &sandbox.path("strace"));
    wait_until("it has polled five times", || {
        tracer.log().matches("\"/sys/class/block\"").count() > 5
    });
    let calls = tracer.log();
    assert!(
        !calls.contains("\"/dev/") && !calls.contains("clone") && !calls.contains("fork"),
        "{calls}"
    );
}
