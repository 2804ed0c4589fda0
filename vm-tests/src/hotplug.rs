//! Plugging drives into the guest, pulling them out, and changing their media.

use serde_json::{Value, json};

use crate::machine::SD_SLOT;
use crate::{Guest, Image};

/// A kind of USB drive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Usb {
    /// Says that it is removable. Card readers and music players look the same to the kernel.
    Stick,
    /// A stick with its write-protect switch on.
    ProtectedStick,
    /// Says that it is not removable, as hard disks do.
    Disk,
    Optical,
}

/// A drive that the guest's kernel has found.
pub struct Drive<'a> {
    guest: &'a Guest,
    /// QEMU's name for the part that holds the medium.
    slot: String,
    read_only: bool,
    /// The USB serial number.
    pub serial: String,
    /// The whole disk, such as `/dev/sda`.
    pub node: String,
}

impl Guest {
    /// Plugs in a drive that holds `image`. What the guest writes stays in the image.
    pub fn plug(&self, kind: Usb, image: &Image) -> Drive<'_> {
        self.plug_quietly(kind, image, || ())
    }

    /// Like [`Guest::plug`], but runs nothing in the guest until `meanwhile` has returned.
    pub fn plug_quietly(&self, kind: Usb, image: &Image, meanwhile: impl FnOnce()) -> Drive<'_> {
        let serial = self.unique_name("SERIAL");
        let slot = format!("{serial}-slot");
        let read_only = matches!(kind, Usb::ProtectedStick | Usb::Optical);
        let mut unit = match kind {
            Usb::Optical => json!({ "driver": "scsi-cd" }),
            _ => json!({ "driver": "scsi-hd", "removable": kind != Usb::Disk }),
        };
        unit["id"] = json!(slot);
        unit["bus"] = json!(format!("{serial}.0"));
        unit["drive"] = json!(self.add_medium(image, read_only));

        let qemu = &self.machine;
        let bridge = json!({ "driver": "usb-bot", "bus": "usb.0", "id": serial, "serial": serial });
        qemu.qmp("device_add", bridge);
        qemu.qmp("device_add", unit);
        qemu.qmp("qom-set", json!({ "path": serial, "property": "attached", "value": true }));
        meanwhile();

        // The kernel's log rather than sysfs, since a rule may power the drive off at once.
        let name = self.wait_until(&format!(
            "dmesg | sed -En '/SerialNumber: {serial}/,$ {{
                 s/.*\\[(sd.)\\] Attached SCSI.*|.*Attached scsi CD-ROM (sr.*)/\\1\\2/p
             }}' | grep -m1 ."
        ));
        Drive { guest: self, slot, read_only, serial, node: format!("/dev/{name}") }
    }

    /// The built-in SD slot, which starts empty. Cards must be a power of two in size.
    pub fn sd_slot(&self) -> Drive<'_> {
        // QEMU does not save this controller's PCI set-up, so the kernel has to find it anew.
        self.sh("echo 1 >/sys/class/mmc_host/mmc0/device/remove; echo 1 >/sys/bus/pci/rescan");
        let (slot, node) = (SD_SLOT.to_owned(), "/dev/mmcblk0".to_owned());
        Drive { guest: self, slot, read_only: false, serial: String::new(), node }
    }

    fn add_medium(&self, image: &Image, read_only: bool) -> String {
        let name = self.unique_name("medium");
        // Unlocked, so that the same image can be plugged in again.
        let file = json!({ "driver": "file", "filename": image.path(), "locking": "off" });
        let node = json!({
            "driver": "raw", "node-name": name, "read-only": read_only, "file": file,
        });
        self.machine.qmp("blockdev-add", node);
        name
    }
}

impl Drive<'_> {
    /// The node of a partition of a USB drive.
    pub fn partition(&self, number: u32) -> String {
        format!("{}{number}", self.node)
    }

    /// Pulls the plug, and returns when the kernel has noticed.
    pub fn yank(self) {
        self.guest.machine.qmp("device_del", json!({ "id": self.serial }));
        self.wait_until_gone();
    }

    /// Waits for the drive to leave the bus, as after a power-off.
    #[track_caller]
    pub fn wait_until_gone(&self) {
        self.guest.wait_until(&format!("test ! -e {}", self.node));
    }

    /// Takes the card or disc out. The kernel learns of it only if something polls the drive.
    pub fn remove_medium(&self) {
        self.command("blockdev-open-tray", json!({ "force": true }));
        self.command("blockdev-remove-medium", json!({}));
    }

    /// Presses the eject button. A drive whose door is locked only tells the kernel of that.
    pub fn press_button(&self) {
        self.command("blockdev-open-tray", json!({}));
    }

    /// Puts a card or disc into the empty drive.
    pub fn insert_medium(&self, image: &Image) {
        let medium = self.guest.add_medium(image, self.read_only);
        self.command("blockdev-insert-medium", json!({ "node-name": medium }));
        self.command("blockdev-close-tray", json!({}));
    }

    /// Whether the hardware was told to eject its medium or open its tray.
    pub fn is_ejected(&self) -> bool {
        let drives = self.guest.machine.qmp("query-block", json!({}));
        let drive = drives.as_array().into_iter().flatten().find(|d| d["qdev"] == self.slot);
        drive.expect("the drive is plugged in")["tray_open"] == true
    }

    fn command(&self, command: &str, mut arguments: Value) {
        arguments["id"] = json!(self.slot);
        self.guest.machine.qmp(command, arguments);
    }
}
