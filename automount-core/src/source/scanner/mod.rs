//! Keeps a picture of the machine's block devices up to date, reading again only what has changed.

mod events;

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use super::sysfs::{Outline, Sysfs};
use super::{Feed, News, Stale, Wanted, probe};
use crate::device::{Facts, Kind};
use crate::error::Result;
use crate::host::child::Cancel;

/// Enough that a few hung drives hold up nobody, few enough to stay within the limit on descriptors.
const MOST_PROBES: usize = 32;
const LOCK_RETRY: Duration = Duration::from_millis(250);
const MEDIA_POLL_MS: &str = "2000";

/// Who reads the content of a medium.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reader {
    /// udevd, and we only where its word may be out of date.
    Udev,
    Ourselves,
    /// udevd alone: an ordinary user cannot open a block device.
    UdevOnly,
}

struct Known {
    outline: Outline,
    facts: Arc<Facts>,
    /// The probe whose result is awaited.
    probe: Option<(u64, Cancel)>,
    /// When it came, if that was after our first scan.
    arrived: Option<Instant>,
}

struct Probed {
    number: u64,
    /// Boxed, since the channel keeps room for 31 of these for good.
    facts: Box<Facts>,
}

pub(crate) struct Scanner {
    sysfs: Sysfs,
    reader: Reader,
    feed: Feed,
    /// By kernel name.
    known: HashMap<String, Known>,
    has_scanned: bool,
    waiting: VecDeque<String>,
    running: usize,
    probes_started: u64,
    results: (Sender<Probed>, Receiver<Probed>),
    /// Devices that were locked when they were probed, and when to look again.
    locked: Vec<(String, Instant)>,
    /// Readers that have lost a card and have not been seen empty since. udevd may have probed the next card while the
    /// last was still mounted, and been handed its cached sectors.
    swapped: HashSet<String>,
}

impl Scanner {
    pub(crate) fn new(sysfs: Sysfs, reader: Reader, feed: Feed) -> Self {
        let (known, waiting, results) = (HashMap::new(), VecDeque::new(), mpsc::channel());
        Self {
            sysfs,
            reader,
            feed,
            known,
            has_scanned: false,
            waiting,
            running: 0,
            probes_started: 0,
            results,
            locked: Vec::new(),
            swapped: HashSet::new(),
        }
    }

    pub(super) fn devices(&self) -> impl Iterator<Item = &Arc<Facts>> {
        self.known.values().map(|known| &known.facts)
    }

    pub(super) fn is_probing(&self) -> bool {
        self.running > 0
    }

    /// Reports a snapshot. Those in it that are being probed follow as changes.
    pub(crate) fn rescan(&mut self) -> Result<()> {
        let stale = self.feed.take_stale();
        self.scan(Some(&stale))?;
        self.feed.snapshot_of_facts(self.devices().cloned().collect());
        self.start_probes();
        Ok(())
    }

    /// Reports only what has changed.
    pub(crate) fn poll(&mut self) -> Result<()> {
        for news in self.scan(None)? {
            self.feed.deliver(news);
        }
        self.start_probes();
        Ok(())
    }

    /// With `stale`, also reads the attributes of unchanged devices again.
    fn scan(&mut self, stale: Option<&Stale>) -> Result<Vec<News>> {
        let mut outlines = self.sysfs.outlines()?;
        outlines.sort_by_key(|outline| {
            (outline.devpath.starts_with("/devices/virtual/"), outline.is_partition)
        });
        let present: HashSet<&str> = outlines.iter().map(Outline::kernel_name).collect();
        let gone: Vec<String> =
            self.known.keys().filter(|name| !present.contains(name.as_str())).cloned().collect();
        let mut news: Vec<News> = gone.into_iter().filter_map(|name| self.forget(name)).collect();
        for outline in outlines {
            let known = self.known.get(outline.kernel_name());
            let is_stale = known
                .zip(stale)
                .is_some_and(|(known, stale)| stale.includes(known.facts.disk_name()));
            if stale.is_some() || known.is_none_or(|known| known.outline != outline) {
                news.extend(self.read(outline, is_stale).map(News::Device));
            }
        }
        self.has_scanned = true;
        Ok(news)
    }

    fn forget(&mut self, name: String) -> Option<News> {
        self.known.remove(&name)?.probe.inspect(|(_, cancel)| cancel.kill());
        Some(News::Removed(name))
    }

    fn read(&mut self, outline: Outline, is_stale: bool) -> Option<Arc<Facts>> {
        let earlier = self.known.get(outline.kernel_name());
        let is_same_medium =
            earlier.is_some_and(|earlier| outline.has_content_of(&earlier.outline));
        if let Some(earlier) = earlier.filter(|_| is_same_medium && !is_stale) {
            let (is_unprobed, is_locked) = (earlier.facts.is_unprobed, earlier.facts.is_locked);
            let facts = Facts {
                is_unprobed,
                is_locked,
                ..self.sysfs.facts(&outline, earlier.facts.properties.clone())
            };
            return Some(self.keep(outline, facts));
        }
        let (properties, is_described) = self.sysfs.properties(&outline);
        let mut facts = self.sysfs.facts(&outline, properties);
        let is_one_shot = self.feed.is_one_shot();
        let must_probe = match self.reader {
            Reader::Ourselves => true,
            // The database says nothing of which medium it describes, so once we are watching it can be behind.
            Reader::Udev => {
                self.has_scanned
                    || (is_described && probe::needs_second_look(&facts))
                    || (is_one_shot && !facts.has_content() && !facts.has_partition_table())
            }
            Reader::UdevOnly => false,
        };
        if !must_probe && !is_described && self.sysfs.udev_database.is_some() {
            return None;
        }
        if earlier.is_none() {
            self.switch_on_media_polling(&facts);
        }
        self.drop_probe(outline.kernel_name());
        // An empty reader is opened too, since only that makes the kernel notice a new card.
        if must_probe
            && (outline.size != Some(0) || facts.removable)
            && facts.kind() != Kind::NotForFiles
        {
            self.queue_probe(&mut facts);
        }
        Some(self.keep(outline, facts))
    }

    fn queue_probe(&mut self, facts: &mut Facts) {
        probe::forget_content(facts);
        facts.is_unprobed = true;
        self.waiting.push_back(facts.kernel_name().to_owned());
    }

    fn drop_probe(&mut self, name: &str) {
        self.known
            .get_mut(name)
            .and_then(|known| known.probe.take())
            .inspect(|(_, cancel)| cancel.kill());
    }

    fn keep(&mut self, outline: Outline, mut facts: Facts) -> Arc<Facts> {
        let wanted =
            Wanted { attributes: self.feed.attributes(), ancestors: self.feed.needs_ancestors() };
        self.sysfs.read_wanted(&mut facts, &wanted);
        let name = outline.kernel_name().to_owned();
        let earlier = self.known.remove(&name);
        let arrived = earlier.as_ref().map_or(self.has_scanned.then(Instant::now), |it| it.arrived);
        let (earlier, probe) = earlier.map(|known| (known.facts, known.probe)).unzip();
        // An unchanged device stays the one object that everyone shares, and is told by its address.
        let facts = earlier.filter(|earlier| **earlier == facts).unwrap_or_else(|| Arc::new(facts));
        let known = Known { outline, facts: Arc::clone(&facts), probe: probe.flatten(), arrived };
        self.known.insert(name, known);
        facts
    }

    /// udevd does this by a rule. Without it, nobody would notice a card or a disc.
    fn switch_on_media_polling(&self, facts: &Facts) {
        if self.reader == Reader::Ourselves
            && facts.removable
            && facts.partition.is_none()
            && !self.feed.is_dry_run()
            && !self.sysfs.polls_media(facts)
        {
            let written = std::fs::write(
                self.sysfs.directory(&facts.devpath).join("events_poll_msecs"),
                MEDIA_POLL_MS,
            );
            written.unwrap_or_else(|error| log::warn!("{}: cannot switch on media polling, so a new card or disc may go unnoticed: {error}", facts.node));
        }
    }

    fn refresh(&mut self, devpath: &str, is_stale: bool) {
        let news = match self.sysfs.outline(devpath) {
            Some(outline) => self.read(outline, is_stale).map(News::Device),
            None => self.forget_path(devpath),
        };
        news.into_iter().for_each(|news| self.feed.deliver(news));
        self.start_probes();
    }

    /// The name may have gone to another device since.
    fn forget_path(&mut self, devpath: &str) -> Option<News> {
        let name = devpath.rsplit('/').next()?;
        self.known.get(name).filter(|known| known.outline.devpath == devpath)?;
        self.forget(name.to_owned())
    }

    fn start_probes(&mut self) {
        while let Some(name) =
            if self.running < MOST_PROBES { self.waiting.pop_front() } else { None }
        {
            let Some(known) = self
                .known
                .get_mut(&name)
                .filter(|known| known.probe.is_none() && known.facts.is_unprobed)
            else {
                continue;
            };
            self.probes_started += 1;
            let (number, cancel, mut facts) =
                (self.probes_started, Cancel::new(), Box::new(Facts::clone(&known.facts)));
            known.probe = Some((number, cancel.clone()));
            let (sysfs, results, feed) =
                (self.sysfs.clone(), self.results.0.clone(), self.feed.clone());
            let arrived = known.arrived.filter(|_| self.reader == Reader::Ourselves);
            let spawned = std::thread::Builder::new().name("probe".into()).spawn(move || {
                if let Some(arrived) = arrived {
                    probe::await_node(&facts, arrived, &cancel);
                }
                probe::probe(&sysfs, &mut facts, &cancel);
                let _ = results.send(Probed { number, facts });
                feed.nudge();
            });
            if let Err(error) = spawned {
                log::warn!(
                    "{}: cannot start a probe, so it is left alone until `automountctl rescan`: {error}",
                    known.facts.node
                );
                let _ = self
                    .results
                    .0
                    .send(Probed { number, facts: Box::new(Facts::clone(&known.facts)) });
                self.feed.nudge();
            }
            self.running += 1;
        }
    }

    /// Takes in finished probes, and returns how soon it must be called again.
    pub(super) fn collect(&mut self) -> Option<Duration> {
        while let Ok(Probed { number, facts }) = self.results.1.try_recv() {
            self.running -= 1;
            let name = facts.kernel_name().to_owned();
            let Some(known) = self.known.get_mut(&name) else { continue };
            if known.probe.take_if(|(awaited, _)| *awaited == number).is_none() {
                continue;
            }
            match self
                .sysfs
                .outline(&facts.devpath)
                .filter(|now| now.has_content_of(&known.outline))
            {
                Some(outline) => {
                    self.locked
                        .extend(facts.is_locked.then(|| (name, Instant::now() + LOCK_RETRY)));
                    let facts = Facts {
                        is_locked: facts.is_locked,
                        ..self.sysfs.facts(&outline, facts.properties)
                    };
                    let facts = self.keep(outline, facts);
                    self.feed.deliver(News::Device(facts));
                }
                None => self.refresh(&facts.devpath, true),
            }
        }
        self.start_probes();
        self.look_at_locks()
    }

    fn look_at_locks(&mut self) -> Option<Duration> {
        let now = Instant::now();
        for (name, due) in std::mem::take(&mut self.locked) {
            let Some(facts) = self
                .known
                .get(&name)
                .map(|known| Arc::clone(&known.facts))
                .filter(|facts| facts.is_locked)
            else {
                continue;
            };
            if due > now {
                self.locked.push((name, due));
            } else if probe::is_locked(&facts) {
                self.locked.push((name, now + LOCK_RETRY));
            } else {
                self.refresh(&facts.devpath, true);
            }
        }
        self.locked.iter().map(|(_, due)| due.saturating_duration_since(now)).min()
    }
}

impl Drop for Scanner {
    fn drop(&mut self) {
        self.known
            .values()
            .filter_map(|known| known.probe.as_ref())
            .for_each(|(_, cancel)| cancel.kill());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rescan_keeps_the_object_of_a_device_until_it_changes() {
        let root = tempfile::tempdir().unwrap();
        let (disk, class) = (root.path().join("devices/sdb"), root.path().join("class/block"));
        [&disk, &class]
            .into_iter()
            .for_each(|directory| std::fs::create_dir_all(directory).unwrap());
        std::os::unix::fs::symlink("../../devices/sdb", class.join("sdb")).unwrap();
        let write = |name, value| std::fs::write(disk.join(name), value).unwrap();
        [("size", "8"), ("ro", "0")].into_iter().for_each(|(name, value)| write(name, value));
        let sysfs = Sysfs { root: root.path().into(), udev_database: None };
        let mut scanner = Scanner::new(sysfs, Reader::UdevOnly, Feed::new(drop).unwrap());
        let mut rescan = || {
            scanner.rescan().unwrap();
            Arc::clone(scanner.devices().next().unwrap())
        };
        assert!(Arc::ptr_eq(&rescan(), &rescan()));
        write("ro", "1");
        assert!(rescan().read_only);
    }
}
