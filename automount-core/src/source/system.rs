//! This machine's devices, by udev's events, the kernel's, or polling.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::kernel_log::KernelLog;
use super::netlink::{KernelEvents, Overflow};
use super::probe::require_blkid;
use super::scanner::{Reader, Scanner};
use super::sysfs::Sysfs;
#[cfg(feature = "udev")]
use super::udev_monitor::UdevEvents;
use super::{DeviceSource, Feed, News, Wake};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::host::accounts;
use crate::rules::{Settings, SourceKind};

/// The [`DeviceSource`] for this machine's block devices. Every kind gives the same [`Device`].
#[derive(Debug, Clone)]
pub struct SystemSource {
    kind: SourceKind,
    poll_interval: Duration,
}

/// Its control socket stays behind as a file when it stops, so ask the kernel whether anyone has it. Since systemd 262
/// that name is a link, and the kernel lists the socket that it leads to.
pub(crate) fn udevd_is_running() -> bool {
    let control = Path::new("/run/udev/control");
    let target = control.canonicalize().ok();
    let names =
        [control, Path::new("/run/udev/io.systemd.Udev")].into_iter().chain(target.as_deref());
    let endings: Vec<Vec<u8>> =
        names.map(|name| [b" ", name.as_os_str().as_bytes()].concat()).collect();
    std::fs::read("/proc/net/unix").is_ok_and(|sockets| {
        sockets
            .split(|byte| *byte == b'\n')
            .any(|line| endings.iter().any(|ending| line.ends_with(ending)))
    })
}

/// What is listened to. Under udev, the kernel's events only bring early word of a yank.
#[derive(Default)]
struct Sockets {
    kernel: Option<KernelEvents>,
    #[cfg(feature = "udev")]
    udev: Option<UdevEvents>,
}

impl Sockets {
    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        let descriptors = self.kernel.iter().map(AsFd::as_fd);
        #[cfg(feature = "udev")]
        let descriptors = descriptors.chain(self.udev.iter().map(AsFd::as_fd));
        descriptors.collect()
    }

    fn drain(&self, scanner: &mut Scanner) -> Result<(), Overflow> {
        let mut outcome = Ok(());
        #[cfg(feature = "udev")]
        while let Some(event) = self.udev.as_ref().and_then(UdevEvents::next) {
            outcome = outcome.and(event.map(|event| scanner.on_udev_event(event)));
        }
        while let Some(event) = self.kernel.as_ref().and_then(KernelEvents::next) {
            outcome = outcome.and(event.map(|event| scanner.on_kernel_event(&event)));
        }
        outcome
    }
}

/// Returns the log if it is still to be followed.
fn read_kernel_log(log: Option<KernelLog>, feed: &Feed) -> Option<KernelLog> {
    let follows = feed.orders().follows_kernel_log;
    let mut log = follows.then(|| log.or_else(KernelLog::follow))??;
    log.halted()?.into_iter().for_each(|name| feed.deliver(News::Halted(name)));
    Some(log)
}

impl SystemSource {
    /// A source of this kind, which polls once a second if it polls.
    pub fn new(kind: SourceKind) -> Self {
        Self { kind, poll_interval: Settings::default().poll_interval }
    }

    /// A source as the settings describe it, unless `kind` overrides theirs.
    pub fn from_settings(settings: &Settings, kind: Option<SourceKind>) -> Self {
        Self { kind: kind.unwrap_or(settings.source), poll_interval: settings.poll_interval }
    }

    fn scanner(&self, feed: &Feed) -> Result<(Scanner, bool)> {
        let has_udevd = udevd_is_running();
        let uses_udev = match self.kind {
            SourceKind::Udev if !cfg!(feature = "udev") => {
                return Err(Error::invalid("this build has no libudev")
                    .with_cure("use the source kernel, poll or auto"));
            }
            SourceKind::Udev => true,
            SourceKind::Auto => has_udevd && cfg!(feature = "udev"),
            SourceKind::Kernel | SourceKind::Poll => false,
        };
        let reader = match (accounts::is_root(), uses_udev) {
            (true, true) => Reader::Udev,
            (true, false) => Reader::Ourselves,
            (false, _) => Reader::UdevOnly,
        };
        if reader == Reader::Ourselves {
            require_blkid()
                .map_err(|error| error.during("without udevd, no medium can be read"))?;
        }
        if reader == Reader::UdevOnly && !has_udevd && self.kind != SourceKind::Udev {
            log::warn!(
                "without udevd only root can tell what a medium holds, so every device will look blank"
            );
        }
        Ok((Scanner::new(Sysfs::of_this_machine(has_udevd), reader, feed.clone()), uses_udev))
    }

    fn subscribe(&self, uses_udev: bool) -> Result<Sockets> {
        let kernel = match self.kind {
            SourceKind::Poll => None,
            SourceKind::Kernel => Some(KernelEvents::subscribe()?),
            SourceKind::Auto | SourceKind::Udev => KernelEvents::subscribe().ok(),
        };
        log::info!(
            "device source: {}",
            match (uses_udev, &kernel) {
                (true, _) if udevd_is_running() => "udev".to_owned(),
                (true, _) => "udev, though udevd does not seem to be running; if nothing happens, use --source kernel".to_owned(),
                (false, Some(_)) => "kernel".to_owned(),
                (false, None) => format!("poll, every {}", humantime::format_duration(self.poll_interval)),
            }
        );
        Ok(Sockets {
            kernel,
            #[cfg(feature = "udev")]
            udev: uses_udev.then(UdevEvents::subscribe).transpose()?,
        })
    }
}

impl DeviceSource for SystemSource {
    fn snapshot(&mut self) -> Result<Vec<Device>> {
        let feed = Feed::new(drop)?;
        feed.orders().is_one_shot = true;
        feed.orders().is_dry_run = true;
        let (mut scanner, _) = self.scanner(&feed)?;
        scanner.rescan()?;
        while scanner.is_probing() {
            feed.wait_on(&[], None);
            scanner.collect();
        }
        Ok(scanner.devices().map(|facts| Device::new(Arc::clone(facts))).collect())
    }

    fn watch(&mut self, feed: &Feed) -> Result<()> {
        let (mut scanner, uses_udev) = self.scanner(feed)?;
        if uses_udev
            && accounts::is_root()
            && let Err(error) = require_blkid()
        {
            log::warn!("a swapped card may not be recognized: {error}");
        }
        let sockets = self.subscribe(uses_udev)?;
        let mut log: Option<KernelLog> = None;
        let mut next_poll =
            sockets.descriptors().is_empty().then(|| Instant::now() + self.poll_interval);
        scanner.rescan()?;
        loop {
            let until_poll = next_poll.map(|due| due.saturating_duration_since(Instant::now()));
            let mut descriptors = sockets.descriptors();
            descriptors.extend(log.iter().map(AsFd::as_fd));
            let wake =
                feed.wait_on(&descriptors, scanner.collect().into_iter().chain(until_poll).min());
            if wake == Wake::Stop {
                return Ok(());
            }
            let has_overflowed = sockets.drain(&mut scanner).is_err();
            log = read_kernel_log(log, feed);
            if has_overflowed {
                log::warn!(
                    "the netlink buffer overflowed and events were lost; rescanning all devices"
                );
            }
            if has_overflowed || wake == Wake::Rescan {
                scanner.rescan()?;
            } else if next_poll.is_some_and(|due| due <= Instant::now()) {
                scanner.poll()?;
                next_poll = Some(Instant::now() + self.poll_interval);
            }
        }
    }
}
