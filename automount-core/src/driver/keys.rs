//! Getting the key for an encrypted volume, from wherever its rule or a person says.

use std::process::Command;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::host::child::{Cancel, describe_exit};
use crate::host::keys::{Key, is_wrong_key};
use crate::host::tools::{self, Tool};
use crate::host::{ask, keyring};
use crate::lifecycle::{KeyFrom, Question};
use crate::plan::Job;

/// Long enough to touch a hardware token or to answer a prompt.
const KEY_COMMAND_TIMEOUT: Duration = Duration::from_secs(120);

pub(super) fn answer(question: Question, cancel: &Cancel) -> Result<KeyFrom> {
    let Question { name, is_retry, may_recall, memory } = question;
    let remembered =
        memory.as_ref().filter(|_| may_recall).and_then(|memory| keyring::recall(&memory.name));
    let was_remembered = remembered.is_some();
    let key = remembered.map_or_else(|| ask::ask(&name, is_retry, cancel), Ok)?;
    Ok(KeyFrom::Answer { key, was_remembered, memory })
}

/// An answer is remembered once it has proved right, and forgotten once it has proved wrong.
pub(super) fn with_key(
    from: KeyFrom,
    cancel: &Cancel,
    open: impl FnOnce(&Key) -> Result<()>,
) -> Result<()> {
    match from {
        KeyFrom::Caller(key) | KeyFrom::Answer { key, memory: None, .. } => open(&key),
        KeyFrom::File(path) => open(&Key::from_file(&path)?),
        KeyFrom::Command(job) => open(&run_key_command(&job, cancel)?),
        KeyFrom::Answer { key, was_remembered, memory: Some(memory) } => {
            let result = open(&key);
            match &result {
                Ok(()) if !was_remembered => keyring::remember(&memory.name, &key, memory.time).unwrap_or_else(|error| {
                    log::warn!("the kernel's keyring does not take the passphrase, so it will be asked for again: {error}");
                }),
                Err(error) if is_wrong_key(error) => keyring::forget(&memory.name),
                _ => {}
            }
            result
        }
    }
}

/// Not through the runner, whose output goes to the log. Nothing that it prints is quoted in an error either.
fn run_key_command(job: &Job, cancel: &Cancel) -> Result<Key> {
    let mut command = Command::new(&job.argv[0]);
    command
        .args(&job.argv[1..])
        .env("PATH", tools::step_search_path())
        .env_remove("NOTIFY_SOCKET")
        .envs(job.env());
    let output = Tool::from_command("key_command", command)
        .timeout(Some(KEY_COMMAND_TIMEOUT))
        .cancelled_by(cancel)
        .output()?;
    let key = Key::from_line(output.stdout);
    if !output.status.success() || key.bytes().is_empty() {
        return Err(Error::failed(format!(
            "the key_command {} and gave no key",
            describe_exit(output.status)
        ))
        .with_cure("run it by hand to see why"));
    }
    Ok(key)
}
