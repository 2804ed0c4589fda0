//! What the rules would do, found by running the real lifecycle dry.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use serde::Serialize;

use super::Inspector;
use crate::device::{Class, Device};
use crate::driver::{Executor, Listener, policy_for};
use crate::host::child::Cancel;
use crate::import::Import;
use crate::lifecycle::{Action, Done, Input, Machine, Mode, Now, Preview, Work};
use crate::plan::{Errand, MountRequest, Notification, PlannedStep};
use crate::rules::{Hook, Rule, RuleSet, Step, When};
use crate::source::Wanted;
use crate::source::sysfs::Sysfs;
use crate::text::{byte_paths, printable, shown};

/// What would happen to one device if it were inserted now, as `explain --json` prints it.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Explanation {
    /// The device's node.
    pub device: PathBuf,
    /// Its label, made [`printable`].
    pub label: Option<String>,
    /// Which rules it can reach.
    pub class: Class,
    /// The rule that takes it, `default`, or `None` if it is left alone.
    pub rule: Option<String>,
    /// Why.
    pub reason: String,
    /// The rules that were tried first, each as its name and why it lost.
    pub passed_over: Vec<(String, String)>,
    /// Whether it is unlocked or assembled. The steps are then shown with its own values, not those of what is inside.
    pub opens: bool,
    /// The mounts, in order.
    pub mounts: Vec<PlannedMount>,
    /// Why mounting would fail.
    pub error: Option<String>,
    /// The steps of each hook that can fire for it.
    pub steps: BTreeMap<Hook, Vec<PlannedRun>>,
    /// Whether the rule ejects.
    pub eject: bool,
    /// After which runs it ejects.
    pub eject_when: When,
    /// After which runs it unmounts and locks.
    pub unmount_when: When,
    /// How long after a run has begun the next one does.
    pub every_ms: Option<u64>,
}

/// One mount in an [`Explanation`].
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PlannedMount {
    /// The mount point.
    #[serde(with = "byte_paths")]
    pub path: PathBuf,
    /// The filesystem's type.
    pub fs_type: String,
    /// All options.
    pub options: Vec<String>,
    /// Whether fsck runs first.
    pub check: bool,
    /// The ids of the user and the group that `remap` shows as the owner.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remap: Option<(u32, u32)>,
    /// Options that were dropped, what `idle` and `on_demand` do, and the like.
    pub notes: Vec<String>,
}

/// One step in an [`Explanation`]. It has exactly one of `argv`, `notify` and `error`.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PlannedRun {
    /// The step's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The command. Bytes that are not UTF-8 are shown as U+FFFD.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub argv: Option<Vec<String>>,
    /// The import that the command runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub import: Option<Import>,
    /// The notification.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub notify: Option<Notification>,
    /// Why the step cannot be filled in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The step's own environment variables.
    pub env: BTreeMap<String, String>,
    /// Who it runs as.
    pub user: Option<String>,
    /// How long it may run.
    pub timeout_ms: Option<u64>,
    /// The exit statuses that count as success, if the step names them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ok_status: Vec<u8>,
    /// The path on the volume without which it is skipped.
    pub if_exists: Option<String>,
    /// Whether the next step waits for it.
    pub wait: bool,
    /// Whether the next step runs even if it fails.
    pub continue_on_error: bool,
}

impl PlannedRun {
    fn new(step: &Step, planned: PlannedStep) -> Self {
        let if_exists = planned.if_exists.map(|(_, relative)| shown(relative));
        let mut run = Self {
            name: step.name.clone(),
            ok_status: step.ok_status.clone(),
            user: step.user.clone(),
            if_exists,
            wait: step.wait,
            continue_on_error: step.continue_on_error,
            ..Self::default()
        };
        match planned.errand {
            Ok(Errand::Run(job)) => {
                run.argv = Some(
                    job.argv().iter().map(|word| word.to_string_lossy().into_owned()).collect(),
                );
                run.import = job.import();
                run.env = job
                    .env()
                    .filter(|(name, _)| step.env.contains_key(*name))
                    .map(|(name, value)| (name.to_owned(), value.to_string_lossy().into_owned()))
                    .collect();
                run.timeout_ms =
                    job.timeout().and_then(|timeout| u64::try_from(timeout.as_millis()).ok());
            }
            Ok(Errand::Notify(notification)) => run.notify = Some(notification),
            Err(error) => run.error = Some(error.to_string()),
        }
        run
    }

    /// The command as one could type it, made [`printable`].
    pub fn command_line(&self) -> Option<String> {
        self.argv.as_ref().map(|argv| shell_words::join(argv.iter().map(printable)))
    }
}

impl Inspector {
    /// What the rules would do with each device. What an automounter has mounted counts as not mounted.
    pub fn explain(&self, rules: impl RuleSet + 'static) -> Vec<Explanation> {
        let rules: Arc<dyn RuleSet> = Arc::new(rules);
        let (wanted, sysfs) = (Wanted::by(&*rules), Sysfs::of_this_machine(false));
        let mut devices: Vec<_> = self.facts().collect();
        for facts in devices.iter_mut().filter(|_| self.is_live) {
            sysfs.read_wanted(Arc::make_mut(facts), &wanted);
            Arc::make_mut(facts).is_locked = false;
        }
        let mut surroundings = self.surroundings.clone();
        surroundings.mounts.retain(|entry| !self.own_mounts.contains(&entry.path));
        let mode = Mode { is_daemon: true, is_dry_run: true, nonce: 0 };
        let mut machine = Machine::new(
            Arc::clone(&rules),
            policy_for(rules.settings()),
            mode,
            self.stored.only_images(),
        );
        let mut mounts = self.rehearse(
            &mut machine,
            [Input::Surroundings(surroundings), Input::Snapshot(devices)].into(),
        );
        let explain = |device: &Device| {
            let mounts = mounts.remove(device.node()).unwrap_or_default();
            let preview = machine.preview(device, mounts.first().map(|mount| mount.path.clone()));
            explanation(
                device,
                preview,
                mounts,
                if device.has_medium() { rules.passed_over(device) } else { Vec::new() },
            )
        };
        machine.inventory().devices().iter().map(explain).collect()
    }

    /// Lets the machine go as far as mounting takes it, and returns each device's mounts.
    fn rehearse(
        &self,
        machine: &mut Machine,
        mut inputs: VecDeque<Input>,
    ) -> HashMap<PathBuf, Vec<MountRequest>> {
        let executor = Executor {
            vacated: Arc::new(self.own_mounts.clone()),
            ..Executor::dry_run(self.is_live)
        };
        let mut mounts: HashMap<PathBuf, Vec<MountRequest>> = HashMap::new();
        let unix_seconds = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
        let mut is_settled = false;
        while let Some(input) = inputs.pop_front().or_else(|| (!is_settled).then_some(Input::Tick))
        {
            is_settled = matches!(input, Input::Tick);
            for action in machine.handle(input, Now { unix_seconds, ..Now::default() }) {
                let Action::Start(id, work) = action else { continue };
                let request = match &*work {
                    // Left hanging, so that every volume stays mounted and keeps its name.
                    Work::Unmount(_) | Work::Eject(_) => continue,
                    Work::Mount(request) => Some(request.clone()),
                    _ => None,
                };
                let outcome = executor.perform(*work, &Cancel::new(), &Listener::default());
                if let (Some(request), Ok(Done::Mounted(_))) = (request, &outcome.result) {
                    mounts.entry(request.device().node().to_owned()).or_default().push(request);
                }
                inputs.push_back(Input::Finished(id, outcome));
            }
        }
        mounts
    }
}

fn explanation(
    device: &Device,
    preview: Preview,
    mounts: Vec<MountRequest>,
    passed_over: Vec<(String, String)>,
) -> Explanation {
    let rule: Option<&Rule> = preview.rule.as_deref();
    let check = rule.is_some_and(|rule| rule.mounts.iter().any(|mount| mount.check));
    let runs = |(hook, planned): (Hook, Vec<PlannedStep>)| {
        let steps = rule.map_or(&[][..], |rule| rule.steps(hook));
        (
            hook,
            steps
                .iter()
                .zip(planned)
                .map(|(step, planned)| PlannedRun::new(step, planned))
                .collect(),
        )
    };
    let is_brought_up = !mounts.is_empty() || preview.is_opened;
    let with_run =
        rule.filter(|rule| is_brought_up || rule.mounts.is_empty() || device.is_optical());
    let eject_when = with_run.map_or(When::Never, |rule| rule.eject);
    Explanation {
        device: device.node().to_owned(),
        label: device.label().map(printable),
        class: device.class(),
        rule: rule.map(|rule| rule.name.clone()),
        reason: printable(preview.reason),
        passed_over: passed_over
            .into_iter()
            .map(|(name, why)| (printable(name), printable(why)))
            .collect(),
        opens: preview.is_opened,
        eject: eject_when != When::Never,
        eject_when,
        unmount_when: rule.filter(|_| is_brought_up).map_or(When::Never, |rule| rule.unmount),
        every_ms: with_run.and_then(|rule| rule.every?.as_millis().try_into().ok()),
        mounts: mounts
            .into_iter()
            .map(|MountRequest { path, fs_type, options, notes, remap, .. }| PlannedMount {
                path,
                fs_type,
                options,
                check,
                remap,
                notes,
            })
            .collect(),
        error: preview.error,
        steps: preview.steps.into_iter().map(runs).collect(),
    }
}
