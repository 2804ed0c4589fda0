//! Ejecting or unmounting everything. Each drive gets a request of its own, and so its own checks and its own answer.

use super::Handle;
use super::protocol::Request;
use crate::error::{Error, Result};
use crate::report::{Candidate, Release, ReleaseResult, Verdict};

impl Handle {
    /// Ejects every drive that the automounter has taken, one after the other, and goes on after a failure.
    ///
    /// System disks are left alone, and so is a drive that another program has mounted, opened or locked. `on_each`
    /// hears of each drive as soon as its result is known. An error means that no drive was touched.
    pub fn eject_all(&self, force: bool, on_each: impl FnMut(&Release)) -> Result<Vec<Release>> {
        self.release_all(true, force, on_each)
    }

    /// As [`eject_all`](Self::eject_all), but only [unmounts](Self::unmount) each volume.
    pub fn unmount_all(&self, force: bool, on_each: impl FnMut(&Release)) -> Result<Vec<Release>> {
        self.release_all(false, force, on_each)
    }

    fn release_all(
        &self,
        ejects: bool,
        force: bool,
        mut on_each: impl FnMut(&Release),
    ) -> Result<Vec<Release>> {
        let release = |candidate: Candidate| {
            let result = self.release(&candidate, ejects, force);
            let Candidate { devices, labels, .. } = candidate;
            Release { devices, labels, result: result.unwrap_or_else(ReleaseResult::Failed) }
        };
        Ok(self
            .candidates(ejects)?
            .into_iter()
            .map(release)
            .inspect(|done| on_each(done))
            .collect())
    }

    fn candidates(&self, ejects: bool) -> Result<Vec<Candidate>> {
        Ok(self.call(&Request::Candidates { eject: ejects })?.candidates)
    }

    /// Asks again first: flushing the drives before it may have taken minutes, in which its node can go to another.
    fn release(&self, listed: &Candidate, ejects: bool, force: bool) -> Result<ReleaseResult> {
        let is_same =
            |now: &Candidate| now.devices == listed.devices && now.insertion == listed.insertion;
        let now = self.candidates(ejects)?.into_iter().find(is_same);
        match now.map(|now| now.verdict).zip(listed.devices.first()) {
            Some((Verdict::Take, disk)) if ejects => {
                self.eject(disk, force).map(|()| ReleaseResult::Ejected)
            }
            Some((Verdict::Take, volume)) => {
                self.unmount(volume, force).map(|()| ReleaseResult::Unmounted)
            }
            Some((Verdict::Leave(reason), _)) => Ok(ReleaseResult::LeftAlone(reason)),
            Some((Verdict::Refuse(error), _)) => Err(error),
            None => Err(Error::failed("it was pulled out or taken down before its turn came")
                .with_cure("`automountctl status` shows what became of it")),
        }
    }
}
