//! Building the guest once: the download, its disk, then a booted machine for each kind of hardware.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::hardware::{Hardware, Kernel};
use super::qemu::Machine;
use crate::host::{self, text};

const BOOTSTRAP: &str = include_str!("../../guest/bootstrap.sh");
const BOOTSTRAP_ARM: &str = include_str!("../../guest/bootstrap-arm.sh");
const UNPACK: &str = include_str!("../../guest/unpack.sh");
const SOURCES: &str = include_str!("../../../scripts/debian-sources");
const CONFIGURE: &str = include_str!("../../guest/configure.sh");
const AGENT: &str = include_str!("../../guest/agent.sh");
const FINISH_BOOT: &str = "systemctl is-system-running --wait || { systemctl --failed; exit 1; }
                           udevadm settle; sync";

/// A running machine, built and booted first if the cache lacks it.
pub fn resume(hardware: Hardware) -> Machine {
    let bootstrap = if hardware.kernel == Kernel::Arm64 { BOOTSTRAP_ARM } else { BOOTSTRAP };
    let qemu = host::sh(&format!("{} --version", hardware.emulator()), &[]);
    let (options, version) = (hardware.options().join(" "), hardware.kernel.version());
    let recipe = [bootstrap, UNPACK, CONFIGURE, AGENT, FINISH_BOOT, &qemu, &options, version];
    let booted = cached("booted", &recipe, |dir| {
        let copy = r#"cp --sparse=always "$1/disk.img" "$2"
                      cp "$1/vmlinuz-$3" "$2/vmlinuz"
                      cp "$1/initrd-$3" "$2/initrd.img""#;
        host::sh(copy, &[text(&disk(bootstrap)), text(dir), version]);
        boot_and_save(dir, hardware);
    });
    Machine::resume(&booted, hardware)
}

fn disk(bootstrap: &str) -> PathBuf {
    cached("disk", &[bootstrap, UNPACK, CONFIGURE, AGENT], |dir| {
        let base = cached("download", &[bootstrap, UNPACK], |dir| {
            fs::write(dir.join("unpack.sh"), UNPACK).expect("the cache is writable");
            host::sh(bootstrap, &[text(dir), &host::sh(SOURCES, &[])]);
        });
        fs::write(dir.join("agent.sh"), AGENT).expect("the cache is writable");
        host::sh(CONFIGURE, &[text(&base), text(dir)]);
    })
}

fn boot_and_save(dir: &Path, hardware: Hardware) {
    let machine = Machine::boot(dir, hardware);
    match machine.agent.run(FINISH_BOOT, Duration::from_secs(1800)) {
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
