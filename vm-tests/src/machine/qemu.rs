//! The QEMU process that emulates the guest.

use std::cell::RefCell;
use std::fs;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::agent::Agent;
use super::hardware::Hardware;
use super::qmp::Qmp;
use crate::host::text;

pub struct Machine {
    process: Child,
    qmp: RefCell<Qmp>,
    pub agent: Agent,
    scratch: TempDir,
}

impl Machine {
    /// Boots the files in `dir`, writing to its disk.
    pub fn boot(dir: &Path, hardware: Hardware) -> Self {
        Self::start(dir, hardware, "off", &[])
    }

    /// Continues from what [`Machine::save`] left in `dir`, changing nothing there.
    pub fn resume(dir: &Path, hardware: Hardware) -> Self {
        let load = format!("exec:cat {}", state_file(dir));
        let machine = Self::start(dir, hardware, "on", &["-incoming", &load]);
        machine.poll("query-status", |reply| reply["status"] == "running");
        machine
    }

    pub fn save(self, dir: &Path) {
        self.qmp("migrate-set-parameters", json!({ "max-bandwidth": 1u64 << 34 }));
        self.qmp("migrate", json!({ "uri": format!("exec:cat > {}", state_file(dir)) }));
        self.poll("query-migrate", |reply| reply["status"] == "completed");
    }

    fn start(dir: &Path, hardware: Hardware, snapshot: &str, extra: &[&str]) -> Self {
        let scratch = TempDir::with_prefix("automount-vm-").expect("a temporary directory");
        let (dir, tmp) = (text(dir), text(scratch.path()));
        fs::create_dir(format!("{tmp}/share")).expect("the shared directory");
        let listener = UnixListener::bind(format!("{tmp}/agent")).expect("the agent's socket");
        let disk = format!("if=none,id=root,format=raw,cache=unsafe,file={dir}/disk.img");
        // The parent-death signal keeps a killed test run from leaving emulators behind.
        let mut process = Command::new("setpriv")
            .args(["--pdeathsig", "KILL", hardware.emulator()])
            .args(["-kernel", &format!("{dir}/vmlinuz"), "-initrd", &format!("{dir}/initrd.img")])
            .args(["-drive", &format!("{disk},snapshot={snapshot}")])
            .args(["-chardev", &format!("socket,id=agent,path={tmp}/agent")])
            .args(["-fsdev", &format!("local,id=share,path={tmp}/share,security_model=none")])
            .args(["-serial", &format!("file:{tmp}/console")])
            .args(hardware.options())
            .args(extra)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("setpriv starts");
        let pipes = process.stdin.take().zip(process.stdout.take()).expect("both are piped");
        let qmp = RefCell::new(Qmp::new(pipes.0, pipes.1));
        let agent = Agent(listener.accept().expect("QEMU has connected").0);
        Self { process, qmp, agent, scratch }
    }

    /// Has the guest run `script`, which restarts it, and returns once its agent listens again.
    pub fn restart(&self, script: &str) {
        let starts = || self.console().matches("The agent listens.").count();
        let (before, deadline) = (starts(), Instant::now() + Duration::from_secs(600));
        self.qmp("set-action", json!({ "reboot": "reset" }));
        self.agent.send(script, Duration::from_secs(600)).expect("the guest is running");
        while starts() == before {
            assert!(Instant::now() < deadline, "the guest did not restart:\n{}", self.console());
            sleep(Duration::from_millis(200));
        }
        self.agent.drop_replies();
    }

    pub fn qmp(&self, command: &str, arguments: Value) -> Value {
        self.qmp.borrow_mut().execute(command, arguments)
    }

    fn poll(&self, query: &str, done: impl Fn(&Value) -> bool) {
        let deadline = Instant::now() + Duration::from_secs(120);
        loop {
            let reply = self.qmp(query, json!({}));
            if done(&reply) {
                return;
            }
            assert!(Instant::now() < deadline, "{query} is stuck at {reply}");
            sleep(Duration::from_millis(50));
        }
    }

    /// The host's side of the 9p share.
    pub fn share(&self) -> PathBuf {
        self.scratch.path().join("share")
    }

    /// What the kernel printed on the serial console.
    pub fn console(&self) -> String {
        let bytes = fs::read(self.scratch.path().join("console")).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        // Either fails only if QEMU is gone already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn state_file(dir: &Path) -> String {
    shell_words::quote(text(&dir.join("state"))).into_owned()
}
