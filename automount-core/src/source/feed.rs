//! The line between a source's thread and the event loop.

use std::collections::BTreeSet;
use std::fmt;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::device::{Device, Facts};
use crate::error::Result;
use crate::host::lock;
use crate::host::wake::{Waker, wait_readable};
use crate::rules::RuleSet;

#[derive(Debug)]
pub(crate) enum News {
    /// Answers every rescan up to the one with this number.
    Snapshot(Vec<Arc<Facts>>, u64),
    Device(Arc<Facts>),
    /// A kernel name.
    Removed(String),
    /// The eject button of the drive with this kernel name.
    Button(String),
    /// The filesystem on the device with this kernel name takes no more writes.
    Halted(String),
}

/// Why [`Feed::wait`] returned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wake {
    /// The time is up.
    Timeout,
    /// A fresh snapshot is wanted.
    Rescan,
    /// The automounter is stopping; return from `watch`.
    Stop,
}

/// The media whose content a rescan must read again, even though they seem unchanged.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Stale {
    pub(crate) all: bool,
    /// Kernel names of whole disks.
    pub(crate) disks: BTreeSet<String>,
}

impl Stale {
    pub(crate) fn disk(name: &str) -> Self {
        Self { all: false, disks: [name.to_owned()].into() }
    }

    /// Whether the whole disk with this kernel name, such as `sdb`, is among them.
    pub fn includes(&self, disk: &str) -> bool {
        self.all || self.disks.contains(disk)
    }
}

/// What the rules need read from sysfs.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Wanted {
    pub attributes: Vec<String>,
    pub ancestors: bool,
}

impl Wanted {
    pub(crate) fn by(rules: &dyn RuleSet) -> Self {
        Self { attributes: rules.attributes(), ancestors: rules.needs_ancestors() }
    }
}

/// What a [`DeviceSource`](super::DeviceSource) reports to, and learns from when to stop. Clones report to the same place.
#[derive(Clone)]
pub struct Feed(Arc<Shared>);

struct Shared {
    deliver: Box<dyn Fn(News) + Send + Sync>,
    waker: Waker,
    orders: Mutex<Orders>,
}

#[derive(Default)]
pub(crate) struct Orders {
    pub wanted: Wanted,
    pub is_one_shot: bool,
    pub is_dry_run: bool,
    /// Any line in the kernel's log wakes us, so it is followed only while something is mounted.
    pub follows_kernel_log: bool,
    stale: Stale,
    is_stopped: bool,
    rescans_asked: u64,
    rescans_taken: u64,
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed").finish_non_exhaustive()
    }
}

impl Feed {
    pub(crate) fn new(deliver: impl Fn(News) + Send + Sync + 'static) -> Result<Self> {
        Ok(Self(Arc::new(Shared {
            deliver: Box::new(deliver),
            waker: Waker::new()?,
            orders: Mutex::default(),
        })))
    }

    /// Reports all devices. Any that is not among them has gone.
    pub fn snapshot(&self, devices: impl IntoIterator<Item = Device>) {
        self.snapshot_of_facts(
            devices.into_iter().map(|device| Arc::clone(device.facts())).collect(),
        );
    }

    /// Reports a device that has come or changed.
    pub fn update(&self, device: &Device) {
        self.deliver(News::Device(Arc::clone(device.facts())));
    }

    /// Reports that the device with this node has gone. A disk takes its partitions with it.
    pub fn remove(&self, node: impl AsRef<Path>) {
        self.deliver(News::Removed(
            node.as_ref().file_name().unwrap_or_default().to_string_lossy().into_owned(),
        ));
    }

    /// Sleeps until the automounter wants something, or for `timeout`.
    pub fn wait(&self, timeout: Option<Duration>) -> Wake {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        loop {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let wake = self.wait_on(&[], left);
            if wake != Wake::Timeout || left == Some(Duration::ZERO) {
                return wake;
            }
        }
    }

    /// As [`wait`](Self::wait), but also returns [`Wake::Timeout`] as soon as one of your descriptors is readable.
    pub fn wait_on(&self, descriptors: &[BorrowedFd<'_>], timeout: Option<Duration>) -> Wake {
        let is_due =
            |orders: &Orders| orders.is_stopped || orders.rescans_asked > orders.rescans_taken;
        if !is_due(&self.orders()) {
            wait_readable(descriptors.iter().copied().chain([self.0.waker.as_fd()]), timeout);
        }
        self.0.waker.clear();
        let mut orders = self.orders();
        let wake = if orders.is_stopped {
            Wake::Stop
        } else if is_due(&orders) {
            Wake::Rescan
        } else {
            Wake::Timeout
        };
        orders.rescans_taken = orders.rescans_asked;
        wake
    }

    /// Makes a [`wait_on`](Self::wait_on) return early, for a thread of yours that has a result.
    pub fn nudge(&self) {
        self.0.waker.wake();
    }

    /// The media to read again for the [rescan](Wake::Rescan) that is asked for, and not to take from a cache.
    pub fn take_stale(&self) -> Stale {
        std::mem::take(&mut self.orders().stale)
    }

    /// The sysfs attributes that the rules ask about. A reload may change them, and then asks for a rescan.
    pub fn attributes(&self) -> Vec<String> {
        self.orders().wanted.attributes.clone()
    }

    /// Whether the rules ask about each device's [ancestors](Device::ancestors).
    pub fn needs_ancestors(&self) -> bool {
        self.orders().wanted.ancestors
    }

    /// Whether the automounter runs for one command, and so will not be there for a later event.
    pub fn is_one_shot(&self) -> bool {
        self.orders().is_one_shot
    }

    /// Whether the source must change nothing on the machine.
    pub fn is_dry_run(&self) -> bool {
        self.orders().is_dry_run
    }

    /// What [`update`](Self::update) and [`remove`](Self::remove) do, without making a [`Device`] first.
    pub(super) fn deliver(&self, news: News) {
        (self.0.deliver)(news);
    }

    pub(super) fn snapshot_of_facts(&self, devices: Vec<Arc<Facts>>) {
        let answered = self.orders().rescans_taken;
        self.deliver(News::Snapshot(devices, answered));
    }

    pub(crate) fn orders(&self) -> std::sync::MutexGuard<'_, Orders> {
        lock(&self.0.orders)
    }

    /// Returns the number that the answering snapshot will carry at least.
    pub(crate) fn ask_for_rescan(&self, stale: Stale) -> u64 {
        let mut orders = self.orders();
        orders.stale.all |= stale.all;
        orders.stale.disks.extend(stale.disks);
        orders.rescans_asked += 1;
        self.nudge();
        orders.rescans_asked
    }

    pub(crate) fn follow_kernel_log(&self, follows: bool) {
        if std::mem::replace(&mut self.orders().follows_kernel_log, follows) != follows {
            self.nudge();
        }
    }

    pub(crate) fn stop(&self) {
        self.orders().is_stopped = true;
        self.nudge();
    }
}
