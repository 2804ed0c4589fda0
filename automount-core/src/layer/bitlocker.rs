//! Windows' BitLocker and BitLocker To Go. `cryptsetup` tells a passphrase, a recovery key and a `.BEK` file apart.

use super::cryptsetup::Format;
use crate::device::Facts;

pub(super) struct BitLocker;

impl Format for BitLocker {
    const TYPE: &'static str = "bitlk";
    const NEEDS_NO_KEY: Option<(&'static str, &'static str)> = Some(("bitlkDump", "clear key"));
    const IF_KEY_IS_WRONG: &'static str =
        "give its passphrase, its recovery key with the dashes, or its .BEK file";

    fn is_on(facts: &Facts) -> bool {
        super::has_type(facts, "BitLocker")
    }
}
