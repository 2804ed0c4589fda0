//! A device as `list --json` and `info --json` print it. The names follow the match keys.

use serde::ser::{Serialize, SerializeMap, Serializer};

use super::Device;
use crate::text::{BytePath, printable};

/// Labels are as [`printable`] gives them.
impl Serialize for Device {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        let paths = [
            ("device", Some(self.node())),
            ("disk", Some(&*self.disk())),
            ("backing_file", self.backing_file()),
            ("fstab", self.fstab_entry()),
            ("crypttab", self.crypttab_entry()),
        ]
        .map(|(key, path)| (key, path.map(BytePath::from)));
        for (key, path) in paths {
            map.serialize_entry(key, &path)?;
        }
        let (label, partlabel) = (self.label().map(printable), self.partlabel().map(printable));
        let (vendor, model, name, class) =
            (self.vendor(), self.model(), self.name(), self.class().to_string());
        for (key, text) in [
            ("kernel", Some(self.kernel_name())),
            ("name", Some(name.as_str())),
            ("class", Some(class.as_str())),
            ("label", label.as_deref()),
            ("uuid", self.uuid()),
            ("fs_type", self.fs_type()),
            ("fs_version", self.fs_version()),
            ("usage", self.usage()),
            ("partlabel", partlabel.as_deref()),
            ("partuuid", self.partuuid()),
            ("partition_type", self.partition_type()),
            ("vendor", vendor.as_deref()),
            ("model", model.as_deref()),
            ("serial", self.serial()),
            ("bus", self.bus()),
            ("port", self.port()),
            ("hint_name", self.hint_name()),
            ("hint_icon", self.hint_icon()),
        ] {
            map.serialize_entry(key, &text)?;
        }
        for (key, number) in [
            ("size", self.size()),
            ("diskseq", self.diskseq()),
            ("major", Some(self.number().0.into())),
            ("minor", Some(self.number().1.into())),
            ("partition_number", self.partition_number().map(u64::from)),
        ] {
            map.serialize_entry(key, &number)?;
        }
        for (key, read) in Self::FLAGS {
            map.serialize_entry(key, &read(self))?;
        }
        map.serialize_entry("has_medium", &self.has_medium())?;
        map.serialize_entry("hint_auto", &self.hint_auto())?;
        map.serialize_entry(
            "mount_points",
            &self.mount_points().iter().map(BytePath::from).collect::<Vec<_>>(),
        )?;
        map.serialize_entry("symlinks", &self.symlinks().collect::<Vec<_>>())?;
        map.serialize_entry("tags", &self.tags().collect::<Vec<_>>())?;
        map.serialize_entry("backing_devices", &self.facts.lower)?;
        map.serialize_entry("properties", &self.facts.properties)?;
        map.serialize_entry("attributes", &self.facts.attributes)?;
        map.serialize_entry("ancestors", &self.facts.ancestors)?;
        map.end()
    }
}
