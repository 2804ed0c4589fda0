//! What can lie between a disk and its filesystems. Each kind is one file, and one entry in [`KINDS`].
//!
//! The lifecycle asks a kind only what it is. Opening and closing touch the machine, and are for a mounter to call.

mod bitlocker;
mod cryptsetup;
mod filevault;
mod luks;
mod lvm;
mod mapper;
mod raid;
mod veracrypt;

use crate::device::{Device, Facts};
use crate::error::{Error, ErrorKind, Result};
use crate::host::files::{attribute, block_directory};
use crate::host::keys::Key;
use crate::text::shown;

/// The first that recognises a device has it.
static KINDS: &[&dyn LayerKind] = &[
    &bitlocker::BitLocker,
    &veracrypt::VeraCrypt,
    &filevault::FileVault,
    &luks::Luks,
    &raid::Raid,
    &lvm::Lvm,
];

/// Which key of a rule opens a layer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Opening {
    /// With a key, into one mapping that we name.
    Unlock,
    /// From its members, into any number of volumes.
    Assemble,
}

pub(crate) struct OpenRequest<'a> {
    /// The device that has come.
    pub device: &'a Device,
    /// The [fellows](LayerKind::are_fellows) that are there already.
    pub fellows: &'a [Device],
    /// The name for the mapping, and the key, of a layer that is unlocked.
    pub unlock: Option<(&'a str, &'a Key)>,
}

pub(crate) trait LayerKind: Sync {
    fn opening(&self) -> Opening;

    /// The program that opens it.
    fn tool(&self) -> &'static str;

    /// What opening it makes, if that is not called an array.
    fn product(&self) -> Option<&'static str> {
        None
    }

    /// Whether the device's signature is this kind's.
    fn is_on(&self, facts: &Facts) -> bool;

    /// What `unlock.type` calls it, if blkid cannot be relied on to tell.
    fn type_name(&self) -> Option<&'static str> {
        None
    }

    /// Whether two devices of this kind may be members of one layer.
    fn are_fellows(&self, _: &Facts, _: &Facts) -> bool {
        false
    }

    /// Whether the mapping with this UUID and name is a working part of this kind, and no volume.
    fn is_inner(&self, _uuid: &str, _name: &str) -> bool {
        false
    }

    /// Fails with [`ErrorKind::Incomplete`] if it has to wait for other devices to come or go.
    fn open(&self, request: &OpenRequest<'_>) -> Result<()>;

    fn test_key(&self, device: &Device, _: &Key) -> Result<()> {
        Err(Error::invalid(format!("{} takes no key", shown(device.node()))))
    }

    /// Succeeds if it is closed already. `name` is the mapping's, if the layer is unlocked.
    fn close(&self, device: &Device, name: &str, is_gone: bool) -> Result<()>;
}

pub(crate) fn kind_of(facts: &Facts) -> Option<&'static dyn LayerKind> {
    KINDS.iter().copied().find(|kind| kind.is_on(facts))
}

pub(crate) fn opening_of(facts: &Facts) -> Option<Opening> {
    kind_of(facts).map(LayerKind::opening)
}

pub(crate) fn require_kind(device: &Device) -> Result<&'static dyn LayerKind> {
    kind_of(device.facts()).ok_or_else(|| {
        let content = device.fs_type().unwrap_or("nothing known");
        let cause = format!("{} holds {content}, which cannot be opened", shown(device.node()));
        Error::new(ErrorKind::Unsupported, cause)
    })
}

/// Removes a mapping, whichever kind has made it. What the device holds may be unknown, if another program unlocked it.
pub(crate) fn lock(device: &Device, name: &str, is_gone: bool) -> Result<()> {
    let kind = kind_of(device.facts()).filter(|kind| kind.opening() == Opening::Unlock);
    kind.unwrap_or(&luks::Luks).close(device, name, is_gone)
}

/// The values of `unlock.type`.
pub(crate) fn type_names() -> impl Iterator<Item = &'static str> {
    KINDS.iter().filter_map(|kind| kind.type_name())
}

/// Any one of these is enough for a rule that opens layers in this way to be of use.
pub(crate) fn tools(opening: Opening) -> impl Iterator<Item = &'static str> {
    KINDS.iter().filter(move |kind| kind.opening() == opening).map(|kind| kind.tool())
}

pub(crate) fn is_inner(uuid: &str, name: &str) -> bool {
    KINDS.iter().any(|kind| kind.is_inner(uuid, name))
}

/// Names and numbers are reused at once, so whatever acts on a node first makes sure that it is still the same medium.
pub(crate) fn is_same_medium(device: &Device) -> bool {
    let now: Option<u64> = attribute(&block_directory(device.facts().disk_name()), "diskseq");
    device.diskseq().is_none() || now == device.diskseq()
}

/// Whether the device has gone, or the disk beneath it.
pub(crate) fn is_gone(device: &Device) -> bool {
    !is_same_medium(device) || mapper::has_lost_its_disk(device.kernel_name())
}

/// Fails with [`ErrorKind::Busy`] if the device is a mapping that a program has open.
pub(crate) fn require_unopened(device: &Device) -> Result<()> {
    mapper::require_unopened(device.kernel_name())
}

/// Whether a layer that has been closed is still there, because a program has it open. `name` is as for closing.
pub(crate) fn lingers(device: &Device, name: Option<&str>) -> bool {
    name.map_or_else(
        || !mapper::holders_of(device).is_empty(),
        |name| mapper::named(name).is_some(),
    )
}

fn has_type(facts: &Facts, fs_type: &str) -> bool {
    facts.property("ID_FS_TYPE") == Some(fs_type)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_can_be_opened_is_a_layer() {
        for (fs_type, usage, opening) in [
            ("crypto_LUKS", "crypto", Some(Opening::Unlock)),
            ("BitLocker", "crypto", Some(Opening::Unlock)),
            ("cs_fvault2", "crypto", Some(Opening::Unlock)),
            ("LVM2_member", "raid", Some(Opening::Assemble)),
            ("linux_raid_member", "raid", Some(Opening::Assemble)),
            ("DM_integrity", "crypto", None),
            ("isw_raid_member", "raid", None),
            ("ext4", "filesystem", None),
        ] {
            let builder = Device::builder("/dev/sdb").filesystem(fs_type);
            let device = builder.property("ID_FS_USAGE", usage).build();
            assert_eq!(opening_of(device.facts()), opening, "{fs_type}");
        }
    }

    #[test]
    fn the_working_parts_of_a_layer_are_no_volumes() {
        let volume = format!("LVM-{}", "a".repeat(64));
        for (uuid, name, expected) in [
            (&*volume, "vg-home", false),
            (&*volume, "my_tdata-home", false),
            (&*volume, "vg-old--home_rimage_1", true),
            (&format!("{volume}-real"), "vg-home-real", true),
            ("CRYPT-LUKS2-1234-home_1", "home_1", false),
            ("CRYPT-SUBDEV-1234-home_dif", "home_dif", true),
            ("CRYPT-TCRYPT-automount-sdb1-7", "automount-sdb1-7", false),
            ("CRYPT-TCRYPT-automount-sdb1-7_2", "automount-sdb1-7_2", true),
        ] {
            assert_eq!(is_inner(uuid, name), expected, "{name}");
        }
    }
}
