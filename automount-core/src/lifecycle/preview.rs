//! What the machine has decided for a device, for `explain`.

use std::path::PathBuf;
use std::sync::Arc;

use super::Machine;
use super::presence::{is_relevant, opens};
use super::volume::Volume;
use crate::device::Device;
use crate::plan::PlannedStep;
use crate::rules::{DEFAULT_RULE, Hook, Rule};
use crate::template::Values;

pub(crate) struct Preview {
    /// `None` for a device that is left alone.
    pub rule: Option<Arc<Rule>>,
    pub reason: String,
    /// The rule unlocks or assembles it, and goes on with what is inside.
    pub is_opened: bool,
    pub error: Option<String>,
    pub steps: Vec<(Hook, Vec<PlannedStep>)>,
}

impl Machine {
    /// Call it once the machine has come to rest, with `mount_point` as the first that it asked for.
    pub(crate) fn preview(&self, device: &Device, mount_point: Option<PathBuf>) -> Preview {
        let mut preview = Preview {
            rule: None,
            reason: "it has no medium".into(),
            is_opened: false,
            error: None,
            steps: Vec::new(),
        };
        if !device.has_medium() {
            return preview;
        }
        let verdict = self.verdict(
            device,
            self.volumes_beneath(device.facts()).first().and_then(|id| self.volume(*id)),
        );
        preview.reason = verdict.decision.reason().to_owned();
        let Some(rule) = verdict.decision.shared_rule() else { return preview };
        preview.is_opened = opens(&rule, device);
        let obstacle = device.obstacle().filter(|_| !preview.is_opened && !rule.mounts.is_empty());
        let has_steps = rule.all_steps().next().is_some();
        if rule.name == DEFAULT_RULE
            && (!is_relevant(&rule, device) || (obstacle.is_some() && !has_steps))
        {
            preview.reason = obstacle.map_or_else(
                || "no rule matches, and the default does nothing with it".into(),
                |obstacle| obstacle.to_string(),
            );
            return preview;
        }
        if let Some(obstacle) = obstacle {
            preview.reason = format!("{}; it is not mounted, because {obstacle}", preview.reason);
        }
        preview.error = self
            .volume_named(device.kernel_name())
            .filter(|volume| volume.mount_point.is_none())
            .and_then(|volume| volume.error.clone());
        let inner_path = || {
            Some(
                self.policy
                    .target(
                        rule.mounts.first().filter(|_| preview.is_opened)?,
                        &Values::new(device, &rule.name),
                    )
                    .ok()?
                    .path,
            )
        };
        let mut volume =
            Volume::new(0, device, Arc::clone(&rule), String::new(), self.now.unix_seconds);
        volume.mount_point =
            mount_point.or_else(|| device.mount_points().first().cloned()).or_else(inner_path);
        (volume.is_announced, volume.error) =
            (volume.mount_point.is_some(), Some("(the error)".into()));
        let can_be_mounted = preview.is_opened || device.content_obstacle().is_none();
        let can_fire = |hook: &Hook| match hook {
            Hook::OnInsert | Hook::OnRemove => !verdict.inherits,
            Hook::OnError => true,
            _ => can_be_mounted,
        };
        let hooks =
            Hook::ALL.into_iter().filter(can_fire).filter(|hook| !rule.steps(*hook).is_empty());
        preview.steps = hooks
            .map(|hook| {
                (hook, rule.steps(hook).iter().map(|step| volume.plan(step, hook)).collect())
            })
            .collect();
        preview.rule = Some(rule);
        preview
    }
}
