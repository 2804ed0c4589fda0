//! What lies beneath a mount, through the usual tools: LUKS, RAID and loop devices.

use std::path::Path;
use std::sync::Mutex;

use super::require_same_medium;
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::host::files::{attribute, block_directory, names_in};
use crate::host::keys::Key;
use crate::host::tools::{Output, Tool};
use crate::text::shown;

pub(super) fn unlock(device: &Device, name: &str, key: &Key) -> Result<()> {
    let tool = cryptsetup_open(device, key)?.args(device.is_read_only().then_some("--readonly"));
    match tool.arg(device.node()).arg(name).output() {
        Ok(output) => was_opened(device, &output),
        Err(error) => lock(name, true).and(Err(error)),
    }
}

pub(super) fn test_key(device: &Device, key: &Key) -> Result<()> {
    let tool = cryptsetup_open(device, key)?.arg("--test-passphrase").arg(device.node());
    was_opened(device, &tool.output()?)
}

fn cryptsetup_open(device: &Device, key: &Key) -> Result<Tool> {
    require_same_medium(device)?;
    // A key derivation that was tuned on a fast machine takes minutes on a small one.
    Tool::new("cryptsetup")?
        .args(["open", "--type", "luks", "--batch-mode", "--key-file", "-"])
        .timeout(Some(std::time::Duration::from_secs(600)))
        .input(key.bytes())
}

fn was_opened(device: &Device, output: &Output) -> Result<()> {
    const WRONG_KEY: i32 = 2;
    match output.status.code() {
        Some(0) => Ok(()),
        Some(WRONG_KEY) => Err(Error::failed(format!(
            "wrong key: it opens no key slot of {}",
            shown(device.node())
        ))
        .with_cure("check the passphrase; in a key file, a final newline is part of the key")),
        _ => Err(output.failure()),
    }
}

fn blocks_named(prefix: &str) -> impl Iterator<Item = String> {
    names_in(Path::new("/sys/block")).into_iter().filter(move |name| name.starts_with(prefix))
}

pub(super) fn lock(name: &str, is_gone: bool) -> Result<()> {
    const IN_USE: i32 = 5;
    let exists = || {
        blocks_named("dm-").any(|mapping| {
            attribute::<String>(&block_directory(&mapping), "dm/name").as_deref() == Some(name)
        })
    };
    if !exists() {
        return Ok(());
    }
    let output = Tool::new("cryptsetup")?
        .arg("close")
        .args(is_gone.then_some("--deferred"))
        .args(["--", name])
        .output()?;
    match output.status.code() {
        Some(0) => Ok(()),
        _ if !exists() => Ok(()),
        Some(IN_USE) => {
            Err(Error::new(ErrorKind::Busy, format!("the mapping {name} is still in use"))
                .with_cure("close what has it open, and try again"))
        }
        _ => Err(output.failure()),
    }
}

/// The members of one array come and go side by side, and two mdadm runs on it would trip over each other.
static MDADM: Mutex<()> = Mutex::new(());

/// The array's kernel name. After a yank only its UUID finds it, and before it has started only its member does.
fn array_of(member: &Device) -> Option<String> {
    let digits = |uuid: &str| uuid.replace(['-', ':'], "").to_ascii_lowercase();
    blocks_named("md").find(|array| {
        let md = block_directory(array).join("md");
        let same_uuid = attribute::<String>(&md, "uuid")
            .zip(member.uuid())
            .is_some_and(|(theirs, ours)| digits(&theirs) == digits(ours));
        same_uuid
            || (md.join(format!("dev-{}", member.kernel_name())).exists()
                && super::is_same_medium(member))
    })
}

pub(super) fn assemble(members: &[Device]) -> Result<()> {
    let _one_at_a_time = crate::host::lock(&MDADM);
    // udev's own rule may be adding the same member, so what counts is the outcome, not mdadm's status.
    let is_taken = |member: &Device| {
        !names_in(&block_directory(member.kernel_name()).join("holders")).is_empty()
    };
    for member in members.iter().filter(|member| !is_taken(member)) {
        require_same_medium(member)?;
        let output = Tool::new("mdadm")?.arg("--incremental").arg(member.node()).output()?;
        if !output.status.success() && !is_taken(member) {
            return Err(output
                .failure()
                .with_cure(format!("`mdadm --examine {}` shows its state", shown(member.node()))));
        }
    }
    let size = members
        .iter()
        .find_map(array_of)
        .and_then(|array| attribute::<u64>(&block_directory(&array), "size"));
    if size.is_none_or(|size| size == 0) {
        return Err(Error::new(ErrorKind::Incomplete, "members of its array are missing"));
    }
    Ok(())
}

pub(super) fn stop_array(member: &Device) -> Result<()> {
    let _one_at_a_time = crate::host::lock(&MDADM);
    let Some(array) = array_of(member) else { return Ok(()) };
    super::while_busy(std::time::Duration::from_secs(3), || {
        let output = Tool::new("mdadm")?.args(["--stop", &format!("/dev/{array}")]).output()?;
        if output.status.success() || array_of(member).is_none() {
            Ok(())
        } else {
            Err(Error::new(ErrorKind::Busy, output.failure())
                .with_cure("close what uses the array"))
        }
    })
}

pub(super) fn attach(image: &Path, read_only: bool) -> Result<()> {
    let node = Tool::new("losetup")?
        .args(["--find", "--show", "--partscan"])
        .args(read_only.then_some("--read-only"))
        .arg(image)
        .run()?;
    let name = node.trim().rsplit('/').next().unwrap_or_default();
    // A kernel that cannot read this kind of table can still be told of the partitions. With no table, this fails harmlessly.
    if crate::source::sysfs::count_partitions(&block_directory(name), name) == 0 {
        let _ = Tool::new("partx").and_then(|tool| tool.args(["--add", node.trim()]).run());
    }
    Ok(())
}
