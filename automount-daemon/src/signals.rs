//! Signals, and keeping the service manager informed.

use automount_core::Handle;
use nix::sys::signal::{SigSet, Signal};
use sd_notify::NotifyState;

pub struct Signals(SigSet);

impl Signals {
    /// Call it before any thread exists, so that all inherit the mask.
    pub fn block() -> Self {
        let signals: SigSet =
            [Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM].into_iter().collect();
        let _ = signals.thread_block();
        Self(signals)
    }

    /// Announces that the daemon is ready, then turns signals into requests until one stops it.
    pub fn serve(self, handle: &Handle) {
        if handle.status().is_err() {
            return;
        }
        log::info!("ready");
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        automount_core::shrink_process();
        while self.0.wait() == Ok(Signal::SIGHUP) {
            let _ = NotifyState::monotonic_usec_now()
                .and_then(|now| sd_notify::notify(&[NotifyState::Reloading, now]));
            // The library logs the outcome.
            let _ = handle.reload();
            automount_core::shrink_process();
            let _ = sd_notify::notify(&[NotifyState::Ready]);
        }
        log::info!("stopping; volumes stay mounted");
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
        let _ = handle.stop();
    }
}
