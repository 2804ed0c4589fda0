//! Which drives "all" means: those that the automounter has taken, and that are not the system's.

use std::cmp::Reverse;
use std::sync::Arc;

use super::volume::{Reason, View, Volume};
use crate::device::{Class, Device, Facts};
use crate::error::{Error, ErrorKind};
use crate::report::{Candidate, Verdict, VolumeState};
use crate::text::{printable, shown};

/// Devices that come down together.
struct Unit {
    named: Vec<Arc<Facts>>,
    stack: Vec<Device>,
    /// What we have attached from files on it. These have units of their own.
    images: Vec<Device>,
}

/// In the order in which to take them down.
pub(super) fn list(ejects: bool, view: &View<'_>) -> Vec<Candidate> {
    let mut units = if ejects { drives(view) } else { volumes(view) };
    // An image, or a mount inside another, goes before the drive that holds it.
    let images: Vec<Device> = units.iter().flat_map(|unit| unit.images.clone()).collect();
    units.sort_by_cached_key(|unit| {
        let is_named = |image: &&Device| unit.named.contains(image.facts());
        let paths = unit.stack.iter().flat_map(Device::mount_points);
        let is_loop = unit.stack.iter().any(|device| device.backing_file().is_some());
        let depth = paths.map(|path| path.components().count()).max();
        Reverse((images.iter().filter(is_named).count(), is_loop, depth))
    });
    let candidate = |unit: &Unit| {
        let mut volumes: Vec<&Device> = unit.stack.iter().collect();
        volumes.sort_by_cached_key(|device| device.facts().natural_order());
        let labels = volumes.into_iter().filter(|device| !device.has_partition_table());
        Some(Candidate {
            verdict: unit.verdict(ejects, view)?,
            devices: unit.named.iter().map(|facts| facts.node.clone().into()).collect(),
            labels: labels.filter_map(|device| device.label().map(printable)).collect(),
            insertion: unit.named.first()?.medium().sequence,
        })
    };
    units.iter().filter_map(candidate).collect()
}

fn drives(view: &View<'_>) -> Vec<Unit> {
    let mut units: Vec<Unit> = Vec::new();
    for device in view.inventory().devices() {
        let is_listed = |disk: &Arc<Facts>| disk.kernel_name() == device.facts().disk_name();
        if device.has_medium()
            && device.facts().lower.is_empty()
            && !units.iter().flat_map(|unit| &unit.named).any(is_listed)
        {
            let (stack, disks) = view.media.whole_stack(device.facts());
            units.push(Unit::new(disks, &stack, view));
        }
    }
    units
}

/// Only the top of each stack, since what we have built beneath comes down with it.
fn volumes(view: &View<'_>) -> Vec<Unit> {
    let is_up = |device: &Device| {
        !device.mount_points().is_empty() || view.volume_of(device.facts()).is_some_and(is_in_use)
    };
    let unit = |device: &Device| {
        let named = vec![Arc::clone(device.facts())];
        let unit = Unit::new(named.clone(), &view.media.top_down(&named), view);
        let is_above = |upper: &Device| upper.node() != device.node() && is_up(upper);
        // The members of a btrfs all show its mounts, and one of them has made those.
        let is_spare = view.fellows(device.facts()).any(Volume::has_own_mounts);
        (!is_spare && !unit.stack.iter().any(is_above)).then_some(unit)
    };
    view.inventory().devices().iter().filter(|device| is_up(device)).filter_map(unit).collect()
}

/// Whether we have it mounted or open, or are going to.
fn is_in_use(volume: &Volume) -> bool {
    volume.has_own_mounts()
        || volume.has_layer()
        || (volume.is_working() && !volume.is_mounted() && !volume.device().has_partition_table())
        || matches!(volume.waiting(), Some(Reason::Timer(_)))
}

impl Unit {
    fn new(named: Vec<Arc<Facts>>, stack: &[Arc<Facts>], view: &View<'_>) -> Self {
        let is_on_it = |device: &Device| {
            view.media.downwards(device.facts()).iter().any(|lower| named.contains(lower))
        };
        let (stack, images) =
            stack.iter().map(|facts| view.inventory().place(facts)).partition(is_on_it);
        Self { named, stack, images }
    }

    /// `None` for what is not worth a word, such as the disk that the system runs from.
    fn verdict(&self, ejects: bool, view: &View<'_>) -> Option<Verdict> {
        let volumes = || self.stack.iter().filter_map(|device| view.volume_of(device.facts()));
        let is_ours = volumes().any(is_in_use);
        let is_ruled = volumes()
            .any(|volume| volume.has_rule() && volume.status(view).state != VolumeState::Ejected);
        let is_image = self.named.iter().any(|facts| view.media.is_image(facts));
        let refusal = |cause| {
            Error::new(ErrorKind::Refused, cause).with_cure("name it, if you do mean this one")
        };
        if self.is_the_systems(view) {
            return is_ours.then(|| Verdict::Leave(refusal("it is a system disk".to_owned())));
        }
        let is_external = self.stack.iter().any(|device| device.class() == Class::External);
        match self.stack.iter().chain(&self.images).find_map(|device| other_claim(device, view)) {
            Some(cause) if is_ours => Some(Verdict::Refuse(refusal(cause))),
            Some(cause) => (is_ruled || is_external).then(|| Verdict::Leave(refusal(cause))),
            None => (is_ours || (ejects && (is_ruled || is_image))).then_some(Verdict::Take),
        }
    }

    fn is_the_systems(&self, view: &View<'_>) -> bool {
        let beneath = self.stack.iter().flat_map(|device| view.media.downwards(device.facts()));
        beneath.map(|facts| view.inventory().place(&facts)).any(|device| device.is_system())
    }
}

/// What someone else is doing with it.
fn other_claim(device: &Device, view: &View<'_>) -> Option<String> {
    let (node, facts) = (shown(device.node()), device.facts());
    let volume = view.volume_of(facts);
    let is_by_rule = volume.is_some_and(|it| it.has_rule() && it.rule().follows_fstab());
    let upper = view.inventory().above(facts.kernel_name()).next();
    if let Some(path) = device.mount_points().iter().find(|path| view.paths.holder(path).is_none())
    {
        Some(format!("another program has mounted {node} at {}", shown(path)))
    } else if let Some(path) = device.fstab_entry().filter(|_| !is_by_rule) {
        Some(format!("fstab claims {node} for {}", shown(path)))
    } else if let Some(upper) = upper.filter(|_| !volume.is_some_and(Volume::has_layer)) {
        Some(format!("another program has opened {node} as {}", upper.node))
    } else if facts.is_locked || view.holds.covers(&facts.medium()) {
        Some(format!("{node} is locked or inhibited, so a program may be writing to it"))
    } else {
        None
    }
}
