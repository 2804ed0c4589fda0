//! Power cuts during an import. Each ends the guest, and a fresh one gets the same card and disk,
//! which costs seconds where a boot would cost over a minute.

use std::collections::BTreeMap;

use automount_vm_tests::{Fs, Guest, Image, Usb};

const PHOTOS: usize = 300;

const RULE: &str = r#"[[rule]]
name = "camera"
match = { label = "CARD" }
on_mount = { import = "DCIM", to = "/srv/photos", remove_source = true }
unmount = true
[default]
mount = false
"#;

/// The checksum of each file below a `DCIM`, by its path.
type Files = BTreeMap<String, String>;

fn files(listing: &str) -> Files {
    let entries = listing.lines().filter_map(|line| line.split_once("  "));
    entries.map(|(checksum, path)| (path.to_owned(), checksum.to_owned())).collect()
}

fn files_in(guest: &Guest, directory: &str) -> Files {
    files(
        &guest
            .sh(&format!("cd {directory}; [ ! -e DCIM ] || find DCIM -type f -exec md5sum {{}} +")),
    )
}

/// Starts a guest that keeps its photos and its history on `disk`, and checks what the last cut has left.
fn power_on(disk: &Image, card: &Image, originals: &Files) -> Guest {
    let guest = Guest::with_product();
    let (disk, card) = (guest.plug(Usb::Disk, disk).node, guest.plug(Usb::Stick, card).node);
    guest.sh(&format!(
        "mount {disk} /srv; mkdir -p /srv/photos /srv/history /var/lib/automount
         mount --bind /srv/history /var/lib/automount; sync; mount -o ro {card} /mnt"
    ));
    let (copies, left) = (files_in(&guest, "/srv/photos"), files_in(&guest, "/mnt"));
    guest.sh("umount /mnt");
    println!("{} imported, {} on the card", copies.len(), left.len());
    for (path, checksum) in &copies {
        assert_eq!(originals.get(path), Some(checksum), "{path} is no true copy");
    }
    for (path, checksum) in originals {
        assert!(copies.contains_key(path) || left.get(path) == Some(checksum), "{path} is lost");
    }
    guest
}

fn results(guest: &Guest) -> Vec<String> {
    let history = guest.json("automountctl history --json");
    let runs = history.as_array().into_iter().flatten();
    runs.filter_map(|run| run["result"].as_str().map(str::to_owned)).collect()
}

#[test]
fn power_cuts_lose_neither_a_photo_nor_the_history() {
    let (disk, card) = (Fs::Ext4.image("DISK"), Fs::Vfat.image("CARD"));
    let originals = files(&card.edit(
        r#"tree=$(mktemp -d); trap 'rm -r "$tree"' EXIT; cd "$tree"; mkdir DCIM
           for number in $(seq -w "$2"); do head -c 30000 /dev/urandom >DCIM/$number.JPG; done
           mcopy -s -i "$1" DCIM ::; md5sum DCIM/*"#,
        &[&PHOTOS.to_string()],
    ));

    // While it copies, as the first copies get their names, and as the card is being emptied.
    let moments = [
        "set -- /srv/photos/.automount-import/*; [ $# -gt 20 ]",
        "[ -e /srv/photos/DCIM/010.JPG ]",
        "[ -e /media/CARD/DCIM/300.JPG -a ! -e /media/CARD/DCIM/010.JPG ]",
    ];
    for (cuts, moment) in moments.into_iter().enumerate() {
        let guest = power_on(&disk, &card, &originals);
        assert_eq!(results(&guest), vec!["interrupted"; cuts]);
        guest.write("/etc/automount/config.toml", RULE);
        // Stopping the import keeps it from ending before the cut. Flushing the card alone is the
        // worst case: every removal lasts, and no copy does unless the import has flushed it.
        // The watch has priority over the import, so it must not fork.
        guest.sh(&format!(
            "systemctl start automountd
             until importer=$(pgrep -x automountctl); do sleep 0.05; done
             exec 9<> <(:); chrt --fifo --pid 1 $$
             until {moment}; do read -rt 0.01 -u 9 || true; done
             kill -STOP $importer; sync --file-system /media/CARD"
        ));
        guest.cut_power();
    }

    let guest = power_on(&disk, &card, &originals);
    guest.start_daemon(RULE);
    assert_eq!(guest.wait_runs(moments.len() + 1)["result"], "ok");
    guest.cut_power();

    let guest = power_on(&disk, &card, &originals);
    assert_eq!(results(&guest), ["ok", "interrupted", "interrupted", "interrupted"]);
    assert_eq!(files_in(&guest, "/srv/photos"), originals);
    let checked = guest.sh("cd /srv/photos; b3sum --check checksums.b3 | sort -u");
    assert_eq!(checked.lines().count(), PHOTOS, "{checked}");
    assert!(checked.lines().all(|line| line.ends_with(": OK")), "{checked}");
    assert_eq!(guest.sh("LC_ALL=C ls -A /srv/photos | xargs"), "DCIM checksums.b3");
    assert_eq!(guest.sh("mount -o ro LABEL=CARD /mnt; ls /mnt/DCIM"), "");
}
