//! What all the kinds that `cryptsetup` unlocks have in common.

use std::time::Duration;

use super::{LayerKind, OpenRequest, Opening, mapper};
use crate::device::{Device, Facts};
use crate::error::{Error, ErrorKind, Result};
use crate::host::keys::{Key, wrong_key};
use crate::host::tools::{Output, Tool};
use crate::text::shown;

/// A key derivation that was tuned on a fast machine takes minutes on a small one.
const TIMEOUT: Duration = Duration::from_secs(600);

/// A format that `cryptsetup` knows. Each is a [`LayerKind`].
pub(super) trait Format: Sync {
    /// For `--type`.
    const TYPE: &'static str;
    const TYPE_NAME: Option<&'static str> = None;
    const IF_KEY_IS_WRONG: &'static str = "check the passphrase";

    /// The command that shows the header, and the words in that of a volume which some versions open with any key.
    const NEEDS_NO_KEY: Option<(&'static str, &'static str)> = None;

    fn is_on(facts: &Facts) -> bool;

    fn is_inner(_uuid: &str, _name: &str) -> bool {
        false
    }

    /// Runs `cryptsetup open` with the key.
    fn run(open: Tool, key: &Key) -> Result<Output> {
        open.args(["--key-file", "-"]).input(key.as_line().unwrap_or(key.bytes()))?.output()
    }
}

fn open_command<F: Format>(device: &Device) -> Result<Tool> {
    if let Some((dump, words)) = F::NEEDS_NO_KEY
        && Tool::new("cryptsetup")?.arg(dump).arg(device.node()).run()?.contains(words)
    {
        let cause = format!(
            "{} is not protected by a key: its header says `{words}`",
            shown(device.node())
        );
        return Err(Error::new(ErrorKind::Refused, cause)
            .with_cure("if you trust it, open it with `cryptsetup`"));
    }
    let tool = Tool::new("cryptsetup")?.timeout(Some(TIMEOUT));
    Ok(tool.args(["open", "--type", F::TYPE, "--batch-mode"]).arg(device.node()))
}

fn was_opened<F: Format>(device: &Device, output: &Output) -> Result<()> {
    const WRONG_KEY: i32 = 2;
    match output.status.code() {
        Some(0) => Ok(()),
        Some(WRONG_KEY) => {
            let cause = format!("it opens no key slot of {}", shown(device.node()));
            Err(wrong_key(cause).with_cure(F::IF_KEY_IS_WRONG))
        }
        _ => Err(output.failure()),
    }
}

impl<F: Format> LayerKind for F {
    fn opening(&self) -> Opening {
        Opening::Unlock
    }

    fn tool(&self) -> &'static str {
        "cryptsetup"
    }

    fn is_on(&self, facts: &Facts) -> bool {
        <F as Format>::is_on(facts) || F::TYPE_NAME.is_some_and(|name| super::has_type(facts, name))
    }

    fn type_name(&self) -> Option<&'static str> {
        F::TYPE_NAME
    }

    fn is_inner(&self, uuid: &str, name: &str) -> bool {
        <F as Format>::is_inner(uuid, name)
    }

    fn open(&self, request: &OpenRequest<'_>) -> Result<()> {
        let device = request.device;
        let (name, key) = request.unlock.ok_or_else(|| Error::invalid("it needs a key"))?;
        let tool = open_command::<F>(device)?.arg(name);
        match F::run(tool.args(device.is_read_only().then_some("--readonly")), key) {
            Ok(output) => was_opened::<F>(device, &output),
            Err(error) => self.close(device, name, true).and(Err(error)),
        }
    }

    fn test_key(&self, device: &Device, key: &Key) -> Result<()> {
        let tool = open_command::<F>(device)?.arg("--test-passphrase");
        was_opened::<F>(device, &F::run(tool, key)?)
    }

    fn close(&self, _: &Device, name: &str, is_gone: bool) -> Result<()> {
        const IN_USE: i32 = 5;
        let Some(mapping) = mapper::named(name) else { return Ok(()) };
        // udev activates LVM by itself, at any moment, in whatever we have unlocked.
        mapper::remove_all(mapper::holders(&mapping), is_gone)?;
        let tool = Tool::new("cryptsetup")?.arg("close").args(is_gone.then_some("--deferred"));
        let output = tool.args(["--", name]).output()?;
        match output.status.code() {
            Some(0) => Ok(()),
            _ if mapper::named(name).is_none() => Ok(()),
            Some(IN_USE) => {
                Err(Error::new(ErrorKind::Busy, format!("the mapping {name} is still in use"))
                    .with_cure("close what has it open, and try again"))
            }
            _ => Err(output.failure()),
        }
    }
}
