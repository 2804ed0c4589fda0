//! VeraCrypt and TrueCrypt, which look like random bytes until they are unlocked.

use std::os::fd::AsRawFd;

use super::cryptsetup::Format;
use crate::device::Facts;
use crate::error::{Context, Result};
use crate::host::keys::Key;
use crate::host::tools::{Output, Tool, in_memory};

const LONGEST_PASSPHRASE: usize = 128;

pub(super) struct VeraCrypt;

impl Format for VeraCrypt {
    const TYPE: &'static str = "tcrypt";
    const TYPE_NAME: Option<&'static str> = Some("veracrypt");
    const IF_KEY_IS_WRONG: &'static str =
        "check the passphrase, and that this is a VeraCrypt volume without a PIM";

    fn is_on(_: &Facts) -> bool {
        false
    }

    /// A cascade has a mapping for each cipher, and older versions of `cryptsetup` only number them.
    fn is_inner(uuid: &str, name: &str) -> bool {
        uuid.starts_with("CRYPT-TCRYPT-automount-")
            && (name.ends_with("_1") || name.ends_with("_2"))
    }

    /// For this format `--key-file` is one of VeraCrypt's keyfiles, and the passphrase is a line of standard input.
    fn run(open: Tool, key: &Key) -> Result<Output> {
        let open = open.arg("--veracrypt");
        if let Some(passphrase) = key.as_line().filter(|line| line.len() <= LONGEST_PASSPHRASE) {
            return open.input(passphrase)?.output();
        }
        let keyfile = in_memory(key.bytes())?;
        let us = std::fs::canonicalize("/proc/self").cannot(|| "find this process in /proc")?;
        let path = us.join(format!("fd/{}", keyfile.as_raw_fd()));
        open.arg("--key-file").arg(path).input(b"\n")?.output()
    }
}
