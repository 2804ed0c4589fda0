//! Looking through `/proc`: who holds a volume, and whose a process is.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use super::files::{attribute, attribute_bytes, names_in};
use super::mark::Mark;

pub(crate) struct Process {
    pub id: i32,
    directory: PathBuf,
}

pub(crate) fn all() -> impl Iterator<Item = Process> {
    let proc = Path::new("/proc");
    names_in(proc)
        .into_iter()
        .filter_map(|name| Some(Process { id: name.parse().ok()?, directory: proc.join(name) }))
}

impl Process {
    pub(crate) fn with_id(id: i32) -> Self {
        Self { id, directory: format!("/proc/{id}").into() }
    }

    pub(super) fn this() -> Self {
        Self { id: nix::unistd::getpid().as_raw(), directory: "/proc/self".into() }
    }

    pub(super) fn directory(&self) -> &Path {
        &self.directory
    }

    /// As `less (812)`, or `ffmpeg (812) in the Docker container 3f2a9c1be047`.
    pub(crate) fn describe(&self) -> String {
        let container = self.container().filter(|it| Some(it) != Self::this().container().as_ref());
        let place = container.map(|container| format!(" in {container}")).unwrap_or_default();
        format!("{} ({}){place}", self.name(), self.id)
    }

    fn container(&self) -> Option<String> {
        let cgroups = attribute_bytes(&self.directory, "cgroup")?;
        String::from_utf8_lossy(&cgroups).lines().find_map(super::containers::in_cgroup)
    }

    pub(crate) fn name(&self) -> String {
        attribute(&self.directory, "comm").unwrap_or_default()
    }

    /// The file names of its first two arguments: the program, and the script if that is an interpreter.
    pub(crate) fn programs(&self) -> Vec<String> {
        let arguments = String::from_utf8_lossy(
            &attribute_bytes(&self.directory, "cmdline").unwrap_or_default(),
        )
        .into_owned();
        arguments
            .split('\0')
            .take(2)
            .filter_map(|argument| argument.rsplit('/').next())
            .map(Into::into)
            .collect()
    }

    /// Reads only links and text, so a dead filesystem cannot hang it.
    pub(super) fn holds(&self, mount_point: &Path) -> bool {
        let descriptors =
            names_in(&self.directory.join("fd")).into_iter().map(|number| format!("fd/{number}"));
        let mut links = ["cwd", "root", "exe"].map(String::from).into_iter().chain(descriptors);
        links.any(|link| {
            fs::read_link(self.directory.join(link))
                .is_ok_and(|target| target.starts_with(mount_point))
        }) || fs::read_to_string(self.directory.join("maps"))
            .is_ok_and(|maps| maps.contains(&format!(" {}/", mount_point.display())))
    }

    fn stat(&self) -> Option<Stat> {
        let line = String::from_utf8_lossy(&attribute_bytes(&self.directory, "stat")?).into_owned();
        Some(Stat(line.rsplit_once(") ")?.1.to_owned()))
    }

    pub(super) fn has_ended(&self) -> bool {
        self.stat().is_none_or(|stat| stat.has_ended())
    }

    /// `None` for a thread of the kernel's, and for a process that has ended.
    pub(super) fn kin(&self) -> Option<Kin> {
        const KERNEL_THREAD: u32 = 0x0020_0000;
        let stat = self.stat().filter(|stat| !stat.has_ended())?;
        stat.field::<u32>(Stat::FLAGS).filter(|flags| flags & KERNEL_THREAD == 0)?;
        Some(Kin {
            id: self.id,
            started: stat.field(Stat::STARTED)?,
            parent: stat.field(Stat::PARENT)?,
            group: stat.field(Stat::GROUP)?,
            session: stat.field(Stat::SESSION)?,
        })
    }

    /// Its path in the hierarchy of version 2.
    pub(crate) fn cgroup(&self) -> Option<PathBuf> {
        let lines = attribute_bytes(&self.directory, "cgroup")?;
        let path = lines.split(|byte| *byte == b'\n').find_map(|line| line.strip_prefix(b"0::"))?;
        Some(OsStr::from_bytes(path).into())
    }

    /// The mark in its environment.
    pub(super) fn mark(&self) -> Option<Mark> {
        let environment = self.environment()?;
        let value = environment
            .split(|byte| *byte == 0)
            .find_map(|entry| entry.strip_prefix(Mark::VARIABLE.as_bytes())?.strip_prefix(b"="))?;
        Mark::parse(std::str::from_utf8(value).ok()?)
    }

    /// It reads as empty in the middle of an `exec`, which is where a step's last child often is when the step ends.
    fn environment(&self) -> Option<Vec<u8>> {
        let read = || fs::read(self.directory.join("environ")).ok();
        for _ in 0..200 {
            let environment = read()?;
            if !environment.is_empty() {
                return Some(environment);
            }
            if !self.stat()?.is_being_loaded() {
                break;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        read()
    }
}

/// What follows the name in `/proc/PID/stat`.
struct Stat(String);

impl Stat {
    // The fields' numbers in proc_pid_stat(5).
    const STATE: usize = 3;
    const PARENT: usize = 4;
    const GROUP: usize = 5;
    const SESSION: usize = 6;
    const FLAGS: usize = 9;
    const THREADS: usize = 20;
    const STARTED: usize = 22;
    const MEMORY: usize = 23;
    const END_OF_CODE: usize = 27;

    fn field<T: FromStr>(&self, number: usize) -> Option<T> {
        self.0.split(' ').nth(number - Self::STATE)?.parse().ok()
    }

    /// A process whose first thread has ended shows as a zombie while the others run.
    fn has_ended(&self) -> bool {
        matches!(self.field(Self::STATE), Some('Z' | 'X'))
            && self.field(Self::THREADS) <= Some(1_u32)
    }

    fn is_being_loaded(&self) -> bool {
        self.field(Self::MEMORY) > Some(0_u64) && self.field(Self::END_OF_CODE) == Some(0_u64)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Kin {
    pub id: i32,
    started: u64,
    pub parent: i32,
    pub group: i32,
    pub session: i32,
}

impl Kin {
    /// Ids are reused, but not within one tick of the clock.
    pub(super) fn identity(&self) -> (i32, u64) {
        (self.id, self.started)
    }
}

/// `less (812)` for each process that keeps the mount busy.
pub(crate) fn holders(mount_point: &Path) -> Vec<String> {
    all().filter(|process| process.holds(mount_point)).map(|process| process.describe()).collect()
}

/// Our session. It is 0, here as in `/proc`, under an init that starts none or when its leader is outside our container.
pub(crate) fn own_session() -> i32 {
    nix::unistd::getsid(None).map_or(0, nix::unistd::Pid::as_raw)
}
