//! The path, type and options of one mount.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use super::filesystems::{self, Filesystem, Ownership};
use super::options;
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::host::fstab::TabEntry;
use crate::rules::{Mount, Owner, Settings, parse_options};
use crate::template::{Template, Values};
use crate::text::shown;

/// A mount for a [`Mounter`](crate::Mounter) to make.
#[derive(Debug, Clone)]
pub struct MountRequest {
    pub(crate) device: Device,
    pub(crate) path: PathBuf,
    pub(crate) fs_type: String,
    pub(crate) options: Vec<String>,
    pub(crate) chosen_options: Vec<String>,
    pub(crate) notes: Vec<String>,
    pub(crate) trusted_prefix: PathBuf,
    pub(crate) fellow_members: Vec<PathBuf>,
    pub(crate) remap: Option<(u32, u32)>,
    /// The root directory of the trap that is at the path.
    pub(crate) trap: Option<Arc<OwnedFd>>,
}

impl MountRequest {
    /// What to mount.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// The directory to mount on, which may have to be made.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The type, as blkid or the rule names it.
    pub fn fs_type(&self) -> &str {
        &self.fs_type
    }

    /// Those of the options that the config asked for, for a mounter that has defaults of its own.
    pub fn chosen_options(&self) -> &[String] {
        &self.chosen_options
    }

    /// All options, with overridden ones taken out.
    pub fn options(&self) -> &[String] {
        &self.options
    }

    /// The part of the [path](Self::path) that the administrator chose. Follow no link below it, where names may come
    /// from a medium.
    pub fn trusted_prefix(&self) -> &Path {
        &self.trusted_prefix
    }

    /// The nodes of the other present members of a btrfs.
    pub fn fellow_members(&self) -> &[PathBuf] {
        &self.fellow_members
    }

    /// The user and group that are to be shown as the owner of what belongs to the root directory's owner.
    pub fn remap(&self) -> Option<(u32, u32)> {
        self.remap
    }

    /// Adds options such as `ro,noexec`, which override those that it has. For a mounter that wraps another.
    pub fn with_options(mut self, options: &str) -> Result<Self> {
        for option in parse_options(options)? {
            options::set(&mut self.options, &option);
            options::set(&mut self.chosen_options, &option);
        }
        Ok(self)
    }
}

/// The directory that a mount wants, before any suffix.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Target {
    pub path: PathBuf,
    /// Whether its last part has a placeholder, and so may get `-2` and `-3`.
    pub is_generated: bool,
    trusted_prefix: PathBuf,
    /// The next in the rule's list.
    pub if_taken: Option<Box<Target>>,
}

impl Target {
    pub(crate) fn of_fstab(line: &TabEntry) -> Self {
        let trusted_prefix = line.target.parent().unwrap_or(&line.target).to_owned();
        Self { path: line.target.clone(), is_generated: false, trusted_prefix, if_taken: None }
    }

    pub(crate) fn trusted_prefix(&self) -> &Path {
        &self.trusted_prefix
    }

    /// The first attempt is number 1.
    pub(crate) fn attempt(&self, number: u32) -> PathBuf {
        let mut path = OsString::from(&self.path);
        if number > 1 {
            path.push(format!("-{number}"));
        }
        path.into()
    }
}

/// The settings, with what they leave to the machine.
#[derive(Debug, Clone, Default)]
pub(crate) struct MountPolicy {
    pub settings: Settings,
    /// The id of the group `plugdev`.
    pub plugdev: Option<u32>,
}

impl MountPolicy {
    pub(crate) fn owner<'a>(&'a self, mount: &'a Mount) -> Option<&'a Owner> {
        mount.owner.as_ref().or(self.settings.owner.as_ref())
    }

    pub(crate) fn target(&self, mount: &Mount, values: &Values<'_>) -> Result<Target> {
        let root = &self.settings.mount_root;
        let list = mount.paths().map(|template| self.fill_in(template, values));
        let first = list
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .rev()
            .reduce(|next, target| Target { if_taken: Some(Box::new(next)), ..target });
        Ok(first.unwrap_or_else(|| Target {
            path: root.join(values.device.name()),
            is_generated: true,
            trusted_prefix: root.clone(),
            if_taken: None,
        }))
    }

    pub(crate) fn fixed_target(&self, path: PathBuf) -> Target {
        let root = &self.settings.mount_root;
        let prefix = if path.starts_with(root) { root } else { path.parent().unwrap_or(&path) };
        Target { trusted_prefix: prefix.to_owned(), path, is_generated: false, if_taken: None }
    }

    /// The paths that `on_demand` holds whether or not their drive is there.
    pub(crate) fn held_targets(&self) -> impl Iterator<Item = Target> {
        self.settings.held.iter().map(|path| self.fixed_target(path.clone()))
    }

    fn fill_in(&self, template: &Template, values: &Values<'_>) -> Result<Target> {
        let root = &self.settings.mount_root;
        let (source, filled) = (template.to_string(), template.expand(values)?);
        let is_fixed = template.literal().is_some();
        let parts = |path: &Path| {
            path.components().filter(|part| matches!(part, Component::Normal(_))).count()
        };
        let written = source.split('/').filter(|part| !matches!(*part, "" | ".")).count();
        // An empty fallback would mount on the parent, and `..` could be put together from two parts.
        let is_sound = !filled.as_bytes().split(|byte| *byte == b'/').any(|part| part == b"..")
            && parts(Path::new(&filled)) >= written
            && Path::new(&filled).is_absolute() == source.starts_with('/');
        if !is_sound {
            return Err(Error::new(
                ErrorKind::Refused,
                format!("the path `{source}` comes out as `{}`", shown(&filled)),
            )
            .with_cure("give each placeholder in it a fallback that is a name"));
        }
        let path: PathBuf = root.join(filled).components().collect();
        let trusted_prefix = if path.starts_with(root) {
            root.clone()
        } else {
            let fixed = Path::new(template.fixed_directory());
            fixed.parent().filter(|_| is_fixed).unwrap_or(fixed).components().collect()
        };
        Ok(Target { path, is_generated: !is_fixed, trusted_prefix, if_taken: None })
    }

    pub(crate) fn fs_type<'a>(mount: &'a Mount, device: &'a Device) -> Result<&'a str> {
        let rivals = device.facts().rival_filesystems();
        let named = mount.fs_type.as_deref().or_else(|| device.fstab_line()?.named_type());
        if named.is_none() && !rivals.is_empty() {
            let (types, node) = (rivals.join(" and "), shown(device.node()));
            return Err(Error::new(ErrorKind::Refused, format!("it has the signatures of {types}, and only you know which is in use"))
                .with_cure(format!("run `automountctl mount -t TYPE {node}`; `wipefs {node}` lists them, and can erase the old one")));
        }
        let found = device.fs_type().unwrap_or("unknown");
        named.or(filesystems::find(found).map(|_| found)).ok_or_else(|| {
            Error::new(
                ErrorKind::Refused,
                format!("{found} is not on the list of filesystems that are mounted automatically"),
            )
            .with_cure(format!(
                "if you trust this medium, give it a rule with mount = {{ fs_type = \"{found}\" }}"
            ))
        })
    }

    pub(crate) fn request(
        &self,
        mount: &Mount,
        device: &Device,
        target: &Target,
        path: PathBuf,
    ) -> Result<MountRequest> {
        let fs_type = Self::fs_type(mount, device)?;
        let filesystem = filesystems::find(fs_type);
        let mut all = vec!["nosuid".to_owned(), "nodev".to_owned()];
        let line = device.fstab_line().filter(|line| line.target == path);
        if let Some(filesystem) = filesystem {
            // A line without `uid` means root's alone, as it does for mount(8).
            if line.is_none() || mount.owner.is_some() {
                all.extend(self.ownership_options(filesystem, mount));
            }
            all.extend(filesystem.defaults.iter().map(|option| (*option).to_owned()));
        }
        let (mut chosen, mut notes) = (Vec::new(), Vec::new());
        notes.extend(line.map(|_| "mounted by its line in /etc/fstab".to_owned()));
        let from_line = line.map(TabEntry::mount_options).transpose()?.unwrap_or_default();
        for option in self.settings.options.iter().chain(&from_line).chain(&mount.options) {
            match options::why_dropped(option, fs_type, filesystem) {
                Some(note) => notes.push(note),
                None => {
                    [&mut all, &mut chosen].into_iter().for_each(|list| options::set(list, option))
                }
            }
        }
        let is_protected = device.is_read_only() || device.is_optical();
        if is_protected && !device.is_optical() && !all.iter().any(|option| option == "ro") {
            notes.push("read-only, because the medium is write-protected".into());
        }
        if is_protected || filesystem.is_some_and(|filesystem| filesystem.defaults.contains(&"ro"))
        {
            options::set(&mut all, "ro");
        }
        Ok(MountRequest {
            device: device.clone(),
            path,
            fs_type: fs_type.to_owned(),
            options: all,
            chosen_options: chosen,
            notes,
            trusted_prefix: target.trusted_prefix.clone(),
            fellow_members: Vec::new(),
            remap: self.remap(mount, filesystem)?,
            trap: None,
        })
    }

    /// A filesystem that stores no owners gets its owner from the options.
    fn remap(&self, mount: &Mount, filesystem: Option<&Filesystem>) -> Result<Option<(u32, u32)>> {
        if !mount.remap || filesystem.is_some_and(|known| known.ownership != Ownership::Stored) {
            return Ok(None);
        }
        let owner = self.owner(mount).ok_or_else(Mount::remap_lacks_owner)?;
        Ok(Some((owner.uid, owner.gid)))
    }

    fn ownership_options(&self, filesystem: &Filesystem, mount: &Mount) -> Vec<String> {
        let (uid, gid, group_writes) = match self.owner(mount) {
            Some(owner) => (owner.uid, owner.gid, owner.names_group),
            None => (0, self.plugdev.unwrap_or(0), self.plugdev.is_some()),
        };
        let mask = if group_writes { 0o002 } else { 0o022 };
        // Where files have no modes of their own, `exec` alone would run nothing. A disc's own modes are overridden,
        // and the installer on it must still run.
        let chosen = || self.settings.options.iter().chain(&mount.options).map(String::as_str);
        let runs_files = chosen()
            .rfind(|option| matches!(*option, "exec" | "showexec" | "noexec"))
            .map_or(filesystem.defaults.contains(&"overriderockperm"), |option| option != "noexec");
        let file_mask = if runs_files { mask } else { mask | 0o111 };
        let modes = match filesystem.ownership {
            Ownership::Stored => return Vec::new(),
            Ownership::Masks => {
                vec![format!("dmask={mask:04o}"), format!("fmask={file_mask:04o}")]
            }
            Ownership::Umask => vec![format!("umask={mask:04o}")],
            Ownership::Modes => {
                vec![
                    format!("dmode={:04o}", 0o777 & !mask),
                    format!("mode={:04o}", 0o777 & !file_mask),
                ]
            }
        };
        [format!("uid={uid}"), format!("gid={gid}")].into_iter().chain(modes).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn device(fs_type: &str, label: &[u8]) -> Device {
        Device::builder("/dev/sdb").bus("usb").filesystem(fs_type).label(label).build()
    }

    fn request(fs_type: &str, everywhere: &str, mount: &Mount) -> Result<MountRequest> {
        let policy =
            MountPolicy { settings: Settings::default().options(everywhere)?, plugdev: Some(46) };
        let device = device(fs_type, b"X");
        let target = policy.target(mount, &Values::new(&device, "r"))?;
        policy.request(mount, &device, &target, target.attempt(1))
    }

    fn options(fs_type: &str, everywhere: &str, own: &str) -> String {
        request(fs_type, everywhere, &Mount::new().options(own).unwrap()).unwrap().options.join(",")
    }

    fn path(template: &str, label: &[u8]) -> Result<PathBuf> {
        Ok(MountPolicy::default()
            .target(&Mount::new().path(template)?, &Values::new(&device("vfat", label), "r"))?
            .path)
    }

    #[test]
    fn each_filesystem_gets_its_defaults() {
        assert_eq!(
            options("vfat", "", ""),
            "nosuid,nodev,uid=0,gid=46,dmask=0002,fmask=0113,shortname=mixed,utf8=1,quiet,flush"
        );
        assert_eq!(options("ext3", "", ""), "nosuid,nodev,errors=remount-ro");
        assert_eq!(
            options("iso9660", "rw", ""),
            "nosuid,nodev,uid=0,gid=46,dmode=0775,mode=0775,iocharset=utf8,overriderockperm,ro"
        );
        assert_eq!(options("xfs", "", ""), "nosuid,nodev");
    }

    #[test]
    fn later_options_override_earlier_ones() {
        assert_eq!(
            options("ext4", "noatime,ro", "relatime,rw,suid,errors=continue"),
            "nodev,relatime,rw,suid,errors=continue"
        );
        assert_eq!(
            options("ntfs", "", "umask=0,uid=7"),
            "nosuid,nodev,gid=46,windows_names,umask=0,uid=7"
        );
    }

    #[test]
    fn every_default_can_be_taken_away() {
        for filesystem in &filesystems::ALLOWED {
            let fs_type = filesystem.names[0];
            let mount = Mount::new().fs_type(fs_type).unwrap();
            for default in filesystem.defaults.iter().filter(|default| **default != "ro") {
                let opposite = default
                    .split_once('=')
                    .map_or(format!("no{default}"), |(name, _)| format!("{name}=other"));
                let request = request(fs_type, &opposite, &mount).unwrap();
                assert!(
                    request.notes.is_empty()
                        && !request.options.iter().any(|option| option == default)
                );
                assert_eq!(
                    request.options.contains(&opposite),
                    opposite.contains('='),
                    "{opposite}"
                );
            }
        }
    }

    #[test]
    fn an_option_of_another_filesystem_is_dropped_with_a_note() {
        let request =
            request("xfs", "flush,user", &Mount::new().options("umask=0,noatime,wsync").unwrap())
                .unwrap();
        assert_eq!(request.options.join(","), "nosuid,nodev,noatime,wsync");
        assert_eq!(request.notes.len(), 3);
    }

    #[test]
    fn a_type_off_the_list_needs_a_rule() {
        assert_eq!(request("minix", "", &Mount::new()).unwrap_err().kind(), ErrorKind::Refused);
        assert_eq!(
            request("minix", "", &Mount::new().fs_type("minix").unwrap()).unwrap().fs_type,
            "minix"
        );
    }

    #[test]
    fn a_path_cannot_collapse_onto_its_parent() {
        for template in [
            "{label|''}",
            "/mnt/{label|''}",
            "{label|''}/etc",
            "a/.{label|'.'}",
            "{label|'/etc'}",
            "a/../b",
            "/",
            "{label:raw}",
        ] {
            assert!(path(template, b"").is_err(), "{template}");
        }
        assert_eq!(path("./usb//{label|'none'}/", b"").unwrap(), Path::new("/media/usb/none"));
    }

    proptest! {
        #![proptest_config(crate::seeded(1024))]

        #[test]
        fn no_label_leaves_the_mount_root(label in crate::hostile_label(), template in "\\{(name|label)\\}|\\.\\{label\\}") {
            let path = path(&template, &label).unwrap();
            prop_assert_eq!(path.parent(), Some(Path::new("/media")));
            prop_assert!(path.file_name().is_some());
        }
    }
}
