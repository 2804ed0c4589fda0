//! Answering the control socket.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::deferred::Deferred;
use super::event_loop::EventLoop;
use super::mailbox::Message;
use super::policy_for;
use crate::control::protocol::{Reply, Request};
use crate::control::server::Incoming;
use crate::error::{Error, ErrorKind, Result};
use crate::lifecycle::{Caller, Command, Done, Input, RequestId, only_root};
use crate::report::VolumeStatus;
use crate::rules::RuleSet;
use crate::source::{Stale, Wanted};

impl EventLoop {
    pub(super) fn on_incoming(&mut self, incoming: Incoming) {
        match incoming {
            Incoming::Request(id, caller, request) => {
                if let Err(error) = self.on_request(id, caller, &request) {
                    self.server.answer(id, Err(error), false);
                }
            }
            Incoming::Closed(id) => {
                self.state.deferred.retain(|(_, deferred)| !matches!(deferred, Deferred::Command(asker, ..) if *asker == id));
                match self
                    .machine
                    .hold_of(id)
                    .map(|disk| disk.map_or(Stale { all: true, ..Stale::default() }, Stale::disk))
                {
                    // The holder has probably rewritten the disk, so it is read again before the rules see it.
                    Some(stale) => self.after_rescan(stale, Deferred::EndHold(id)),
                    None => self.input(Input::Withdrawn(id)),
                }
            }
        }
    }

    fn on_request(&mut self, id: RequestId, caller: Caller, request: &Request) -> Result<()> {
        let only_for_daemon = matches!(request, Request::Wait { .. } | Request::Reload {})
            || (matches!(request, Request::Monitor {}) && !self.server.is_local(id));
        if self.is_stopping() || (only_for_daemon && !self.is_daemon && !self.executor.is_dry_run) {
            return Err(Error::new(ErrorKind::NotRunning, "no daemon is running")
                .with_cure("start automountd"));
        }
        self.state.has_requests |= !matches!(request, Request::Hello {});
        match (request, request.to_command()?) {
            (Request::Reload {} | Request::Rescan {}, _) if !caller.is_admin => {
                return Err(only_root("reload or rescan"));
            }
            (_, Some(command)) => {
                if let Some(what) = command.privilege().filter(|_| !caller.is_admin) {
                    return Err(only_root(what));
                }
                if matches!(command, Command::Apply { .. }) {
                    self.server.subscribe(id);
                }
                if let Command::Run { rule } = &command {
                    self.server.subscribe(id);
                    self.server.subscribe_to_output(id, rule);
                }
                // What the caller has just plugged in or set up must be known by the time that it is looked for.
                if caller.is_admin && !matches!(command, Command::Wait { .. }) {
                    self.after_rescan(
                        Stale::default(),
                        Deferred::Command(id, caller, command.into()),
                    );
                } else {
                    self.once_ready(Deferred::Command(id, caller, command.into()));
                }
            }
            (Request::Status {}, _) => self.once_ready(Deferred::Status(id, caller)),
            (Request::Candidates { eject }, _) => self.once_ready(Deferred::Candidates(id, *eject)),
            (Request::Config {}, _) => {
                let reply = self.reply_with_config().describing(self.machine.rules());
                self.server.answer(id, Ok(reply), false);
            }
            (Request::Rescan {}, _) => self
                .after_rescan(Stale { all: true, ..Stale::default() }, Deferred::Acknowledge(id)),
            (Request::Reload {}, _) => {
                let loader = self.loader.clone().ok_or_else(|| {
                    Error::new(
                        ErrorKind::Unsupported,
                        "this automounter has no config to read again",
                    )
                })?;
                let mailbox = Arc::clone(&self.inbox.0);
                self.state.workers.run(move || mailbox.post(Message::Rules(Some(id), loader())))?;
            }
            (Request::Hello {}, _) => self.server.answer(id, Ok(self.reply_with_config()), true),
            _ => {
                if matches!(request, Request::Monitor {}) {
                    self.server.subscribe(id);
                }
                self.server.answer(id, Ok(self.plain_reply()), true);
            }
        }
        Ok(())
    }

    fn plain_reply(&self) -> Reply {
        Reply { daemon: self.is_daemon, ..Reply::default() }
    }

    /// This looks at the config's files, so only `hello` and `status` get it.
    fn reply_with_config(&self) -> Reply {
        let config_changed = self.is_daemon && self.machine.rules().is_outdated();
        Reply { config_changed, ..self.plain_reply() }
    }

    pub(super) fn reply(&mut self, id: RequestId, outcome: Result<Vec<VolumeStatus>>) {
        let hold = self.machine.hold_of(id);
        let disk = hold
            .flatten()
            .filter(|_| self.executor.is_live && !self.executor.is_dry_run)
            .and_then(|disk| self.machine.inventory().facts(disk));
        let reply = Reply { disk: disk.map(|disk| disk.node.clone().into()), ..self.plain_reply() };
        self.server.answer(id, outcome.map(|volumes| Reply { volumes, ..reply }), hold.is_some());
    }

    pub(super) fn after_rescan(&mut self, stale: Stale, deferred: Deferred) {
        if self.is_stopping() {
            return self.resume(deferred);
        }
        // A source that has not started will take its first snapshot after this moment anyway.
        let number = if self.source.is_some() && stale == Stale::default() {
            0
        } else {
            self.feed.ask_for_rescan(stale)
        };
        self.state.deferred.push_back((number, deferred));
    }

    fn once_ready(&mut self, deferred: Deferred) {
        if self.machine.is_ready() {
            self.resume(deferred)
        } else {
            self.state.deferred.push_back((0, deferred))
        }
    }

    /// A request may be waiting for this device to be probed.
    pub(super) fn on_device(&mut self, input: Input) {
        self.input(input);
        if self.machine.is_ready() {
            self.resume_deferred(0);
        }
    }

    pub(super) fn resume_deferred(&mut self, answered: u64) {
        let (due, later) = std::mem::take(&mut self.state.deferred)
            .into_iter()
            .partition(|(number, _)| *number <= answered);
        self.state.deferred = later;
        due.into_iter().for_each(|(_, deferred)| self.resume(deferred));
    }

    pub(super) fn waits_for_traps(&mut self) -> bool {
        const PATIENCE: Duration = Duration::from_secs(20);
        let now = Instant::now();
        self.machine.is_setting_traps()
            && now < *self.state.traps_deadline.get_or_insert(now + PATIENCE)
    }

    pub(super) fn resume_after_traps(&mut self) {
        std::mem::take(&mut self.state.after_traps).into_iter().for_each(|next| self.resume(next));
    }

    /// A process that runs for one command starts the `on_error` steps of what it finds interrupted. They get a moment,
    /// or its own command would be refused for them, or kill them.
    fn waits_for_on_error(&mut self) -> bool {
        const PATIENCE: Duration = Duration::from_secs(15);
        if self.is_daemon || self.is_stopping() {
            return false;
        }
        self.input(Input::Tick);
        let is_worth_it =
            |due: &Instant| Instant::now() < *due && self.machine.is_reporting_an_error();
        self.state.on_error_deadline =
            self.state.started.map(|at| at + PATIENCE).filter(is_worth_it);
        self.state.on_error_deadline.is_some()
    }

    fn resume(&mut self, deferred: Deferred) {
        // The daemon says that it is ready once it has had these answers, and services that use the paths wait for that.
        if matches!(deferred, Deferred::Status(..) | Deferred::Acknowledge(_)) {
            self.input(Input::Tick);
            if self.waits_for_traps() {
                return self.state.after_traps.push(deferred);
            }
        }
        if deferred.takes_down() && self.waits_for_on_error() {
            return self.state.deferred.push_back((0, deferred));
        }
        match deferred {
            Deferred::Finish(work) => self.finish(work, Ok(Done::Plainly).into()),
            _ if self.is_stopping() => {}
            Deferred::Command(id, caller, command) => {
                self.input(Input::Command(id, caller, *command))
            }
            Deferred::Status(id, caller) => {
                let status = self.machine.status(&caller);
                self.server.answer(
                    id,
                    Ok(Reply {
                        inhibited: status.inhibited,
                        volumes: status.volumes,
                        ..self.reply_with_config()
                    }),
                    false,
                );
            }
            Deferred::Candidates(id, ejects) => {
                self.input(Input::Tick);
                let Some(candidates) = self.machine.candidates(ejects) else {
                    return self.state.deferred.push_back((0, deferred));
                };
                self.server.answer(id, Ok(Reply { candidates, ..self.plain_reply() }), false);
            }
            Deferred::Acknowledge(id) => self.server.answer(id, Ok(self.plain_reply()), false),
            Deferred::EndHold(id) => self.input(Input::Withdrawn(id)),
            Deferred::Rules(request, rules) => {
                self.feed.orders().wanted = Wanted::by(&*rules);
                self.input(Input::Rules(rules, policy_for(self.settings.clone())));
                log::info!("the new rules are in force");
                request.into_iter().for_each(|id| self.resume(Deferred::Acknowledge(id)));
            }
        }
    }

    pub(super) fn on_rules(&mut self, request: Option<RequestId>, rules: Result<Arc<dyn RuleSet>>) {
        let checked = rules.and_then(|rules| match rules.settings() {
            settings if settings.dry_run != self.settings.dry_run => {
                Err(Error::invalid("a reload cannot turn the dry run on or off")
                    .with_cure("restart the daemon"))
            }
            settings => Ok((rules, settings)),
        });
        let (rules, settings) = match checked {
            Ok(accepted) => accepted,
            Err(error) => {
                log::error!("the old config stays in force: {error}");
                return request
                    .into_iter()
                    .for_each(|id| self.server.answer(id, Err(error.clone()), false));
            }
        };
        if (settings.source, settings.poll_interval)
            != (self.settings.source, self.settings.poll_interval)
        {
            log::warn!("`source` and `poll_interval` take effect at the next restart");
        }
        self.settings = settings;
        // Until the devices have the attributes that the new rules ask about, the old rules stay, with theirs.
        let wanted = Wanted::by(&*rules);
        {
            let both = &mut self.feed.orders().wanted;
            both.attributes.extend(wanted.attributes);
            both.ancestors |= wanted.ancestors;
        }
        self.after_rescan(Stale::default(), Deferred::Rules(request, rules));
    }
}
