//! Prints the milliseconds from udev's event for each FAT partition until it is in mountinfo.
//! Runs in the guest, at real-time priority so that it sees both moments before anyone else.

use std::fs::File;
use std::io::{self, Seek};
use std::time::Instant;

use automount_vm_tests::udev_events::UdevEvents;
use rustix::event::{PollFd, PollFlags, poll};

fn main() -> io::Result<()> {
    let events = UdevEvents::subscribe()?;
    let mut mountinfo = File::open("/proc/self/mountinfo")?;
    loop {
        let node = events.next_fat_partition()?;
        let announced = Instant::now();
        // Reading mountinfo is slow under emulation and would delay the contender, so it is read
        // only after a change. This poll clears the one that the last unmount left pending.
        poll(&mut [PollFd::new(&mountinfo, PollFlags::PRI)], Some(&Default::default()))?;
        let mounted = loop {
            poll(&mut [PollFd::new(&mountinfo, PollFlags::PRI)], None)?;
            let changed = Instant::now();
            mountinfo.rewind()?;
            if io::read_to_string(&mountinfo)?.contains(&format!(" {node} ")) {
                break changed;
            }
        };
        println!("{}", (mounted - announced).as_secs_f64() * 1000.0);
    }
}
