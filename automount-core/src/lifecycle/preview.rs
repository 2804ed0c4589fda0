//! What the machine has decided for a device, for `explain` and for the log.

use std::path::PathBuf;
use std::sync::Arc;

use super::volume::View;
use super::volume::{plan_step, with_cure};
use crate::device::{Device, Kind, Obstacle};
use crate::layer::{self, Opening};
use crate::plan::PlannedStep;
use crate::rules::{DEFAULT_RULE, Hook, Rule, When};
use crate::template::Values;

#[derive(Default)]
pub(crate) struct Preview {
    /// `None` for a device that is left alone.
    pub rule: Option<Arc<Rule>>,
    pub reason: String,
    /// The rule unlocks or assembles it, and goes on with what is inside.
    pub is_opened: bool,
    pub error: Option<String>,
    pub steps: Vec<(Hook, Vec<PlannedStep>)>,
}

/// Whether the rule would ever do anything with this device.
pub(super) fn is_relevant(rule: &Rule, device: &Device) -> bool {
    let has_steps = |hooks: &[Hook]| hooks.iter().any(|hook| !rule.steps(*hook).is_empty());
    let uses_filesystem = !rule.mounts.is_empty()
        || has_steps(&[Hook::OnMount, Hook::BeforeUnmount, Hook::OnUnmount]);
    // So that `status` tells of the missing `assemble`.
    let is_unlocked_member = rule.unlock.is_some()
        && device.facts().kind() == Kind::Crypt
        && layer::opening_of(device.facts()) == Some(Opening::Assemble);
    has_steps(&[Hook::OnInsert, Hook::OnRemove])
        || rule.opens(device.facts())
        || (uses_filesystem && is_unlocked_member)
        || (rule.eject != When::Never && (rule.mounts.is_empty() || device.is_optical()))
        || (uses_filesystem && device.content_obstacle().is_none())
}

pub(super) fn preview(device: &Device, mount_point: Option<PathBuf>, view: &View<'_>) -> Preview {
    let left_alone = |reason: String| Preview { reason, ..Preview::default() };
    if !device.has_medium() {
        return left_alone("it has no medium".into());
    }
    let (decision, inherits) = view.decide(device, &view.volumes_beneath(device.facts()));
    let Some(rule) = decision.shared_rule() else { return left_alone(decision.reason().into()) };
    let is_opened = rule.opens(device.facts());
    let is_by_fstab = rule.follows_fstab()
        && device.fstab_line().is_some_and(|line| line.why_not_automatic().is_none());
    let is_in_the_way =
        |obstacle: &Obstacle| !(is_by_fstab && matches!(obstacle, Obstacle::InFstab(_)));
    let obstacle =
        device.obstacle().filter(is_in_the_way).filter(|_| !is_opened && !rule.mounts.is_empty());
    let has_steps = rule.all_steps().next().is_some();
    if rule.name == DEFAULT_RULE
        && (!is_relevant(&rule, device) || (obstacle.is_some() && !has_steps))
    {
        let idle = || "no rule matches, and the default does nothing with it".into();
        return left_alone(obstacle.map_or_else(idle, |obstacle| with_cure(&obstacle, device)));
    }
    let but = obstacle
        .map(|obstacle| format!("; it is not mounted, because {}", with_cure(&obstacle, device)));
    let unmounted = view.volume_of(device.facts()).filter(|volume| !volume.has_ever_been_mounted());
    let error = unmounted
        .and_then(|volume| volume.error().map(Into::into).or_else(|| volume.obstruction()));
    let inner_path = || {
        let mount = rule.mounts.first().filter(|_| is_opened)?;
        Some(view.policy.target(mount, &Values::new(device, &rule.name)).ok()?.path)
    };
    let mount_point = mount_point
        .or_else(|| device.mount_points().first().cloned())
        .or_else(|| device.fstab_entry().map(Into::into))
        .or_else(inner_path);
    let can_fire = |hook: &Hook| match hook {
        Hook::OnInsert | Hook::OnRemove => !inherits,
        Hook::OnError => true,
        _ => is_opened || device.content_obstacle().is_none(),
    };
    let planned = |hook: Hook| {
        let values = Values {
            mount_point: mount_point.as_deref(),
            error: Some("(the error)"),
            started: Some(view.now.unix_seconds),
            summary: Some("(the summary)"),
            ..Values::new(device, &rule.name)
        };
        let plan = |step| plan_step(step, hook, values);
        (hook, rule.steps(hook).iter().map(plan).collect())
    };
    let hooks = Hook::ALL.into_iter().filter(can_fire).filter(|hook| !rule.steps(*hook).is_empty());
    let steps = hooks.map(planned).collect();
    let reason = decision.reason().to_owned() + &but.unwrap_or_default();
    Preview { rule: Some(rule), reason, is_opened, error, steps }
}
