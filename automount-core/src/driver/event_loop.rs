//! The one thread that owns the machine. It sleeps in `poll`, and never blocks on a device or a child.

use std::collections::{HashMap, VecDeque};
use std::os::fd::AsFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use rustix::event::{PollFd, PollFlags};

use super::deferred::Deferred;
use super::executor::{Listener, StepNews};
use super::mailbox::{Inbox, Message};
use super::traps::TrapNews;
use super::workers::Workers;
use super::{Executor, Surveyor};
use crate::control::server::{Incoming, Server};
use crate::desktop::Notifier;
use crate::error::{Context, Error, Result};
use crate::host::child::Cancel;
use crate::host::{accounts, mount_root, wake};
use crate::journal::Journal;
use crate::lifecycle::{Action, Caller, Done, Input, Machine, Now, RequestId, Work, WorkId};
use crate::report::Status;
use crate::rules::{RuleSet, Settings};
use crate::source::{DeviceSource, Feed, News};

/// For steps to end after SIGTERM and then SIGKILL. Whatever is stuck beyond that is left to the journal.
const STOP_PATIENCE: Duration = Duration::from_secs(12);
/// After this long, an action that has not returned gets a line in the log.
const SLOW: Duration = Duration::from_secs(60);
/// Stands for its request, since no connection has this number.
const EARLIER_INHIBIT: RequestId = 0;
const LOG_DELAY: Duration = Duration::from_millis(200);

pub(super) type Loader = Arc<dyn Fn() -> Result<Arc<dyn RuleSet>> + Send + Sync>;

pub(super) struct EventLoop {
    pub machine: Machine,
    pub is_daemon: bool,
    pub settings: Settings,
    pub executor: Executor,
    pub loader: Option<Loader>,
    pub source: Option<Box<dyn DeviceSource>>,
    pub feed: Feed,
    pub inbox: Inbox,
    pub server: Server,
    pub surveyor: Option<Surveyor>,
    /// After the server, so that the socket is gone before the lock is.
    pub journal: Option<Journal>,
    pub state: LoopState,
}

#[derive(Default)]
pub(super) struct LoopState {
    pub workers: Workers,
    /// What is to happen once the snapshot with this number has come in.
    pub deferred: VecDeque<(u64, Deferred)>,
    /// Answers that have to wait until the paths that the config holds are held.
    pub after_traps: Vec<Deferred>,
    /// Until when at most. A path below a dead network mount is never held.
    pub traps_deadline: Option<Instant>,
    /// Until when at most a deferred takedown waits for `on_error` steps.
    pub on_error_deadline: Option<Instant>,
    pub has_requests: bool,
    actions: Vec<Action>,
    /// Events that wait for a mount to finish, and until when at most.
    held_back: Vec<Action>,
    held_until: Option<Instant>,
    cancels: HashMap<WorkId, Cancel>,
    /// Mounts and unmounts under way, with when they will count as slow.
    watched: Vec<(WorkId, Instant, String)>,
    pub started: Option<Instant>,
    stop_deadline: Option<Instant>,
    failure: Option<Error>,
    notifier: Notifier,
}

impl EventLoop {
    pub(super) fn run(mut self) -> Result<()> {
        if let Some(surroundings) = self.surveyor.as_ref().map(Surveyor::current) {
            if !self.executor.is_dry_run {
                self.await_fstab(&surroundings)?;
            }
            self.input(Input::Surroundings(surroundings));
        }
        if let Some(lock) = self.journal.as_ref().and_then(Journal::earlier_inhibit) {
            log::info!("automounting is held off by an `inhibit` that still runs");
            self.input(Input::Inhibited(EARLIER_INHIBIT));
            let mailbox = Arc::clone(&self.inbox.0);
            self.state.workers.run(move || {
                lock.wait_until_free();
                mailbox.post(Message::InhibitEnded);
            })?;
        }
        self.state.workers.run(|| {})?;
        let mut ready = Vec::new();
        loop {
            self.turn(&ready)?;
            if self.is_over() {
                break;
            }
            ready = self.sleep();
        }
        self.perform_held_back();
        self.feed.stop();
        self.executor.traps.iter().for_each(|traps| traps.hang_up());
        if let Some(journal) = self.journal.as_ref().filter(|_| self.machine.is_ready()) {
            let anyone = Caller { uid: u32::MAX, ..Caller::default() };
            journal.publish(Some(&Status { daemon: false, ..self.machine.status(&anyone) }));
        }
        self.state.failure.take().map_or(Ok(()), Err)
    }

    fn is_over(&mut self) -> bool {
        let is_idle = self.source.is_some() || !self.machine.is_ready() || self.machine.is_idle();
        if let Some(deadline) = self.state.stop_deadline {
            return is_idle || deadline <= Instant::now();
        }
        if self.is_daemon || !is_idle || self.server.is_wanted() || !self.state.deferred.is_empty()
        {
            return false;
        }
        self.server.close_listener().into_iter().for_each(|incoming| self.on_incoming(incoming));
        !self.server.is_wanted()
    }

    /// Returns what was ready: the mailbox, the table of mounts if it is watched, then the server's descriptors.
    fn sleep(&self) -> Vec<PollFlags> {
        let machine = self
            .machine
            .next_deadline()
            .zip(self.state.started)
            .map(|(due, started)| started + due);
        let slow = self.state.watched.iter().map(|(_, due, _)| *due);
        let deadline = [
            machine,
            self.server.next_deadline(),
            self.state.traps_deadline.filter(|_| !self.state.after_traps.is_empty()),
            self.state.on_error_deadline,
            self.state.stop_deadline,
            self.state.held_until,
        ]
        .into_iter()
        .flatten()
        .chain(slow)
        .min();
        let mut descriptors =
            vec![PollFd::from_borrowed_fd(self.inbox.0.waker.as_fd(), PollFlags::IN)];
        descriptors.extend(
            self.surveyor
                .iter()
                .map(|surveyor| PollFd::from_borrowed_fd(surveyor.descriptor(), PollFlags::PRI)),
        );
        descriptors.extend(self.server.descriptors());
        wake::poll(
            &mut descriptors,
            deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())),
        );
        descriptors.iter().map(PollFd::revents).collect()
    }

    fn turn(&mut self, ready: &[PollFlags]) -> Result<()> {
        let incoming = self
            .server
            .turn(ready.get(1 + usize::from(self.surveyor.is_some())..).unwrap_or_default());
        // The messages are taken first, so that the table is at least as new as anything that they tell of.
        let messages = self.inbox.take();
        // The kernel does not signal a renamed parent, or a filesystem that goes read-only at an error.
        let is_asked = incoming.iter().any(|incoming| matches!(incoming, Incoming::Request(..)))
            || messages.iter().any(|message| {
                matches!(message, Message::Client(_) | Message::News(News::Halted(_)))
            });
        let was_signalled = is_asked || ready.get(1).is_some_and(|flags| !flags.is_empty());
        let has_snapshot =
            messages.iter().any(|message| matches!(message, Message::News(News::Snapshot(..))));
        if let Some(surroundings) = self
            .surveyor
            .as_mut()
            .and_then(|surveyor| surveyor.refresh(was_signalled, has_snapshot))
        {
            self.input(Input::Surroundings(surroundings));
        }
        messages.into_iter().for_each(|message| self.on_message(message));
        incoming.into_iter().for_each(|incoming| self.on_incoming(incoming));
        self.perform_all();
        self.state.traps_deadline.take_if(|_| !self.machine.is_setting_traps());
        if !self.state.after_traps.is_empty() && !self.waits_for_traps() {
            self.resume_after_traps();
            self.perform_all();
        }
        if self.state.on_error_deadline.take().is_some() {
            self.resume_deferred(0);
            self.perform_all();
        }
        if self.state.held_until.is_some_and(|due| due <= Instant::now()) {
            self.perform_held_back();
        }
        self.report_slow_work();
        self.notify();
        self.feed.follow_kernel_log(self.machine.has_mounts());
        // One that runs for a command does nothing until it has the command, so that the caller misses no event.
        match self.source.take_if(|_| self.is_daemon || self.state.has_requests) {
            Some(source) => self.start_source(source),
            None => Ok(()),
        }
    }

    fn start_source(&self, mut source: Box<dyn DeviceSource>) -> Result<()> {
        let (feed, mailbox) = (self.feed.clone(), Arc::clone(&self.inbox.0));
        let watch = move || {
            let outcome = catch_unwind(AssertUnwindSafe(|| source.watch(&feed)))
                .unwrap_or_else(|_| Err(Error::failed("the device source panicked")));
            mailbox.post(Message::SourceEnded(outcome.err()));
        };
        std::thread::Builder::new()
            .name("source".into())
            .spawn(watch)
            .map(drop)
            .cannot(|| "start a thread")
    }

    fn on_message(&mut self, message: Message) {
        match message {
            Message::News(News::Device(facts)) => self.on_device(Input::Device(facts)),
            Message::News(News::Removed(name)) => self.on_device(Input::Removed(name)),
            Message::News(News::Button(name)) => self.input(Input::Button(name)),
            Message::News(News::Halted(name)) => self.input(Input::Halted(name)),
            Message::News(News::Snapshot(devices, answered)) => {
                if let Some(journal) = self.journal.as_ref().filter(|_| !self.machine.is_ready()) {
                    journal.publish(None);
                }
                self.input(Input::Snapshot(devices));
                self.resume_deferred(answered);
            }
            Message::SourceEnded(error) => {
                self.state.failure = error;
                self.stop();
            }
            Message::Step(work, StepNews::Started) => self.input(Input::Started(work)),
            Message::Step(work, StepNews::Import(line)) => self.input(Input::Import(work, line)),
            Message::Step(_, StepNews::Output(rule, line)) => {
                self.server.publish_output(&rule, line)
            }
            Message::Finished(work, outcome) => self.finish(work, outcome),
            Message::Trap(path, TrapNews::Access) => self.input(Input::Access(path)),
            Message::Trap(path, TrapNews::KeeperEnded) => self.input(Input::KeeperEnded(path)),
            Message::Client(stream) => self
                .server
                .add_local(stream)
                .into_iter()
                .for_each(|incoming| self.on_incoming(incoming)),
            Message::Rules(request, rules) => self.on_rules(request, rules),
            Message::InhibitEnded => self.on_incoming(Incoming::Closed(EARLIER_INHIBIT)),
            Message::AwaitedMounts(paths) => self.input(Input::AwaitedMounts(paths)),
            Message::Stop => self.stop(),
        }
    }

    fn stop(&mut self) {
        self.state.stop_deadline.get_or_insert_with(|| Instant::now() + STOP_PATIENCE);
        self.input(Input::Stop);
        self.resume_deferred(u64::MAX);
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.state.stop_deadline.is_some()
    }

    pub(super) fn finish(&mut self, work: WorkId, outcome: crate::lifecycle::Outcome) {
        self.state.cancels.remove(&work);
        self.state.watched.retain(|(watched, ..)| *watched != work);
        self.input(Input::Finished(work, outcome));
    }

    /// Killing does not wait for the journal; everything else does.
    pub(super) fn input(&mut self, input: Input) {
        let elapsed = self.state.started.get_or_insert_with(Instant::now).elapsed();
        let unix_seconds = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
        for action in self.machine.handle(input, Now { elapsed, unix_seconds }) {
            match action {
                Action::Cancel(work) => {
                    self.state.cancels.get(&work).into_iter().for_each(Cancel::cancel)
                }
                Action::Kill(work) => {
                    self.state.cancels.get(&work).into_iter().for_each(Cancel::kill)
                }
                Action::Start(work, _) => {
                    self.state.cancels.insert(work, Cancel::new());
                    self.state.actions.push(action);
                }
                _ => self.state.actions.push(action),
            }
        }
    }

    fn perform_all(&mut self) {
        loop {
            self.input(Input::Tick);
            if let Some(journal) = self.journal.as_mut().filter(|_| self.machine.take_changed()) {
                journal.save(&self.machine.store());
            }
            let actions = std::mem::take(&mut self.state.actions);
            if actions.is_empty() {
                return;
            }
            if self.executor.is_dry_run {
                self.perform_depth_first(actions);
                continue;
            }
            let is_mount = |action: &Action| matches!(action, Action::Start(_, work) if matches!(**work, Work::Mount(_)));
            let only_mounts = actions.iter().any(is_mount)
                && actions
                    .iter()
                    .all(|action| is_mount(action) || matches!(action, Action::Emit(_)));
            let (mounts, others): (Vec<Action>, Vec<Action>) =
                actions.into_iter().partition(is_mount);
            mounts.into_iter().for_each(|action| self.perform(action));
            self.state.held_back.extend(others);
            // A line in the log wakes its reader, which on a small board would take the processor from the mount.
            if only_mounts {
                self.state.held_until.get_or_insert_with(|| Instant::now() + LOG_DELAY);
            } else {
                self.perform_held_back();
            }
        }
    }

    /// Pretended work ends at once, so each volume goes as far as it can before the next, and its lines stay together.
    fn perform_depth_first(&mut self, mut stack: Vec<Action>) {
        stack.reverse();
        while let Some(action) = stack.pop() {
            self.perform(action);
            stack.extend(self.state.actions.drain(..).rev());
        }
    }

    fn perform_held_back(&mut self) {
        self.state.held_until = None;
        std::mem::take(&mut self.state.held_back)
            .into_iter()
            .for_each(|action| self.perform(action));
    }

    fn perform(&mut self, action: Action) {
        match action {
            Action::Start(id, work) => self.start(id, *work),
            Action::Emit(event) => {
                log::log!(target: "automount::event", event.level(), "{event}");
                self.server.publish(&event);
                if self.notifies() {
                    self.state.notifier.hear(*event);
                }
            }
            Action::Log(line) => log::info!("{line}"),
            Action::LogError(line) => log::error!("{line}"),
            Action::Answer { path, is_mounted } => {
                self.executor.traps.iter().for_each(|traps| traps.answer(&path, is_mounted))
            }
            Action::Reply(request, outcome) => self.reply(request, outcome),
            Action::Cancel(_) | Action::Kill(_) => {}
        }
    }

    fn start(&mut self, id: WorkId, work: Work) {
        let cancel = self.state.cancels.get(&id).cloned().unwrap_or_default();
        let doing = match &work {
            Work::Rescan(stale) => return self.after_rescan(stale.clone(), Deferred::Finish(id)),
            _ if self.executor.is_dry_run => {
                return self.finish(id, self.executor.perform(work, &cancel, &Listener::default()));
            }
            Work::Mount(request) => Some(("mounting", request.device())),
            Work::Unmount(request) | Work::Rest(request) => Some(("unmounting", request.device())),
            Work::Eject(disk) => Some(("ejecting", disk)),
            _ => None,
        };
        if matches!(work, Work::Mount(_) | Work::SetTrap { .. }) {
            self.make_mount_root_writable();
        }
        self.state.watched.extend(doing.map(|(verb, device)| {
            (id, Instant::now() + SLOW, format!("{}: {verb}", device.facts().node))
        }));
        let (executor, mailbox, for_signal) =
            (self.executor.clone(), Arc::clone(&self.inbox.0), Arc::clone(&self.inbox.0));
        let listener =
            Listener(Some(Arc::new(move |news| for_signal.post(Message::Step(id, news)))));
        let started = self.state.workers.run(move || {
            let outcome =
                catch_unwind(AssertUnwindSafe(|| executor.perform(work, &cancel, &listener)));
            mailbox.post(Message::Finished(
                id,
                outcome.unwrap_or_else(|_| {
                    Err::<Done, _>(Error::failed("the mounter or runner panicked")).into()
                }),
            ));
        });
        if let Err(error) = started {
            self.finish(id, Err(error).into());
        }
    }

    /// On this thread, so that two mounts cannot both do it. If it fails, so does the mount, with a cure.
    fn make_mount_root_writable(&self) {
        let root = &self.settings.mount_root;
        let is_read_only = |surveyor: &Surveyor| mount_root::is_read_only(surveyor.mounts(), root);
        if self.surveyor.as_ref().is_some_and(is_read_only) && accounts::is_root() {
            mount_root::cover(root).unwrap_or_else(|error| log::warn!("{error}"));
        }
    }

    fn notifies(&self) -> bool {
        self.settings.notify && self.is_daemon && !self.executor.is_dry_run
    }

    fn notify(&mut self) {
        if !self.notifies() {
            self.state.notifier.switch_off();
        } else if self.machine.is_ready() && self.state.held_back.is_empty() {
            let status = || self.machine.status(&Caller::ADMIN);
            self.state.notifier.update(status, &self.executor.runner);
        }
    }

    /// A system call that hangs cannot be killed, but it can be named.
    fn report_slow_work(&mut self) {
        for (.., doing) in self.state.watched.extract_if(.., |(_, due, _)| *due <= Instant::now()) {
            log::warn!(
                "{doing} has taken over {}s; the drive is slow or hangs. Other drives are not held up",
                SLOW.as_secs()
            );
        }
    }
}
