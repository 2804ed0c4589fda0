//! The placeholders, and where each one's value comes from.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use super::{LITERAL_BRACES, local_time};
use crate::device::{Device, Kind};
use crate::error::{Error, Result};
use crate::text::{self, excerpt, hex_unescape, nearest};

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Variable {
    Label,
    Uuid,
    Partlabel,
    Partuuid,
    Serial,
    Vendor,
    Model,
    FsType,
    Name,
    Device,
    Disk,
    Kernel,
    Size,
    MountPoint,
    Rule,
    Event,
    Error,
    Date,
    Time,
    Summary,
    Property(String),
    Attribute(String),
    /// A device property of UDisks 1, for udisksevt's configs.
    Udisks(String),
}

const NAMED: [(&str, Variable); 20] = [
    ("label", Variable::Label),
    ("uuid", Variable::Uuid),
    ("partlabel", Variable::Partlabel),
    ("partuuid", Variable::Partuuid),
    ("serial", Variable::Serial),
    ("vendor", Variable::Vendor),
    ("model", Variable::Model),
    ("fs_type", Variable::FsType),
    ("name", Variable::Name),
    ("device", Variable::Device),
    ("disk", Variable::Disk),
    ("kernel", Variable::Kernel),
    ("size", Variable::Size),
    ("mount_point", Variable::MountPoint),
    ("rule", Variable::Rule),
    ("event", Variable::Event),
    ("error", Variable::Error),
    ("date", Variable::Date),
    ("time", Variable::Time),
    ("summary", Variable::Summary),
];

impl Variable {
    pub(crate) fn parse(name: &str) -> Result<Self> {
        let known = match name.split_once('.') {
            Some(("property", key)) if !key.is_empty() => Some(Self::Property(key.to_owned())),
            Some(("attribute", key)) if !key.is_empty() => Some(Self::Attribute(key.to_owned())),
            Some(("udisks", key)) if is_udisks_property(key) => Some(Self::Udisks(key.to_owned())),
            _ => NAMED.into_iter().find(|(known, _)| *known == name).map(|(_, variable)| variable),
        };
        known.ok_or_else(|| {
            let names = NAMED.map(|(name, _)| name);
            let cure = match nearest(name, names) {
                Some(near) => format!("did you mean `{{{near}}}`?"),
                None => format!(
                    "use one of {}, property.KEY, attribute.NAME; or {LITERAL_BRACES}",
                    names.join(", ")
                ),
            };
            Error::invalid(format!("unknown placeholder `{{{}}}`", excerpt(name, 40)))
                .with_cure(cure)
        })
    }

    pub(super) fn named() -> impl Iterator<Item = Self> {
        NAMED.into_iter().map(|(_, variable)| variable)
    }

    /// Whether a medium or its drive has any say in the value.
    pub(crate) fn is_from_medium(&self) -> bool {
        !matches!(
            self,
            Self::Device
                | Self::Disk
                | Self::Kernel
                | Self::Size
                | Self::Rule
                | Self::Event
                | Self::Date
                | Self::Time
        )
    }

    /// Whether the value is exactly what a stranger wrote, and so has to be made safe.
    fn is_verbatim(&self) -> bool {
        self.is_from_medium()
            && !matches!(self, Self::Name | Self::MountPoint | Self::Error | Self::Summary)
    }

    /// Whether it tells of a run, and so has a value only in steps.
    pub(crate) fn is_of_run(&self) -> bool {
        matches!(self, Self::Date | Self::Time | Self::Summary)
    }

    /// The environment variable that every step gets it in, if it is one of the fixed ones.
    pub(crate) fn environment_name(&self) -> Option<String> {
        NAMED
            .iter()
            .find(|(_, variable)| variable == self)
            .map(|(name, _)| format!("AUTOMOUNT_{}", name.to_uppercase()))
    }
}

impl fmt::Display for Variable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Property(key) => write!(f, "property.{key}"),
            Self::Attribute(name) => write!(f, "attribute.{name}"),
            Self::Udisks(name) => write!(f, "udisks.{name}"),
            _ => f.write_str(
                NAMED.iter().find(|(_, variable)| variable == self).map_or("", |(name, _)| name),
            ),
        }
    }
}

/// Everything that a template is filled from.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Values<'a> {
    pub device: &'a Device,
    pub rule: &'a str,
    pub event: Option<&'a str>,
    pub mount_point: Option<&'a Path>,
    pub error: Option<&'a str>,
    /// When the run began, in seconds since 1970.
    pub started: Option<u64>,
    /// What the run's imports did, in words.
    pub summary: Option<&'a str>,
}

impl<'a> Values<'a> {
    pub(crate) fn new(device: &'a Device, rule: &'a str) -> Self {
        Self {
            device,
            rule,
            event: None,
            mount_point: None,
            error: None,
            started: None,
            summary: None,
        }
    }

    fn local_start(&self, format: &str) -> Option<Vec<u8>> {
        local_time::format(self.started?, format).map(Into::into)
    }

    pub(super) fn raw(&self, variable: &Variable) -> Option<Vec<u8>> {
        let device = self.device;
        let path = |path: &Path| path.as_os_str().as_bytes().to_vec();
        let value: Option<Vec<u8>> = match variable {
            Variable::Label => device.label().map(Into::into),
            Variable::Uuid => device.uuid().map(Into::into),
            Variable::Partlabel => device.partlabel().map(Into::into),
            Variable::Partuuid => device.partuuid().map(Into::into),
            Variable::Serial => device.serial().map(Into::into),
            Variable::Vendor => device.vendor().map(Into::into),
            Variable::Model => device.model().map(Into::into),
            Variable::FsType => device.fs_type().map(Into::into),
            Variable::Name => Some(device.name().into()),
            Variable::Device => Some(path(device.node())),
            Variable::Disk => Some(path(&device.disk())),
            Variable::Kernel => Some(device.kernel_name().into()),
            Variable::Size => device.size().map(|size| size.to_string().into()),
            Variable::MountPoint => self.mount_point.map(path),
            Variable::Rule => Some(self.rule.into()),
            Variable::Event => self.event.map(Into::into),
            Variable::Error => self.error.map(Into::into),
            Variable::Date => self.local_start("%Y-%m-%d"),
            Variable::Time => self.local_start("%H-%M-%S"),
            Variable::Summary => self.summary.map(Into::into),
            Variable::Property(key) => device.property(key).map(Into::into),
            Variable::Attribute(name) => device.attribute(name).map(Into::into),
            Variable::Udisks(name) => UDISKS
                .iter()
                .find(|(known, _)| known == name)
                .and_then(|(_, read)| read(self))
                .map(Into::into),
        };
        value.filter(|value| !value.is_empty())
    }

    pub(super) fn safe(&self, variable: &Variable) -> Option<Vec<u8>> {
        self.raw(variable).map(|value| {
            if variable.is_verbatim() { text::safe(&value).into_bytes() } else { value }
        })
    }

    /// Every `AUTOMOUNT_…` variable, with `None` for those that must be unset.
    pub(crate) fn environment(&self) -> Vec<(String, Option<OsString>)> {
        let entry = |(_, variable): &(&str, Variable)| {
            Some((variable.environment_name()?, self.safe(variable).map(OsString::from_vec)))
        };
        NAMED.iter().filter_map(entry).collect()
    }
}

fn boolean(value: bool) -> Option<String> {
    Some(if value { "True" } else { "False" }.into())
}

type UdisksProperty = (&'static str, fn(&Values<'_>) -> Option<String>);

/// Those that no placeholder of ours stands for.
const UDISKS: [UdisksProperty; 24] = [
    ("DeviceIsDrive", |v| boolean(!v.device.is_partition())),
    ("DeviceIsLinuxLoop", |v| boolean(v.device.facts().kind() == Kind::Loop)),
    ("DeviceIsLinuxMd", |v| boolean(v.device.facts().kind() == Kind::Array)),
    ("DeviceIsLinuxMdComponent", |v| boolean(v.device.is_raid_member())),
    ("DeviceIsLuks", |v| boolean(v.device.fs_type() == Some("crypto_LUKS"))),
    ("DeviceIsLuksCleartext", |v| boolean(v.device.facts().kind() == Kind::Crypt)),
    ("DeviceIsMediaAvailable", |v| boolean(v.device.has_medium())),
    ("DeviceIsMounted", |v| {
        boolean(v.mount_point.is_some() && !matches!(v.event, Some("on_unmount" | "on_remove")))
    }),
    ("DeviceIsOpticalDisc", |v| boolean(v.device.is_optical())),
    ("DeviceIsPartition", |v| boolean(v.device.is_partition())),
    ("DeviceIsPartitionTable", |v| boolean(v.device.has_partition_table())),
    ("DeviceIsReadOnly", |v| boolean(v.device.is_read_only())),
    ("DeviceIsRemovable", |v| boolean(v.device.is_removable())),
    ("DeviceIsSystemInternal", |v| boolean(v.device.is_system())),
    ("DeviceMajor", |v| Some(v.device.number().0.to_string())),
    ("DeviceMinor", |v| Some(v.device.number().1.to_string())),
    ("DriveConnectionInterface", |v| v.device.bus().map(Into::into)),
    ("DriveRevision", |v| v.device.property("ID_REVISION").map(Into::into)),
    ("IdUsage", |v| v.device.usage().map(Into::into)),
    ("IdVersion", |v| {
        v.device.fs_version().map(|text| String::from_utf8_lossy(&hex_unescape(text)).into_owned())
    }),
    ("OpticalDiscIsBlank", |v| boolean(v.device.is_blank_disc())),
    ("OpticalDiscIsClosed", |v| boolean(v.device.is_closed_disc())),
    ("PartitionNumber", |v| v.device.partition_number().map(|number| number.to_string())),
    ("PartitionType", |v| v.device.partition_type().map(Into::into)),
];

pub(crate) fn is_udisks_property(name: &str) -> bool {
    UDISKS.iter().any(|(known, _)| *known == name)
}
