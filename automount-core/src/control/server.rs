//! The listening side. It never blocks, and bounds what any client can make it hold.

use std::collections::{BTreeMap, VecDeque};
use std::io::{ErrorKind as IoKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};
use rustix::net::SendFlags;

use super::protocol::{LONGEST_REQUEST, Reply, Request, Response};
use super::{socket_path, with_short_path};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::lifecycle::{AskingStep, Caller, RequestId};
use crate::report::Event;
use crate::text::shown;

/// To send a request, and again to read the answer.
const PATIENCE: Duration = Duration::from_secs(5);
/// Root has a share of its own, so that no crowd of users can shut it out.
const MOST_FOR_ROOT: usize = 256;
const MOST_FOR_ONE_USER: usize = 16;
const MOST_FOR_ALL_USERS: usize = 128;
/// A listener that falls this far behind is dropped.
const MOST_UNREAD: usize = 256 << 10;
/// This much is sent without waiting for the next turn, so that a burst does not pile up for one who keeps reading.
const BATCH: usize = 16 << 10;
const ACCEPTS_PER_TURN: usize = 16;

pub(crate) enum Incoming {
    Request(RequestId, Caller, Request),
    Closed(RequestId),
}

struct Connection {
    stream: UnixStream,
    caller: Caller,
    /// From within this process.
    is_local: bool,
    /// `None` once the request is in.
    received: Option<Vec<u8>>,
    /// A ring, so that sending a little of a long backlog does not move the rest.
    unsent: VecDeque<u8>,
    wants_events: bool,
    /// The rule whose steps' output it gets.
    follows: Option<String>,
    is_answered: bool,
    deadline: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct Server {
    listener: Option<(UnixListener, PathBuf)>,
    /// With no descriptor to spare, the listener would be readable for ever.
    pauses_until: Option<Instant>,
    connections: BTreeMap<RequestId, Connection>,
    last_id: RequestId,
}

impl Server {
    /// The caller holds the state directory's lock, so any socket there is a dead one.
    pub(crate) fn listen(state_dir: &Path) -> Result<Self> {
        let path = socket_path(state_dir);
        let _ = std::fs::remove_file(&path);
        let bind = || {
            let listener = with_short_path(&path, |path| UnixListener::bind(path))?;
            listener.set_nonblocking(true)?;
            std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o666))
                .map(|()| listener)
        };
        let mut server = Self::default();
        server.listener = Some((bind().cannot(|| format!("listen on {}", shown(&path)))?, path));
        Ok(server)
    }

    pub(crate) fn add_local(&mut self, stream: UnixStream) -> Option<Incoming> {
        let id = self.add(stream, Caller::ADMIN, true);
        self.serve(id, PollFlags::IN)
    }

    pub(crate) fn is_local(&self, id: RequestId) -> bool {
        self.connections.get(&id).is_some_and(|connection| connection.is_local)
    }

    fn add(&mut self, stream: UnixStream, caller: Caller, is_local: bool) -> RequestId {
        let _ = stream.set_nonblocking(true);
        let deadline = Some(Instant::now() + PATIENCE);
        self.last_id += 1;
        let connection = Connection {
            stream,
            caller,
            is_local,
            received: Some(Vec::new()),
            unsent: VecDeque::new(),
            wants_events: false,
            follows: None,
            is_answered: false,
            deadline,
        };
        self.connections.insert(self.last_id, connection);
        self.last_id
    }

    /// Whether root or our own user is connected for more than to watch.
    pub(crate) fn is_wanted(&self) -> bool {
        self.connections.values().any(|connection| {
            connection.caller.is_admin && !(connection.wants_events && connection.is_answered)
        })
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.connections
            .values()
            .filter_map(|connection| connection.deadline)
            .chain(self.pauses_until)
            .min()
    }

    /// [`Server::turn`] takes their results in the same order.
    pub(crate) fn descriptors(&self) -> impl Iterator<Item = PollFd<'_>> {
        let interest = |connection: &Connection| {
            let reads =
                if connection.received.is_some() { PollFlags::IN } else { PollFlags::empty() };
            if connection.unsent.is_empty() { reads } else { reads | PollFlags::OUT }
        };
        let accepts = if self.pauses_until.is_some() { PollFlags::empty() } else { PollFlags::IN };
        let connections = self
            .connections
            .values()
            .map(move |connection| PollFd::new(&connection.stream, interest(connection)));
        connections
            .chain(self.listener.iter().map(move |(listener, _)| PollFd::new(listener, accepts)))
    }

    pub(crate) fn turn(&mut self, ready: &[PollFlags]) -> Vec<Incoming> {
        let ids: Vec<RequestId> = self.connections.keys().copied().collect();
        let has_callers = ready.get(ids.len()).is_some_and(|flags| !flags.is_empty());
        let mut incoming: Vec<Incoming> =
            ids.into_iter().zip(ready).filter_map(|(id, flags)| self.serve(id, *flags)).collect();
        self.pauses_until.take_if(|until| *until <= Instant::now());
        if has_callers {
            incoming.extend(self.accept());
        }
        incoming
    }

    fn accept(&mut self) -> Vec<Incoming> {
        let mut incoming = Vec::new();
        for _ in 0..ACCEPTS_PER_TURN {
            let stream = match self.listener.as_ref().map(|(listener, _)| listener.accept()) {
                Some(Ok((stream, _))) => stream,
                Some(Err(error)) if error.kind() != IoKind::WouldBlock => {
                    self.pauses_until = Some(Instant::now() + Duration::from_millis(100));
                    break;
                }
                _ => break,
            };
            let Some(caller) = identify(&stream) else { continue };
            if self.has_room_for(&caller) {
                let id = self.add(stream, caller, false);
                incoming.extend(self.serve(id, PollFlags::IN));
            } else {
                let refusal = Error::new(
                    ErrorKind::Busy,
                    "there are too many connections to the automounter",
                )
                .with_cure("close some and try again");
                let _ = send(&stream, &Response::of_outcome(Err(refusal)).to_line());
            }
        }
        incoming
    }

    fn has_room_for(&self, caller: &Caller) -> bool {
        let peers = || {
            self.connections
                .values()
                .filter(|other| other.caller.is_admin == caller.is_admin && !other.is_local)
        };
        if caller.is_admin {
            return peers().count() < MOST_FOR_ROOT;
        }
        peers().count() < MOST_FOR_ALL_USERS
            && peers().filter(|other| other.caller.uid == caller.uid).count() < MOST_FOR_ONE_USER
    }

    fn serve(&mut self, id: RequestId, ready: PollFlags) -> Option<Incoming> {
        let connection = self.connections.get_mut(&id)?;
        match ready.intersects(PollFlags::IN).then(|| connection.read_request()).flatten() {
            Some(Ok(request)) => {
                return Some(Incoming::Request(id, connection.caller.clone(), request));
            }
            Some(Err(error)) => connection.answer(Err(error), false),
            None => {}
        }
        let is_late = connection.deadline.is_some_and(|deadline| deadline <= Instant::now());
        let is_behind = !connection.is_local
            && connection.wants_events
            && connection.unsent.len() > MOST_UNREAD;
        let is_over = !connection.flush()
            || (connection.deadline.is_some()
                && connection.is_answered
                && connection.unsent.is_empty());
        (is_over || is_late || is_behind || ready.intersects(PollFlags::HUP | PollFlags::ERR)).then(
            || {
                self.connections.remove(&id);
                Incoming::Closed(id)
            },
        )
    }

    pub(crate) fn subscribe(&mut self, id: RequestId) {
        self.connections
            .get_mut(&id)
            .into_iter()
            .for_each(|connection| connection.wants_events = true);
    }

    pub(crate) fn subscribe_to_output(&mut self, id: RequestId, rule: &str) {
        if let Some(connection) = self.connections.get_mut(&id) {
            connection.follows = Some(rule.to_owned());
        }
    }

    /// A reader that is slow misses lines, and still gets its answer.
    pub(crate) fn publish_output(&mut self, rule: &str, line: String) {
        for connection in self.connections.values_mut().filter(|connection| !connection.is_answered)
        {
            if connection.follows.as_deref() == Some(rule)
                && connection.unsent.len() < MOST_UNREAD / 2
            {
                connection.unsent.extend(Response::of_output(line.clone()).to_line());
            }
        }
    }

    /// Closes the connection once the answer is out, unless it `stays_open` after a success.
    pub(crate) fn answer(&mut self, id: RequestId, outcome: Result<Reply>, stays_open: bool) {
        if let Some(connection) = self.connections.get_mut(&id) {
            connection.answer(outcome, stays_open);
        }
    }

    pub(crate) fn publish(&mut self, event: &Event) {
        let mut line: Option<Vec<u8>> = None;
        for connection in self.connections.values_mut().filter(|connection| connection.wants_events)
        {
            let batches = connection.unsent.len() / BATCH;
            connection.unsent.extend(
                line.get_or_insert_with(|| Response::of_event(event.clone()).to_line()).as_slice(),
            );
            if connection.unsent.len() / BATCH > batches {
                connection.flush();
            }
        }
    }

    /// Stops listening, and takes in those who got through just before.
    pub(crate) fn close_listener(&mut self) -> Vec<Incoming> {
        let Some((_, path)) = &self.listener else { return Vec::new() };
        let _ = std::fs::remove_file(path);
        let incoming = self.accept();
        self.listener = None;
        incoming
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.listener.iter().for_each(|(_, path)| drop(std::fs::remove_file(path)));
        for mut connection in std::mem::take(&mut self.connections).into_values() {
            // A subscriber in this process gets every event, however late it reads them.
            if connection.flush()
                && connection.is_local
                && !connection.unsent.is_empty()
                && connection.stream.set_nonblocking(false).is_ok()
            {
                let _ = std::thread::Builder::new().spawn(move || {
                    connection.stream.write_all(connection.unsent.make_contiguous())
                });
            }
        }
    }
}

fn identify(stream: &UnixStream) -> Option<Caller> {
    // nix, since a peer in another pid namespace has pid 0, which rustix's type cannot hold.
    let peer =
        nix::sys::socket::getsockopt(stream, nix::sys::socket::sockopt::PeerCredentials).ok()?;
    let mut groups = crate::sys::peer_groups(stream);
    groups.push(peer.gid());
    let is_admin = [0, nix::unistd::geteuid().as_raw()].contains(&peer.uid());
    let step = match is_admin.then(|| crate::host::scope::of_process(peer.pid())).flatten() {
        Some(scope) if crate::host::scope::has_company(&scope, peer.pid()) => {
            AskingStep::WithCompany(scope)
        }
        Some(scope) => AskingStep::Alone(scope),
        None => AskingStep::None,
    };
    Some(Caller { uid: peer.uid(), groups, is_admin, step })
}

/// Without SIGPIPE, which an embedder may not have set to be ignored.
pub(super) fn send(stream: &UnixStream, bytes: &[u8]) -> rustix::io::Result<usize> {
    rustix::net::send(stream.as_fd(), bytes, SendFlags::NOSIGNAL | SendFlags::DONTWAIT)
}

impl Connection {
    /// `None` while the line is not complete.
    fn read_request(&mut self) -> Option<Result<Request>> {
        let received = self.received.as_mut()?;
        let room = LONGEST_REQUEST + 1 - received.len();
        let has_ended = (&self.stream).take(room as u64).read_to_end(received).is_ok();
        let request = match received.iter().position(|byte| *byte == b'\n') {
            Some(end) => Request::parse(&received[..end]),
            None if received.len() > LONGEST_REQUEST => {
                Err(Error::invalid("the request is longer than the limit of 64 KiB")
                    .with_cure("send less"))
            }
            None if has_ended => Request::parse(received),
            None => return None,
        };
        received.fill(0);
        (self.received, self.deadline) = (None, None);
        Some(request)
    }

    fn answer(&mut self, outcome: Result<Reply>, stays_open: bool) {
        if !(stays_open && outcome.is_ok()) {
            (self.wants_events, self.deadline) = (
                false,
                Some(Instant::now() + if self.is_local { 1000 * PATIENCE } else { PATIENCE }),
            );
        }
        self.is_answered = true;
        self.unsent.extend(Response::of_outcome(outcome).to_line());
    }

    /// Says whether the connection still works.
    fn flush(&mut self) -> bool {
        while !self.unsent.is_empty() {
            match send(&self.stream, self.unsent.as_slices().0) {
                Ok(length) => drop(self.unsent.drain(..length)),
                Err(error) => return error == rustix::io::Errno::AGAIN,
            }
        }
        true
    }
}
