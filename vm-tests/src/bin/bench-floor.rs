//! The least that an automounter can do: call mount(2) on udev's event. Runs in the guest.

use automount_vm_tests::udev_events::{Events, Sender};
use rustix::mount::{MountFlags, mount};

fn main() -> std::io::Result<()> {
    let events = Events::subscribe(Sender::Udevd)?;
    loop {
        if let Some(node) = events.fat_partition()? {
            let flags = MountFlags::NOSUID | MountFlags::NODEV;
            mount(node, "/mnt", "vfat", flags, c"shortname=mixed,utf8=1,flush")?;
        }
    }
}
