//! Which devices a command is about.

use std::path::Path;
use std::sync::Arc;

use super::holds::Wanted;
use super::preview::is_relevant;
use super::volume::{View, Volume};
use crate::device::{Class, Device, Facts, Obstacle, Selector};
use crate::error::{Error, ErrorKind, Result};
use crate::layer;
use crate::text::{shown, suggestion};

pub(super) fn find(name: &Path, view: &View<'_>) -> Result<Device> {
    // A mock's mounts are in no table of the kernel's.
    match view
        .paths
        .holder(name)
        .and_then(|id| view.volumes.get(id))
        .filter(|volume| !volume.is_gone())
    {
        Some(volume) => Ok(volume.placed(view)),
        None => {
            // A resting volume has its path, though the kernel's table does not show that.
            let with_path = |device: Device| {
                let path = view.volume_of(device.facts()).and_then(Volume::resting_path);
                path.into_iter().fold(device, Device::also_at)
            };
            let found =
                Selector(name).find(view.inventory().devices().into_iter().map(with_path))?;
            Ok(view.inventory().place(found.facts()))
        }
    }
}

/// A disk stands for those of its volumes that can be mounted, and an unlocked container for what is in it.
pub(super) fn mountable_on(
    device: Device,
    must_be_one: bool,
    view: &View<'_>,
) -> Result<Vec<Device>> {
    let node = shown(device.node());
    let Some(obstacle) = device.content_obstacle() else { return Ok(vec![device]) };
    if !device.has_medium() {
        return Err(Error::failed(format!("there is no medium in {node}")));
    }
    let stack = view.media.top_down(&[Arc::clone(device.facts())]);
    let mut above: Vec<Device> = stack.iter().map(|facts| view.inventory().place(facts)).collect();
    above.retain(|upper| upper.content_obstacle().is_none() && upper.class() != Class::Hidden);
    if above.is_empty() || (above.len() > 1 && must_be_one) {
        let cure = match obstacle {
            Obstacle::Encrypted => "use `automountctl unlock`",
            _ => "name a volume with a filesystem; `automountctl list` shows them",
        };
        return Err(Error::new(ErrorKind::Refused, format!("cannot mount {node}: {obstacle}"))
            .with_cure(cure));
    }
    Ok(above)
}

/// A slip in a rule's name must not pass for a disk that is absent.
pub(super) fn check_rule(name: &str, view: &View<'_>) -> Result<()> {
    match view.rules.rule_names() {
        Some(names) if !names.iter().any(|known| known == name) => {
            let names: Vec<&str> = names.iter().map(String::as_str).collect();
            Err(Error::invalid(format!("there is no rule `{name}`"))
                .with_cure(suggestion(name, &names)))
        }
        _ => Ok(()),
    }
}

/// The devices that the rule takes and those that are opened from them, each after what it is built on.
pub(super) fn of_rule(name: &str, view: &View<'_>) -> Vec<Arc<Facts>> {
    let is_taken = |device: &&Device| {
        let (decision, _) = view.decide(device, &view.volumes_beneath(device.facts()));
        let is_it =
            decision.rule().is_some_and(|rule| rule.name == name && is_relevant(rule, device));
        is_it
            && device.has_medium()
            && !device.has_partition_table()
            && !view.may_be_misread(device.facts())
    };
    let roots: Vec<Arc<Facts>> = view
        .inventory()
        .devices()
        .iter()
        .filter(is_taken)
        .map(|device| Arc::clone(device.facts()))
        .collect();
    let mut stack = view.media.top_down(&roots);
    stack.retain(|facts| !facts.lower.is_empty() || roots.contains(facts));
    stack.reverse();
    stack
}

/// A rule's name wins over a device's. A device that is not there yet has to be named in a way that it could match.
pub(super) fn wanted(name: &Path, view: &View<'_>) -> Result<Wanted> {
    let text = name.to_string_lossy();
    let (selector, inventory) = (Selector(name), view.inventory());
    let is_device = selector.is_tag()
        || name.is_absolute()
        || inventory.facts(&text).is_some()
        || inventory.all().any(|facts| selector.is_label_of(&inventory.place(facts)));
    match check_rule(&text, view) {
        Ok(()) if !is_device || view.rules.rule_names().is_some() => {
            Ok(Wanted::Rule(text.into_owned()))
        }
        Err(error) if !is_device => Err(error),
        _ => Ok(Wanted::Device(name.to_owned())),
    }
}

/// What `browse` opens and mounts, each after what it is built on. Empty while the disk is not there.
pub(super) fn to_browse(wanted: &Wanted, view: &View<'_>) -> Result<Vec<Arc<Facts>>> {
    let mut stack = match wanted {
        Wanted::Rule(name) => of_rule(name, view),
        Wanted::Device(name) => match find(name, view) {
            Err(error) if error.kind() == ErrorKind::UnknownDevice => Vec::new(),
            found => {
                // With what it is opened from, or that one's rule would go on.
                let device = found?;
                let mut lowest = view.media.downwards(device.facts());
                lowest.retain(|facts| facts.has_content() && !facts.has_partition_table());
                lowest.push(Arc::clone(device.facts()));
                view.media.top_down(&lowest).into_iter().rev().collect()
            }
        },
    };
    stack.retain(|facts| {
        let device = view.inventory().place(facts);
        let is_usable = matches!(device.content_obstacle(), None | Some(Obstacle::Encrypted))
            || layer::kind_of(facts).is_some()
            || view.volume_of(facts).is_some_and(Volume::is_opened_by_rule);
        device.has_medium()
            && is_usable
            && !view.may_be_misread(facts)
            && (device.class() != Class::Hidden || view.volume_of(facts).is_some())
    });
    Ok(stack)
}
