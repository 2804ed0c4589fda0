//! Taking updates to each user's helper, on a thread that a slow or stopped helper cannot block.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdin, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use super::board::Update;
use crate::error::{Context, Error, Result};
use crate::runner::{Runner, notify};
use crate::sys::{ChildSetup, prepare_child};
use crate::text::printable;

/// For the helpers to take down what would be untrue without a daemon.
const FAREWELL: Duration = Duration::from_secs(2);
const MOST_LOGGED: u64 = 16 << 10;

pub(super) struct Courier {
    updates: Sender<Update>,
    /// Nothing is sent on it. It is closed once the thread and all helpers have ended.
    ended: Receiver<()>,
}

impl Courier {
    pub(super) fn start(runner: Arc<dyn Runner>) -> Self {
        let ((updates, inbox), (alive, ended)) = (mpsc::channel::<Update>(), mpsc::channel());
        let mut helpers = Helpers { runner, alive, inputs: HashMap::new() };
        let serve = move || {
            let mut last_error = None;
            for update in inbox {
                let error = helpers.deliver(&update).err();
                if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                    log::warn!("notifications are not shown: {error}");
                }
                last_error = error;
            }
        };
        if let Err(error) = std::thread::Builder::new().name("notify".into()).spawn(serve) {
            log::warn!("notifications are not shown: cannot start a thread: {error}");
        }
        Self { updates, ended }
    }

    pub(super) fn send(&self, update: Update) {
        let _ = self.updates.send(update);
    }

    pub(super) fn finish(self) {
        drop(self.updates);
        let _ = self.ended.recv_timeout(FAREWELL);
    }
}

struct Helpers {
    runner: Arc<dyn Runner>,
    alive: Sender<()>,
    /// By user. A helper ends when its input does.
    inputs: HashMap<u32, ChildStdin>,
}

impl Helpers {
    fn deliver(&mut self, update: &Update) -> Result<()> {
        let mut line = serde_json::to_vec(update).map_err(Error::failed)?;
        line.push(b'\n');
        let audience = notify::audience();
        self.inputs.retain(|uid, input| audience.contains(uid) && input.write_all(&line).is_ok());
        let mut outcome = if audience.is_empty() { Err(notify::no_audience()) } else { Ok(()) };
        for uid in audience {
            if update.is_news && !self.inputs.contains_key(&uid) {
                outcome = outcome.and(self.start(uid, &line));
            }
        }
        outcome
    }

    fn start(&mut self, uid: u32, first_line: &[u8]) -> Result<()> {
        let argv = self.runner.notifier().unwrap_or_default();
        let (mut command, credentials) = notify::helper_for(uid, &argv)?;
        command.current_dir("/").stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
        prepare_child(&mut command, ChildSetup { credentials, ..ChildSetup::default() });
        let mut child = command.spawn().cannot(|| "start the notifier")?;
        let (input, alive) = (child.stdin.take(), self.alive.clone());
        let watch = move || {
            log_until_ended(child, uid);
            drop(alive);
        };
        std::thread::Builder::new()
            .name("notify".into())
            .spawn(watch)
            .cannot(|| "start a thread")?;
        if let Some(mut input) = input {
            rustix::io::ioctl_fionbio(&input, true).cannot(|| "set up a pipe")?;
            input.write_all(first_line).cannot(|| "write to the notifier")?;
            self.inputs.insert(uid, input);
        }
        Ok(())
    }
}

/// The helper is its user's to tamper with, so only so much of it gets into the log.
fn log_until_ended(mut child: Child, uid: u32) {
    if let Some(mut complaints) = child.stderr.take() {
        for line in BufReader::new((&mut complaints).take(MOST_LOGGED)).split(b'\n').flatten() {
            let line = printable(line.strip_prefix(b"error: ").unwrap_or(&line));
            log::warn!("notifications are not shown to user {uid}: {line}");
        }
        let _ = io::copy(&mut complaints, &mut io::sink());
    }
    let _ = child.wait();
}
