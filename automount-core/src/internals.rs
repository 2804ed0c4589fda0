//! A way in for this workspace's benchmarks and fuzz targets. Anything here can change in any release.

#![allow(missing_docs, missing_debug_implementations)]

use std::ffi::OsString;
use std::path::Path;
use std::sync::{Arc, mpsc};

use crate::control::protocol::Request;
use crate::host::{fstab, mountinfo};
use crate::journal::Stored;
use crate::lifecycle::{Input, Machine, Mode, Now};
use crate::plan::MountPolicy;
use crate::source::scanner::{Reader, Scanner};
use crate::source::sysfs::Sysfs;
use crate::source::uevent::Uevent;
use crate::source::{Feed, News, record};
use crate::template::{Argv, Values};
use crate::{Config, Device, Result, RuleSet};

/// The number of things that each parser found, so that its work cannot be optimised away.
pub mod parse {
    use super::{Request, Uevent, fstab, mountinfo};

    pub fn uevent(bytes: &[u8]) -> usize {
        Uevent::parse(bytes).map_or(0, |event| event.properties.iter().count())
    }

    pub fn mountinfo(bytes: &[u8]) -> usize {
        mountinfo::parse(bytes).len()
    }

    pub fn fstab(bytes: &[u8]) -> usize {
        fstab::parse(bytes).len()
    }

    pub fn request(bytes: &[u8]) -> usize {
        Request::parse(bytes).and_then(|request| request.to_command()).iter().count()
    }
}

pub fn read_record(bytes: &[u8]) -> Result<Vec<Device>> {
    Ok(record::parse(bytes, "record")?.into_iter().map(Device::new).collect())
}

#[derive(Debug, PartialEq)]
pub struct Command(Argv);

impl Command {
    pub fn parse(line: &str) -> Result<Self> {
        Argv::split(line).map(Self)
    }

    pub fn word_count(&self) -> usize {
        self.0.words().len()
    }

    pub fn line(&self) -> String {
        self.0.line()
    }

    pub fn expand(&self, device: &Device, mount_point: &Path) -> Result<Vec<OsString>> {
        self.0.expand(&Values { mount_point: Some(mount_point), ..Values::new(device, "rule") })
    }
}

pub fn match_by_index(config: &Config, device: &Device) -> Option<usize> {
    config.list.winner(device)
}

pub fn match_by_plain_loop(config: &Config, device: &Device) -> Option<usize> {
    config.list.winner_by_plain_loop(device)
}

/// The scanner over a directory tree that is shaped like sysfs and udev's database.
pub struct Scan {
    scanner: Scanner,
    news: mpsc::Receiver<News>,
}

impl Scan {
    pub fn new(sysfs: &Path, udev_database: &Path) -> Result<Self> {
        let (sender, news) = mpsc::channel();
        let feed = Feed::new(move |news| drop(sender.send(news)))?;
        Ok(Self {
            scanner: Scanner::new(
                Sysfs { root: sysfs.into(), udev_database: Some(udev_database.into()) },
                Reader::UdevOnly,
                feed,
            ),
            news,
        })
    }

    /// The devices that are new or changed since the last poll.
    pub fn poll(&mut self) -> Result<Vec<Device>> {
        self.scanner.poll()?;
        Ok(self
            .news
            .try_iter()
            .filter_map(|news| {
                if let News::Device(facts) = news { Some(Device::new(facts)) } else { None }
            })
            .collect())
    }
}

/// The lifecycle with nobody to perform its actions. Each method returns how many it asked for.
pub struct Lifecycle(Machine);

impl Lifecycle {
    pub fn new(rules: Arc<dyn RuleSet>) -> Self {
        Self(Machine::new(
            rules,
            MountPolicy::default(),
            Mode { is_daemon: true, ..Mode::default() },
            Stored::default(),
        ))
    }

    pub fn snapshot(&mut self, devices: &[Device]) -> usize {
        self.0
            .handle(
                Input::Snapshot(devices.iter().map(|device| Arc::clone(device.facts())).collect()),
                Now::default(),
            )
            .len()
    }

    /// Plugs the device in, pulls it out, and has all that follows succeed.
    pub fn plug_and_unplug(&mut self, device: &Device) -> usize {
        let executor = crate::driver::Executor::dry_run(false);
        let mut inputs = vec![
            Input::Removed(device.facts().disk_name().to_owned()),
            Input::Device(Arc::clone(device.facts())),
        ];
        let mut count = 0;
        while let Some(input) = inputs.pop() {
            let batch = [input, Input::Tick].map(|input| self.0.handle(input, Now::default()));
            for action in batch.into_iter().flatten() {
                count += 1;
                if let crate::lifecycle::Action::Start(id, work) = action {
                    inputs.push(Input::Finished(
                        id,
                        executor.perform(
                            *work,
                            &crate::Cancel::new(),
                            &crate::driver::Listener::default(),
                        ),
                    ));
                }
            }
        }
        count
    }
}
