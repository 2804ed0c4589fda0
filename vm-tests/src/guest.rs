//! A running guest: commands, conditions, files, and its logs when a test fails.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;
use shell_words::quote;

use crate::machine::{self, Clock, Hardware, Kernel, Machine, Output, RootDisk};

/// Far more than anything needs on a loaded host: only a failing test waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

const DIAGNOSTICS: &str = "
    if [ -d /run/systemd/system ]; then
        echo '-- journal and kernel'; journalctl --no-hostname -o short-monotonic -n 50
        echo '-- daemon'; journalctl -o short-monotonic --no-hostname -n 80 -t automountd -t automountctl
    else
        echo '-- kernel'; dmesg | tail -n 30
        echo '-- syslog'; logread | tail -n 50
        echo '-- mounts'; cat /proc/self/mountinfo
    fi
    echo '-- devices'; lsblk -o NAME,RM,RO,SIZE,FSTYPE,LABEL,MOUNTPOINTS || true
    echo '-- /media'; ls -lA /media";

/// A private copy of the booted guest. Scripts run as root under `bash -e`.
pub struct Guest {
    pub(crate) machine: Machine,
    names: Cell<u32>,
}

impl Guest {
    /// Resumes the guest as it was after booting, without the product.
    pub fn resume(root: RootDisk) -> Self {
        Self::resume_on(Kernel::default(), root)
    }

    /// Like [`Guest::resume`], on the given kernel.
    pub fn resume_on(kernel: Kernel, root: RootDisk) -> Self {
        Self::resume_with(Hardware { kernel, root, clock: Clock::Host })
    }

    /// A guest whose clock counts instructions while it works, so that the host's load does not show in its times.
    pub fn resume_counting() -> Self {
        let (kernel, root) = (Kernel::default(), RootDisk::Internal);
        Self::resume_with(Hardware { kernel, root, clock: Clock::Instructions })
    }

    fn resume_with(hardware: Hardware) -> Self {
        let guest = Self { machine: machine::resume(hardware), names: Cell::new(0) };
        // QEMU cannot save a machine whose share is mounted.
        guest.sh("mount -t 9p -o trans=virtio,msize=512000 share /share");
        guest
    }

    /// Runs a script, whatever its status, ending it after `timeout`.
    #[track_caller]
    pub fn run_within(&self, timeout: Duration, script: &str) -> Output {
        match self.machine.agent.run(script, timeout) {
            Ok(output) => output,
            Err(error) => panic!("the guest stopped answering ({error}) during:\n{script}"),
        }
    }

    /// Runs a script that must end with `status`.
    #[track_caller]
    pub fn exits(&self, status: i32, script: &str) -> Output {
        let output = self.run_within(PATIENCE, script);
        let Output { status: actual, stdout, stderr } = &output;
        let note = if *actual == 124 { " (timed out)" } else { "" };
        assert!(
            *actual == status,
            "status {actual}{note} instead of {status} from:\n{script}\n{stdout}\n{stderr}"
        );
        output
    }

    /// Runs a script that must succeed, and returns its stdout.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.exits(0, script).stdout
    }

    /// Runs a script that must succeed and print JSON.
    #[track_caller]
    pub fn json(&self, script: &str) -> Value {
        let text = self.sh(script);
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("{script}: {error}:\n{text}"))
    }

    /// Repeats a shell condition until it holds, and returns what it printed then.
    #[track_caller]
    pub fn wait_until(&self, condition: &str) -> String {
        self.sh(&format!(
            "until said=$({condition}) 2>/dev/null; do sleep 0.2; done; echo \"$said\""
        ))
    }

    /// Writes a file, making its directories.
    pub fn write(&self, path: &str, content: &str) {
        let parent = Path::new(path).parent().expect("an absolute path").display();
        self.sh(&format!("mkdir -p {parent}; printf %s {} >{path}", quote(content)));
    }

    /// Adds a line, or several, to a file.
    pub fn append(&self, path: &str, lines: &str) {
        self.sh(&format!("printf '%s\\n' {} >>{path}", quote(lines)));
    }

    /// Copies one of the host's files in, with the given octal mode.
    #[track_caller]
    pub fn upload(&self, source: &Path, path: &str, mode: &str) {
        let name = self.unique_name("file");
        if let Err(error) = fs::copy(source, self.share().join(&name)) {
            panic!("cannot copy {} into the guest: {error}", source.display());
        }
        self.sh(&format!("install -D -m {mode} /share/{name} {path}"));
    }

    /// Where the guest's `/share` is on the host.
    pub fn share(&self) -> PathBuf {
        self.machine.share()
    }

    /// Ends the machine at once. What it had not yet sent to a drive never reaches that image.
    pub fn cut_power(self) {
        drop(self);
    }

    /// Stops udevd and undoes what its rules set up, as on a machine that never ran it.
    pub fn stop_udevd(&self) {
        self.sh("systemctl mask --now systemd-udevd{-control.socket,-kernel.socket,.service}
                 rm -r /run/udev /dev/disk
                 echo 0 >/sys/module/block/parameters/events_dfl_poll_msecs");
    }

    pub(crate) fn unique_name(&self, prefix: &str) -> String {
        self.names.set(self.names.get() + 1);
        format!("{prefix}{:03}", self.names.get())
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        if std::thread::panicking() {
            match self.machine.agent.run(DIAGNOSTICS, Duration::from_secs(30)) {
                Ok(output) => eprintln!("{}\n{}", output.stdout, output.stderr),
                Err(_) => eprintln!("-- console\n{}", self.machine.console()),
            }
        }
    }
}
