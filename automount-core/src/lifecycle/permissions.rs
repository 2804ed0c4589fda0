//! What someone who is not root may do.

use std::sync::Arc;

use super::volume::{NO_RULE, Volume};
use super::{Caller, Machine};
use crate::device::{Class, Device, Facts};
use crate::error::{Error, ErrorKind, Result};

impl Machine {
    pub(super) fn is_in_group(&self, caller: &Caller) -> bool {
        self.policy.settings.group.as_ref().is_some_and(|(_, gid)| caller.groups.contains(gid))
    }

    fn is_theirs(&self, caller: &Caller, volume: &Volume) -> bool {
        caller.is_admin || volume.owner == Some(caller.uid) || self.is_in_group(caller)
    }

    fn denial(facts: &Facts) -> Error {
        Error::new(ErrorKind::Denied, format!("{} is not yours", facts.node)).with_cure(
            "use sudo, or have root make you its `owner` or a member of the `group` in the config",
        )
    }

    pub(super) fn authorize_mount(&self, caller: &Caller, device: &Device) -> Result<()> {
        let volume = self.volume_named(device.kernel_name());
        let may = caller.is_admin
            || volume.is_some_and(|volume| {
                self.is_theirs(caller, volume)
                    && !volume.rule.mounts.is_empty()
                    && !self.is_held(&volume.facts)
            });
        if may { Ok(()) } else { Err(Self::denial(device.facts())) }
    }

    /// Someone who is not root may take down only what a rule has set up for them, and all of it must be that.
    pub(super) fn authorize(
        &self,
        caller: &Caller,
        stack: &[Arc<Facts>],
        named: &Facts,
    ) -> Result<()> {
        if caller.is_admin {
            return Ok(());
        }
        let mut has_claim = false;
        for facts in stack {
            let volume =
                self.volume_named(facts.kernel_name()).filter(|volume| volume.rule_name != NO_RULE);
            let is_theirs = volume.is_some_and(|volume| self.is_theirs(caller, volume));
            let has_foreign_mount =
                self.inventory.mount_points(facts).any(|path| !self.taken.contains_key(path));
            let has_foreign_layer = self.inventory.above(facts.kernel_name()).next().is_some()
                && volume.is_none_or(|volume| volume.layer.is_none());
            let is_in_use = volume.is_some_and(|volume| !volume.mounts.is_empty());
            if has_foreign_mount
                || has_foreign_layer
                || (is_in_use && !is_theirs)
                || self.is_held(facts)
            {
                return Err(Self::denial(facts));
            }
            has_claim |= is_theirs
                || (self.is_in_group(caller)
                    && self.inventory.place(facts).class() == Class::External);
        }
        if has_claim { Ok(()) } else { Err(Self::denial(named)) }
    }
}
