//! The host's end of the command channel; `guest/agent.sh` is the other.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::net::RecvFlags;

/// How a command in the guest ended. Trailing newlines are dropped from both streams.
#[derive(Debug)]
pub struct Output {
    /// The exit status; 124 after a time-out.
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Asserts that one of the streams holds each of `words`, in any case.
    #[track_caller]
    pub fn says(&self, words: &[&str]) {
        let said = format!("{}\n{}", self.stdout, self.stderr);
        for word in words {
            assert!(said.to_lowercase().contains(&word.to_lowercase()), "no {word:?} in:\n{said}");
        }
    }
}

pub struct Agent(pub UnixStream);

impl Agent {
    /// Starts a script, and does not wait for its reply.
    pub fn send(&self, script: &str, timeout: Duration) -> io::Result<()> {
        (&self.0).write_all(format!("{}\0{script}\0", timeout.as_secs()).as_bytes())
    }

    /// Forgets what has arrived, which may be a part of a reply.
    pub fn drop_replies(&self) {
        while rustix::net::recv(&self.0, &mut [0; 4096], RecvFlags::DONTWAIT)
            .is_ok_and(|(length, _)| length > 0)
        {}
    }

    pub fn run(&self, script: &str, timeout: Duration) -> io::Result<Output> {
        // The guest enforces the time-out; this one is for a guest that no longer answers.
        self.0.set_read_timeout(Some(timeout + Duration::from_secs(20)))?;
        self.send(script, timeout)?;

        let mut reader = BufReader::new(&self.0);
        let mut field = || {
            let mut bytes = Vec::new();
            reader.read_until(0, &mut bytes)?;
            match bytes.pop() {
                Some(0) => Ok(String::from_utf8_lossy(&bytes).into_owned()),
                _ => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
            }
        };
        let status = field()?.parse().map_err(io::Error::other)?;
        Ok(Output { status, stdout: field()?, stderr: field()? })
    }
}
