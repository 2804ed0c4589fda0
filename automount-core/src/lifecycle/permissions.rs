//! What someone who is not root may do.

use std::sync::Arc;

use super::Caller;
use super::volume::View;
use super::volume::Volume;
use crate::device::{Class, Facts};
use crate::error::{Error, ErrorKind, Result};
use crate::rules::DEFAULT_RULE;

fn is_in_group(caller: &Caller, view: &View<'_>) -> bool {
    view.policy.settings.group.as_ref().is_some_and(|(_, gid)| caller.groups.contains(gid))
}

/// Whether the caller may unmount, eject and see the steps of a volume with this owner.
pub(super) fn is_theirs(caller: &Caller, owner: Option<u32>, view: &View<'_>) -> bool {
    caller.is_admin || owner == Some(caller.uid) || is_in_group(caller, view)
}

/// The group that may write to what the default mounts may also let go of it, unless the config says who may.
fn plugdev_of(volume: &Volume, view: &View<'_>) -> Option<u32> {
    let is_unclaimed = volume.owner().is_none() && view.policy.settings.group.is_none();
    let is_by_default = volume.rule().name == DEFAULT_RULE && volume.wants_mounts();
    let is_external = volume.placed(view).class() == Class::External;
    view.policy.plugdev.filter(|_| is_unclaimed && is_by_default && is_external)
}

fn may_handle(caller: &Caller, volume: &Volume, view: &View<'_>) -> bool {
    is_theirs(caller, volume.owner(), view)
        || plugdev_of(volume, view).is_some_and(|group| caller.groups.contains(&group))
}

/// `stack` is all that the request is about.
fn denial(caller: &Caller, facts: &Facts, stack: &[Arc<Facts>], view: &View<'_>) -> Error {
    let volumes = view.volumes_of(stack);
    let lacks_plugdev =
        |volume: &&Volume| plugdev_of(volume, view).is_some() && !may_handle(caller, volume, view);
    let cure = if volumes.iter().any(lacks_plugdev) {
        "use sudo, or join the group plugdev with `sudo usermod -aG plugdev $USER` and log in again"
    } else {
        "use sudo, or have root make you its `owner` or a member of the `group` in the config"
    };
    Error::new(ErrorKind::Denied, format!("{} is not yours", facts.node)).with_cure(cure)
}

pub(super) fn authorize_mount(caller: &Caller, facts: &Arc<Facts>, view: &View<'_>) -> Result<()> {
    let is_allowed = |volume: &&Volume| {
        may_handle(caller, volume, view) && volume.wants_mounts() && !view.is_held(facts)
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
        None => Err(denial(caller, facts, std::slice::from_ref(facts), view)),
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
        let is_theirs = volume.is_some_and(|volume| may_handle(caller, volume, view));
        let has_foreign_mount =
            inventory.mount_points(facts).any(|path| view.paths.holder(path).is_none());
        let has_foreign_layer = inventory.above(facts.kernel_name()).next().is_some()
            && !volume.is_some_and(Volume::has_layer);
        let is_anothers = !is_theirs && view.volume_of(facts).is_some_and(Volume::has_own_mounts);
        let is_held = view.is_held(facts) && volume.is_none_or(|volume| volume.down().is_none());
        if has_foreign_mount || has_foreign_layer || is_anothers || is_held {
            return Err(denial(caller, facts, std::slice::from_ref(facts), view));
        }
        has_claim |= is_theirs
            || (is_in_group(caller, view) && inventory.place(facts).class() == Class::External);
    }
    if has_claim { Ok(()) } else { Err(denial(caller, named, stack, view)) }
}
