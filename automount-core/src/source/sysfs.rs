//! Reading sysfs and udev's database. Nothing here opens a block device, so no disk wakes up.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Wanted;
use super::uevent::pairs;
use crate::device::{Ancestor, Facts, Kind, path_from_bytes};
use crate::error::{Context, Result};
use crate::host::files::{attribute, attribute_bytes, link_name, names_in};
use crate::layer;
use crate::text::TextMap;

/// Where the two trees are.
#[derive(Debug, Clone)]
pub(crate) struct Sysfs {
    pub root: PathBuf,
    /// `None` when udevd is not running, since what it left behind may describe other devices.
    pub udev_database: Option<PathBuf>,
}

/// The little that tells whether a device has changed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Outline {
    pub devpath: String,
    pub is_partition: bool,
    pub size: Option<u64>,
    pub diskseq: Option<u64>,
    pub fallback_sequence: u64,
    pub read_only: bool,
    pub partitions_on_disk: usize,
}

impl Outline {
    pub(super) fn kernel_name(&self) -> &str {
        self.devpath.rsplit('/').next().unwrap_or_default()
    }

    /// Whether what was read from the medium under `earlier` still holds.
    pub(super) fn has_content_of(&self, earlier: &Self) -> bool {
        let key = |outline: &Self| (outline.size, outline.diskseq, outline.fallback_sequence);
        self.devpath == earlier.devpath && key(self) == key(earlier)
    }
}

fn parent(devpath: &str) -> &str {
    devpath.rsplit_once('/').map_or("", |(parent, _)| parent)
}

/// A partition's directory is inside its disk's, and carries on its name.
fn is_partition_of(name: &str, disk: &str) -> bool {
    let number = name.strip_prefix(disk).map(|rest| rest.strip_prefix('p').unwrap_or(rest));
    number.is_some_and(|number| {
        !number.is_empty() && number.bytes().all(|byte| byte.is_ascii_digit())
    })
}

fn is_partition(devpath: &str) -> bool {
    let mut parts = devpath.rsplit('/');
    // An NVMe namespace also lies in a directory whose name it carries on, but with an `n`.
    parts.next().zip(parts.next()).is_some_and(|(name, disk)| is_partition_of(name, disk))
}

pub(crate) fn count_partitions(disk_directory: &Path, disk: &str) -> usize {
    let entries = fs::read_dir(disk_directory).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_name().to_str().is_some_and(|name| is_partition_of(name, disk)))
        .count()
}

fn is_inner(disk: &Path) -> bool {
    let text = |name: &str| attribute::<String>(disk, name);
    text("dm/uuid").zip(text("dm/name")).is_some_and(|(uuid, name)| layer::is_inner(&uuid, &name))
}

/// What the disk is built on, looking through the working parts of a layer, such as a thin pool.
fn lower_devices(disk: &Path) -> Vec<String> {
    let slaves = disk.join("slaves");
    let look_through = |name: String| match slaves.join(&name) {
        lower if is_inner(&lower) => lower_devices(&lower),
        _ => vec![name],
    };
    let names: BTreeSet<String> = names_in(&slaves).into_iter().flat_map(look_through).collect();
    names.into_iter().collect()
}

impl Sysfs {
    pub(crate) fn of_this_machine(has_udevd: bool) -> Self {
        Self { root: "/sys".into(), udev_database: has_udevd.then(|| "/run/udev/data".into()) }
    }

    pub(crate) fn directory(&self, devpath: &str) -> PathBuf {
        self.root.join(devpath.trim_start_matches('/'))
    }

    pub(super) fn outlines(&self) -> Result<Vec<Outline>> {
        let class = self.root.join("class/block");
        let entries = match fs::read_dir(&class) {
            // A machine with no block device at all, as umockdev makes one, lacks the class.
            Err(error)
                if error.kind() == std::io::ErrorKind::NotFound
                    && File::open(self.root.join("class")).is_ok() =>
            {
                return Ok(Vec::new());
            }
            entries => entries
                .cannot(|| format!("list {}", class.display()))
                .map_err(|error| error.with_cure("mount sysfs on /sys"))?,
        };
        let devpath = |entry: fs::DirEntry| {
            let target = fs::read_link(class.join(entry.file_name()))
                .ok()?
                .into_os_string()
                .into_string()
                .ok()?;
            Some(target[target.find("/devices/")?..].to_owned())
        };
        let devpaths: Vec<String> = entries.flatten().filter_map(devpath).collect();
        let mut partitions: HashMap<&str, usize> = HashMap::new();
        for devpath in devpaths.iter().filter(|devpath| is_partition(devpath)) {
            *partitions.entry(parent(devpath)).or_default() += 1;
        }
        Ok(devpaths
            .iter()
            .filter_map(|devpath| {
                self.outline_with(devpath, |disk| partitions.get(disk).copied().unwrap_or(0))
            })
            .collect())
    }

    /// `None` if the device is gone.
    pub(super) fn outline(&self, devpath: &str) -> Option<Outline> {
        self.outline_with(devpath, |disk| {
            count_partitions(&self.directory(disk), disk.rsplit('/').next().unwrap_or_default())
        })
    }

    fn outline_with(
        &self,
        devpath: &str,
        partitions_on: impl FnOnce(&str) -> usize,
    ) -> Option<Outline> {
        let is_partition = is_partition(devpath);
        let disk_devpath = if is_partition { parent(devpath) } else { devpath };
        let (directory, disk) = (self.directory(devpath), self.directory(disk_devpath));
        // The size comes first: by the time that a new medium has one, it has its number too.
        let sectors: Option<u64> = attribute(&directory, "size");
        let disk_sectors = if is_partition { attribute(&disk, "size") } else { sectors };
        let diskseq = attribute(&disk, "diskseq");
        // sysfs gives a drive that is plugged in again a new inode, and another card most often has another size.
        let fallback_sequence = if diskseq.is_some() {
            0
        } else {
            File::open(&disk).ok()?.metadata().ok()?.ino()
                ^ disk_sectors.unwrap_or(0).rotate_left(24)
        };
        let read_only = attribute::<u8>(&directory, "ro");
        if sectors.is_none() || read_only.is_none() {
            File::open(directory.join("uevent")).ok()?;
        }
        Some(Outline {
            devpath: devpath.to_owned(),
            is_partition,
            // An open partition outlives the card that it was on.
            size: if disk_sectors == Some(0) {
                Some(0)
            } else {
                sectors.and_then(|sectors| sectors.checked_mul(512))
            },
            diskseq,
            fallback_sequence,
            read_only: read_only == Some(1),
            partitions_on_disk: partitions_on(disk_devpath),
        })
    }

    /// What the kernel says of the device, and what udev has stored if it has finished with it.
    pub(super) fn properties(&self, outline: &Outline) -> (TextMap, bool) {
        let uevent = fs::read(self.directory(&outline.devpath).join("uevent")).unwrap_or_default();
        let mut properties: TextMap = pairs(String::from_utf8_lossy(&uevent).lines()).collect();
        properties.extend([("DEVPATH", outline.devpath.as_str()), ("SUBSYSTEM", "block")]);
        let stored = self.udev_database.as_ref().and_then(|database| {
            fs::read(database.join(format!(
                "b{}:{}",
                properties.get("MAJOR")?,
                properties.get("MINOR")?
            )))
            .ok()
        });
        if let Some(stored) = stored.as_deref().map(String::from_utf8_lossy) {
            let lines = |prefix: &'static str| {
                stored.lines().filter_map(move |line| line.strip_prefix(prefix))
            };
            let links =
                lines("S:").map(|link| format!("/dev/{link}")).collect::<Vec<_>>().join(" ");
            let tags = lines("G:").fold(":".to_owned(), |tags, tag| tags + tag + ":");
            properties.extend(pairs(lines("E:")).chain([("DEVLINKS", &*links), ("TAGS", &*tags)]));
        }
        let is_described =
            stored.is_some() || properties.iter().any(|(key, _)| key.starts_with("ID_"));
        (properties, is_described)
    }

    pub(super) fn facts(&self, outline: &Outline, properties: TextMap) -> Facts {
        let number = |key: &str| properties.get(key).and_then(|text| text.parse::<u32>().ok());
        let directory = self.directory(&outline.devpath);
        let disk = if outline.is_partition {
            self.directory(parent(&outline.devpath))
        } else {
            directory.clone()
        };
        let node = properties
            .get("DEVNAME")
            .map_or_else(|| outline.kernel_name().replace('!', "/"), str::to_owned);
        let mut facts = Facts {
            devpath: outline.devpath.clone(),
            node: if node.starts_with('/') { node } else { format!("/dev/{node}") },
            number: (number("MAJOR").unwrap_or(0), number("MINOR").unwrap_or(0)),
            diskseq: outline.diskseq,
            fallback_sequence: outline.fallback_sequence,
            size: outline.size,
            read_only: outline.read_only,
            removable: attribute(&disk, "removable") == Some(1),
            partition: outline.is_partition.then(|| {
                number("PARTN").or_else(|| attribute(&directory, "partition")).unwrap_or(0)
            }),
            partitions_on_disk: outline.partitions_on_disk,
            properties,
            ..Facts::default()
        };
        facts.set("DEVNAME", facts.node.clone());
        let from_attributes: &[(&str, &str)] = match facts.kind() {
            Kind::Physical if facts.bus() == Some("mmc") => &[("MMC_TYPE", "device/type")],
            Kind::Physical | Kind::NotForFiles => &[],
            Kind::Loop => {
                facts.backing_file =
                    attribute_bytes(&disk, "loop/backing_file").map(|path| path_from_bytes(&path));
                &[]
            }
            _ if is_inner(&disk) => {
                facts.set("DM_INNER", "1");
                &[]
            }
            Kind::Array | Kind::Crypt | Kind::OtherVirtual => {
                facts.lower = lower_devices(&disk);
                &[
                    ("DM_UUID", "dm/uuid"),
                    ("DM_NAME", "dm/name"),
                    ("MD_LEVEL", "md/level"),
                    ("MD_DEVICES", "md/raid_disks"),
                ]
            }
        };
        let read =
            |(key, name): &(&'static str, &str)| Some((*key, attribute::<String>(&disk, name)?));
        facts.properties.extend(from_attributes.iter().filter_map(read));
        // The kernel marks every PCI device below an external port, so the nearest one tells.
        let is_external = |pci: &str| {
            attribute::<String>(&self.directory(pci), "removable").as_deref() == Some("removable")
        };
        if facts.usb_port().is_none() && facts.pci_devpath().is_some_and(is_external) {
            facts.set("PCI_REMOVABLE", "1");
        }
        facts
    }

    /// Whether the kernel looks for a new card or disc in this drive, or has no need to.
    pub(crate) fn polls_media(&self, facts: &Facts) -> bool {
        const USE_DEFAULT: i64 = -1;
        let directory = self.directory(&facts.devpath);
        let interval = match attribute(&directory, "events_poll_msecs") {
            Some(USE_DEFAULT) => {
                attribute(&self.root, "module/block/parameters/events_dfl_poll_msecs")
            }
            own => own,
        };
        interval != Some(0)
            || attribute::<String>(&directory, "events")
                .is_none_or(|events| !events.contains("media_change"))
    }

    pub(crate) fn read_wanted(&self, facts: &mut Facts, wanted: &Wanted) {
        self.read_attributes(facts, wanted.ancestors, |_| wanted.attributes.clone());
    }

    /// Every attribute that is plain text, for `info` and `record`.
    pub(crate) fn read_everything(&self, facts: &mut Facts) {
        // Binary attributes have their true size, and reading some of them talks to the hardware.
        let is_text = |path: PathBuf| {
            path.symlink_metadata().is_ok_and(|meta| {
                meta.is_file()
                    && meta.len() == rustix::param::page_size() as u64
                    && meta.mode() & 0o004 != 0
            })
        };
        let is_dull = |name: &str| {
            matches!(name, "uevent" | "config" | "pools" | "resource")
                || name.starts_with("trace")
                || name.starts_with("aer_")
        };
        self.read_attributes(facts, true, |directory| {
            names_in(directory)
                .into_iter()
                .filter(|name| !is_dull(name) && is_text(directory.join(name)))
                .collect()
        });
    }

    fn read_attributes(
        &self,
        facts: &mut Facts,
        with_ancestors: bool,
        names_for: impl Fn(&Path) -> Vec<String>,
    ) {
        let read = |directory: &Path| -> TextMap {
            names_for(directory)
                .into_iter()
                .filter_map(|name| {
                    let value: String = attribute(directory, name.trim_start_matches('/'))?;
                    Some((name, value))
                })
                .collect()
        };
        facts.attributes = read(&self.directory(&facts.devpath));
        let above = std::iter::successors(Some(parent(&facts.devpath)), |path| Some(parent(path)))
            .take_while(|path| with_ancestors && path.len() > "/devices".len());
        let ancestor = |devpath: &str| {
            let directory = self.directory(devpath);
            File::open(directory.join("uevent")).ok()?;
            let kernel = devpath.rsplit('/').next()?.to_owned();
            Some(Ancestor {
                kernel,
                subsystem: link_name(&directory, "subsystem"),
                driver: link_name(&directory, "driver"),
                attributes: read(&directory),
            })
        };
        facts.ancestors = above.filter_map(ancestor).collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::{Class, Device};

    #[test]
    fn an_nvme_disk_is_external_if_its_pci_device_is_removable() {
        let root = tempfile::tempdir().unwrap();
        let sysfs = Sysfs { root: root.path().into(), udev_database: None };
        let controller = "/devices/pci0000:00/0000:00:07.0/0000:03:00.0";
        let disk = format!("{controller}/nvme/nvme1/nvme1n1");
        fs::create_dir_all(sysfs.directory(&disk)).unwrap();
        fs::write(sysfs.directory(&disk).join("uevent"), "").unwrap();
        for (word, class) in [("fixed\n", Class::System), ("removable\n", Class::External)] {
            fs::write(sysfs.directory(controller).join("removable"), word).unwrap();
            let facts = sysfs.facts(&sysfs.outline(&disk).unwrap(), TextMap::default());
            assert_eq!(Device::new(facts).class(), class);
        }
    }
}
