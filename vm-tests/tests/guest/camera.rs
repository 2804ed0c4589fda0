//! The camera and LED recipes, word for word, with FAT cards in a reader.

use automount_vm_tests::{Fs, Guest, Image, Usb, recipe};

const RULE_FILE: &str = "/etc/automount/conf.d/camera.toml";

/// A card with these files, each given as path and content.
fn card(label: &str, files: &[(&str, &str)]) -> Image {
    let image = Fs::Vfat.image(label);
    for (path, content) in files {
        image.edit(
            r#"tree=$(mktemp -d); trap 'rm -r "$tree"' EXIT; cd "$tree"
               mkdir -p "$(dirname "$2")"; printf %s "$3" >"$2"
               touch -d 2000-01-01 "$2"; mcopy -smo -i "$1" * ::"#,
            &[path, content],
        );
    }
    image.in_partition()
}

fn photos(guest: &Guest) -> String {
    guest.sh("cd /srv/photos; grep -r '' DCIM PRIVATE -s | LC_ALL=C sort")
}

#[test]
fn the_camera_recipe_imports_every_card_and_restores_a_photo() {
    let [prepare, rule, reload, history, verify] = recipe("Camera import");
    let guest = Guest::with_daemon("");
    guest.log_in();
    guest.start_notification_server();
    guest.sh(prepare);
    guest.write(RULE_FILE, rule);
    guest.sh(reload);

    let import = |card: &Image, number: usize, message: &str| {
        let reader = guest.plug(Usb::Stick, card);
        let shown = guest.next_notification();
        assert!(shown.body.contains(message), "{shown:?}");
        let run = guest.wait_runs(number);
        guest.settle();
        assert_eq!(reader.is_ejected(), run["result"] == "ok", "{run:#}");
        reader.yank();
        run
    };
    let first = card("EOS_DIGITAL", &[("DCIM/100/IMG_0001.JPG", "one")]);
    let checksum = || first.edit(r#"sha256sum <"$1""#, &[]);
    let untouched = checksum();
    assert_eq!(import(&first, 1, "EOS_DIGITAL: 1 file copied")["result"], "ok");
    assert_eq!(checksum(), untouched);

    // The same name, size and time, as from a camera whose clock was never set.
    import(&card("EOS_DIGITAL", &[("DCIM/100/IMG_0001.JPG", "two")]), 2, "1 renamed");
    import(&card("LUMIX", &[("PRIVATE/AVCHD/00000.MTS", "film")]), 3, "LUMIX: 1 file copied");
    let all =
        "DCIM/100/IMG_0001-2.JPG:two\nDCIM/100/IMG_0001.JPG:one\nPRIVATE/AVCHD/00000.MTS:film";
    assert_eq!(photos(&guest), all);
    assert_eq!(guest.sh("find /srv/photos ! -user pi"), "");
    guest.exits(0, history).says(&["EOS_DIGITAL", "LUMIX", "1 file copied"]);
    guest.sh(verify);

    guest.sh("echo rot >/srv/photos/DCIM/100/IMG_0001.JPG");
    guest.exits(1, verify).says(&["IMG_0001.JPG"]);
    guest.sh("rm /srv/photos/DCIM/100/IMG_0001.JPG");
    import(&first, 4, "1 file copied");
    assert_eq!(photos(&guest), all);
    guest.sh(verify);

    assert_eq!(
        import(&card("LUMIX", &[("MISC/NOTES", "")]), 5, "LUMIX is not imported")["result"],
        "failed"
    );
}

#[test]
fn the_led_recipe_shows_work_success_and_failure() {
    let [prepare, _, reload, _, _] = recipe("Camera import");
    let [script, rule] = recipe("An LED or a buzzer");
    let guest = Guest::with_daemon("");
    guest.sh(prepare);
    guest.write("/usr/local/bin/led", script);
    // The keyboard's lights stand in for a board's.
    let light = |name| guest.wait_until(&format!("ls /sys/class/leds | grep -m1 {name}"));
    guest.sh("chmod 755 /usr/local/bin/led; modprobe input-leds || true");
    let (led, buzzer) = (light("capslock"), light("scrolllock"));
    guest.write(RULE_FILE, &rule.replace("ACT", &led).replace("buzzer", &buzzer));
    guest.sh(reload);
    let wait_trigger =
        |name| guest.wait_until(&format!("grep -F '[{name}]' /sys/class/leds/{led}/trigger"));

    // A frozen destination holds the import up for as long as the test needs.
    guest.sh(&format!(
        "truncate -s 16M /run/photos.img; mkfs.ext4 -q /run/photos.img
         mount /run/photos.img /srv/photos; chown pi /srv/photos; fsfreeze --freeze /srv/photos
         (until read -r level </sys/class/leds/{buzzer}/brightness; [ $level = 1 ]; do sleep 0.1; done
          touch /run/beeped) &"
    ));
    let reader = guest.plug(Usb::Stick, &card("NIKON D750", &[("DCIM/A.NEF", "raw")]));
    wait_trigger("timer");
    guest.sh("test ! -e /run/beeped; fsfreeze --unfreeze /srv/photos");
    guest.wait_until("test -e /run/beeped");
    assert!(reader.is_ejected());
    assert_eq!(photos(&guest), "DCIM/A.NEF:raw");
    wait_trigger("none");
    assert_eq!(guest.sh(&format!("cat /sys/class/leds/{led}/brightness")), "1");
    guest.wait_until(&format!("grep -x 0 /sys/class/leds/{buzzer}/brightness"));

    guest.sh("rm /run/beeped; chown root /srv/photos");
    let reader = guest.plug(Usb::Stick, &card("LUMIX", &[("DCIM/B.JPG", "b")]));
    wait_trigger("heartbeat");
    assert!(!reader.is_ejected());
}
