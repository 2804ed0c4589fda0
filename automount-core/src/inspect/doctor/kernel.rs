//! Drivers that the kernel lacks or may not load, and USB drives that it may not use.

use std::fs;
use std::path::{Path, PathBuf};

use super::{COMMON_FILESYSTEMS, Problem, Severity, problem};
use crate::host::files::{attribute, names_in};
use crate::host::tools;
use crate::mounter::missing_driver;
use crate::plan::filesystems::{Driver, drivers};
use crate::text::shown;

const MODPROBE_DIRECTORIES: [&str; 4] =
    ["/etc/modprobe.d", "/run/modprobe.d", "/usr/lib/modprobe.d", "/lib/modprobe.d"];

/// The modules of the running kernel, and what is said against loading them.
struct Modules {
    directory: PathBuf,
    aliases: String,
    /// Each module that is blacklisted or replaced by a command that does nothing, with the file that says so.
    barred: Vec<(String, PathBuf)>,
}

impl Modules {
    fn read() -> Self {
        let release: String =
            attribute(Path::new("/proc/sys/kernel"), "osrelease").unwrap_or_default();
        let directory = Path::new("/lib/modules").join(release);
        let mut barred = Vec::new();
        for directory in MODPROBE_DIRECTORIES.map(Path::new) {
            for name in names_in(directory).into_iter().filter(|name| name.ends_with(".conf")) {
                let text = fs::read_to_string(directory.join(&name)).unwrap_or_default();
                barred.extend(
                    text.lines()
                        .filter_map(barred_by)
                        .map(|module| (module, directory.join(&name))),
                );
            }
        }
        Self {
            aliases: fs::read_to_string(directory.join("modules.alias")).unwrap_or_default(),
            directory,
            barred,
        }
    }

    fn for_filesystem(&self, name: &str) -> Option<&str> {
        let prefix = format!("alias fs-{name} ");
        self.aliases.lines().find_map(|line| line.strip_prefix(&prefix))
    }

    /// What keeps a module that is installed from being loaded, and the cure.
    fn obstacle(&self, module: &str) -> Option<(String, &'static str)> {
        if attribute(Path::new("/proc/sys/kernel"), "modules_disabled") == Some(1) {
            let cure = "list it in /etc/modules-load.d, and reboot";
            return Some((
                format!("kernel.modules_disabled keeps {module} from being loaded"),
                cure,
            ));
        }
        let (_, file) = self.barred.iter().find(|(barred, _)| barred == module)?;
        Some((format!("{} keeps {module} from being loaded", shown(file)), "remove that line"))
    }
}

fn barred_by(line: &str) -> Option<String> {
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["blacklist", module, ..] => Some(module),
        ["install", module, command] if command.ends_with("true") || command.ends_with("false") => {
            Some(module)
        }
        _ => None,
    }
    .map(|module| module.replace('-', "_"))
}

pub(super) fn missing_drivers() -> Vec<Problem> {
    let (modules, loaded) =
        (Modules::read(), fs::read_to_string("/proc/filesystems").unwrap_or_default());
    let in_kernel = |name: &str| {
        loaded.split_whitespace().any(|word| word == name)
            || modules.for_filesystem(name).is_some_and(|module| modules.obstacle(module).is_none())
    };
    let is_there = |driver: &Driver<'_>| match driver {
        Driver::Kernel(name) => in_kernel(name),
        Driver::Fuse(helper) => tools::find(helper).is_some() && in_kernel("fuseblk"),
    };
    let describe = |fs_type| {
        let error = missing_driver(fs_type);
        let obstacle = drivers(fs_type).into_iter().find_map(|driver| match driver {
            Driver::Kernel(name) => modules.obstacle(modules.for_filesystem(name)?),
            Driver::Fuse(helper) => tools::find(helper).and(modules.obstacle("fuse")),
        });
        match obstacle {
            Some((why, cure)) => {
                problem(Severity::Warning, format!("{}: {why}", error.cause()), cure)
            }
            None => {
                Problem(Severity::Warning, error.cause().to_owned(), error.cure().map(Into::into))
            }
        }
    };
    let missing =
        COMMON_FILESYSTEMS.into_iter().filter(|fs_type| !drivers(fs_type).iter().any(is_there));
    let mut problems: Vec<Problem> = missing.map(describe).collect();
    let has_others = modules.directory.parent().is_some_and(|all| !names_in(all).is_empty());
    if has_others && !modules.directory.exists() {
        problems.push(problem(
            Severity::Warning,
            format!(
                "the running kernel's modules are gone from {}, as after an upgrade",
                shown(&modules.directory)
            ),
            "reboot",
        ));
    }
    problems
}

pub(super) fn usb_problems() -> Vec<Problem> {
    let (modules, bus) = (Modules::read(), Path::new("/sys/bus/usb/devices"));
    let unloaded = ["usb_storage", "sd_mod"]
        .into_iter()
        .filter(|module| !Path::new("/sys/module").join(module).exists());
    let mut problems: Vec<Problem> = unloaded
        .filter(|_| bus.exists())
        .filter_map(|module| modules.obstacle(module))
        .map(|(why, cure)| {
            problem(Severity::Warning, format!("no USB drive will show: {why}"), cure)
        })
        .collect();
    let is_off = |setting| {
        names_in(bus)
            .into_iter()
            .filter(move |name| attribute(&bus.join(name), setting) == Some(0))
            .collect::<Vec<_>>()
            .join(", ")
    };
    for (setting, what) in
        [("authorized_default", "new devices on"), ("authorized", "the USB device at")]
    {
        let names = is_off(setting);
        if !names.is_empty() {
            problems.push(problem(
                Severity::Warning,
                format!("the kernel is not authorized to use {what} {names}"),
                format!(
                    "allow the drive in USBGuard, or write 1 to /sys/bus/usb/devices/NAME/{setting}"
                ),
            ));
        }
    }
    problems
}
