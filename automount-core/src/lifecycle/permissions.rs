//! What someone who is not root may do.

use std::sync::Arc;

use super::Caller;
use super::volume::View;
use super::volume::Volume;
use crate::device::{Class, Facts};
use crate::error::{Error, ErrorKind, Result};

fn is_in_group(caller: &Caller, view: &View<'_>) -> bool {
    view.policy.settings.group.as_ref().is_some_and(|(_, gid)| caller.groups.contains(gid))
}

/// Whether the caller may unmount, eject and see the steps of a volume with this owner.
pub(super) fn is_theirs(caller: &Caller, owner: Option<u32>, view: &View<'_>) -> bool {
    caller.is_admin || owner == Some(caller.uid) || is_in_group(caller, view)
}

fn denial(facts: &Facts) -> Error {
    Error::new(ErrorKind::Denied, format!("{} is not yours", facts.node)).with_cure(
        "use sudo, or have root make you its `owner` or a member of the `group` in the config",
    )
}

pub(super) fn authorize_mount(caller: &Caller, facts: &Arc<Facts>, view: &View<'_>) -> Result<()> {
    let is_allowed = |volume: &&Volume| {
        is_theirs(caller, volume.owner(), view) && volume.wants_mounts() && !view.is_held(facts)
    };
    match view.volume_of(facts).filter(is_allowed) {
        _ if caller.is_admin => Ok(()),
        Some(volume) if volume.is_trusted(view) => Ok(()),
        Some(_) => {
            let cause =
                format!("the rule has not accepted {}, and only root may go past that", facts.node);
            Err(Error::new(ErrorKind::Denied, cause)
                .with_cure("`automountctl status` shows what failed"))
        }
        None => Err(denial(facts)),
    }
}

/// Someone who is not root may take down only what a rule has set up for them, and all of it must be that.
pub(super) fn authorize_takedown(
    caller: &Caller,
    stack: &[Arc<Facts>],
    named: &Facts,
    view: &View<'_>,
) -> Result<()> {
    if caller.is_admin {
        return Ok(());
    }
    let (inventory, mut has_claim) = (view.inventory(), false);
    for facts in stack {
        let volume = view.volume_of(facts).filter(|volume| volume.has_rule());
        let is_theirs = volume.is_some_and(|volume| is_theirs(caller, volume.owner(), view));
        let has_foreign_mount =
            inventory.mount_points(facts).any(|path| view.paths.holder(path).is_none());
        let has_foreign_layer = inventory.above(facts.kernel_name()).next().is_some()
            && !volume.is_some_and(Volume::has_layer);
        let is_anothers = !is_theirs && view.volume_of(facts).is_some_and(Volume::has_own_mounts);
        let is_held = view.is_held(facts) && volume.is_none_or(|volume| volume.down().is_none());
        if has_foreign_mount || has_foreign_layer || is_anothers || is_held {
            return Err(denial(facts));
        }
        has_claim |= is_theirs
            || (is_in_group(caller, view) && inventory.place(facts).class() == Class::External);
    }
    if has_claim { Ok(()) } else { Err(denial(named)) }
}
