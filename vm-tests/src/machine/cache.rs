//! Building the guest once: the download, its disk, then a booted machine for each kernel and
//! kind of root disk.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::qemu::{Machine, QEMU, RootDisk, hardware};
use crate::host::{self, text};

const BOOTSTRAP: &str = include_str!("../../guest/bootstrap.sh");
const CONFIGURE: &str = include_str!("../../guest/configure.sh");
const AGENT: &str = include_str!("../../guest/agent.sh");
const FINISH_BOOT: &str = "systemctl is-system-running --wait || { systemctl --failed; exit 1; }
                           udevadm settle; sync";

/// The kernel that a guest runs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Kernel {
    /// Debian 12's, which has no ntfs3.
    Linux6_1,
    /// Debian 13's, on the same root.
    #[default]
    Linux6_12,
}

impl Kernel {
    fn version(self) -> &'static str {
        match self {
            Self::Linux6_1 => "6.1",
            Self::Linux6_12 => "6.12",
        }
    }
}

/// A running machine, built and booted first if the cache lacks it.
pub fn resume(kernel: Kernel, root: RootDisk) -> Machine {
    let (qemu, hardware) = (host::sh(&format!("{QEMU} --version"), &[]), hardware(root).join(" "));
    let recipe = [BOOTSTRAP, CONFIGURE, AGENT, FINISH_BOOT, &qemu, &hardware, kernel.version()];
    let booted = cached("booted", &recipe, |dir| {
        let copy = r#"cp --sparse=always "$1/disk.img" "$2"
                      cp "$1/vmlinuz-$3" "$2/vmlinuz"
                      cp "$1/initrd-$3" "$2/initrd.img""#;
        host::sh(copy, &[text(&disk()), text(dir), kernel.version()]);
        boot_and_save(dir, root);
    });
    Machine::resume(&booted, root)
}

fn disk() -> PathBuf {
    cached("disk", &[BOOTSTRAP, CONFIGURE, AGENT], |dir| {
        let base = cached("download", &[BOOTSTRAP], |dir| drop(host::sh(BOOTSTRAP, &[text(dir)])));
        fs::write(dir.join("agent.sh"), AGENT).expect("the cache is writable");
        host::sh(CONFIGURE, &[text(&base), text(dir)]);
    })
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
