//! The backup recipes, word for word: real borg on two disks in rotation, the nightly run, the
//! ping, and getting a file back.

use std::time::Duration;

use automount_vm_tests::{Drive, Fs, Guest, Image, Usb, recipe};

const RULE_FILE: &str = "/etc/automount/conf.d/backup.toml";
const UUIDS_IN_THE_RECIPE: [&str; 2] =
    ["5d1f0c3e-2b7a-4c19-8e64-a07b9d3f6c21", "0b6a1c52-7d0e-4f6b-9a55-3f1d2c4e8a90"];
const PASSPHRASE: &str = "correct horse";
const THESIS: &str = "/home/pi/thesis.odt";

/// A monitoring service that notes each request, and how many volumes were unlocked at the time.
const MONITOR: &str = r#"
import glob, http.server
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        with open("/run/pings", "a") as pings:
            print(self.path, "unlocked:", len(glob.glob("/sys/block/dm-*")), body, file=pings)
        self.send_response(200)
        self.end_headers()
    do_POST = do_GET
server = http.server.HTTPServer(("127.0.0.1", 8000), Handler)
open("/run/pings", "w").close()
server.serve_forever()
"#;

/// Runs a script that starts borg or hashes a passphrase, which emulation makes slow.
#[track_caller]
fn slowly(guest: &Guest, script: &str) -> String {
    let output = guest.run_within(Duration::from_secs(400), script);
    assert_eq!(output.status, 0, "{script}\n{}\n{}", output.stdout, output.stderr);
    output.stdout
}

/// Runs a block of the recipe on this disk, and types the passphrase.
#[track_caller]
fn with_passphrase(guest: &Guest, block: &str, disk: &Drive<'_>) -> String {
    let block = block.replace("/dev/sdX", &disk.node);
    slowly(guest, &format!("echo {PASSPHRASE} | {{\n{block}}}"))
}

#[track_caller]
fn assert_locked(guest: &Guest) {
    guest.settle();
    guest.assert_no_virtual_devices();
    guest.exits(1, "findmnt /mnt/backup");
}

/// Starts `script`, which begins with `browse`, and plugs the disk in once that waits for it.
fn plug_to_browse<'a>(guest: &'a Guest, script: &str, image: &Image) -> (Drive<'a>, String) {
    guest.write("/run/browse", script);
    guest.sh("rm -f /run/browse.*; (set +e; sh -e /run/browse >/run/browse.out 2>&1; echo $? >/run/browse.status) &");
    guest.wait_until("grep -i waiting /run/browse.out");
    let disk = guest.plug(Usb::Disk, image);
    let status = guest.wait_until("grep . /run/browse.status");
    let output = guest.sh("cat /run/browse.out");
    assert_eq!(status, "0", "{output}");
    guest.wait_mounted("/mnt/backup").assert_options(&["ro"]);
    (disk, output)
}

#[test]
fn the_backup_recipe_goes_from_blank_disks_to_a_restore() {
    let [make_key, prepare, rule, first_backup, browse, extract, unlock] =
        recipe("Encrypted backup");
    let guest = Guest::with_daemon("");
    guest.write(THESIS, "years of work");
    guest.sh(make_key);

    // One is blank. The other is as disks are sold, so the daemon has mounted it.
    let images = [Image::blank(256), Fs::Xfs.image("SHOP").in_partition()];
    let mut rule = rule.to_owned();
    let mut prepared = |index: usize| {
        let disk = guest.plug(Usb::Disk, &images[index]);
        guest.settle();
        let output = with_passphrase(&guest, prepare, &disk);
        let uuid = output.lines().last().expect("the UUID").to_owned();
        rule = rule.replace(UUIDS_IN_THE_RECIPE[index], &uuid);
        assert_locked(&guest);
        (disk, uuid)
    };
    let (disk, second_uuid) = prepared(1);
    disk.yank();
    let (disk, first_uuid) = prepared(0);
    assert_eq!([guest.times_mounted("/media/SHOP"), guest.times_mounted("/media/BACKUP")], [1, 0]);

    guest.write(RULE_FILE, &rule);
    assert!(slowly(&guest, first_backup).contains("BACKUP"));
    let run = guest.wait_runs(1);
    assert_eq!([&run["result"], &run["uuid"]], ["ok", &first_uuid]);
    assert_locked(&guest);
    disk.yank();

    // Not even root may read this file, so borg ends with a warning.
    guest.sh(
        "touch /home/pi/unreadable; mount --bind /sys/bus/usb/drivers_probe /home/pi/unreadable",
    );
    let disk = guest.plug(Usb::Disk, &images[1]);
    let run = guest.wait_runs(2);
    assert_eq!([&run["result"], &run["uuid"]], ["ok", &second_uuid]);
    assert_eq!([&run["steps"][1]["name"], &run["steps"][1]["result"]], ["prune", "ok"]);
    guest.wait_logged("unreadable.*Permission denied");
    assert_locked(&guest);
    disk.yank();
    let log = guest.sh("journalctl -o cat -t automountd");
    assert!(!log.contains("unsafe removal"), "{log}");

    guest.sh(&format!("rm {THESIS}"));
    let (disk, listing) = plug_to_browse(&guest, browse, &images[0]);
    let archive = listing.lines().last().and_then(|line| line.split(' ').next());
    slowly(&guest, &extract.replace("2026-12-21T03-00-00", archive.expect("an archive")));
    assert_eq!(guest.sh(&format!("cat /var/tmp/restored{THESIS}")), "years of work");
    disk.wait_until_gone();
    disk.yank();
    guest.wait_runs(2);

    guest.sh("rm -r /etc/automount; automountctl reload");
    let disk = guest.plug(Usb::Disk, &images[1]);
    guest.settle();
    with_passphrase(&guest, unlock, &disk);
    guest.sh("test -e /media/BACKUP/repo/config");
}

/// A guest whose rule `backup` mirrors `/home` to any LUKS volume, and fails while `/run/fail` exists.
fn mirror_server(more_of_the_rule: &str) -> Guest {
    let guest = Guest::with_product();
    guest.write(THESIS, "years of work");
    guest.write("/etc/automount/backup.key", PASSPHRASE);
    guest.sh("chmod 600 /etc/automount/backup.key");
    guest.start_daemon(&format!(
        r#"[[rule]]
        name = "backup"
        match = {{ fs_type = "crypto_LUKS" }}
        unlock = {{ key_file = "/etc/automount/backup.key" }}
        mount = {{ path = "/mnt/backup" }}
        on_mount = [
          {{ name = "mirror", run = "rsync -a --delete /home/ {{mount_point}}/home/" }},
          {{ name = "verdict", run = "test ! -e /run/fail" }},
        ]
        unmount = "always"
        {more_of_the_rule}"#
    ));
    guest
}

fn mirror_disk(label: &str) -> Image {
    Fs::Ext4.image(label).encrypted(2, PASSPHRASE).in_partition()
}

#[test]
fn browsing_keeps_a_mirror_from_erasing_the_lost_file() {
    let guest = mirror_server("");
    let image = mirror_disk("MIRROR");
    let disk = guest.plug(Usb::Disk, &image);
    guest.wait_runs(1);
    assert_locked(&guest);
    guest.sh(&format!("rm {THESIS}"));

    let restore_and_eject = |disk: Drive<'_>| {
        // Whatever is asked meanwhile, and across a restart, the rule stays off.
        guest.exits(1, "automountctl run backup").says(&["browsed"]);
        guest.run_within(
            Duration::from_secs(90),
            &format!("automountctl unlock {}", disk.partition(1)),
        );
        guest.start_daemon("");
        guest.settle();
        guest.wait_mounted("/mnt/backup").assert_options(&["ro"]);
        assert_eq!(guest.sh(&format!("cat /mnt/backup{THESIS}")), "years of work");
        guest.sh("automountctl eject /mnt/backup");
        disk.yank();
        guest.wait_runs(1);
    };
    assert_eq!(guest.sh("automountctl browse backup"), "/mnt/backup");
    restore_and_eject(disk);
    restore_and_eject(plug_to_browse(&guest, "automountctl browse backup", &image).0);

    guest.plug(Usb::Disk, &image);
    assert_eq!(guest.wait_runs(2)["result"], "ok");
    guest.sh(&format!("automountctl browse backup; test ! -e /mnt/backup{THESIS}"));
}

#[test]
fn cron_and_a_timer_back_up_to_disks_in_rotation_and_ping() {
    let [crontab, service, timer, enable] = recipe("Every night");
    let [ping] = recipe("A ping to a monitoring service");
    let guest = mirror_server(&ping.replace("https://monitor.example", "http://127.0.0.1:8000"));
    guest.write("/run/monitor.py", MONITOR);
    guest.sh("python3 /run/monitor.py &");
    guest.wait_until("test -e /run/pings");
    let ended = |number: usize, expected: [&str; 3]| {
        let run = guest.wait_runs(number);
        assert_eq!([&run["label"], &run["trigger"], &run["result"]], expected);
        assert_locked(&guest);
        guest.wait_until(&format!("sed -n {number}p /run/pings | grep ."))
    };
    let success = "/ping/backup unlocked: 0 ";
    let overdue = crontab.lines().last().and_then(|line| line.split_once("root")).expect("a job").1;
    guest.exits(1, "automountctl run backup").says(&["plugged in"]);
    guest.sh("automountctl run --if-present backup");
    guest.exits(1, overdue);

    let disk = guest.plug(Usb::Disk, &mirror_disk("ODD"));
    assert_eq!(ended(1, ["ODD", "insertion", "ok"]), success);
    guest.write("/etc/cron.d/backup", crontab);
    // cron misses a minute that begins before it has started, so the clock is put back until it has not.
    guest.sh("night=$(date -d tomorrow +%F)
              until date -s \"$night 02:59:53\"; systemctl restart cron; [ $(date +%H%M%S) -lt 025958 ]; do :; done");
    assert_eq!(ended(2, ["ODD", "command", "ok"]), success);
    guest.sh("systemctl stop cron; touch /run/fail");
    guest.exits(1, "automountctl run backup").says(&["verdict"]);
    let failure = ended(3, ["ODD", "command", "failed"]);
    assert!(failure.starts_with("/ping/backup/fail") && failure.contains("verdict"), "{failure}");

    // The failure has left the path free for the other disk.
    guest.sh("rm /run/fail");
    guest.plug(Usb::Disk, &mirror_disk("EVEN"));
    assert_eq!(ended(4, ["EVEN", "insertion", "ok"]), success);
    disk.yank();
    guest.write("/etc/systemd/system/backup.service", service);
    guest.write("/etc/systemd/system/backup.timer", timer);
    guest.sh(&format!("{enable}date -s 'tomorrow 02:59:59'"));
    assert_eq!(ended(5, ["EVEN", "command", "ok"]), success);
    guest.wait_until("systemctl show backup -p ActiveState | grep =inactive");
    assert_eq!(guest.sh(&format!("{overdue} 2>&1")), "");

    let results = guest.sh("journalctl -o cat -t automountd | grep 'mirror.*: ok'");
    let names_its_disk = |(line, label): (&str, &str)| line.contains(label);
    let labels = ["ODD", "ODD", "ODD", "EVEN", "EVEN"];
    assert_eq!(results.lines().count(), labels.len(), "{results}");
    assert!(results.lines().zip(labels).all(names_its_disk), "{results}");
}
