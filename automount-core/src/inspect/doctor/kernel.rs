//! Drivers that the kernel lacks or may not load, and USB drives that it may not use.

use std::fs;
use std::path::Path;

use super::modules::{Asked, Modules};
use super::{COMMON_FILESYSTEMS, Problem, Severity, problem};
use crate::host::files::{attribute, names_in};
use crate::host::tools;
use crate::mounter::missing_driver;
use crate::plan::filesystems::{Driver, drivers};
use crate::text::shown;

pub(super) fn missing_drivers() -> Vec<Problem> {
    let (modules, loaded) =
        (Modules::read(), fs::read_to_string("/proc/filesystems").unwrap_or_default());
    let in_kernel = |name: &str| {
        loaded.split_whitespace().any(|word| word == name)
            || modules
                .for_filesystem(name)
                .is_some_and(|module| modules.obstacle(module, Asked::ForFilesystem).is_none())
    };
    let is_there = |driver: &Driver<'_>| match driver {
        Driver::Kernel(name) => in_kernel(name),
        Driver::Fuse(helper) => tools::find(helper).is_some() && in_kernel("fuseblk"),
    };
    let describe = |fs_type| {
        let error = missing_driver(fs_type);
        let obstacle = drivers(fs_type).into_iter().find_map(|driver| match driver {
            Driver::Kernel(name) => {
                modules.obstacle(modules.for_filesystem(name)?, Asked::ForFilesystem)
            }
            Driver::Fuse(helper) => {
                tools::find(helper).and(modules.obstacle("fuse", Asked::ForFilesystem))
            }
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
    } else {
        problems.extend(missing_charsets(&modules));
    }
    problems.extend(missing_fuse_node(&modules));
    problems
}

/// FAT loads its code page and a character set at every mount, and discs need UTF-8.
fn missing_charsets(modules: &Modules) -> Option<Problem> {
    let mut charsets = ["nls_cp437", "nls_ascii", "nls_iso8859_1", "nls_utf8"].into_iter();
    let (why, cure) = charsets.find_map(|module| modules.obstacle(module, Asked::ByName))?;
    Some(problem(Severity::Warning, format!("FAT drives and discs may not mount: {why}"), cure))
}

/// A helper such as ntfs-3g has the module loaded by opening this.
fn missing_fuse_node(modules: &Modules) -> Option<Problem> {
    let is_helper = |driver: &Driver<'_>| matches!(driver, Driver::Fuse(helper) if tools::find(helper).is_some());
    let has_fuse = Path::new("/sys/module/fuse").exists() || !modules.to_load("fuse").is_empty();
    let is_used = COMMON_FILESYSTEMS.into_iter().flat_map(drivers).any(|it| is_helper(&it));
    (has_fuse && is_used && !Path::new("/dev/fuse").exists()).then(|| {
        problem(
            Severity::Warning,
            "/dev/fuse is missing, which ntfs-3g and exfat-fuse need",
            "run `modprobe fuse`, or give the container that device",
        )
    })
}

pub(super) fn usb_problems() -> Vec<Problem> {
    let (modules, bus) = (Modules::read(), Path::new("/sys/bus/usb/devices"));
    if !bus.exists() {
        return Vec::new();
    }
    let drivers = [("usb_storage", "USB"), ("sd_mod", "USB"), ("uas", "fast (UAS)")];
    let barred = |(module, kind)| {
        let (why, cure) = modules.obstacle(module, Asked::ForHardware)?;
        Some(problem(Severity::Warning, format!("no {kind} drive will show: {why}"), cure))
    };
    let mut problems: Vec<Problem> = drivers.into_iter().filter_map(barred).collect();
    problems.extend(switches().into_iter().chain(without_driver()));
    let is_off = |setting| {
        names_in(bus)
            .into_iter()
            .filter(move |name| attribute(&bus.join(name), setting) == Some(0))
            .collect::<Vec<_>>()
            .join(", ")
    };
    for (setting, what) in [
        ("authorized_default", "new devices on"),
        ("interface_authorized_default", "new interfaces on"),
        ("authorized", "the USB device at"),
    ] {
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

/// Settings in sysfs with which the kernel passes over a new drive.
fn switches() -> Vec<Problem> {
    let read = |path: &str| fs::read_to_string(path).unwrap_or_default();
    let settings = [
        ("/sys/bus/usb/drivers_autoprobe", "0", "1"),
        ("/sys/bus/scsi/drivers_autoprobe", "0", "1"),
        ("/sys/module/scsi_mod/parameters/scan", "none", "async"),
        ("/sys/module/scsi_mod/parameters/scan", "manual", "async"),
    ];
    let off = settings.into_iter().filter(|(path, off, _)| read(path).trim() == *off);
    let describe = |(path, off, on)| {
        let message = format!("no new USB drive will show, because {path} is {off}");
        problem(Severity::Warning, message, format!("write {on} to it"))
    };
    let quirks = read("/sys/module/usb_storage/parameters/quirks");
    let ignored = quirks.trim().split(',').filter_map(|quirk| {
        let (id, _) = quirk.rsplit_once(':').filter(|(_, flags)| flags.contains('i'))?;
        Some(problem(
            Severity::Warning,
            format!("usb_storage is told to ignore the drive {id}"),
            "remove it from `quirks` in /etc/modprobe.d or on the kernel's command line, unless that is meant",
        ))
    });
    off.map(describe).chain(ignored).collect()
}

/// Hardware that is there and that no driver has taken, whatever the reason.
fn without_driver() -> Vec<Problem> {
    // The PCI classes are those of UHCI, OHCI, EHCI and xHCI.
    let controllers = ["0x0c0300", "0x0c0310", "0x0c0320", "0x0c0330"];
    let kinds = [
        ("/sys/bus/pci/devices", "class", &controllers[..], "USB controller"),
        ("/sys/bus/usb/devices", "bInterfaceClass", &["08"], "USB drive"),
    ];
    let mut problems = Vec::new();
    for (bus, key, classes, what) in kinds {
        for name in names_in(Path::new(bus)) {
            let device = Path::new(bus).join(&name);
            if attribute::<String>(&device, key).is_some_and(|class| classes.contains(&&*class))
                && !device.join("driver").exists()
            {
                problems.push(problem(
                    Severity::Warning,
                    format!("the {what} at {name} has no driver"),
                    "`dmesg` may say why; see that /etc/modprobe.d does not bar it",
                ));
            }
        }
    }
    problems
}
