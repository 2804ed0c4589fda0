//! An ordinary user's mounter: everything goes through udisksd, and polkit decides.

use std::collections::HashMap;
use std::fmt::Write;
use std::fs::File;
use std::os::fd::AsFd;
use std::path::Path;

use zbus::{Fd, OwnedObjectPath, OwnedVariant, Variant};

use super::usage::{Found, is_on_top, require_no_swap, require_unmounted};
use super::{Mounted, Mounter, UnmountRequest, in_force};
use crate::bus::{Bus, describe};
use crate::device::{Device, Kind};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::host::child::Cancel;
use crate::host::keys::{Key, wrong_key};
use crate::host::polkit;
use crate::host::writeback::{self, Turn};
use crate::plan::{MountRequest, filesystems};
use crate::text::shown;

const SERVICE: &str = "org.freedesktop.UDisks2";

/// The [`Mounter`] for an ordinary user. UDisks2 chooses the path and the owner, and cannot assemble arrays.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct UdisksMounter;

impl UdisksMounter {
    /// It connects to the system bus only while it acts.
    pub fn new() -> Self {
        Self
    }
}

type Options<'a> = HashMap<&'a str, Variant<'a>>;

/// Nobody may be there to answer a password dialog.
fn options<'a>() -> Options<'a> {
    HashMap::from([("auth.no_user_interaction", Variant::from(true))])
}

fn object_path(device: &Device) -> String {
    let mut path = String::from("/org/freedesktop/UDisks2/block_devices/");
    for byte in device.kernel_name().bytes() {
        let _ = if byte.is_ascii_alphanumeric() {
            write!(path, "{}", char::from(byte))
        } else {
            write!(path, "_{byte:02x}")
        };
    }
    path
}

fn refused_by_polkit() -> Error {
    let rule = polkit::RULE.split_whitespace().collect::<Vec<_>>().join(" ");
    Error::new(ErrorKind::Denied, "polkit does not let this user do that through UDisks2")
        .with_cure(format!(
            "use a local session, or allow it in {}/50-automount.rules: {rule}",
            polkit::RULES_DIRECTORY
        ))
}

fn translate(error: zbus::Error) -> Error {
    let (name, plain) = describe(&error);
    match name.rsplit('.').next().unwrap_or_default() {
        refusal if refusal.starts_with("NotAuthorized") => refused_by_polkit(),
        "DeviceBusy" => Error::new(ErrorKind::Busy, plain),
        "OptionNotPermitted" => {
            plain.with_cure("remove the option, or allow it in /etc/udisks2/mount_options.conf")
        }
        "UnknownMethod" | "UnknownObject" | "UnknownInterface" => Error::new(
            ErrorKind::UnknownDevice,
            format!("UDisks2 does not know the device: {plain}"),
        ),
        "" | "ServiceUnknown" | "NameHasNoOwner" => {
            Error::new(ErrorKind::Unsupported, format!("cannot reach UDisks2: {plain}"))
                .with_cure("install udisks2 and a system bus, or run as root")
        }
        _ => plain,
    }
}

struct Udisks(Bus);

impl Udisks {
    fn connect() -> Result<Self> {
        Bus::system(SERVICE).map(Self).map_err(translate)
    }

    fn call(
        &self,
        path: &str,
        interface: &str,
        method: &str,
        body: &(impl serde::Serialize + zbus::wire::DynamicType),
    ) -> Result<zbus::Message> {
        self.0.call(path, &format!("{SERVICE}.{interface}"), method, body).map_err(translate)
    }

    /// udisksd hears of a device when we do, and may need a moment longer.
    fn call_new(
        &self,
        device: &Device,
        interface: &str,
        method: &str,
        body: &(impl serde::Serialize + zbus::wire::DynamicType),
        cancel: &Cancel,
    ) -> Result<zbus::Message> {
        let mut tries_left = 100;
        loop {
            match self.call(&object_path(device), interface, method, body) {
                Err(error)
                    if error.kind() == ErrorKind::UnknownDevice
                        && tries_left > 0
                        && !cancel.wait(Some(std::time::Duration::from_millis(100))) =>
                {
                    tries_left -= 1
                }
                outcome => return outcome,
            }
        }
    }

    fn property(&self, path: &str, interface: &str, name: &str) -> Result<OwnedVariant> {
        let reply = self
            .0
            .call(
                path,
                "org.freedesktop.DBus.Properties",
                "Get",
                &(format!("{SERVICE}.{interface}"), name),
            )
            .map_err(translate)?;
        reply.body().deserialize().map_err(translate)
    }

    fn object_property(&self, path: &str, interface: &str, name: &str) -> Result<Option<String>> {
        let object =
            OwnedObjectPath::try_from(self.property(path, interface, name)?).map_err(translate)?;
        Ok(Some(object.as_str().to_owned()).filter(|object| object != "/"))
    }
}

fn find(request: &UnmountRequest) -> Result<Option<Found>> {
    if request.is_gone() { Ok(None) } else { Found::new(request, request.path()) }
}

impl Mounter for UdisksMounter {
    fn mount(&self, request: &MountRequest, cancel: &Cancel) -> Result<Mounted> {
        writeback::forget_failure(request.device().number());
        let mut options = options();
        options.insert("options", request.chosen_options().join(",").into());
        if request.device().fs_type() != Some(request.fs_type()) {
            options.insert("fstype", request.fs_type().into());
        }
        let reply = Udisks::connect()?.call_new(
            request.device(),
            "Filesystem",
            "Mount",
            &(options,),
            cancel,
        )?;
        let mut mounted = Mounted::at(reply.body().deserialize::<String>().map_err(translate)?);
        mounted.options = in_force::options(&mounted.path);
        let unmapped = request.remap().map(|_| "without `remap`, which UDisks2 cannot do".into());
        let notes = in_force::why_read_only(request, &mounted.path).into_iter().chain(unmapped);
        let note = notes.reduce(|notes, note| format!("{notes}; {note}"));
        Ok(note.into_iter().fold(mounted, Mounted::with_note))
    }

    /// After a yank udisksd cleans up by itself, and it removes the directories that it made.
    fn unmount(&self, request: &UnmountRequest) -> Result<()> {
        let Some(found) = find(request)? else { return Ok(()) };
        found.flush_and(|| {
            let path = object_path(request.device());
            match Udisks::connect()?.call(&path, "Filesystem", "Unmount", &(options(),)) {
                Err(error) if error.kind() == ErrorKind::Busy => match &found.holders()[..] {
                    [] => Err(error),
                    holders => Err(found.busy(holders)),
                },
                outcome => outcome.map(drop),
            }
        })?
    }

    /// Other users' processes are hidden from us, so an unmount may still be refused.
    fn check_unused(&self, request: &UnmountRequest) -> Result<()> {
        let Some(found) = find(request)? else { return Ok(()) };
        let _turn = Turn::wait_for(&found.mount);
        match &found.holders()[..] {
            [] => found.check_other_namespaces(request),
            holders => Err(found.busy(holders)),
        }
    }

    fn is_mounted(&self, device: &Device, mount_point: &Path) -> bool {
        is_on_top(device, mount_point)
    }

    fn check(&self, device: &Device, cancel: &Cancel) -> Result<()> {
        let known = device.fs_type().and_then(filesystems::find);
        if known.is_some_and(|filesystem| filesystem.checker.is_empty()) {
            return Ok(());
        }
        let udisks = Udisks::connect()?;
        for method in ["Check", "Repair"] {
            // UDisks2 answers only yes or no, and a dirty bit is enough for a no.
            if method == "Repair" && device.is_read_only() {
                log::warn!(
                    "{}: it is not clean, and is write-protected, so it is not repaired",
                    shown(device.node())
                );
                return Ok(());
            }
            if udisks
                .call_new(device, "Filesystem", method, &(options(),), cancel)
                .map_err(|error| match error.kind() {
                    // The rule that we recommend would not help.
                    ErrorKind::Denied => error.with_cure(
                        "use a local session or root's daemon, or remove `check` from the rule",
                    ),
                    _ => error,
                })?
                .body()
                .deserialize()
                .map_err(translate)?
            {
                return Ok(());
            }
        }
        Err(Error::failed("the filesystem has damage that UDisks2 cannot repair")
            .with_cure(format!("run fsck on {} as root", shown(device.node()))))
    }

    fn unlock(&self, device: &Device, _: &str, key: &Key) -> Result<()> {
        let mut options = options();
        options.insert("keyfile_contents", key.bytes().into());
        Udisks::connect()?
            .call_new(device, "Encrypted", "Unlock", &("", options), &Cancel::new())
            .map(drop)
            .map_err(|error| match error.kind() {
                // Which words libblockdev has for it depends on its version.
                ErrorKind::Failed
                    if ["Incorrect passphrase", "Operation not permitted"]
                        .iter()
                        .any(|words| error.cause().contains(words)) =>
                {
                    wrong_key(error).with_cure(
                        "check the passphrase; in a key file, a final newline is part of the key",
                    )
                }
                _ => error,
            })
    }

    fn lock(&self, device: &Device, _: &str, is_gone: bool) -> Result<()> {
        let (udisks, path) = (Udisks::connect()?, object_path(device));
        if is_gone || udisks.object_property(&path, "Encrypted", "CleartextDevice")?.is_none() {
            return Ok(());
        }
        udisks.call(&path, "Encrypted", "Lock", &(options(),)).map(drop)
    }

    /// Nothing was assembled, so nothing is left to stop.
    fn stop_array(&self, _: &Device) -> Result<()> {
        Ok(())
    }

    fn attach(&self, image: &Path, read_only: bool) -> Result<()> {
        let file = File::options()
            .read(true)
            .write(!read_only)
            .open(image)
            .cannot(|| format!("open {}", shown(image)))?;
        let mut options = options();
        options.insert("read-only", read_only.into());
        Udisks::connect()?
            .call(
                "/org/freedesktop/UDisks2/Manager",
                "Manager",
                "LoopSetup",
                &(Fd::from(file.as_fd()), options),
            )
            .map(drop)
    }

    /// UDisks2 has nothing to do for many drives, and puts off detaching a loop device that is in use without a word.
    fn eject(&self, disk: &Device) -> Result<()> {
        require_no_swap(disk)?;
        require_unmounted(disk)?;
        let (udisks, path) = (Udisks::connect()?, object_path(disk));
        if disk.facts().kind() == Kind::Loop {
            return udisks.call(&path, "Loop", "Delete", &(options(),)).map(drop);
        }
        // UDisks2 would power off a slot that hangs on USB.
        if disk.facts().is_in_card_slot() {
            return Ok(());
        }
        let Some(drive) = udisks.object_property(&path, "Block", "Drive")? else { return Ok(()) };
        let (ability, method) = if disk.is_removable() || disk.is_optical() {
            ("Ejectable", "Eject")
        } else {
            ("CanPowerOff", "PowerOff")
        };
        if bool::try_from(udisks.property(&drive, "Drive", ability)?).map_err(translate)? {
            udisks.call(&drive, "Drive", method, &(options(),))?;
        }
        Ok(())
    }
}
