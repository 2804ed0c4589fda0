//! Linux's software RAID, through `mdadm`.

use std::sync::Mutex;

use super::{LayerKind, OpenRequest, Opening, has_type, mapper};
use crate::device::{Device, Facts};
use crate::error::{Error, ErrorKind, Result};
use crate::host::files::{attribute, block_directory, names_in};
use crate::host::lock;
use crate::host::tools::Tool;
use crate::text::shown;

/// The members of one array come and go side by side, and two mdadm runs on it would trip over each other.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

pub(super) struct Raid;

impl LayerKind for Raid {
    fn opening(&self) -> Opening {
        Opening::Assemble
    }

    fn tool(&self) -> &'static str {
        "mdadm"
    }

    fn is_on(&self, facts: &Facts) -> bool {
        has_type(facts, "linux_raid_member")
    }

    fn are_fellows(&self, one: &Facts, other: &Facts) -> bool {
        self.is_on(other) && one.property("ID_FS_UUID") == other.property("ID_FS_UUID")
    }

    fn open(&self, request: &OpenRequest<'_>) -> Result<()> {
        let _turn = lock(&ONE_AT_A_TIME);
        let members = || request.fellows.iter().chain([request.device]);
        // udev's own rule may be adding the same member, so what counts is the outcome, not mdadm's status.
        let is_taken = |member: &Device| {
            !names_in(&block_directory(member.kernel_name()).join("holders")).is_empty()
        };
        let mut refusal = None;
        for member in members().filter(|member| !is_taken(member)) {
            let output = Tool::new("mdadm")?.arg("--incremental").arg(member.node()).output()?;
            // A fellow that is refused answers for itself, and the array may run without it.
            let is_own = member.kernel_name() == request.device.kernel_name();
            refusal = (is_own && !output.status.success()).then(|| output.failure());
        }
        let array = members().find_map(array_of);
        let size =
            array.as_ref().and_then(|array| attribute::<u64>(&block_directory(array), "size"));
        let node = shown(request.device.node());
        match (array.filter(|_| size > Some(0)), refusal) {
            (Some(_), _) if is_taken(request.device) => Ok(()),
            (Some(array), _) => {
                let cause = format!(
                    "/dev/{array} runs without it, as it does when a member is out of date"
                );
                Err(Error::failed(cause).with_cure(format!("if `mdadm --examine {node}` shows that, `mdadm /dev/{array} --add {node}` overwrites it with the array's data")))
            }
            (None, Some(refusal)) if !is_taken(request.device) => {
                Err(refusal.with_cure(format!("`mdadm --examine {node}` shows its state")))
            }
            (None, _) => Err(Error::new(ErrorKind::Incomplete, "members of its array are missing")),
        }
    }

    fn close(&self, member: &Device, _: &str, _: bool) -> Result<()> {
        let _turn = lock(&ONE_AT_A_TIME);
        let Some(array) = array_of(member) else { return Ok(()) };
        // A clone, or a former member, has the UUID of an array that runs on other disks.
        let members = mapper::lower_devices(&array);
        let has_joined = members.iter().any(|name| name == member.kernel_name());
        if !has_joined && members.iter().any(|name| !mapper::has_lost_its_disk(name)) {
            return Ok(());
        }
        let output = Tool::new("mdadm")?.args(["--stop", &format!("/dev/{array}")]).output()?;
        if output.status.success() || array_of(member).is_none() {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Busy, output.failure()).with_cure("close what uses the array"))
    }
}

/// The array's kernel name. After a yank only its UUID finds it, and before it has started only its member does.
fn array_of(member: &Device) -> Option<String> {
    let digits = |uuid: &str| uuid.replace(['-', ':'], "").to_ascii_lowercase();
    mapper::blocks_named("md").find(|array| {
        let md = block_directory(array).join("md");
        let same_uuid = attribute::<String>(&md, "uuid")
            .zip(member.uuid())
            .is_some_and(|(theirs, ours)| digits(&theirs) == digits(ours));
        same_uuid
            || (md.join(format!("dev-{}", member.kernel_name())).exists()
                && super::is_same_medium(member))
    })
}
