//! Journals that a release wrote are picked up, whatever state they were in.

use std::path::Path;
use std::sync::Arc;

use super::world::World;
use crate::device::Facts;
use crate::lifecycle::Caller;

const RULE: &str = "mount.path = '{name}'\non_insert = 'on_insert'\non_mount = ['first', 'second']
    before_unmount = 'before_unmount'\non_unmount = 'on_unmount'\non_remove = 'on_remove'\non_error = 'on_error'";

/// The world as the journal describes it, with a new machine that has been started on that journal.
fn take_over(text: &str) -> World {
    let mut journal: serde_json::Value = serde_json::from_str(text).unwrap();
    journal["boot_id"] = "b".into();
    let stored = crate::journal::parse(journal.to_string().as_bytes(), "b").unwrap();
    let volumes = journal["state"]["volumes"].as_array().unwrap();
    let name = stored.volumes.first().map_or("none", |volume| &volume.rule);
    let nodes: Vec<String> =
        volumes.iter().map(|volume| volume["device"]["node"].to_string()).collect();
    let nodes = if nodes.is_empty() { "'/dev/none'".into() } else { nodes.join(", ") };
    let name = if name == "default" {
        "[default]".into()
    } else {
        format!("[[rule]]\nname = '{name}'\nmatch.device = [{nodes}]")
    };
    let mut world =
        World::new(&format!("{name}\nunlock.key_file = '/key'\nassemble = true\n{RULE}"));
    for (volume, old) in stored.volumes.into_iter().zip(volumes) {
        let facts: Arc<Facts> = Arc::new(volume.device.into());
        let own =
            old["mounts"].as_array().unwrap().iter().filter(|mount| mount["state"] != "planned");
        let foreign = Some(&old["mount_point"]).filter(|_| old["is_announced"] == true);
        for path in own.map(|mount| &mount["path"]).chain(foreign) {
            world.mounts.insert(path.as_str().unwrap().into(), Arc::clone(&facts));
        }
        if old["presence"] == "here" {
            world.devices.insert(facts.kernel_name().to_owned(), facts);
        }
    }
    world.journal = journal.to_string();
    world.crash(false, |_| {});
    world
}

#[test]
fn version_1_journals_of_every_state_are_taken_over() {
    // The steps that follow the upgrade, the states then, and the steps that follow once everything is pulled out.
    let expected = [
        ("attached-image", "", "mounted mounted", "on_unmount on_unmount on_remove on_remove"),
        ("detached-step", "", "mounted", "on_unmount on_remove"),
        ("ejected", "", "ejected", ""),
        ("failed", "", "failed", "on_unmount on_remove"),
        ("failed-unmounted", "", "failed", "on_remove"),
        ("foreign-mount", "", "mounted", "on_unmount on_remove"),
        ("inhibited", "on_insert first second", "mounted", "on_unmount on_remove"),
        ("left-alone", "", "idle", "on_remove"),
        ("left-running", "", "mounted", "on_unmount on_remove"),
        ("luks-locked-again", "", "idle removed", "on_remove"),
        ("luks-mid-step", "on_error", "idle failed removed", "on_unmount on_remove"),
        ("luks-mounted", "", "idle mounted removed", "on_unmount on_remove"),
        ("luks-wrong-key", "", "failed", "on_remove"),
        ("mid-before-unmount", "on_error", "failed", "on_unmount on_remove"),
        ("mid-mount", "first second", "mounted", "on_unmount on_remove"),
        ("mid-on-error", "", "failed", "on_unmount on_remove"),
        ("mid-on-insert", "on_error", "failed", "on_remove"),
        ("mid-step", "on_error", "failed", "on_unmount on_remove"),
        ("mounted", "", "mounted", "on_unmount on_remove"),
        ("mounted-twice", "", "mounted", "on_unmount on_remove"),
        ("raid-mounted", "", "idle idle mounted", "on_unmount on_remove on_remove"),
        ("raid-waiting", "", "idle", "on_remove"),
        ("yanked", "", "removed", ""),
        ("yanked-mid-on-unmount", "on_error on_remove", "removed", ""),
    ];
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/journal-v1");
    assert_eq!(folder.read_dir().unwrap().count(), expected.len());
    let steps = |log: Vec<String>| {
        log.into_iter().filter(|line| !line.contains(' ')).collect::<Vec<_>>().join(" ")
    };
    let outcome = |name: &str| {
        let mut world =
            take_over(&std::fs::read_to_string(folder.join(name).with_extension("json")).unwrap());
        let after_upgrade = steps(world.settle());
        let status = world.machine.status(&Caller::ADMIN);
        let states: Vec<String> =
            status.volumes.iter().map(|volume| volume.state.to_string()).collect();
        world.devices.clear();
        world.snapshot();
        let after_yank = steps(world.settle());
        assert!(world.machine.volumes.all().next().is_none(), "{name}: {}", world.journal);
        assert!(world.mounts.is_empty() || name == "foreign-mount", "{name}");
        (after_upgrade, states.join(" "), after_yank)
    };
    let wrong: Vec<_> = expected
        .into_iter()
        .map(|(name, first, states, last)| {
            (name, outcome(name), (first.into(), states.into(), last.into()))
        })
        .filter(|(_, actual, expected)| actual != expected)
        .collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}
