//! LVM. A group is named by its UUID and looked for only on our devices, since its name is the medium's to choose.

use std::sync::Mutex;

use super::{LayerKind, OpenRequest, Opening, has_type, mapper};
use crate::device::{Device, Facts};
use crate::error::{Error, ErrorKind, Result};
use crate::host::lock;
use crate::host::tools::Tool;
use crate::text::{printable, shown};

/// LVM keeps these out of the names that people give, for the parts of mirrors, pools and caches.
const RESERVED: [&str; 14] = [
    "_cdata", "_cmeta", "_corig", "_cpool", "_cvol", "_imeta", "_iorig", "_mimage", "_mlog",
    "_rimage", "_rmeta", "_tdata", "_tmeta", "_vdata",
];

/// The members of one group come and go side by side.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

pub(super) struct Lvm;

struct Group<'a> {
    uuid: String,
    name: String,
    members: Vec<&'a Device>,
}

impl LayerKind for Lvm {
    fn opening(&self) -> Opening {
        Opening::Assemble
    }

    fn tool(&self) -> &'static str {
        "lvm"
    }

    fn product(&self) -> Option<&'static str> {
        Some("LVM volumes")
    }

    fn is_on(&self, facts: &Facts) -> bool {
        has_type(facts, "LVM2_member")
    }

    /// blkid does not tell the group. Two with one UUID are a disk and its clone.
    fn are_fellows(&self, one: &Facts, other: &Facts) -> bool {
        self.is_on(other) && one.property("ID_FS_UUID") != other.property("ID_FS_UUID")
    }

    fn is_inner(&self, uuid: &str, name: &str) -> bool {
        let Some(ids) = uuid.strip_prefix("LVM-") else { return false };
        // The name is the group's and the volume's, each with its own dashes doubled.
        let name = name.replace("--", "+");
        let volume = name.split_once('-').map_or("", |(_, volume)| volume);
        ids.contains('-') || RESERVED.iter().any(|part| volume.contains(part))
    }

    fn open(&self, request: &OpenRequest<'_>) -> Result<()> {
        let _turn = lock(&ONE_AT_A_TIME);
        let group = group_of(request)?;
        refuse_namesakes(&group)?;
        let selection = format!("vg_uuid={}", group.uuid);
        lvm("vgchange", &group.members)?
            .args(["--activate", "y", "--activationmode", "complete", "--select", &selection])
            .args(["--monitor", "n", "--poll", "n"])
            .run()
            .map(drop)
    }

    /// Not with `vgchange`, which has to read the disk.
    fn close(&self, member: &Device, _: &str, is_gone: bool) -> Result<()> {
        let _turn = lock(&ONE_AT_A_TIME);
        let mappings = mapper::holders_of(member);
        // All or none, so that a refusal leaves the group whole.
        mappings
            .iter()
            .filter(|_| !is_gone)
            .try_for_each(|mapping| mapper::require_unopened(mapping))?;
        mapper::remove_all(mappings, is_gone)
    }
}

fn lvm(command: &str, members: &[&Device]) -> Result<Tool> {
    let mut tool = Tool::new("lvm")?.arg(command);
    for member in members {
        tool = tool.arg("--devices").arg(member.node());
    }
    // A stranger's group must not replace the saved layout of one of ours that has the same name.
    Ok(tool.args(["--config", "backup { backup = 0 archive = 0 }"]))
}

/// Fails unless the whole of it is there.
fn group_of<'a>(request: &OpenRequest<'a>) -> Result<Group<'a>> {
    const COLUMNS: &str = "pv_major,pv_minor,vg_uuid,vg_name,pv_count,vg_missing_pv_count,lv_count";
    let mut members: Vec<&Device> = request.fellows.iter().chain([request.device]).collect();
    let report = lvm("pvs", &members)?.args(["--noheadings", "--options", COLUMNS]).run()?;
    let row_of = |device: &Device| {
        let number = [device.number().0, device.number().1].map(|part| part.to_string());
        let mut rows = report.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        rows.find(|row| row.starts_with(&[&number[0], &number[1]])).unwrap_or_default()
    };
    let incomplete = |cause: String| Error::new(ErrorKind::Incomplete, cause);
    let [_, _, uuid, name, all, missing, volumes] = row_of(request.device)[..] else {
        return Err(incomplete("it is in no volume group whose disks are plugged in".into()));
    };
    members.retain(|member| row_of(member).get(2) == Some(&uuid));
    let name = printable(name);
    if !uuid.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-!#".contains(&byte)) {
        Err(Error::failed(format!("its volume group {name} has a UUID that LVM would not make")))
    } else if missing != "0" {
        Err(incomplete(format!("its volume group {name} lacks {missing} of its {all} members")))
    } else if volumes == "0" {
        Err(Error::failed(format!("its volume group {name} has no volumes"))
            .with_cure("make one with `lvcreate`"))
    } else {
        Ok(Group { uuid: uuid.into(), name, members })
    }
}

/// LVM would take another disk's mapping with the group's UUID for the group's own, and report success.
fn refuse_namesakes(group: &Group<'_>) -> Result<()> {
    let uuid_prefix = format!("LVM-{}", group.uuid.replace('-', ""));
    let name_prefix = format!("{}-", group.name.replace('-', "--"));
    let ours: Vec<String> =
        group.members.iter().flat_map(|member| mapper::holders_of(member)).collect();
    for mapping in mapper::blocks_named("dm-").filter(|mapping| !is_within(mapping, &ours)) {
        let uuid = mapper::uuid_of(&mapping);
        let name = mapper::name_of(&mapping).unwrap_or_default();
        let has_its_name =
            name.strip_prefix(&name_prefix).is_some_and(|rest| !rest.starts_with('-'));
        let is_namesake =
            uuid.starts_with(&uuid_prefix) || (uuid.starts_with("LVM-") && has_its_name);
        if !is_namesake {
            continue;
        }
        let (cause, cure) = if mapper::has_lost_its_disk(&mapping) {
            (
                "is left over from a disk that was pulled out",
                "close what has it open, or use `dmsetup remove`",
            )
        } else {
            (
                "is active on another disk",
                "eject that one; or use `vgrename` or `vgimportclone` on this one, and plug it in again",
            )
        };
        let (name, node) = (printable(name), shown(format!("/dev/{mapping}")));
        let cause =
            format!("{name} ({node}), of a volume group with the same name or UUID, {cause}");
        return Err(Error::new(ErrorKind::Incomplete, cause).with_cure(cure));
    }
    Ok(())
}

/// Whether it is one of `mappings`, or built on one.
fn is_within(mapping: &str, mappings: &[String]) -> bool {
    mappings.iter().any(|other| other == mapping)
        || mapper::lower_devices(mapping).iter().any(|lower| is_within(lower, mappings))
}
