//! Anyone can give a plain filesystem the UUID of an encrypted backup disk, and would then be handed the backup.

use super::{Decision, Rule, RuleSet};
use crate::device::{Device, Kind};

/// The decision of any rule set, unless it gives a plain volume to a rule that unlocks only because of its UUID.
pub(crate) fn decide(rules: &dyn RuleSet, device: &Device) -> Decision {
    let decision = rules.decide(device);
    // Such a volume has no UUID, so whatever the rule knows it by can be forged.
    if let Some((rule, name)) = decision.rule().and_then(|rule| Some((rule, rule.unlock_type?)))
        && !rule.opens(device.facts())
        && device.facts().kind() != Kind::Crypt
    {
        let rule = rule.name();
        return Decision::leave(format!("rule `{rule}` unlocks {name}, and it is not encrypted"));
    }
    match decision.rule() {
        Some(rule) if is_at_risk(rule, device) && goes_by_uuid(rules, device) => refusal(rule),
        _ => decision,
    }
}

/// Whether what is assembled from this member has to be encrypted, for its rule to go on with it.
pub(crate) fn needs_encryption(rules: &dyn RuleSet, rule: &Rule, member: &Device) -> bool {
    rule.unlock_type.is_some() || (rule.unlock.is_some() && goes_by_uuid(rules, member))
}

/// Whether the device would not get its rule, which unlocks, if it had another UUID.
fn goes_by_uuid(rules: &dyn RuleSet, device: &Device) -> bool {
    let decision = rules.decide(device);
    let Some((rule, uuid)) = decision.rule().zip(device.uuid()) else { return false };
    let other_uuid = another(uuid);
    let other = rules.decide(&with_uuid(device, uuid, &other_uuid));
    // A rule may be named after its volume.
    let is_same = |other: &Rule| {
        other.unlock.is_some()
            && [rule.name(), &rule.name().replace(uuid, &other_uuid)].contains(&other.name())
    };
    !(other.rule().is_some_and(is_same) && other.is_pinned() >= decision.is_pinned())
}

pub(super) fn is_at_risk(rule: &Rule, device: &Device) -> bool {
    rule.unlock.is_some()
        && !matches!(device.usage(), Some("crypto" | "raid"))
        && device.fs_type() != Some("crypto_LUKS")
        && device.facts().kind() != Kind::Crypt
}

pub(super) fn refusal(rule: &Rule) -> Decision {
    Decision::leave(format!(
        "it has the UUID that rule `{}` unlocks, but it is not encrypted",
        rule.name()
    ))
}

/// One of the same shape, which differs in every digit and letter.
fn another(uuid: &str) -> String {
    uuid.chars()
        .map(|c| {
            if c == '-' {
                c
            } else if c == '0' {
                '1'
            } else {
                '0'
            }
        })
        .collect()
}

fn with_uuid(device: &Device, uuid: &str, other: &str) -> Device {
    let mut changed = device.clone();
    for key in ["ID_FS_UUID", "ID_FS_UUID_ENC", "DEVLINKS"] {
        if let Some(value) = device.property(key) {
            changed.facts_mut().set(key, value.replace(uuid, other));
        }
    }
    changed
}

#[cfg(test)]
mod tests {
    use super::*;

    const UUID: &str = "5d1f0c3e-2b7a-4c19-8e64-a07b9d3f6c21";

    /// Whether a rule that unlocks, chosen by `takes`, gets a plain volume and an encrypted one.
    fn gets(takes: fn(&Device) -> bool) -> [bool; 2] {
        let rules = move |device: &Device| {
            let rule = Rule::new(device.name());
            let rule =
                if takes(device) { rule.unlock_with_key_file("/key").unwrap() } else { rule };
            Decision::apply(rule, "")
        };
        let plain = Device::builder("/dev/sdb")
            .bus("usb")
            .filesystem("ext4")
            .uuid(UUID)
            .property("DEVLINKS", &format!("/dev/disk/by-uuid/{UUID}"));
        let locked = plain.clone().filesystem("crypto_LUKS").property("ID_FS_USAGE", "crypto");
        [plain, locked].map(|device| decide(&rules, &device.build()).rule().is_some())
    }

    #[test]
    fn no_rule_set_hands_a_plain_volume_to_a_rule_that_unlocks_its_uuid() {
        assert_eq!(gets(|device| device.uuid() == Some(UUID)), [false, true]);
        assert_eq!(
            gets(|device| device.symlinks().any(|link| link.ends_with(UUID))),
            [false, true]
        );
    }

    #[test]
    fn a_rule_that_unlocks_still_takes_plain_volumes_by_other_criteria() {
        assert_eq!(gets(|device| device.bus() == Some("usb")), [true, true]);
    }
}
