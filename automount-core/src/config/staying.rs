//! Warnings about `idle`, `on_demand` and `remap`: what this machine lacks for them, and what keeps them from working.

use std::path::Path;

use crate::host::files::attribute;
use crate::host::{accounts, keeper};
use crate::plan::import_helper;
use crate::rules::{Hook, Mount, Rule, When};

pub(super) fn warnings(rule: &Rule) -> Vec<String> {
    let mut warnings = Vec::new();
    if let Some(mount) = rule.mount_that_rests() {
        let lacks = keeper::check_for_autofs()
            .err()
            .map(|error| error.to_string())
            .or_else(|| import_helper().err().map(|_| "`automountctl` is not installed".into()));
        let keys = mount.rest_keys();
        warnings.extend(lacks.map(|why| format!("{keys} will not be in force: {why}")));
        warnings.extend(why_never_idle(rule, mount).map(|why| format!("`idle` {why}")));
    }
    if rule.mounts.iter().any(|mount| mount.remap) && accounts::is_root() {
        warnings.extend(why_no_idmap().map(|why| format!("`remap` will fail: {why}")));
    }
    warnings
}

fn why_never_idle(rule: &Rule, mount: &Mount) -> Option<&'static str> {
    mount.idle?;
    if rule.eject != When::Never || rule.unmount != When::Never {
        return Some("has nothing to do, since the rule unmounts the volume after its steps");
    }
    let is_in_background = rule.steps(Hook::OnMount).iter().any(|step| !step.wait);
    is_in_background.then_some("does not unmount a volume while a step with `wait = false` runs")
}

/// Whether a filesystem has idmapped mounts shows only once it is mounted.
fn why_no_idmap() -> Option<&'static str> {
    let release: String = attribute(Path::new("/proc/sys/kernel"), "osrelease")?;
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse::<u32>);
    if (numbers.next()?.ok()?, numbers.next()?.ok()?) < (5, 12) {
        return Some("Linux has idmapped mounts only since 5.12; use a newer kernel, or chown");
    }
    let most: Option<u64> = attribute(Path::new("/proc/sys/user"), "max_user_namespaces");
    (most == Some(0) || !Path::new("/proc/self/ns/user").exists())
        .then_some("user namespaces are turned off; set user.max_user_namespaces above 0")
}
