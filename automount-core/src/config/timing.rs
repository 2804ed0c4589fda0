//! Warnings about the order of a rule's actions: steps that come too early or too late, or never.

use crate::rules::{Hook, Rule, Step, When};
use crate::template::Variable;

pub(super) fn warnings(rule: &Rule) -> Vec<String> {
    let has = |hook| !rule.steps(hook).is_empty();
    let has_work = has(Hook::OnInsert) || has(Hook::OnMount);
    let (ejects, unmounts) = (rule.eject != When::Never, rule.unmount != When::Never);
    let opens = rule.unlock.is_some() || rule.assemble;
    let is_ejected_unmounted = ejects && rule.mounts.is_empty() && has(Hook::OnMount);
    let of_rule = [
        (
            is_ejected_unmounted,
            "with mount = false it is ejected before anything can mount it, so on_mount never runs; use on_insert",
        ),
        (
            ejects && rule.every.is_some(),
            "`every` cannot repeat a run on a disk that has been ejected; write `unmount` in place of `eject`",
        ),
        (rule.every.is_some() && !has_work, "`every` has no on_insert or on_mount steps to repeat"),
        (
            unmounts && !ejects && rule.mounts.is_empty() && !opens,
            "with mount = false, `unmount` has nothing to take down",
        ),
        (
            unmounts && !rule.mounts.is_empty() && !has(Hook::OnMount) && !has(Hook::BeforeUnmount),
            "with `unmount` and no on_mount steps, it is unmounted as soon as it is mounted",
        ),
    ];
    let of_steps = rule.all_steps().flat_map(|(hook, step)| of_step(rule, hook, step));
    of_steps
        .chain(of_rule)
        .filter(|(applies, _)| *applies)
        .map(|(_, warning)| warning.into())
        .collect()
}

fn of_step(rule: &Rule, hook: Hook, step: &Step) -> [(bool, &'static str); 6] {
    let is_taken_down = rule.eject != When::Never || rule.unmount != When::Never;
    let needs = |variable| step.templates().iter().any(|template| template.needs(&variable));
    let needs_mount = step.if_exists.is_some() || needs(Variable::MountPoint);
    [
        (hook != Hook::OnError && needs(Variable::Error), "{error} has a value only in on_error"),
        (
            step.is_import() && !hook.needs_mount(),
            "an import needs a mounted volume; move it to on_mount",
        ),
        (
            needs(Variable::Summary) && !rule.all_steps().any(|(_, step)| step.is_import()),
            "{summary} tells what an import did, and this rule has none",
        ),
        (
            hook == Hook::OnInsert && needs_mount,
            "an on_insert step needs the mount point, which does not exist yet; use on_mount",
        ),
        (
            hook == Hook::OnSuccess && needs_mount && is_taken_down,
            "an on_success step needs the mount point, but runs after the volume is unmounted; make it the last step of on_mount",
        ),
        (
            !step.ok_status.is_empty() && !step.ok_status.contains(&0),
            "`ok_status` lacks 0, so the usual success counts as a failure; write it like [0, 1]",
        ),
    ]
}
