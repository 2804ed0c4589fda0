//! What lies beneath a mount: unlocked volumes, arrays and loop devices.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::volume::{Layer, Order, Stage, Volume};
use super::{Done, KeyFrom, Machine, Operation, Progress, Purpose, RequestId, Work};
use crate::device::{Device, Facts, Kind, Medium};
use crate::error::{Error, ErrorKind, Result};
use crate::host::mountinfo;
use crate::plan::Job;
use crate::report::{Event, EventKind};
use crate::rules::KeySource;
use crate::source::Stale;
use crate::template::Values;
use crate::text::{byte_paths, shown};

/// An image that we have attached, or are about to.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Attachment {
    #[serde(with = "byte_paths")]
    pub image: PathBuf,
    /// The loop device, once it has been seen.
    pub medium: Option<Medium>,
    /// The kernel name of the device that the image is stored on.
    pub host: Option<String>,
}

impl Machine {
    pub(super) fn open(&mut self, volume: &mut Volume) -> Progress {
        let device = volume.device();
        if device.is_raid_member() {
            let is_fellow = |other: &&Volume| {
                !other.is_gone()
                    && other.rule.assemble
                    && other.device().is_raid_member()
                    && other.device().uuid() == device.uuid()
            };
            let fellows: Vec<&Volume> = self.all_volumes().filter(is_fellow).collect();
            if fellows.iter().any(|fellow| fellow.live.operation.is_some()) {
                return Progress::Blocked;
            }
            // One that has yet to be opened has not had its `on_insert` steps.
            let members = fellows
                .iter()
                .filter(|fellow| fellow.layer.is_some())
                .map(|fellow| fellow.device())
                .chain([device.clone()])
                .collect();
            volume.layer = Some(Layer::Array);
            return self.operate(volume, Operation::Open, Work::Assemble(members));
        }
        if self.inventory.above(volume.name()).next().is_some() {
            volume.live.key = None;
            return Self::go_on(volume, Stage::Done);
        }
        let key = match (volume.live.key.take(), &volume.rule.unlock) {
            (Some(key), _) => Ok(key),
            (None, Some(KeySource::File(path))) => Ok(KeyFrom::File(path.clone())),
            (None, Some(KeySource::Command(argv))) => {
                let values = Values::new(&device, &volume.rule_name);
                argv.expand(&values).map(|argv| {
                    KeyFrom::Command(Job { argv, env: values.environment(), ..Job::default() })
                })
            }
            (None, _) => {
                return self.wait_for(
                    volume,
                    format!("it is locked: run `automountctl unlock {}`", volume.facts.node),
                );
            }
        };
        match key {
            Ok(key) => {
                // A mapping from before a yank may linger while something has it open, so each insertion has its own name.
                let name =
                    format!("automount-{}-{}", volume.name(), volume.facts.medium().sequence);
                volume.layer = Some(Layer::Crypt(name.clone()));
                self.operate(volume, Operation::Open, Work::Unlock { device, name, key })
            }
            Err(error) => {
                self.fail(volume, error);
                Progress::Moved
            }
        }
    }

    pub(super) fn on_opened(&mut self, volume: &mut Volume, result: Result<Done>) {
        let is_array = volume.layer == Some(Layer::Array);
        match result {
            Ok(_) => {
                self.emit(Self::event(
                    if is_array { EventKind::Assembled } else { EventKind::Unlocked },
                    volume,
                ));
                (volume.stage, volume.note) = (Stage::Done, None);
                let uuid = volume.facts.property("ID_FS_UUID");
                for fellow in self.volumes.values_mut().filter(|other| {
                    is_array && other.layer.is_some() && other.facts.property("ID_FS_UUID") == uuid
                }) {
                    (fellow.stage, fellow.note, fellow.live.is_waiting) =
                        (Stage::Done, None, false);
                }
                self.operate(volume, Operation::Rescan, Work::Rescan(Stale::default()));
            }
            Err(error) => {
                // A member that waits is held by an array that has not started, which has to be stopped all the same.
                if !is_array || error.kind() == ErrorKind::Unsupported {
                    volume.layer = None;
                }
                self.on_setback(volume, error);
            }
        }
    }

    pub(super) fn close(&mut self, volume: &mut Volume) -> Progress {
        let work = match volume.layer.clone() {
            Some(Layer::Crypt(name)) => {
                Work::Lock { device: volume.device(), name, is_gone: volume.is_gone() }
            }
            Some(Layer::Array) if !(volume.is_gone() && self.array_goes_on(volume)) => {
                Work::StopArray(volume.device())
            }
            _ => {
                volume.layer = None;
                return Progress::Moved;
            }
        };
        self.operate(volume, Operation::Close, work)
    }

    /// Whether the array that has lost this member is still working, on its others.
    fn array_goes_on(&self, member: &Volume) -> bool {
        let fellows = self.all_volumes().filter(|other| {
            !other.is_gone()
                && other.facts.property("ID_FS_UUID") == member.facts.property("ID_FS_UUID")
        });
        fellows
            .flat_map(|fellow| self.inventory.above(fellow.name()))
            .any(|array| array.has_medium() && !self.hands_off.contains(&array.medium()))
    }

    pub(super) fn on_closed(&mut self, volume: &mut Volume, result: Result<Done>) {
        match result {
            Ok(_) => {
                if !volume.is_gone() {
                    self.keep_hands_off(&Arc::clone(&volume.facts));
                }
                let kind = if volume.layer.take() == Some(Layer::Array) {
                    EventKind::Stopped
                } else {
                    EventKind::Locked
                };
                self.emit(Self::event(kind, volume));
            }
            Err(error) if volume.is_gone() => self.on_cleanup_failed(volume, error),
            Err(error) => {
                volume.layer.take_if(|_| {
                    matches!(volume.live.order, Some(Order::Close { is_adopted: true }))
                });
                Self::finish_order(volume, Err(error));
            }
        }
    }

    pub(super) fn attach(
        &mut self,
        request: RequestId,
        image: PathBuf,
        read_only: bool,
    ) -> Result<()> {
        if let Some(attached) = self.inventory.all().find(|facts| {
            facts.partition.is_none() && facts.backing_file.as_deref() == Some(&image)
        }) {
            return Err(Error::new(
                ErrorKind::Busy,
                format!("{} is attached already, as {}", shown(&image), attached.node),
            )
            .with_cure(format!(
                "use `automountctl mount {0}`, or `automountctl eject {0}` first",
                attached.node
            )));
        }
        if self.attachments.iter().any(|attachment| attachment.image == image) {
            return Err(Error::new(
                ErrorKind::Busy,
                format!("{} is being attached already", shown(&image)),
            ));
        }
        let holder = mountinfo::containing(&self.inventory.surroundings().mounts, &image);
        let host = holder
            .and_then(|entry| self.inventory.mounted_device(entry))
            .map(|facts| facts.kernel_name().to_owned());
        self.attachments.push(Attachment { image: image.clone(), medium: None, host });
        self.start(Purpose::Attach(request, image.clone()), Work::Attach { image, read_only });
        Ok(())
    }

    pub(super) fn on_attached(&mut self, request: RequestId, image: &Path, result: Result<Done>) {
        match result {
            Ok(_) => {
                self.start(Purpose::Barrier(request), Work::Rescan(Stale::default()));
            }
            Err(error) => {
                self.attachments
                    .retain(|attachment| attachment.image != image || attachment.medium.is_some());
                self.has_changed = true;
                self.answer(request, Err(error));
            }
        }
    }

    pub(super) fn bind_attachment(&mut self, facts: &Arc<Facts>) {
        let is_for_it = |attachment: &&mut Attachment| {
            attachment.medium.is_none() && facts.backing_file.as_deref() == Some(&attachment.image)
        };
        if let Some(attachment) = self
            .attachments
            .iter_mut()
            .find(is_for_it)
            .filter(|_| facts.kind() == Kind::Loop && facts.has_medium())
        {
            attachment.medium = Some(facts.medium());
            let event = Event::new(EventKind::Attached, &Device::new(facts.to_disk()), None)
                .saying(shown(&attachment.image));
            self.inventory.requested.insert(facts.medium());
            if let Some(names) = &mut self.scope {
                names.insert(facts.disk_name().to_owned());
            }
            self.has_changed = true;
            self.emit(event);
        }
    }

    /// The loop device has gone, or lost its image; in the second case it is still there to be detached.
    pub(super) fn release_attachment(&mut self, medium: &Medium) {
        if let Some(position) = self
            .attachments
            .iter()
            .position(|attachment| attachment.medium.as_ref() == Some(medium))
        {
            self.attachments.remove(position);
            let emptied = Facts {
                devpath: format!("/devices/virtual/block/{}", medium.disk),
                node: format!("/dev/{}", medium.disk),
                diskseq: Some(medium.sequence),
                size: Some(0),
                ..Facts::default()
            };
            self.start(Purpose::Nothing, Work::Eject(Device::new(emptied)));
        }
    }
}
