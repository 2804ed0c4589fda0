//! Apple's FileVault 2 on Core Storage, which only a recent blkid recognises.

use super::cryptsetup::Format;
use crate::device::Facts;

pub(super) struct FileVault;

impl Format for FileVault {
    const TYPE: &'static str = "fvault2";
    const TYPE_NAME: Option<&'static str> = Some("fvault2");

    fn is_on(facts: &Facts) -> bool {
        super::has_type(facts, "cs_fvault2")
    }
}
