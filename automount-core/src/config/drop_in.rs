//! Writing a rule for a drive that is plugged in.

use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::convert::string;
use super::{Config, Format, locate};
use crate::device::Device;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::layer::{self, Opening};
use crate::rules::{DEFAULT_RULE, RuleSet};
use crate::template::Template;
use crate::text::{Glob, directory_name, printable, shown};

/// A commented rule that matches one volume and no other that is present.
#[derive(Debug, Clone)]
pub struct DropIn {
    name: String,
    device: PathBuf,
    text: String,
}

impl DropIn {
    /// The rule for `device` among `present`, named `name` or after the volume. For what has been unlocked, it is a rule
    /// that unlocks the encrypted volume beneath, since that is what gets plugged in.
    pub fn new(device: &Device, present: &[Device], name: Option<&str>) -> Result<Self> {
        let name = name.map_or_else(|| device.name(), |name| directory_name(name.as_bytes()));
        let name =
            if name.is_empty() || name == DEFAULT_RULE { format!("rule-{name}") } else { name };
        let device = encrypted_beneath(device, present).unwrap_or(device);
        let Some(uuid) = device.uuid().filter(|_| !device.has_partition_table()) else {
            return Err(Error::invalid(format!(
                "{} has partitions, or no UUID to know it by",
                shown(device.node())
            ))
            .with_cure("name one of the volumes that `automountctl list` shows with a UUID"));
        };
        let exact = |key: &str, value: Option<&str>| {
            Some(format!("{key} = {}", string(&Glob::quote(value?))))
        };
        // A clone has the same UUID, so add keys, the most lasting first, while they shut another device out.
        let further = [
            device.is_partition().then(|| "partition = true".to_owned()),
            exact("partuuid", device.partuuid()),
            exact("serial", device.serial()),
            exact("backing_file", device.backing_file().and_then(Path::to_str)),
            exact("port", device.port()),
            exact("device", device.node().to_str()),
        ];
        let rule_with = |keys: &[String]| Self {
            text: render(device, &name, keys),
            name: name.clone(),
            device: device.node().to_owned(),
        };
        let mut keys: Vec<String> = exact("uuid", Some(uuid)).into_iter().collect();
        // The members of an array are meant to share a rule.
        let others: Vec<&Device> = present
            .iter()
            .filter(|other| other.node() != device.node() && !other.is_raid_member())
            .collect();
        for key in further.into_iter().flatten() {
            let narrower = [keys.as_slice(), &[key]].concat();
            if rule_with(&narrower).count_matches(&others)?
                < rule_with(&keys).count_matches(&others)?
            {
                keys = narrower;
            }
        }
        Ok(rule_with(&keys))
    }

    fn count_matches(&self, devices: &[&Device]) -> Result<usize> {
        let config = Config::parse(&self.text)?;
        Ok(devices
            .iter()
            .filter(|device| {
                config.decide(device).rule().is_some_and(|rule| rule.name() == self.name)
            })
            .count())
    }

    /// The rule's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The node of the volume that it matches.
    pub fn device(&self) -> &Path {
        &self.device
    }

    /// The TOML.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Where [`Config::discover`] would find it. Fails if that would put an older tool's config out of use.
    pub fn usual_path(&self) -> Result<PathBuf> {
        let current = Config::discover()?;
        if current.format() != Format::Native {
            return Err(Error::new(
                ErrorKind::Refused,
                format!("a drop-in would put the {} config out of use", current.format().as_str()),
            )
            .with_cure(format!(
                "first save the output of `automountctl convert` as {}",
                shown(locate::native_directory().join("config.toml"))
            )));
        }
        Ok(locate::native_directory().join(format!("conf.d/50-{}.toml", self.name)))
    }

    /// Writes it to a new file, and never over an existing one.
    pub fn write(&self, path: &Path) -> Result<()> {
        if path.symlink_metadata().is_ok() {
            return Err(Error::new(ErrorKind::Refused, format!("{} exists", shown(path)))
                .with_cure("edit it, or choose another --name"));
        }
        let directory = path.parent().unwrap_or(path);
        DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(directory)
            .cannot(|| format!("create {}", shown(directory)))?;
        let mut file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o644)
            .open(path)
            .cannot(|| format!("create {}", shown(path)))?;
        let written = file.write_all(self.text.as_bytes()).and_then(|()| file.sync_all());
        // Half a rule could match far more than the whole.
        written
            .inspect_err(|_| drop(std::fs::remove_file(path)))
            .cannot(|| format!("write {}", shown(path)))
    }
}

fn encrypted_beneath<'a>(device: &Device, present: &'a [Device]) -> Option<&'a Device> {
    let is_beneath =
        |other: &&Device| device.facts().lower.iter().any(|name| name == other.kernel_name());
    present.iter().filter(is_beneath).find(|lower| lower.usage() == Some("crypto"))
}

fn render(device: &Device, name: &str, keys: &[String]) -> String {
    let known = [
        device.label().map(printable),
        device.fs_type().map(printable),
        device.vendor().map(printable),
        device.model().map(printable),
    ];
    let opening = match layer::opening_of(device.facts()) {
        Some(Opening::Unlock) => format!(
            "# Waits for `automountctl unlock`. To do without: unlock = {{ key_file = \"/etc/automount/{name}.key\" }}\nunlock = true\n"
        ),
        Some(Opening::Assemble) => "assemble = true\n".into(),
        None => String::new(),
    };
    format!(
        "# {about}\n\
         [[rule]]\n\
         name = {quoted_name}\n\
         # A UUID can be forged, and changes when the volume is formatted.\n\
         match = {{ {keys} }}\n\
         {opening}\
         # Relative to the mount root. Further keys: options, owner, check.\n\
         mount = {{ path = {path} }}\n\
         \n\
         # Steps run in order once it is mounted; try them with `automountctl explain`.\n\
         # on_mount = [\"rsync -a {{mount_point}}/ /srv/{name}/\"]\n\
         # eject = true\n",
        about = known.into_iter().flatten().collect::<Vec<_>>().join(", "),
        quoted_name = string(name),
        keys = keys.join(", "),
        path = string(&Template::quote(name)),
    )
}
