//! Commands that were copied from devmon.

use crate::{Scratch, camera, ctl};

#[test]
fn a_placeholder_of_devmon_is_warned_of() {
    let scratch = Scratch::new();
    let warnings = |step: &str| {
        let config = scratch.file("config", format!("default.on_mount = {step}"));
        ctl(&config, &camera(), &["check", "--json"]).json()["warnings"].to_string()
    };
    for (step, cure) in [
        ("'ls %d'", "write {mount_point}"),
        (r#"'cp -r "%d/DCIM" /srv/%l'"#, "write {mount_point}"),
        ("'echo dvd://%f'", "write {device}"),
        ("{ run = ['echo', 'Mounted %l at %d'] }", "write {label}"),
        ("{ shell = 'date +%d; ls %d' }", "$AUTOMOUNT_MOUNT_POINT"),
        (r#""sh -c 'ls %f'""#, "$AUTOMOUNT_DEVICE"),
    ] {
        assert!(warnings(step).contains("devmon") && warnings(step).contains(cure), "{step}");
    }
    for step in [
        "'date +%d'",
        "'printf %d 1'",
        "'find /srv -printf %f'",
        "'echo /srv/%Y/%m/%d 100%done a%20%d0 frame%d.png'",
        "'echo --out-format=%f'",
        r#"{ shell = 'printf "%d files" 3; echo ${a%d} $(date +%d)' }"#,
    ] {
        assert!(!warnings(step).contains("devmon"), "{step}");
    }
}
