//! What the kernel's and udev's events mean for the picture of the devices.

use std::path::Path;

use super::{Known, Reader, Scanner};
use crate::device::Facts;
use crate::host::disk_lock::open_device;
use crate::source::uevent::Uevent;
use crate::source::{News, probe};
use crate::text::TextMap;

impl Scanner {
    /// Events can be old, so sysfs decides what is there.
    pub(in crate::source) fn on_kernel_event(&mut self, event: &Uevent) {
        if event.is_eject_request() {
            self.feed.deliver(News::Button(event.kernel_name().to_owned()));
            // The kernel reports no further press until the drive has been opened, which can hang.
            let node = Path::new("/dev").join(event.kernel_name());
            let _ = std::thread::Builder::new().spawn(move || open_device(&node, 0).map(drop));
        } else if self.reader == Reader::Ourselves {
            // A partition that is announced again may hold something else; a mere change of a known medium does not.
            let lacks_content =
                self.known.get(event.kernel_name()).is_some_and(|known| !known.facts.has_content());
            self.refresh(
                &event.devpath,
                event.is_removal
                    || lacks_content
                    || (event.is_media_change() && !event.properties.contains_key("DISKSEQ")),
            );
        } else if event.is_removal
            || event.is_media_change()
            || event.properties.contains_key("RESIZE")
        {
            self.notice_loss(event);
        }
    }

    /// A yank cannot wait for udevd: until the steps are killed, they read a volume that seems empty.
    fn notice_loss(&mut self, event: &Uevent) {
        let Some(known) = self.known.get(event.kernel_name()) else { return };
        let now = self.sysfs.outline(&event.devpath);
        let is_lost = now
            .as_ref()
            .is_none_or(|now| now.diskseq != known.outline.diskseq || now.size == Some(0));
        if is_lost && known.facts.has_medium() {
            self.forget_path(&event.devpath).into_iter().for_each(|news| self.feed.deliver(news));
            if now.is_some_and(|now| !now.is_partition) {
                self.swapped.insert(event.kernel_name().to_owned());
            }
        }
    }

    #[cfg_attr(not(feature = "udev"), expect(dead_code, reason = "only libudev brings these"))]
    pub(in crate::source) fn on_udev_event(&mut self, event: Uevent) {
        let Some(outline) = self.sysfs.outline(&event.devpath) else {
            self.swapped.remove(event.kernel_name());
            return self
                .forget_path(&event.devpath)
                .into_iter()
                .for_each(|news| self.feed.deliver(news));
        };
        let announced: Option<u64> =
            event.properties.get("DISKSEQ").and_then(|text| text.parse().ok());
        // A media change carries the number of the medium that left. Any other event with an old number is about one.
        let is_outdated =
            announced.zip(outline.diskseq).is_some_and(|(announced, now)| announced != now)
                && !event.is_media_change();
        if event.is_removal && !is_outdated && !outline.is_partition {
            self.forget_path(&event.devpath).into_iter().for_each(|news| self.feed.deliver(news));
        }
        // udev does not look at the disc when its button is pressed.
        if event.is_removal
            || is_outdated
            || event.is_eject_request()
            || is_unfinished_mapping(&event.properties)
        {
            return;
        }
        self.drop_probe(outline.kernel_name());
        let mut facts = self.sysfs.facts(&outline, event.properties);
        if self.may_be_mistaken(&facts)
            || (self.reader == Reader::Udev && probe::needs_second_look(&facts))
        {
            self.queue_probe(&mut facts);
        }
        let facts = self.keep(outline, facts);
        self.feed.deliver(News::Device(facts));
        self.start_probes();
    }

    /// Whether udevd's word on this device may be about the card before.
    fn may_be_mistaken(&mut self, facts: &Facts) -> bool {
        let disk = facts.disk_name();
        let is_replaced =
            |known: &Known| known.facts.has_medium() && known.facts.diskseq != facts.diskseq;
        if !facts.removable || (facts.partition.is_none() && !facts.has_medium()) {
            self.swapped.remove(disk);
        } else if self.known.get(disk).is_some_and(is_replaced) {
            self.swapped.insert(disk.to_owned());
        }
        self.reader == Reader::Udev && facts.has_medium() && self.swapped.contains(disk)
    }
}

/// udev has not looked inside such a mapping, and will send another event when it has.
fn is_unfinished_mapping(properties: &TextMap) -> bool {
    properties.get("DM_UDEV_DISABLE_OTHER_RULES_FLAG").is_some_and(|flag| flag == "1")
        && !properties.contains_key("ID_FS_TYPE")
}
