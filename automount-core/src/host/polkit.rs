//! The polkit rule that lets a user's automounter work outside a local session, and rules that allow too much.

use std::fs;
use std::path::{Path, PathBuf};

/// Where an administrator's rules are.
pub(crate) const RULES_DIRECTORY: &str = "/etc/polkit-1/rules.d";

/// UDisks2 asks about the `-other-seat` action for a user who has no seat, as over ssh. Checking a filesystem is left
/// out: its action, `modify-device`, also allows formatting.
#[cfg(any(test, feature = "dbus"))]
pub(crate) const RULE: &str = r#"polkit.addRule(function (action, subject) {
    var needed = [
        "org.freedesktop.udisks2.filesystem-mount",
        "org.freedesktop.udisks2.filesystem-mount-other-seat",
        "org.freedesktop.udisks2.encrypted-unlock",
        "org.freedesktop.udisks2.encrypted-unlock-other-seat",
        "org.freedesktop.udisks2.eject-media",
        "org.freedesktop.udisks2.eject-media-other-seat",
        "org.freedesktop.udisks2.power-off-drive",
        "org.freedesktop.udisks2.power-off-drive-other-seat",
        "org.freedesktop.udisks2.loop-setup",
    ];
    if (needed.indexOf(action.id) >= 0 && subject.isInGroup("plugdev"))
        return polkit.Result.YES;
});"#;

/// The files that allow UDisks2's actions by the start of their ids. Mostly only root may read the directory.
pub(crate) fn broad_rules(directory: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        let is_rules =
            path.extension().is_some_and(|extension| extension == "rules") && path.is_file();
        if is_rules && is_broad(&String::from_utf8_lossy(&fs::read(&path)?)) {
            found.push(path);
        }
    }
    found.sort();
    Ok(found)
}

fn is_broad(rules: &str) -> bool {
    let lines = rules.lines().filter(|line| !line.trim_start().starts_with("//"));
    let code = lines.flat_map(str::split_whitespace).collect::<String>().replace('\'', "\"");
    let prefixes = [r#"("org.freedesktop.udisks2.")"#, r#"("org.freedesktop.udisks2")"#];
    code.contains("Result.YES") && prefixes.iter().any(|prefix| code.contains(prefix))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_old_rule_is_found_and_the_new_one_is_not() {
        let old = r#"polkit.addRule(function(action, subject) { if (action.id.indexOf("org.freedesktop.udisks2.") == 0 && action.id.indexOf("-system") < 0 && subject.isInGroup("plugdev")) return polkit.Result.YES; });"#;
        let directory = tempfile::tempdir().unwrap();
        let files = [
            ("old.rules", old),
            ("old.rules.bak", old),
            ("off.rules", &format!("// {old}")),
            ("new.rules", RULE),
        ];
        for (name, text) in files {
            fs::write(directory.path().join(name), text).unwrap();
        }
        assert_eq!(broad_rules(directory.path()).unwrap(), [directory.path().join("old.rules")]);
    }

    #[test]
    fn the_docs_give_the_same_rule() {
        let page = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/troubleshooting.md");
        assert!(fs::read_to_string(page).unwrap().contains(RULE));
    }
}
