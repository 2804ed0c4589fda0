//! Taking one contender's measurements in the guest.

use std::thread::sleep;
use std::time::{Duration, Instant};
use std::{env, fs};

use automount_vm_tests::{Fs, Guest, Usb};

use crate::contenders::Contender;

pub const IDLE_PERIOD: Duration = Duration::from_secs(10);
/// Lets the work that the last removal caused die down.
const REST: Duration = Duration::from_millis(500);

/// A guest with the floor installed and the observer running.
pub fn prepare() -> Guest {
    let guest = Guest::resume_counting();
    let this = env::current_exe().expect("the path of this program");
    for program in ["bench-floor", "bench-observer"] {
        guest.upload(&this.with_file_name(program), &format!("/usr/bin/{program}"), "755");
    }
    guest.allow_udisks();
    // The observer reports through the share, so that waiting for it costs the guest nothing.
    guest.sh("systemctl stop mount-history polkit; modprobe -a vfat nls_cp437 nls_ascii nls_utf8
              chrt --fifo 50 bench-observer >>/share/latencies &");
    guest
}

/// Milliseconds until the mount.
#[derive(Clone, Copy)]
pub struct Latency {
    pub from_plug: f64,
    pub from_event: f64,
    /// How much of `from_event` the contender was running, which is its instructions in millions.
    pub running: f64,
}

/// A plug that is not timed. It returns once the contender is up and has run its whole path, so
/// that its code is in memory.
pub fn warm_up(guest: &Guest, contender: &Contender) {
    guest.write("/run/contender", contender.units);
    plug_to_mount(guest, contender, 0);
}

/// Takes the contender's `nth` sample.
pub fn plug_to_mount(guest: &Guest, contender: &Contender, nth: usize) -> Latency {
    let latencies = || fs::read_to_string(guest.share().join("latencies")).unwrap_or_default();
    let known = latencies().len();
    // A new UUID each time, since a poller may never see the stick absent.
    let image = Fs::Vfat.image("BENCH").in_partition();
    // Steps of the golden ratio spread the plugs evenly over a poller's period.
    sleep(REST + contender.poll_period.mul_f64((nth as f64 * 0.618).fract()));

    let deadline = Instant::now() + Duration::from_secs(90);
    let stick = guest.plug_quietly(Usb::Stick, &image, || {
        while !latencies()[known..].ends_with('\n') {
            assert!(Instant::now() < deadline, "{} mounted nothing", contender.name);
            sleep(Duration::from_millis(50));
        }
    });
    guest.wait_until(&format!("udevadm settle && umount {}", stick.partition(1)));
    stick.yank();
    guest.sh("udevadm settle");
    let line = latencies().split_off(known);
    let mut numbers = line.split_whitespace().filter_map(|word| word.parse().ok());
    let mut next = || numbers.next().expect("the observer prints three numbers");
    Latency { from_plug: next(), from_event: next(), running: next() }
}

/// Of all of a contender's processes, in MiB.
pub struct Memory {
    /// What the kernel cannot drop and read from a file again.
    pub anonymous: f64,
    /// The proportional set size, which adds their share of the code that they have mapped.
    pub proportional: f64,
}

pub fn memory(guest: &Guest, contender: &Contender) -> Memory {
    let [anonymous, proportional] = ["^Anonymous:", "^Pss:"]
        .map(|field| sum_over_processes(guest, contender, "smaps_rollup", field) / 1024.0);
    Memory { anonymous, proportional }
}

/// Context switches of all of the contender's threads while nothing happens.
pub fn idle_switches(guest: &Guest, contender: &Contender) -> f64 {
    let count = || sum_over_processes(guest, contender, "task/*/status", "ctxt_switches:");
    sleep(4 * REST);
    let before = count();
    sleep(IDLE_PERIOD);
    count() - before
}

fn sum_over_processes(guest: &Guest, contender: &Contender, file: &str, field: &str) -> f64 {
    let units = contender.units;
    let lines = guest.sh(&format!(
        "for unit in {units}; do
             for pid in $(cat /sys/fs/cgroup/system.slice/$unit.service/cgroup.procs); do
                 grep -hs {field} /proc/$pid/{file} || true
             done
         done"
    ));
    assert_eq!(lines.is_empty(), units.is_empty(), "processes of {}", contender.name);
    lines.split_whitespace().filter_map(|word| word.parse::<f64>().ok()).fold(0.0, |a, b| a + b)
}
