//! Building the guest once: the download, then a booted machine for each kind of root disk.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::qemu::{Machine, QEMU, RootDisk, hardware};
use crate::host::{self, text};

const BOOTSTRAP: &str = include_str!("../../guest/bootstrap.sh");
const CONFIGURE: &str = include_str!("../../guest/configure.sh");
const NEWER_KERNEL: &str = include_str!("../../guest/newer-kernel.sh");
const AGENT: &str = include_str!("../../guest/agent.sh");
const FINISH_BOOT: &str = "systemctl is-system-running --wait || { systemctl --failed; exit 1; }
                           udevadm settle; sync";

/// The kernel that a guest runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kernel {
    /// Debian 12's, which has no ntfs3.
    Linux6_1,
    /// Debian 13's, on the same root. It boots only from an internal disk.
    Linux6_12,
}

/// A running machine, built and booted first if the cache lacks it.
pub fn resume(kernel: Kernel, root: RootDisk) -> Machine {
    let version = host::sh(&format!("{QEMU} --version"), &[]);
    let recipe = [BOOTSTRAP, CONFIGURE, AGENT, FINISH_BOOT, &version, &hardware(root).join(" ")];
    let usual = cached("booted", &recipe, |dir| {
        let base = cached("download", &[BOOTSTRAP], |dir| drop(host::sh(BOOTSTRAP, &[text(dir)])));
        fs::write(dir.join("agent.sh"), AGENT).expect("the cache is writable");
        host::sh(CONFIGURE, &[text(&base), text(dir)]);
        boot_and_save(dir, root);
    });
    let booted = match kernel {
        Kernel::Linux6_1 => usual,
        Kernel::Linux6_12 => cached("booted", &[&recipe[..], &[NEWER_KERNEL]].concat(), |dir| {
            host::sh(NEWER_KERNEL, &[text(&usual), text(dir)]);
            boot_and_save(dir, root);
        }),
    };
    Machine::resume(&booted, root)
}

fn boot_and_save(dir: &Path, root: RootDisk) {
    let machine = Machine::boot(dir, root);
    match machine.agent.run(FINISH_BOOT, Duration::from_secs(600)) {
        Ok(output) if output.status == 0 => machine.save(dir),
        failure => panic!("the guest did not boot: {failure:?}\n{}", machine.console()),
    }
}

/// The directory that `build` fills for this recipe. It appears whole or not at all.
fn cached(kind: &str, recipe: &[&str], build: impl FnOnce(&Path)) -> PathBuf {
    let key = host::sh(r#"printf '%s\0' "$@" | sha256sum"#, recipe);
    let dir = location().join(format!("{kind}-{}", &key[..16]));
    fs::create_dir_all(location()).expect("the cache directory");
    let lock = File::create(dir.with_extension("lock")).expect("the cache is writable");
    lock.lock().expect("the cache's lock");
    if !dir.exists() {
        assert_eq!(host::sh("id -u", &[]).trim(), "0", "building the guest needs root");
        eprintln!("building {}, which takes a few minutes", dir.display());
        let partial = dir.with_extension("partial");
        host::sh(r#"rm -rf --one-file-system "$1"; mkdir "$1""#, &[text(&partial)]);
        build(&partial);
        fs::rename(&partial, &dir).expect("the cache is writable");
    }
    dir
}

fn location() -> PathBuf {
    let var = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let dir = var("AUTOMOUNT_VM_CACHE").unwrap_or_else(|| {
        let home_cache = || var("HOME").expect("HOME is set").join(".cache");
        var("XDG_CACHE_HOME").unwrap_or_else(home_cache).join("automount-vm")
    });
    std::path::absolute(dir).expect("the current directory exists")
}
