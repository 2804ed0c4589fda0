//! How other threads reach the event loop.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use super::executor::StepNews;
use super::traps::TrapNews;
use crate::control::Link;
use crate::error::{Error, Result};
use crate::host::lock;
use crate::host::wake::Waker;
use crate::lifecycle::{Outcome, RequestId, WorkId};
use crate::rules::RuleSet;
use crate::source::News;

pub(super) enum Message {
    News(News),
    /// `watch` has returned, with or without an error.
    SourceEnded(Option<Error>),
    Step(WorkId, StepNews),
    Finished(WorkId, Outcome),
    Trap(PathBuf, TrapNews),
    Client(UnixStream),
    Rules(Option<RequestId>, Result<Arc<dyn RuleSet>>),
    /// The last `inhibit` from before our start has let go.
    InhibitEnded,
    AwaitedMounts(Vec<PathBuf>),
    Stop,
}

pub(super) struct Mailbox {
    /// `None` once the loop has ended, so that what is posted is dropped and a caller sees its connection close.
    messages: Mutex<Option<Vec<Message>>>,
    pub waker: Waker,
}

/// The loop's end, which closes the mailbox when it is dropped.
pub(super) struct Inbox(pub Arc<Mailbox>);

impl Mailbox {
    pub(super) fn is_open(&self) -> bool {
        lock(&self.messages).is_some()
    }

    pub(super) fn post(&self, message: Message) {
        let was_empty = lock(&self.messages).as_mut().is_some_and(|messages| {
            messages.push(message);
            messages.len() == 1
        });
        if was_empty {
            self.waker.wake();
        }
    }
}

impl Inbox {
    pub(super) fn new() -> Result<Self> {
        Ok(Self(Arc::new(Mailbox { messages: Mutex::new(Some(Vec::new())), waker: Waker::new()? })))
    }

    pub(super) fn take(&self) -> Vec<Message> {
        self.0.waker.clear();
        lock(&self.0.messages).as_mut().map(std::mem::take).unwrap_or_default()
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        let unread = lock(&self.0.messages).take();
        drop(unread);
    }
}

impl Link for Mailbox {
    fn connect(&self, stream: UnixStream) {
        self.post(Message::Client(stream));
    }

    fn set_rules(&self, rules: Arc<dyn RuleSet>) {
        self.post(Message::Rules(None, Ok(rules)));
    }

    fn stop(&self) {
        self.post(Message::Stop);
    }
}
