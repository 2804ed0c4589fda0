//! The mounter that touches nothing.

use std::path::Path;

use super::{Mounted, Mounter, UnmountRequest};
use crate::device::Device;
use crate::error::Result;
use crate::host::child::Cancel;
use crate::host::keys::Key;
use crate::plan::MountRequest;

/// A [`Mounter`] and [`Runner`](crate::Runner) for which everything succeeds and nothing happens.
#[derive(Debug, Clone, Copy, Default)]
pub struct DryRun;

impl Mounter for DryRun {
    fn mount(&self, request: &MountRequest, _: &Cancel) -> Result<Mounted> {
        Ok(Mounted::at(request.path()))
    }

    fn unmount(&self, _: &UnmountRequest) -> Result<()> {
        Ok(())
    }

    fn eject(&self, _: &Device) -> Result<()> {
        Ok(())
    }

    fn has_path(&self, _: &Path, _: &Path) -> Result<bool> {
        Ok(true)
    }

    fn check(&self, _: &Device, _: &Cancel) -> Result<()> {
        Ok(())
    }

    fn unlock(&self, _: &Device, _: &str, _: &Key) -> Result<()> {
        Ok(())
    }

    fn test_key(&self, _: &Device, _: &Key) -> Result<()> {
        Ok(())
    }

    fn lock(&self, _: &Device, _: &str, _: bool) -> Result<()> {
        Ok(())
    }

    fn assemble(&self, _: &[Device]) -> Result<()> {
        Ok(())
    }

    fn stop_array(&self, _: &Device) -> Result<()> {
        Ok(())
    }

    fn attach(&self, _: &Path, _: bool) -> Result<()> {
        Ok(())
    }
}
