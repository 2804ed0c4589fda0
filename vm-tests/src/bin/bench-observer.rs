//! Prints three times in milliseconds for each FAT stick that gets into mountinfo: since the kernel announced the USB
//! device, since udevd announced the partition, and how much of the latter the contender was running. Runs in the
//! guest, at real-time priority so that it sees each moment before anyone else.

use std::fs::{self, File};
use std::io::{self, Seek};
use std::time::Instant;

use automount_vm_tests::udev_events::{Events, Sender};
use rustix::event::{PollFd, PollFlags, poll};

/// Of the units that `/run/contender` names.
fn processor_time() -> f64 {
    let microseconds = |unit: &str| -> Option<f64> {
        let stat =
            fs::read_to_string(format!("/sys/fs/cgroup/system.slice/{unit}.service/cpu.stat"));
        stat.ok()?.lines().find_map(|line| line.strip_prefix("usage_usec "))?.parse().ok()
    };
    let units = fs::read_to_string("/run/contender").unwrap_or_default();
    units.split_whitespace().filter_map(microseconds).sum::<f64>() / 1e3
}

fn main() -> io::Result<()> {
    let (kernel, mut udevd) =
        (Events::subscribe(Sender::Kernel)?, Events::subscribe(Sender::Udevd)?);
    let mut mountinfo = File::open("/proc/self/mountinfo")?;
    let (mut plugged, mut announced) = (Instant::now(), None);
    loop {
        let mut watched = [
            PollFd::new(&kernel, PollFlags::IN),
            PollFd::new(&udevd, PollFlags::IN),
            PollFd::new(&mountinfo, PollFlags::PRI),
        ];
        poll(&mut watched, None)?;
        let now = Instant::now();
        let [from_kernel, from_udevd, has_changed] = watched.map(|one| !one.revents().is_empty());
        if from_kernel && kernel.usb_device()?.is_some() {
            plugged = now;
            // The kernel serves the newest socket first, and a contender that is served before us can run before us.
            udevd = Events::subscribe(Sender::Udevd)?;
        } else if from_udevd && let Some(node) = udevd.fat_partition()? {
            // The clock starts after our own reading, which would pad the floor.
            announced = Some((node, processor_time(), Instant::now()));
        } else if let Some((node, before, since)) = announced.as_ref().filter(|_| has_changed) {
            mountinfo.rewind()?;
            if io::read_to_string(&mountinfo)?.contains(&format!(" {node} ")) {
                let [plug, event] =
                    [plugged, *since].map(|start| (now - start).as_secs_f64() * 1e3);
                println!("{plug} {event} {}", processor_time() - before);
                announced = None;
            }
        }
    }
}
