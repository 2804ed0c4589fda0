//! Every external tool is run from here: by argv, from fixed directories, with a clean environment and a time-out.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{Seek, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::time::Duration;

use super::child::{Cancel, Supervised, describe_exit};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::sys::{ChildSetup, Credentials, prepare_child};
use crate::text::excerpt;

/// Where tools are looked for. The last is NixOS's.
pub(crate) const SEARCH_PATH: &str =
    "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin:/run/current-system/sw/bin";

const USUAL_TIMEOUT: Duration = Duration::from_secs(60);
/// As much as cryptsetup takes for a key, the longest output that we use.
pub(crate) const MOST_OUTPUT: usize = 8 << 20;

pub(crate) fn is_executable(path: &Path) -> bool {
    path.metadata().is_ok_and(|meta| meta.is_file() && meta.permissions().mode() & 0o111 != 0)
}

pub(crate) fn find_in(search_path: &OsStr, name: &str) -> Option<PathBuf> {
    std::env::split_paths(search_path)
        .map(|directory| directory.join(name))
        .find(|path| is_executable(path))
}

pub(crate) fn find(name: &str) -> Option<PathBuf> {
    find_in(SEARCH_PATH.as_ref(), name)
}

/// The package that holds a tool, by Debian's name.
pub(crate) fn package_of(tool: &str) -> &str {
    match tool {
        "blkid" => "util-linux",
        "losetup" => "mount",
        "lvm" => "lvm2",
        "e2fsck" => "e2fsprogs",
        "fsck.vfat" => "dosfstools",
        "fsck.exfat" => "exfatprogs",
        "fsck.f2fs" => "f2fs-tools",
        "fsck.hfsplus" => "hfsprogs",
        "xfs_repair" => "xfsprogs",
        "btrfs" => "btrfs-progs",
        "ntfsfix" | "ntfs-3g.probe" => "ntfs-3g",
        "mount.exfat-fuse" => "exfat-fuse",
        other => other,
    }
}

/// A file that is on no disk.
pub(crate) fn in_memory(bytes: &[u8]) -> Result<File> {
    let descriptor = rustix::fs::memfd_create("input", rustix::fs::MemfdFlags::CLOEXEC)
        .cannot(|| "create a memfd")?;
    let mut file = File::from(descriptor);
    file.write_all(bytes).and_then(|()| file.rewind()).cannot(|| "fill a memfd")?;
    Ok(file)
}

pub(crate) struct Tool {
    name: String,
    command: Command,
    timeout: Option<Duration>,
    setup: ChildSetup,
    cancel: Cancel,
}

pub(crate) struct Output {
    name: String,
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
}

impl Tool {
    pub(crate) fn new(name: &str) -> Result<Self> {
        let program = find(name).ok_or_else(|| {
            Error::new(ErrorKind::Unsupported, format!("`{name}` is not installed"))
                .with_cure(format!("install the package {}", package_of(name)))
        })?;
        let mut command = Command::new(program);
        command.env_clear().env("PATH", SEARCH_PATH).env("LC_ALL", "C.UTF-8");
        Ok(Self::from_command(name, command))
    }

    pub(crate) fn from_command(name: &str, mut command: Command) -> Self {
        command.current_dir("/").stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let setup = ChildSetup { dies_with_us: true, ..ChildSetup::default() };
        Self {
            name: name.to_owned(),
            command,
            timeout: Some(USUAL_TIMEOUT),
            setup,
            cancel: Cancel::new(),
        }
    }

    pub(crate) fn arg(self, argument: impl AsRef<OsStr>) -> Self {
        self.args([argument])
    }

    pub(crate) fn args(mut self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    pub(crate) fn timeout(mut self, timeout: Option<Duration>) -> Self {
        self.timeout = timeout;
        self
    }

    pub(crate) fn cancelled_by(mut self, cancel: &Cancel) -> Self {
        self.cancel = cancel.clone();
        self
    }

    pub(crate) fn run_as(mut self, credentials: Option<Credentials>) -> Self {
        self.setup.credentials = credentials;
        self
    }

    /// Hands over bytes on standard input, through memory that no other process can name.
    pub(crate) fn input(mut self, bytes: &[u8]) -> Result<Self> {
        self.command.stdin(in_memory(bytes)?);
        Ok(self)
    }

    /// A service manager kills everything in a service's cgroup at a restart, so what must outlive us goes to the root
    /// cgroup. That needs no bus and works under any unit file.
    pub(crate) fn outside_our_service(mut self) -> Self {
        let ours = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        if ours.contains(".service") || ours.contains(".scope") || ours.contains("/openrc") {
            let hierarchies = ["", "unified", "systemd", "openrc"]
                .map(|name| Path::new("/sys/fs/cgroup").join(name));
            let open =
                |root: &PathBuf| File::options().write(true).open(root.join("cgroup.procs")).ok();
            self.setup.cgroups = hierarchies.iter().filter_map(open).collect();
        }
        self
    }

    /// Starts it, and leaves it running when we end. Only its standard error is ours to read.
    pub(crate) fn outlive_us(mut self, input: Stdio, output: Stdio) -> Result<std::process::Child> {
        prepare_child(&mut self.command, ChildSetup { dies_with_us: false, ..self.setup });
        self.command.stdin(input).stdout(output).spawn().cannot(|| format!("run `{}`", self.name))
    }

    /// Runs it, whatever its exit status.
    pub(crate) fn output(mut self) -> Result<Output> {
        prepare_child(&mut self.command, self.setup);
        let mut child = self.command.spawn().cannot(|| format!("run `{}`", self.name))?;
        let pipes =
            [child.stdout.take().map(OwnedFd::from), child.stderr.take().map(OwnedFd::from)];
        let pipes = pipes.into_iter().flatten().map(Into::into).collect();
        let mut streams = [Vec::new(), Vec::new()];
        let mut keep = |index: usize, bytes: &[u8]| {
            if streams[index].len() <= MOST_OUTPUT {
                streams[index].extend_from_slice(bytes);
            }
        };
        let name = format!("`{}`", self.name);
        let (status, _) = Supervised {
            child,
            name: &name,
            pipes,
            timeout: self.timeout,
            cancel: &self.cancel,
            scope: None,
        }
        .wait(&mut keep)?;
        let [stdout, stderr] = streams;
        Ok(Output { name, status, stdout, stderr })
    }

    /// Runs it and returns its standard output; any status but 0 is an error.
    pub(crate) fn run(self) -> Result<String> {
        let output = self.output()?;
        if output.status.success() {
            Ok(String::from_utf8_lossy(&output.stdout).into_owned())
        } else {
            Err(output.failure())
        }
    }
}

impl Output {
    /// An error that quotes the tool's last words.
    pub(crate) fn failure(&self) -> Error {
        let text = String::from_utf8_lossy(if self.stderr.trim_ascii().is_empty() {
            &self.stdout
        } else {
            &self.stderr
        });
        let lines: Vec<&str> =
            text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        let words = lines[lines.len().saturating_sub(4)..].join(" ");
        let colon = if words.is_empty() { "" } else { ": " };
        Error::failed(format!(
            "{} {}{colon}{}",
            self.name,
            describe_exit(self.status),
            excerpt(&words, 500)
        ))
    }
}

/// Where the programs of steps are looked for: our own `PATH`, so that what runs in the user's shell runs here, less its
/// relative entries, and then the fixed directories, which cron's and udev's `PATH` lack.
pub(crate) fn step_search_path() -> OsString {
    let inherited = std::env::var_os("PATH").unwrap_or_default();
    let mut directories: Vec<PathBuf> =
        std::env::split_paths(&inherited).filter(|directory| directory.is_absolute()).collect();
    let missing: Vec<PathBuf> =
        std::env::split_paths(SEARCH_PATH).filter(|fixed| !directories.contains(fixed)).collect();
    directories.extend(missing);
    std::env::join_paths(directories).unwrap_or_else(|_| SEARCH_PATH.into())
}
