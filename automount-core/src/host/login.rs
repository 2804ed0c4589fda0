//! Noticing that the user has logged out.

use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::inotify;
use rustix::process::{Pid, PidfdFlags};

use super::processes::own_session;
use super::wake::wait_readable;
use crate::error::{Context, Error, Result};

const LOGIND_SESSIONS: &str = "/run/systemd/sessions";

/// The login session that this process was started in, for a daemon that is to end with it.
#[derive(Debug)]
pub struct LoginSession {
    /// Becomes readable when the session may have ended.
    signal: OwnedFd,
    /// logind's record of it. Without one, the session is its leader.
    record: Option<PathBuf>,
}

fn session_leader() -> Result<Pid> {
    Pid::from_raw(own_session()).ok_or_else(|| {
        Error::failed("there is no login session to end with")
            .with_cure("start it from a login, or leave out --session")
    })
}

impl LoginSession {
    /// The session as logind or elogind knows it, else that of the terminal. Call it before going into the background.
    pub fn current() -> Result<Self> {
        let record = std::env::var_os("XDG_SESSION_ID")
            .map(|id| Path::new(LOGIND_SESSIONS).join(id))
            .filter(|record| record.is_file());
        let signal = match record {
            Some(_) => {
                inotify::init(inotify::CreateFlags::CLOEXEC | inotify::CreateFlags::NONBLOCK)
                    .and_then(|watch| {
                        inotify::add_watch(
                            &watch,
                            LOGIND_SESSIONS,
                            inotify::WatchFlags::MOVED_TO | inotify::WatchFlags::DELETE,
                        )
                        .map(|_| watch)
                    })
            }
            None => rustix::process::pidfd_open(session_leader()?, PidfdFlags::empty()),
        };
        Ok(Self { signal: signal.cannot(|| "watch the login session")?, record })
    }

    /// Blocks until it has ended.
    pub fn wait_until_ended(self) {
        let Some(record) = self.record else { return wait_readable([self.signal.as_fd()], None) };
        // logind keeps a session as "closing" for as long as a process of it, such as this one, is left.
        while std::fs::read_to_string(&record).is_ok_and(|text| !text.contains("STATE=closing")) {
            wait_readable([self.signal.as_fd()], None);
            let _ = rustix::io::read(&self.signal, &mut [0; 4096]);
        }
    }
}
