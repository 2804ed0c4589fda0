//! LUKS, Linux's own encryption.

use super::cryptsetup::Format;
use super::has_type;
use crate::device::Facts;
use crate::error::Result;
use crate::host::keys::Key;
use crate::host::tools::{Output, Tool};

pub(super) struct Luks;

impl Format for Luks {
    const TYPE: &'static str = "luks";
    const NEEDS_NO_KEY: Option<(&'static str, &'static str)> = Some(("luksDump", "cipher_null"));
    const IF_KEY_IS_WRONG: &'static str =
        "check the passphrase; in a key file, a final newline is part of the key";

    /// An embedder's source may name another encryption, for a mounter of its own. These two only guard what is in them.
    fn is_on(facts: &Facts) -> bool {
        facts.property("ID_FS_USAGE") == Some("crypto")
            && !["DM_integrity", "DM_verity_hash"].iter().any(|other| has_type(facts, other))
    }

    /// What keeps the checksums of a volume that was made with `--integrity`.
    fn is_inner(uuid: &str, name: &str) -> bool {
        uuid.starts_with("CRYPT-SUBDEV-")
            || (uuid.starts_with("CRYPT-INTEGRITY-") && name.ends_with("_dif"))
    }

    fn run(open: Tool, key: &Key) -> Result<Output> {
        open.args(["--key-file", "-"]).input(key.bytes())?.output()
    }
}
