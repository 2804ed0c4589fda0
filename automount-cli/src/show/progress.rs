//! A progress bar while dirty data is flushed.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use automount_core::unflushed_bytes;
use indicatif::{ProgressBar, ProgressStyle};

const TICK: Duration = Duration::from_millis(200);

/// Shown on a terminal from the first tick until it is dropped, so a quick eject shows none.
pub struct Flush(Option<(Sender<()>, JoinHandle<()>)>);

impl Flush {
    pub fn start() -> Self {
        let (stop, stopped) = mpsc::channel();
        let mut total = unflushed_bytes();
        let draw = move || {
            let style = ProgressStyle::with_template(
                "Writing, do not unplug {wide_bar} {bytes} of {total_bytes}",
            );
            let bar = ProgressBar::new(total)
                .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
            while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                let left = unflushed_bytes();
                total = total.max(left);
                bar.set_length(total);
                bar.set_position(total - left);
            }
            bar.finish_and_clear();
        };
        Self(Some((stop, std::thread::spawn(draw))))
    }
}

impl Drop for Flush {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
