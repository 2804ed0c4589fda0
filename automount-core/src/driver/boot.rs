//! Waiting for fstab at boot. systemd starts us without waiting for the lines that say `nofail`, and a step would then
//! write to the empty directory beneath one.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::event_loop::EventLoop;
use super::mailbox::Message;
use crate::device::Surroundings;
use crate::error::Result;
use crate::host::fstab::is_being_mounted;
use crate::lifecycle::Input;
use crate::text::shown;

/// systemd gives up on a missing drive after 90 seconds, but a line can tell it never to.
const PATIENCE: Duration = Duration::from_secs(300);
const RETRY: Duration = Duration::from_secs(1);

fn pending(surroundings: &Surroundings) -> Vec<PathBuf> {
    let is_mounted = |target: &PathBuf| surroundings.mounts.iter().any(|it| it.path == *target);
    let lines = surroundings.tabs.fstab.iter().filter(|line| line.why_not_automatic().is_none());
    lines
        .map(|line| line.target.clone())
        .filter(|target| target.is_absolute() && !is_mounted(target) && is_being_mounted(target))
        .collect()
}

impl EventLoop {
    /// Tells the machine which lines of fstab systemd has yet to mount, until there are none.
    pub(super) fn await_fstab(&mut self, surroundings: &Surroundings) -> Result<()> {
        let mut targets = pending(surroundings);
        if targets.is_empty() {
            return Ok(());
        }
        self.input(Input::AwaitedMounts(targets.clone()));
        let (mailbox, deadline) = (Arc::clone(&self.inbox.0), Instant::now() + PATIENCE);
        self.state.workers.run(move || {
            while !targets.is_empty() && mailbox.is_open() {
                std::thread::sleep(RETRY);
                targets.retain(|target| is_being_mounted(target));
                for target in targets.extract_if(.., |_| deadline <= Instant::now()) {
                    log::warn!("{} is still not mounted; rules go on without it", shown(&target));
                }
                mailbox.post(Message::AwaitedMounts(targets.clone()));
            }
        })
    }
}
