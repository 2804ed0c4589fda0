//! Drives that stay plugged in: `idle`, `on_demand` and `remap`, with the recipes of `docs/staying.md`.

use automount_vm_tests::{Fs, Guest, Image, Kernel, Usb, on_both_kernels, recipe};

const FILMS: &str = "/srv/drives/films";
const IS_MOUNTED: &str = "grep -q ' /srv/drives/films .* - ext4' /proc/self/mountinfo";

on_both_kernels!(a_disk_rests_and_comes_back);

fn films() -> Image {
    Fs::Ext4.image_with("FILMS", &[("a.mkv", "first"), ("b.mkv", "second")]).in_partition()
}

#[track_caller]
fn assert_refused(guest: &Guest) {
    let took: u32 = guest
        .sh(&format!(
            "start=${{EPOCHREALTIME/.}}
             if mkdir -p {FILMS}/new/show; then exit 1; fi
             echo $(( (${{EPOCHREALTIME/.}} - start) / 1000 ))"
        ))
        .parse()
        .unwrap();
    assert!(took < 1000, "mkdir took {took} ms to fail");
    assert!(guest.exits(2, &format!("ls {FILMS}/")).stderr.contains("No such device"));
}

/// Waits until the daemon has found the volume idle by the kernel's account and in use by its own, once more.
fn wait_for_a_refused_rest(guest: &Guest) {
    let count = "journalctl -o cat -t automountd | grep -c 'not unmounted as idle'";
    guest.sh(&format!(
        "before=$({count} || true); until [ $({count}) -gt $before ]; do sleep 0.5; done"
    ));
}

fn a_disk_rests_and_comes_back(kernel: Kernel) {
    let [rule, ordering] = recipe("A media server with a resting disk");
    let [docker] = recipe("A drive inside a Docker container");
    let [for_pi] = recipe("An ext4 stick for an ordinary user");
    let guest = Guest::with_product_on(kernel);
    // QEMU's disks have no motor, and the guest has no hdparm.
    guest.write("/usr/local/bin/hdparm", "#!/bin/sh\necho hdparm $* >>/run/steps");
    let verbose = "[Service]\nExecStart=\nExecStart=/usr/bin/automountd -v";
    guest.write("/run/systemd/system/automountd.service.d/verbose.conf", verbose);
    guest.sh(&format!("chmod +x /usr/local/bin/hdparm\n{ordering}"));
    let hooks = ["before_unmount", "on_unmount", "on_error"];
    let hooks = hooks.map(|hook| format!("{hook} = {{ shell = 'echo {hook} >>/run/steps' }}\n"));
    guest.start_daemon(&format!("{}{}{for_pi}", rule.replace("10m", "1s"), hooks.concat()));
    assert_refused(&guest);

    let image = films();
    let disk = guest.plug(Usb::Disk, &image);
    guest.wait_state("FILMS", "resting");
    guest.sh("automountctl explain | grep 'after 1s unused'; automountctl apply --dry-run");
    assert_eq!(guest.times_mounted(FILMS), 1, "only the trap has been mounted");

    // An open file keeps it mounted. Once ext4 has done its own reading ahead, the watch is all that goes on.
    let transfers = format!("cat /sys/block/{}/stat", &disk.node[5..]);
    let counts = guest.sh(&format!(
        "exec 3<{FILMS}/a.mkv; cat <&3 >/dev/null
         while pgrep ext4lazyinit >/dev/null; do sleep 0.2; done; sync; udevadm settle
         timeout 60 strace -f -e ioctl -o /run/looks -p $(pgrep -x automountd) 3<&- 2>/dev/null &
         looks() {{ until [ $(grep -c 'AUTOFS_IOC_EXPIRE.*EAGAIN' /run/looks) -ge $1 ]; do sleep 0.2; done 2>/dev/null; }}
         looks 1; {transfers}; looks 5; {transfers}; kill $!; {IS_MOUNTED}"
    ));
    let counts: Vec<&str> = counts.lines().collect();
    assert_eq!(counts[0], counts[1], "the watch has touched the disk");
    guest.wait_state("FILMS", "resting");

    // What Docker makes of that option, in namespaces of our own making.
    let option = |key: &str| docker.split_once(key).unwrap().1.split([',', ' ']).next().unwrap();
    let (source, inside, propagation) = (option("src="), option("dst="), option("propagation="));
    guest.write(
        "/run/container",
        &format!(
            "mount --rbind {source} {inside}; mount --make-{propagation} {inside}
             cd {inside}/films; cat b.mkv >/run/seen; exec sleep infinity"
        ),
    );
    guest.sh(&format!(
        "mkdir {inside}
         systemd-run -u container unshare --mount --pid --fork --kill-child --propagation slave sh -e /run/container"
    ));
    guest.wait_until("grep second /run/seen");
    wait_for_a_refused_rest(&guest);
    guest.sh(&format!("{IS_MOUNTED}; systemctl kill -s KILL container"));
    guest.wait_state("FILMS", "resting");

    guest.sh("systemctl stop automountd");
    assert_refused(&guest);
    guest.start_daemon("");
    assert_eq!(guest.sh(&format!("cat {FILMS}/a.mkv")), "first");
    guest.wait_state("FILMS", "resting");
    assert_eq!(guest.sh("cat /run/steps"), format!("hdparm -S 180 {}", disk.node));

    guest.sh("kill -KILL $(pgrep -x autofs-keeper)");
    guest.wait_logged("keeper .* is started again");
    guest.sh(&format!("automountctl status; cat {FILMS}/a.mkv"));
    guest.wait_state("FILMS", "resting");
    guest.sh(&format!("automountctl eject {}", FILMS.rsplit('/').next().unwrap()));
    assert_eq!(guest.sh("tail -n +2 /run/steps"), "before_unmount\non_unmount");
    assert_refused(&guest);

    let _stick = guest.plug(Usb::Stick, &Fs::Ext4.image("WORK"));
    guest.wait_state("WORK", "mounted");
    guest.sh("runuser -u pi touch /media/WORK/pi; touch /media/WORK/root");
    let owners = |directory: &str| guest.sh(&format!("cd {directory}; stat -c %u:%g . pi root"));
    assert_eq!(owners("/media/WORK"), "1000:1000\n1000:1000\n0:0");
    guest.sh("automountctl unmount /media/WORK; mount -r LABEL=WORK /mnt");
    assert_eq!(owners("/mnt"), "0:0\n0:0\n1000:1000");
    if kernel == Kernel::Linux6_1 {
        let stick = guest.plug(Usb::Stick, &Fs::Squashfs.image_with("", &[("file", "")]));
        let error = guest.wait_state(&stick.node, "failed")["error"].to_string();
        assert!(error.contains("`remap`") && error.contains("none for squashfs"), "{error}");
        guest.assert_media(&[]);
    }
}

/// With no service manager, and in one process group with the loop, which autofs would show an empty directory.
const MIRROR: &str = r#"
    mkdir /srv/{one,two}
    while [ ! -e /run/enough ]; do
        if [ -e /run/start ]; then automountd 2>>/run/daemon.log & echo $! >/run/pid; rm /run/start; fi
        if [ -e /run/pause ]; then sleep 0.1; continue; fi
        rsync -a --delete /srv/drives/films/ /srv/one/ && echo >>/run/copies
        rsync -a --delete /srv/drives/films /srv/two/
        [ -e /run/copies ] && ! [ -s /srv/one/a.mkv -a -s /srv/two/films/a.mkv ] && touch /run/emptied
        echo >>/run/rounds
    done 2>/dev/null"#;

#[test]
fn a_mirror_of_a_held_path_is_never_emptied() {
    let guest = Guest::with_product();
    let config = "[[rule]]\nmatch.label = 'FILMS'\non_mount = { shell = 'echo >>/run/steps' }
                  mount = { path = '/srv/drives/films', on_demand = true, idle = '1s' }";
    guest.write("/etc/automount/config.toml", config);
    guest.write("/run/mirror", MIRROR);
    let image = films();
    let disk = guest.plug(Usb::Disk, &image);
    guest.sh("touch /run/{start,pause}; systemd-run -u mirror bash /run/mirror");
    // Two lines more, so that one whole round lies after this moment.
    let more = |file: &str| {
        guest.sh(&format!(
            "rm -f /run/pause; lines() {{ cat /run/{file} 2>/dev/null | wc -l; }}; before=$(lines)
             until [ $(lines) -ge $((before + 2)) ]; do sleep 0.1; done; test ! -e /run/emptied"
        ))
    };
    let end = |signal: &str| {
        guest.sh(&format!(
            "kill -{signal} $(cat /run/pid) || true
             while pgrep -x -r R,S,D automountd; do sleep 0.05; done"
        ))
    };
    let start = || {
        guest.sh("before=$(grep -c ready /run/daemon.log); touch /run/start
                  until [ $(grep -c ready /run/daemon.log) -gt $before ]; do sleep 0.1; done")
    };
    let rest = || {
        guest.sh("touch /run/pause");
        guest.wait_state("FILMS", "resting");
    };
    guest.wait_until("grep ready /run/daemon.log");
    rest();
    more("copies");

    // The kills find it mounted, resting, or at some point on its way from there; and then absent.
    for kill in 0..35 {
        if kill % 5 == 0 {
            rest();
            guest.sh(&format!("rm /run/pause; sleep 0.{kill:02}; kill -KILL $(cat /run/pid)"));
        }
        end("KILL");
        start();
    }
    more("copies");
    disk.yank();
    for _ in 0..15 {
        end("KILL");
        more("rounds");
        start();
    }
    let disk = guest.plug(Usb::Disk, &image);
    guest.wait_until("[ $(wc -l </run/steps) = 2 ]");
    more("copies");
    rest();
    end("TERM");
    more("rounds");
    assert_refused(&guest);
    start();
    more("copies");
    rest();
    disk.yank();
    more("rounds");
    end("KILL");
    more("rounds");
    guest.sh("touch /run/enough; grep first /srv/one/a.mkv /srv/two/films/a.mkv");
    assert_eq!(guest.sh("wc -l </run/steps"), "2", "once for each insertion");
}

#[test]
fn layers_and_helpers_rest_too_and_a_machine_that_cannot_says_why() {
    let guest = Guest::with_product();
    guest.sh("printf secret >/etc/key; chmod 600 /etc/key");
    let config = "[[rule]]\nname = 'vault'\nmatch.usage = 'crypto'\nunlock.key_file = '/etc/key'
                  mount = { path = '/srv/vault', on_demand = true, idle = '1s', owner = 'pi', remap = true }
                  on_mount = { shell = 'echo run >>$AUTOMOUNT_MOUNT_POINT/runs' }
                  [default]\nmount.idle = '1s'";
    guest.start_daemon(config);
    let image = Fs::Ext4.image("VAULT").encrypted(1, "secret");
    let _vault = guest.plug(Usb::Disk, &image);
    let windows = Fs::Ntfs.image_with("WINDOWS", &[("file", "text")]);
    let stick = guest.plug(Usb::Stick, &windows);
    guest.wait_state("VAULT", "resting");
    guest.sh("automountctl run vault");
    guest.wait_state("VAULT", "resting");
    assert_eq!(guest.sh("cat /srv/vault/runs; stat -c %U /srv/vault/"), "run\nrun\npi");
    guest.wait_state("WINDOWS", "resting");
    assert_eq!(guest.sh("cat /media/WINDOWS/file"), "text");
    guest.wait_state("WINDOWS", "resting");
    stick.yank();
    guest.wait_cleaned_up("/media/WINDOWS");

    guest.wait_state("VAULT", "resting");
    guest.sh("systemctl stop automountd; automountctl apply; cat /srv/vault/runs
              automountctl unmount /srv/vault");
    guest.assert_no_virtual_devices();
    guest.exits(2, "ls /srv/vault/");

    // With its keeper gone too, the path lists as empty until the daemon is back.
    guest.sh("kill -KILL $(pgrep -x autofs-keeper)");
    guest.start_daemon("");
    guest.exits(2, "ls /srv/vault/");
    guest.sh("umount --lazy /srv/vault");
    guest.wait_until("grep ' /srv/vault ' /proc/self/mountinfo && ! ls /srv/vault/");

    let is_held = "! ls /srv/vault/ 2>/run/said && grep 'No such device' /run/said";
    guest.sh("mount -t tmpfs over /srv");
    guest.wait_until(is_held);
    guest.sh("umount --lazy /srv");
    guest.sh("automountctl status");
    guest.wait_until(is_held);

    guest.write("/etc/automount/config.toml", "[default]\nmount.idle = '1s'");
    guest.sh("rm /dev/autofs; automountctl reload; test ! -e /srv/vault");
    guest.wait_until("! pgrep -x autofs-keeper");
    guest.sh(
        "automountctl check 2>&1 | grep '`idle` will not be in force: the kernel has no autofs'",
    );
    let _stick = guest.plug(Usb::Stick, &windows);
    let note = guest.wait_state("WINDOWS", "mounted")["note"].to_string();
    assert!(note.contains("`idle` is not in force: the kernel has no autofs"), "{note}");
}
