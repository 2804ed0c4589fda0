//! Flushing and unmounting, on loop devices in a mount namespace of the test's own.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use super::{Mounter, SystemMounter, UnmountRequest};
use crate::device::Device;
use crate::error::{ErrorKind, Result};
use crate::host::mountinfo;
use crate::host::writeback::flush_local;

/// A tmpfs, in which scripts start. `volume TYPE IMAGE DIRECTORY` makes and mounts a filesystem.
struct Sandbox {
    directory: TempDir,
    mounter: SystemMounter,
    _alone: std::sync::MutexGuard<'static, ()>,
}

/// A process that has said that it is ready, and is killed when dropped.
struct Holder(Child);

impl Drop for Holder {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

macro_rules! sandbox {
    () => {
        match Sandbox::open() {
            Some(sandbox) => sandbox,
            None => return,
        }
    };
}

impl Sandbox {
    fn open() -> Option<Self> {
        // Device numbers and mount ids are reused, and failures are remembered by them.
        static ALONE: std::sync::Mutex<()> = std::sync::Mutex::new(());
        let alone = crate::host::lock(&ALONE);
        let has_loops = std::path::Path::new("/dev/loop-control").exists();
        if !has_loops || nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).is_err() {
            assert!(std::env::var_os("CI").is_none(), "this test needs root and loop devices");
            std::io::stderr().write_all(b"\n*** SKIPPED a test that needs root ***\n").unwrap();
            return None;
        }
        let directory = TempDir::new().unwrap();
        let sandbox =
            Self { mounter: SystemMounter::new(directory.path()), directory, _alone: alone };
        sandbox.sh("mount --make-rprivate /; mount -t tmpfs sandbox $PWD");
        Some(sandbox)
    }

    fn command(&self, script: &str) -> Command {
        let volume = "volume() { truncate -s ${4:-8M} $2; mkfs.$1 -q $2; mkdir -p $3; mount -o loop $2 $3; }";
        let mut command = Command::new("sh");
        command.args(["-ec", &format!("{volume}\n{script}")]).current_dir(self.directory.path());
        command
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        let output = self.command(script).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).trim().to_owned()
    }

    /// Runs `script` under `prefix`, and then sleeps.
    fn hold(&self, prefix: &str, script: &str) -> Holder {
        let mut command =
            self.command(&format!("exec {prefix} sh -ec '{script}; echo ready; exec sleep 600'"));
        let mut holder = Holder(command.stdout(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(holder.0.stdout.take().unwrap()).lines();
        assert_eq!(lines.next().unwrap().unwrap(), "ready");
        holder
    }

    fn path(&self, relative: &str) -> PathBuf {
        self.directory.path().join(relative)
    }

    fn request(&self, relative: &str) -> UnmountRequest {
        let path = self.path(relative);
        let mount =
            mountinfo::read().unwrap().into_iter().rfind(|entry| entry.path == path).unwrap();
        let number = mount.source.metadata().unwrap().rdev();
        let device = Device::builder(&mount.source)
            .number(rustix::fs::major(number), rustix::fs::minor(number));
        crate::host::writeback::forget_failure(mount.number);
        UnmountRequest {
            device: device.build(),
            mount_id: Some(mount.id),
            directories: Vec::new(),
            is_gone: false,
            gone_beneath: Vec::new(),
            path,
        }
    }

    fn is_mounted(&self, request: &UnmountRequest) -> bool {
        let table = mountinfo::read().unwrap();
        table.iter().any(|entry| entry.number == request.device().number())
    }

    /// Copies an image as a power cut would leave it, and mounts the copy.
    fn after_power_cut(&self, image: &str, directory: &str) {
        self.sh(&format!("cp {image} {directory}.copy; mkdir {directory}; mount -o loop {directory}.copy {directory}"));
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(self.directory.path(), rustix::mount::UnmountFlags::DETACH);
    }
}

#[track_caller]
fn assert_busy(outcome: Result<()>, words: &str) {
    let error = outcome.unwrap_err();
    assert!(error.kind() == ErrorKind::Busy && error.cause().contains(words), "{error}");
}

#[test]
fn a_flush_reaches_the_disk_through_an_image_on_another_filesystem() {
    let sandbox = sandbox!();
    sandbox.sh("volume ext4 outer.img outer 32M; volume ext4 outer/inner.img inner; echo photo > inner/file");
    flush_local().unwrap();
    sandbox.after_power_cut("outer.img", "a");
    sandbox.after_power_cut("a/inner.img", "b");
    assert_eq!(sandbox.sh("cat b/file"), "photo");
}

#[test]
fn a_flush_reaches_what_is_covered_or_below_a_dead_mount_and_waits_for_neither() {
    let sandbox = sandbox!();
    // ntfs-3g on a plain file is a FUSE mount like any other, and once stopped it is as dead as a lost server.
    sandbox.sh("truncate -s 8M server.img; mkfs.ntfs -q -F -Q server.img; mkdir server");
    let server = sandbox
        .command("exec ntfs-3g -o no_detach server.img server")
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn();
    let server = Holder(server.unwrap());
    sandbox.sh("timeout 60 sh -c 'until mountpoint -q server; do sleep 0.01; done'
        volume ext4 below.img server/below; volume ext4 covered.img covered; volume btrfs pool.img pool 128M
        for name in server/below covered pool; do echo photo > $name/file; done
        mount -t tmpfs over covered; mount -t tmpfs over pool");
    sandbox.sh(&format!("kill -STOP {}", server.0.id()));
    flush_local().unwrap();
    sandbox.after_power_cut("below.img", "a");
    sandbox.after_power_cut("covered.img", "b");
    sandbox.sh("cp pool.img pool.copy; mkdir c; btrfs restore pool.copy c");
    assert_eq!(sandbox.sh("cat a/file b/file c/file"), "photo\nphoto\nphoto");
}

#[test]
fn a_failed_write_is_named_by_the_flush_and_again_by_the_unmount() {
    let sandbox = sandbox!();
    sandbox.sh(
        "mkdir small; mount -t tmpfs -o size=4M small small; volume ext4 small/disk.img disk 64M",
    );
    let request = sandbox.request("disk");
    sandbox.sh("head -c 16M /dev/urandom > disk/file");
    let error = flush_local().unwrap_err();
    assert!(error.cause().contains(sandbox.path("disk").to_str().unwrap()), "{error}");
    sandbox.sh("mount -o remount,size=128M small");
    let error = sandbox.mounter.unmount(&request).unwrap_err();
    assert!(
        error.to_string().contains("data may be lost") && !sandbox.is_mounted(&request),
        "{error}"
    );
}

#[test]
fn a_mount_is_found_after_its_parent_was_renamed() {
    let sandbox = sandbox!();
    sandbox.sh("volume ext4 disk.img usb/disk");
    let request = UnmountRequest {
        directories: vec![sandbox.path("usb/disk")],
        ..sandbox.request("usb/disk")
    };
    sandbox.sh("mv usb drives");
    sandbox.mounter.unmount(&request).unwrap();
    assert!(!sandbox.is_mounted(&request));
    assert_eq!(sandbox.sh("ls drives"), "");
}

#[test]
fn a_covered_mount_is_busy_even_if_its_medium_has_gone() {
    for cover in ["usb/disk", "usb"] {
        let sandbox = sandbox!();
        sandbox.sh("volume ext4 disk.img usb/disk");
        let request =
            UnmountRequest { is_gone: true, mount_id: None, ..sandbox.request("usb/disk") };
        sandbox.sh(&format!("mount -t tmpfs over {cover}"));
        assert!(!sandbox.mounter.is_mounted(request.device(), request.path()));
        assert_busy(sandbox.mounter.unmount(&request), "mounted over");
    }
}

#[test]
fn a_check_names_the_holder_and_never_unmounts() {
    let sandbox = sandbox!();
    sandbox.sh("volume ext4 disk.img disk");
    let request = sandbox.request("disk");
    let holder = sandbox.hold("", "cd disk");
    assert_busy(sandbox.mounter.check_unused(&request), &format!("({})", holder.0.id()));
    drop(holder);
    let expire = || rustix::mount::unmount(request.path(), rustix::mount::UnmountFlags::EXPIRE);
    for _ in 0..2 {
        sandbox.mounter.check_unused(&request).unwrap();
        assert_eq!(expire(), Err(rustix::io::Errno::AGAIN));
    }
}

#[test]
fn a_check_counts_only_the_copies_in_other_namespaces_that_would_stay() {
    let sandbox = sandbox!();
    sandbox.sh("mount --make-shared $PWD; volume ext4 disk.img disk; mkdir elsewhere");
    let request = sandbox.request("disk");
    let with_directory =
        UnmountRequest { directories: vec![sandbox.path("disk")], ..request.clone() };
    for (propagation, script, request, stays) in [
        ("slave", "true", &request, false),
        ("unchanged", "true", &request, false),
        ("slave", "cd disk", &request, true),
        ("slave", "mount --bind disk elsewhere", &with_directory, true),
        ("private", "true", &request, true),
        ("private", "cd disk", &with_directory, true),
        ("private", "true", &with_directory, false),
    ] {
        let holder = sandbox.hold(&format!("unshare -m --propagation {propagation}"), script);
        let outcome = sandbox.mounter.check_unused(request);
        assert_eq!(outcome.is_err(), stays, "{propagation}, {script}: {outcome:?}");
        if stays {
            assert_busy(outcome, &format!("({})", holder.0.id()));
        }
    }
    let holder = sandbox.hold("unshare -m", "true");
    sandbox.mounter.unmount(&with_directory).unwrap();
    sandbox.sh(&format!("! grep -q $PWD/disk /proc/{}/mountinfo", holder.0.id()));
}

#[test]
fn a_flush_never_makes_a_check_fail() {
    let sandbox = sandbox!();
    sandbox.sh("volume ext4 disk.img disk");
    let request = sandbox.request("disk");
    let mount =
        mountinfo::read().unwrap().into_iter().find(|entry| Some(entry.id) == request.mount_id);
    let turn = crate::host::writeback::Turn::wait_for(&mount.unwrap());
    let root = std::fs::File::open(request.path()).unwrap();
    std::thread::scope(|threads| {
        let check = threads.spawn(|| sandbox.mounter.check_unused(&request));
        // A slow flush: longer than a busy mount is tried again.
        std::thread::sleep(std::time::Duration::from_secs(1));
        drop((root, turn));
        check.join().unwrap().unwrap();
    });
}

#[test]
fn a_key_is_tested_without_unlocking() {
    let sandbox = sandbox!();
    sandbox.sh("truncate -s 20M vault.img
        printf sesame | cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --key-file - vault.img");
    let vault = Device::builder(sandbox.path("vault.img")).luks().build();
    sandbox.mounter.test_key(&vault, &crate::Key::new(*b"sesame")).unwrap();
    let error = sandbox.mounter.test_key(&vault, &crate::Key::new(*b"barley")).unwrap_err();
    assert!(error.cause().starts_with("wrong key"), "{error}");
}

#[test]
fn no_mounter_ejects_a_disk_that_another_namespace_has_mounted() {
    let sandbox = sandbox!();
    sandbox.sh("volume ext4 disk.img disk");
    let request = sandbox.request("disk");
    let _holder = sandbox.hold("unshare -m", "true");
    sandbox.mounter.unmount(&request).unwrap();
    assert_busy(sandbox.mounter.eject(request.device()), "still in use");
    #[cfg(feature = "dbus")]
    assert_busy(super::UdisksMounter::new().eject(request.device()), "mount namespace of");
}
