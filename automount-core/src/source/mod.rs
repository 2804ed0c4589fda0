//! Where devices come from: a snapshot, then changes.

mod feed;
mod kernel_log;
mod mock;
mod netlink;
mod probe;
pub(crate) mod record;
pub(crate) mod scanner;
pub(crate) mod sysfs;
mod system;
#[cfg(feature = "udev")]
mod udev_monitor;
pub(crate) mod uevent;

pub use feed::{Feed, Stale, Wake};
pub(crate) use feed::{News, Wanted};
pub use mock::MockSource;
pub(crate) use probe::require_blkid;
pub use system::SystemSource;
pub(crate) use system::udevd_is_running;

use crate::device::Device;
use crate::error::Result;

/// Tells the automounter which block devices there are.
///
/// It has a thread of its own, so it may block. Reporting a device again is harmless: the automounter works out what
/// has changed.
pub trait DeviceSource: Send {
    /// Every block device that is there now, with its content read.
    fn snapshot(&mut self) -> Result<Vec<Device>>;

    /// Reports a snapshot and then changes, until [`Feed::wait`] says to stop. Subscribe before you take the snapshot,
    /// and answer [`Wake::Rescan`] with another one. An error stops the automounter.
    ///
    /// By default it reports a snapshot whenever one is asked for.
    fn watch(&mut self, feed: &Feed) -> Result<()> {
        loop {
            feed.snapshot(self.snapshot()?);
            if feed.wait(None) == Wake::Stop {
                return Ok(());
            }
        }
    }

    /// Whether the devices are this machine's. If not, its mounts, fstab and state directory are left out, and nothing is
    /// mounted or run unless you supply a [`Mounter`](crate::Mounter) and a [`Runner`](crate::Runner).
    fn is_live(&self) -> bool {
        true
    }
}
