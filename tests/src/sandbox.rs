//! A mount namespace, state directory and mount root of a test's own, with rules that reach only its own images.

use std::any::Any;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{PoisonError, RwLock};

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Daemon, Ran, Stick, binary, cannot_run, released_binary, run, sh, wait_until};

/// Every daemon hears of every loop device, so a test that counts or floods events needs the machine to itself.
static MACHINE: RwLock<()> = RwLock::new(());

pub struct Sandbox {
    directory: TempDir,
    _turn: Box<dyn Any>,
}

/// Opens a [`Sandbox`], or ends the test with a loud word if that cannot be done here.
#[macro_export]
macro_rules! sandbox {
    () => {
        $crate::sandbox!(is_alone: false)
    };
    (alone) => {
        $crate::sandbox!(is_alone: true)
    };
    (is_alone: $is_alone:expr) => {
        match $crate::Sandbox::open($is_alone) {
            Some(sandbox) => sandbox,
            None => return,
        }
    };
}

impl Sandbox {
    /// The namespace is this thread's, and that of the processes that it starts.
    pub fn open(is_alone: bool) -> Option<Self> {
        if !nix::unistd::geteuid().is_root()
            || !Path::new("/dev/loop-control").exists()
            || nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).is_err()
        {
            cannot_run("it needs root and loop devices");
            return None;
        }
        let turn: Box<dyn Any> = if is_alone {
            Box::new(MACHINE.write().unwrap_or_else(PoisonError::into_inner))
        } else {
            Box::new(MACHINE.read().unwrap_or_else(PoisonError::into_inner))
        };
        mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)
            .unwrap();
        let directory = tempfile::Builder::new().prefix("automount-test-").tempdir().unwrap();
        mount(Some("sandbox"), directory.path(), Some("tmpfs"), MsFlags::empty(), Some("mode=755"))
            .unwrap();
        let sandbox = Self { directory, _turn: turn };
        ["images", "out"].into_iter().for_each(|name| fs::create_dir(sandbox.path(name)).unwrap());
        fs::set_permissions(sandbox.path("out"), fs::Permissions::from_mode(0o1777)).unwrap();
        sandbox.rule("");
        Some(sandbox)
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.directory.path().join(relative)
    }

    /// Replaces `@` with the sandbox's directory.
    pub fn fill(&self, text: &str) -> String {
        text.replace('@', self.directory.path().to_str().unwrap())
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        sh(&self.fill(script))
    }

    pub fn write(&self, relative: &str, text: &str) {
        fs::write(self.path(relative), self.fill(text)).unwrap();
    }

    /// Writes a config that goes on from `[settings]`, and that ignores every device but our images.
    pub fn config(&self, text: &str) {
        self.write("config.toml", &format!("ignore = [{{ not = {{ backing_file = '@/images/*' }} }}]\n[settings]\nmount_root = '@/media'\npoll_interval = '20ms'\n{text}"));
    }

    /// Writes a config whose one rule takes all our images and has these actions.
    pub fn rule(&self, actions: &str) {
        self.config(&format!(
            "[[rule]]\nname = 'test'\nmatch = {{ backing_file = '@/images/*' }}\n{actions}"
        ));
    }

    /// A rule that notes each hook in `out/hooks`, with these further actions.
    pub fn noting_rule(&self, more: &str) {
        let note = |hook: &str| {
            format!("{hook} = {{ shell = 'echo $AUTOMOUNT_NAME {hook} >> @/out/hooks' }}\n")
        };
        let hooks =
            ["on_insert", "on_mount", "before_unmount", "on_unmount", "on_remove", "on_error"]
                .into_iter()
                .filter(|hook| !more.lines().any(|line| line.trim_start().starts_with(hook)));
        self.rule(&(hooks.map(note).collect::<String>() + more));
    }

    /// The lines of a file in `out`.
    pub fn lines(&self, name: &str) -> Vec<String> {
        fs::read_to_string(self.path("out").join(name))
            .unwrap_or_default()
            .lines()
            .map(Into::into)
            .collect()
    }

    /// The hooks that have been noted for a volume.
    pub fn hooks(&self, name: &str) -> Vec<String> {
        self.lines("hooks")
            .iter()
            .filter_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
            .map(Into::into)
            .collect()
    }

    #[track_caller]
    pub fn wait_for_hook(&self, name: &str, hook: &str) {
        wait_until(&format!("{hook} has run for {name}"), || {
            self.hooks(name).iter().any(|ran| ran == hook)
        });
    }

    /// Waits for a step to write a line, such as its process id, to a file in `out`.
    #[track_caller]
    pub fn wait_for_line(&self, name: &str) -> String {
        wait_until(&format!("out/{name} has a line"), || !self.lines(name).is_empty());
        self.lines(name).remove(0)
    }

    /// Ends every [`PAUSE`](crate::PAUSE).
    pub fn let_steps_go_on(&self) {
        self.write("out/go", "");
    }

    pub fn command(&self, program: &str) -> Command {
        self.command_at(&binary(program))
    }

    pub fn released_command(&self, program: &str) -> Command {
        self.command_at(&released_binary(program))
    }

    fn command_at(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.arg("-c").arg(self.path("config.toml")).arg("--state-dir").arg(self.path("state"));
        command
    }

    /// `@` in an argument is the sandbox's directory.
    pub fn ctl(&self, arguments: &[&str]) -> Ran {
        run(self.command("automountctl").args(arguments.iter().map(|argument| self.fill(argument))))
    }

    /// Runs a program as a user who has only these groups.
    pub fn as_user(&self, uid: u32, groups: &[u32]) -> Command {
        // The build directory may be closed to others.
        self.sh(&format!("test -e @/automountctl || cp {} @/", binary("automountctl").display()));
        let groups = groups.iter().map(u32::to_string).collect::<Vec<_>>().join(",");
        let mut command = Command::new("setpriv");
        command.args([
            format!("--reuid={uid}"),
            format!("--regid={uid}"),
            if groups.is_empty() { "--clear-groups".into() } else { format!("--groups={groups}") },
        ]);
        command
            .arg(self.path("automountctl"))
            .arg("--state-dir")
            .arg(self.path("state"))
            .process_group(0);
        command
    }

    pub fn daemon_command(&self, source: &str) -> Command {
        let mut command = self.command("automountd");
        command.args(["--source", source]);
        command
    }

    pub fn daemon(&self, source: &str) -> Daemon {
        Daemon::start(self.daemon_command(source), &self.path("log"))
    }

    pub fn released_daemon(&self) -> Daemon {
        let mut command = self.released_command("automountd");
        command.args(["--source", "kernel"]);
        Daemon::start(command, &self.path("released-log"))
    }

    /// Waits until a volume, named by its label or node, has a status that `holds`, and returns that.
    #[track_caller]
    pub fn wait_for_status(&self, volume: &str, holds: impl Fn(&Value) -> bool) -> Value {
        let mut found = None;
        wait_until(&format!("the status of {volume} is as expected"), || {
            let status = self.ctl(&["status", "--json"]).json();
            let is_named = |entry: &&Value| entry["label"] == volume || entry["device"] == volume;
            found = status["volumes"].as_array().unwrap().iter().find(is_named).cloned();
            found.as_ref().is_some_and(&holds)
        });
        found.unwrap()
    }

    /// The latest status of the volume with this label.
    #[track_caller]
    pub fn status_of(&self, label: &str) -> Value {
        let status = self.ctl(&["status", "--json"]).json();
        let found =
            status["volumes"].as_array().unwrap().iter().find(|volume| volume["label"] == label);
        found.unwrap_or_else(|| panic!("{label} is not in {status:#}")).clone()
    }

    /// A fresh filesystem in `images/NAME`, not yet plugged in.
    pub fn image(&self, name: &str, fs_type: &str, label: impl AsRef<OsStr>) -> PathBuf {
        let (mebibytes, flags): (u64, &[&str]) = match fs_type {
            "xfs" => (300, &["-q"]),
            "btrfs" => (128, &["-q"]),
            "ntfs" => (8, &["-q", "-F", "-Q"]),
            "exfat" => (8, &[]),
            _ => (4, &["-q"]),
        };
        let image = self.path("images").join(name);
        fs::File::create(&image).unwrap().set_len(mebibytes << 20).unwrap();
        run(Command::new(format!("mkfs.{fs_type}")).args(flags).arg("-L").arg(label).arg(&image))
            .ok();
        image
    }

    /// A disk in `images/disk` whose two partitions are labelled `one` and `two`.
    pub fn two_partitions(&self) {
        self.sh("cd @/images; truncate -s 16M disk; printf ',6M\\n,\\n' | sfdisk -q disk
                 mkfs.ext4 -qF -L one -E offset=1048576 disk 6M; mkfs.ext4 -qF -L two -E offset=7340032 disk 6M");
    }

    /// Plugs in a fresh ext4 filesystem.
    pub fn plug(&self, label: &str) -> Stick {
        Stick::plug(&self.image(label, "ext4", label))
    }

    /// The mounts under the mount root, by their path from there, each with its line in mountinfo.
    pub fn mount_table(&self) -> Vec<(String, String)> {
        let root = self.fill("@/media/");
        let table =
            String::from_utf8_lossy(&fs::read("/proc/thread-self/mountinfo").unwrap()).into_owned();
        let mut mounts: Vec<_> = table
            .lines()
            .filter_map(|line| {
                Some((line.split(' ').nth(4)?.strip_prefix(&root)?.to_owned(), line.to_owned()))
            })
            .collect();
        mounts.sort();
        mounts
    }

    pub fn mounts(&self) -> Vec<String> {
        self.mount_table().into_iter().map(|(name, _)| name).collect()
    }

    pub fn directories(&self) -> Vec<String> {
        let mut names: Vec<String> = fs::read_dir(self.path("media"))
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }

    /// Waits until exactly these are mounted, and no other directory is left.
    #[track_caller]
    pub fn wait_for_mounts(&self, names: &[&str]) {
        wait_until(&format!("exactly {names:?} are mounted"), || {
            self.mounts() == names && self.directories() == names
        });
    }

    /// Gives this namespace a copy of `/etc` to change.
    pub fn own_etc(&self) {
        self.sh("cp -a /etc @/etc && rm -rf @/etc/automount && mount --bind @/etc /etc");
    }

    /// Puts a script in the place of a tool, for this namespace. It finds the real one at `$REAL`.
    pub fn replace_tool(&self, tool: &str, script: &str) {
        self.write(&format!("fake-{tool}"), &format!("#!/bin/sh\nREAL=@/real-{tool}\n{script}\n"));
        self.sh(&format!("path=$(command -v {tool}); cp $path @/real-{tool}; chmod +x @/fake-{tool}; mount --bind @/fake-{tool} $path"));
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // What the product attached, and a failed test never had it detach.
        let _ = run(Command::new("sh").args(["-c", &self.fill("for image in @/images/*; do losetup -nO NAME -j $image | xargs -r losetup -d; done")]));
        let _ = umount2(self.directory.path(), MntFlags::MNT_DETACH);
    }
}
