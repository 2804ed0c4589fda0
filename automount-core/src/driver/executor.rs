//! Carrying out one piece of work through the mounter or the runner.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::import_lines::ImportLines;
use super::keys;
use super::output::StepOutput;
use super::traps::Traps;
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::history;
use crate::host::child::Cancel;
use crate::host::keys::Key;
use crate::host::writeback;
use crate::import::HelperLine;
use crate::layer;
use crate::lifecycle::{Done, KeyFrom, Outcome, Work};
use crate::mounter::{DryRun, Mounted, Mounter, is_trap, require_idle};
use crate::plan::{Errand, PlannedStep, StartSignal};
use crate::runner::Runner;
use crate::text::shown;

#[derive(Clone)]
pub(crate) struct Executor {
    pub mounter: Arc<dyn Mounter>,
    pub runner: Arc<dyn Runner>,
    /// Whether this machine's directories count.
    pub is_live: bool,
    pub is_dry_run: bool,
    /// Mount points that a dry run is to regard as free.
    pub vacated: Arc<Vec<PathBuf>>,
    /// The directory of the history, if runs are recorded.
    pub history: Option<Arc<PathBuf>>,
    /// `None` if the mounter cannot mount on them.
    pub traps: Option<Arc<Traps>>,
}

/// What a step tells while it runs.
pub(crate) enum StepNews {
    /// One that is not waited for is under way.
    Started,
    Import(HelperLine),
    /// The name of its rule, and a line of its output.
    Output(String, String),
}

#[derive(Clone, Default)]
pub(crate) struct Listener(pub Option<Arc<dyn Fn(StepNews) + Send + Sync>>);

impl Listener {
    fn tell(&self, news: StepNews) {
        if let Some(listener) = &self.0 {
            listener(news);
        }
    }
}

impl Executor {
    pub(crate) fn dry_run(is_live: bool) -> Self {
        Self {
            mounter: Arc::new(DryRun),
            runner: Arc::new(DryRun),
            is_live,
            is_dry_run: true,
            vacated: Arc::default(),
            history: None,
            traps: None,
        }
    }

    pub(crate) fn perform(&self, work: Work, cancel: &Cancel, listener: &Listener) -> Outcome {
        let mounter = &self.mounter;
        let result = match work {
            Work::Step { planned, label, rule, needs_mount } => {
                let on_line =
                    |line: &str| listener.tell(StepNews::Output(rule.clone(), line.into()));
                let mut output = StepOutput::new(&label, &on_line);
                let scope = match &planned.errand {
                    Ok(Errand::Run(job)) => job.scope.clone(),
                    _ => None,
                };
                let result = self.step(planned, needs_mount, cancel, listener, &mut output, &label);
                let left_running = scope.is_some_and(|scope| !self.runner.is_empty(&scope));
                return Outcome { result, output: output.finish(), left_running };
            }
            Work::Survey(path) => return Ok(Done::Missing(self.missing_directories(&path))).into(),
            Work::Mount(request) if self.would_be_taken(request.path()) => Err(Error::new(
                ErrorKind::PathTaken,
                format!("{} is in use or not empty", shown(request.path())),
            )
            .with_cure("clear it, or give the rule another `path`")),
            Work::Mount(mut request) => {
                request.trap = self.traps.as_ref().and_then(|traps| traps.root_at(request.path()));
                return mounter.mount(&request, cancel).map(Done::Mounted).into();
            }
            Work::SetTrap { path, trusted_prefix } => {
                let real_path = self.traps().and_then(|traps| traps.set(&path, &trusted_prefix));
                return real_path.map(|path| Done::Mounted(Mounted::at(path))).into();
            }
            Work::RemoveTrap { path, directories } => {
                self.traps.iter().try_for_each(|traps| traps.remove(&path, &directories))
            }
            Work::AwaitIdle(path, idle) => {
                self.traps().and_then(|traps| traps.wait_until_idle(&path, idle, cancel))
            }
            Work::Rest(request) => mounter
                .check_unused(&request)
                .inspect_err(|error| log::debug!("not unmounted as idle: {error}"))
                .and_then(|()| mounter.unmount(&request)),
            Work::Watch(scope) => {
                self.runner.wait_until_empty(&scope, cancel);
                Ok(())
            }
            Work::Check(device) => mounter.check(&device, cancel),
            Work::CheckUnused(requests) => {
                requests.iter().try_for_each(|request| mounter.check_unused(request))
            }
            Work::Unmount(request) => mounter.unmount(&request),
            Work::Ask(question) if self.is_real() => {
                return keys::answer(question, cancel).map(Done::Answered).into();
            }
            Work::Ask(_) => return Ok(Done::Answered(KeyFrom::Caller(Key::new([])))).into(),
            Work::Unlock { device, name, key } => {
                self.with_key(key, cancel, |key| mounter.unlock(&device, &name, key))
            }
            Work::TestKey(device, key) => {
                self.with_key(key, cancel, |key| mounter.test_key(&device, key))
            }
            Work::Lock { device, name, is_gone } => {
                let result = mounter.lock(&device, &name, is_gone);
                return result.map(|()| self.closed(&device, Some(&name))).into();
            }
            Work::Assemble(members) => mounter.assemble(&members),
            Work::StopArray(member) => {
                return mounter.stop_array(&member).map(|()| self.closed(&member, None)).into();
            }
            Work::Attach { image, read_only } => mounter.attach(&image, read_only),
            Work::Flush if self.is_real() => writeback::flush_local(),
            Work::Record(record) => {
                let written = self
                    .history
                    .iter()
                    .try_for_each(|directory| history::append(directory, &record));
                written.inspect_err(|error| {
                    log::error!("a run of `{}` is missing from the history: {error}", record.rule)
                })
            }
            Work::CheckIdle(device) if self.is_live => require_idle(&device),
            Work::Eject(disk) => mounter.eject(&disk),
            Work::Flush | Work::CheckIdle(_) | Work::Rescan(_) => Ok(()),
        };
        result.map(|()| Done::Plainly).into()
    }

    fn traps(&self) -> Result<&Traps> {
        self.traps.as_deref().ok_or_else(|| {
            Error::new(ErrorKind::Unsupported, "only root's mounter can mount on access")
                .with_cure("run the daemon as root")
        })
    }

    fn step(
        &self,
        planned: PlannedStep,
        needs_mount: Option<(Device, PathBuf)>,
        cancel: &Cancel,
        listener: &Listener,
        output: &mut StepOutput<'_>,
        label: &str,
    ) -> Result<Done> {
        if let Some((_, path)) =
            needs_mount.filter(|(device, path)| !self.mounter.is_mounted(device, path))
        {
            return Err(Error::new(
                ErrorKind::Cancelled,
                format!("a step was not run, because {} is no longer mounted", shown(path)),
            ));
        }
        if let Some((mount_point, relative)) = planned.if_exists
            && !self.mounter.has_path(&mount_point, &relative)?
        {
            return Ok(Done::Skipped);
        }
        match planned.errand? {
            Errand::Run(mut job) => {
                log::debug!("{label}: {}", job.line());
                if job.is_detached {
                    let listener = listener.clone();
                    job.on_start =
                        StartSignal(Some(Arc::new(move || listener.tell(StepNews::Started))));
                }
                if job.is_import {
                    let on_line = |line: HelperLine| listener.tell(StepNews::Import(line));
                    self.runner.run(&job, cancel, &mut ImportLines::new(output, on_line))?;
                } else {
                    self.runner.run(&job, cancel, output)?;
                }
            }
            Errand::Notify(notification) => {
                self.runner.notify(&notification).unwrap_or_else(|error| {
                    log::warn!(
                        "{label}: the notification \"{}\" was not shown: {error}",
                        crate::text::printable(notification.body())
                    );
                })
            }
        }
        Ok(Done::Plainly)
    }

    fn closed(&self, device: &Device, name: Option<&str>) -> Done {
        if self.is_real() && layer::lingers(device, name) { Done::Deferred } else { Done::Plainly }
    }

    fn missing_directories(&self, path: &Path) -> Vec<PathBuf> {
        let is_missing = |part: &&Path| {
            // Unlike `symlink_metadata`, this does not wake a volume that rests there.
            if self.is_live { rustix::fs::lstat(*part).is_err() } else { *part == path }
        };
        path.ancestors().take_while(is_missing).map(Into::into).collect()
    }

    /// A real mounter finds this out for itself, by descriptor.
    fn would_be_taken(&self, path: &Path) -> bool {
        let is_occupied = || match path.symlink_metadata() {
            Ok(meta) if meta.is_dir() => {
                use std::os::unix::fs::MetadataExt;
                let is_mount_point =
                    path.join("..").metadata().is_ok_and(|parent| parent.dev() != meta.dev());
                is_mount_point || path.read_dir().is_ok_and(|mut entries| entries.next().is_some())
            }
            other => other.is_ok(),
        };
        self.is_dry_run
            && self.is_live
            && !self.vacated.iter().any(|vacated| vacated == path)
            && !is_trap(path)
            && is_occupied()
    }

    fn with_key(
        &self,
        from: KeyFrom,
        cancel: &Cancel,
        open: impl FnOnce(&Key) -> Result<()>,
    ) -> Result<()> {
        match from {
            KeyFrom::Caller(key) => open(&key),
            _ if !self.is_real() => open(&Key::new([])),
            from => keys::with_key(from, cancel, open),
        }
    }

    fn is_real(&self) -> bool {
        self.is_live && !self.is_dry_run
    }
}
