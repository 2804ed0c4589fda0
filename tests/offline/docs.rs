//! The configs in the docs are real, and the recipes do what they say.

use std::path::{Path, PathBuf};

use automount_tests::repository;

use crate::{Scratch, camera, ctl, explain};

/// Each TOML block, with the heading above it. The user `pi` becomes one that every machine has.
/// Steps that are to be added to a rule get one.
fn blocks(page: &Path) -> Vec<(String, String)> {
    let text = std::fs::read_to_string(page).unwrap().replace("\"pi\"", "\"root\"");
    let block = |(start, fence): (usize, &str)| {
        let heading = text[..start].rsplit("\n## ").next().unwrap().lines().next().unwrap();
        let config = text[start + fence.len()..].split("```").next().unwrap();
        let rule = if config.starts_with("on_") { "[[rule]]\nmatch.label = 'EOS_*'\n" } else { "" };
        (heading.to_owned(), format!("{rule}{config}"))
    };
    text.match_indices("```toml\n").map(block).collect()
}

#[test]
fn every_config_block_and_the_shipped_example_load() {
    let scratch = Scratch::new();
    let pages: Vec<PathBuf> = repository()
        .join("docs")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([repository().join("README.md")])
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"))
        .collect();
    let configs: Vec<_> = pages.iter().flat_map(|page| blocks(page)).collect();
    assert!(configs.len() > 10);
    for (heading, config) in configs {
        let warnings = ctl(&scratch.file(&heading, config), &camera(), &["check", "--json"]).json()
            ["warnings"]
            .to_string();
        assert!(
            !warnings.contains("never match") && !warnings.contains("unknown"),
            "{heading}: {warnings}"
        );
    }
    assert_eq!(
        explain(&repository().join("automount-daemon/dist/config.example.toml"), &camera())[1]["rule"],
        "camera"
    );
}

#[test]
fn the_reference_names_every_key_of_the_schema() {
    let read = |path: &str| std::fs::read_to_string(repository().join(path)).unwrap();
    let (schema, reference): (serde_json::Value, _) = (
        serde_json::from_str(&read("automount-core/config.schema.json")).unwrap(),
        read("docs/configuration.md"),
    );
    let keys: Vec<&String> = schema["definitions"]
        .as_object()
        .unwrap()
        .values()
        .flat_map(|table| table["properties"].as_object().unwrap().keys())
        .collect();
    assert!(keys.len() > 60);
    for key in keys {
        assert!(
            [format!("`{key}`"), format!("{key} = "), format!(" {key},")]
                .iter()
                .any(|form| reference.contains(form)),
            "{key}"
        );
    }
}

#[test]
fn every_recipe_does_what_it_says() {
    let scratch = Scratch::new();
    let card = std::fs::read_to_string(camera()).unwrap();
    let encrypted = card
        .replace("=filesystem", "=crypto")
        .replace("=vfat", "=crypto_LUKS")
        .replace("7A31-09C4", "5d1f0c3e-2b7a-4c19-8e64-a07b9d3f6c21");
    let audio_disc =
        "P: /devices/ata1/block/sr0\nE: ID_CDROM_MEDIA=1\nE: ID_CDROM_MEDIA_TRACK_COUNT_AUDIO=9"
            .to_owned();
    let player = card.replace("Card_Reader", "iPod_Classic");
    for (heading, config) in blocks(&repository().join("docs/recipes.md")) {
        let (record, expected): (&String, &[&str]) = match heading.as_str() {
            "Camera import" => {
                (&card, &["flush,ro\n", "/media/EOS_DIGITAL/PRIVATE to /srv/photos", "eject"])
            }
            "Encrypted backup" => (
                &encrypted,
                &[
                    "unlock or assemble",
                    "borg create /mnt/backup/repo::",
                    "borg compact /mnt/backup/repo",
                    "unmount",
                ],
            ),
            "An LED or a buzzer" => (&card, &["led ACT blink", "led ACT on", "led ACT pulse"]),
            "A ping to a monitoring service" => (&card, &["/ping/backup ", "/ping/backup/fail"]),
            "Virus scan before sharing" => (
                &card,
                &[
                    "clamscan --recursive --infected /srv/quarantine/EOS_DIGITAL\n",
                    "--mkdir /srv/quarantine/EOS_DIGITAL /srv/share/sdb1",
                ],
            ),
            "A Samba share" => (
                &card,
                &[
                    "net usershare add EOS_DIGITAL /media/EOS_DIGITAL",
                    "net usershare delete EOS_DIGITAL",
                ],
            ),
            "A music player's library" => {
                (&card, &["/var/lib/mpd/music/usb/EOS_DIGITAL as vfat", "mpc update usb"])
            }
            "Ripping a disc" => (&audio_disc, &["on_insert       abcde -N -d /dev/sr0", "eject"]),
            "A read-only kiosk" => (&card, &["/media/visitor as vfat", "ro,noexec"]),
            "No udevd" => (&card, &["/media/EOS_DIGITAL as vfat"]),
            "A player that only charges" => {
                (&player, &["charge: model iPod_Classic matches iPod*\n  eject"])
            }
            other => panic!("the recipe `{other}` has no test"),
        };
        let explanation =
            ctl(&scratch.file("config", config), &scratch.file("record", record), &["explain"])
                .ok();
        assert!(
            expected.iter().all(|part| explanation.contains(part))
                && !explanation.contains("would fail"),
            "{heading}\n{explanation}"
        );
    }
}
