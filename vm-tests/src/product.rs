//! Where the product's build results are, and how to run and question them in the guest.

use std::env;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;
use shell_words::quote;

use crate::guest::PATIENCE;
use crate::{Guest, Kernel, RootDisk, as_pi};

const DAEMON_ANSWERS: &str = r#"automountctl status --json | grep -E '"daemon": *true'"#;

/// A build of the two binaries.
#[derive(Clone, Copy)]
pub enum Build {
    Default,
    /// Without the default features, and with the C library built in.
    Static,
    StaticArm64,
}

impl Build {
    pub fn directory(self) -> PathBuf {
        let (variable, default) = match self {
            Self::Default => ("AUTOMOUNT_BIN_DIR", "target/release"),
            Self::Static => ("AUTOMOUNT_STATIC_BIN_DIR", "target/static/amd64"),
            Self::StaticArm64 => ("AUTOMOUNT_STATIC_ARM64_BIN_DIR", "target/static/arm64"),
        };
        workspace().join(env::var_os(variable).unwrap_or_else(|| default.into()))
    }
}

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("this crate is a workspace member")
}

/// The product's Debian package for this architecture.
pub fn deb_package(architecture: &str) -> PathBuf {
    let name = format!("automount_{}-1_{architecture}.deb", env!("CARGO_PKG_VERSION"));
    workspace().join("target/debian").join(name)
}

impl Guest {
    /// A guest with the product installed and not running.
    pub fn with_product() -> Self {
        Self::with_product_on(Kernel::default())
    }

    /// Like [`Guest::with_product`], on the given kernel.
    pub fn with_product_on(kernel: Kernel) -> Self {
        let guest = Self::resume_on(kernel, RootDisk::Internal);
        guest.install(Build::Default);
        guest
    }

    /// A guest whose daemon runs under the shipped unit. An empty `config` means no file at all.
    pub fn with_daemon(config: &str) -> Self {
        Self::with_daemon_on(Kernel::default(), config)
    }

    /// Like [`Guest::with_daemon`], on the given kernel.
    pub fn with_daemon_on(kernel: Kernel, config: &str) -> Self {
        let guest = Self::with_product_on(kernel);
        guest.start_daemon(config);
        guest
    }

    /// Installs the binaries and the system's units.
    pub fn install(&self, build: Build) {
        for binary in ["automountctl", "automountd"] {
            self.upload(&build.directory().join(binary), &format!("/usr/bin/{binary}"), "755");
        }
        for unit in ["automountd.service", "automount-shutdown.service"] {
            self.install_shipped(unit, &format!("/etc/systemd/system/{unit}"), "644");
        }
    }

    /// Copies one of the files in `automount-daemon/dist`.
    pub fn install_shipped(&self, name: &str, path: &str, mode: &str) {
        self.upload(&workspace().join("automount-daemon/dist").join(name), path, mode);
    }

    /// Starts or restarts the system's daemon, writing `config` first unless it is empty.
    pub fn start_daemon(&self, config: &str) {
        if !config.is_empty() {
            self.write("/etc/automount/config.toml", config);
        }
        self.sh("systemctl restart automountd");
        self.wait_for_daemon();
    }

    #[track_caller]
    pub fn wait_for_daemon(&self) {
        self.wait_until(DAEMON_ANSWERS);
    }

    /// Starts a daemon in the session of `pi`, who must be logged in.
    pub fn start_user_daemon(&self, arguments: &str) {
        self.sh(&as_pi(&format!("systemd-run --user --unit automountd automountd {arguments}")));
        self.wait_until(&as_pi(DAEMON_ANSWERS));
    }

    /// Kills the daemon alone, and keeps systemd from bringing it back.
    pub fn crash_daemon(&self) {
        self.write("/run/systemd/system/automountd.service.d/crash.conf", "[Service]\nRestart=no");
        self.sh("systemctl daemon-reload; systemctl kill --kill-whom=main -s KILL automountd");
        self.wait_until("systemctl is-failed automountd");
    }

    /// Returns once the daemon has done all that the present devices call for. This is what makes
    /// it meaningful to assert that something did not happen.
    #[track_caller]
    pub fn settle(&self) {
        // Status 1 reports a failed volume, which some tests are about.
        self.sh("if [ -e /run/udev/control ]; then udevadm settle; fi
                 pidof automountd
                 automountctl apply || [ $? = 1 ]");
    }

    /// Waits for the volume with this label or node to have `state` in `status --json`, and
    /// returns its entry.
    #[track_caller]
    pub fn wait_state(&self, volume: &str, state: &str) -> Value {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let status = self.json("automountctl status --json");
            let mut volumes = status["volumes"].as_array().into_iter().flatten();
            let named = |entry: &Value| entry["label"] == volume || entry["device"] == volume;
            if let Some(entry) = volumes.find(|entry| named(entry) && entry["state"] == state) {
                return entry.clone();
            }
            assert!(Instant::now() < deadline, "{volume} never became {state}: {status:#}");
            sleep(Duration::from_millis(200));
        }
    }

    /// Waits until `count` runs have ended, and returns the newest from `history --json`.
    #[track_caller]
    pub fn wait_runs(&self, count: usize) -> Value {
        // Several times the usual patience: a run may start borg thrice, which emulation makes slow.
        let deadline = Instant::now() + 4 * PATIENCE;
        loop {
            let history = self.json("automountctl history --json");
            let runs = history.as_array().expect("an array of runs");
            assert!(runs.len() <= count, "more than {count} runs: {history:#}");
            if runs.len() == count && !runs[0]["finished"].is_null() {
                return runs[0].clone();
            }
            assert!(Instant::now() < deadline, "run {count} never ended: {history:#}");
            sleep(Duration::from_secs(1));
        }
    }

    /// Waits for a line of the daemon's log that matches `pattern`, an extended regex in any case.
    #[track_caller]
    pub fn wait_logged(&self, pattern: &str) -> String {
        self.wait_until(&format!("journalctl -o cat -t automountd | grep -iE {}", quote(pattern)))
    }
}
