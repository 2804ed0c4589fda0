//! Getting started, word for word, as a user who is in no group yet.

use automount_vm_tests::{Fs, Guest, Usb, getting_started};
use shell_words::quote;

/// Each call is a new login, with the groups that the user has by then.
fn as_visitor(script: &str) -> String {
    format!(
        "cd /; setpriv --reuid visitor --regid visitor --init-groups --reset-env bash -ec {}",
        quote(script)
    )
}

#[test]
fn getting_started_leads_to_a_stick_that_one_can_write_to_and_eject() {
    let [start, use_it] = getting_started("Your first stick");
    let [doctor, chown] = getting_started("If you cannot write to it");
    let [add_rule, rule, try_it] = getting_started("Write a rule");
    let guest = Guest::with_product();
    // The guest has no sudo.
    guest.write(
        "/usr/local/bin/sudo",
        "#!/bin/sh\nexec /usr/local/bin/become --reuid 0 --regid 0 --init-groups --reset-env \"$@\"",
    );
    guest.sh(
        "chmod 755 /usr/local/bin/sudo; install -m 4755 /usr/bin/setpriv /usr/local/bin/become",
    );
    guest.sh(&as_visitor(start));

    let photos = Fs::Vfat.image("PHOTOS").in_partition();
    let stick = guest.plug(Usb::Stick, &photos);
    guest.wait_mounted("/media/PHOTOS");
    guest.sh(&as_visitor(
        "mkdir ~/DCIM; echo photo >~/DCIM/A.JPG; touch -d '2020-02-02 12:00' ~/DCIM/A.JPG
         rsync -a ~/DCIM /media/PHOTOS/; test -z \"$(rsync -rtin ~/DCIM/A.JPG /media/PHOTOS/DCIM/)\"",
    ));
    guest.exits(0, &as_visitor(use_it)).says(&["PHOTOS is safe to remove"]);
    assert!(stick.is_ejected());
    stick.yank();

    let data = guest.plug(Usb::Stick, &Fs::Ext4.image("DATA"));
    let big = guest.plug(Usb::Stick, &Fs::Exfat.image("BIG"));
    for path in ["/media/DATA", "/media/BIG"] {
        guest.wait_mounted(path);
    }
    guest.exits(0, &as_visitor(doctor)).says(&["sudo chown visitor: /media/DATA"]);
    guest.sh(&as_visitor(&format!("{chown} touch /media/DATA/mine; cp -r ~/DCIM /media/BIG/")));
    // The page says so, and should stop saying so once it is no longer true.
    let mirror = as_visitor("rsync -a ~/DCIM/ /media/BIG/other");
    guest.exits(23, &mirror);
    guest.write("/etc/automount/config.toml", "[settings]\nowner = 'visitor'");
    guest.sh("automountctl reload; automountctl unmount BIG; automountctl mount BIG");
    guest.sh(&mirror);
    // The system's disk has a spare filesystem, which root must not lose to `--all` either.
    guest.sh("mount LABEL=spare /mnt");
    let said = guest.sh("automountctl eject --all; findmnt /mnt >/dev/null");
    assert!(said.lines().count() == 2 && data.is_ejected() && big.is_ejected(), "{said}");

    let stick = guest.plug(Usb::Stick, &photos);
    guest.wait_mounted("/media/PHOTOS");
    assert_eq!(guest.sh("cat /media/PHOTOS/hello.txt"), "hello");
    guest.sh(&as_visitor(add_rule));
    let file = "/etc/automount/conf.d/50-PHOTOS.toml";
    let own_match = guest.sh(&format!("grep ^match {file}"));
    guest.write(file, &rule.replace(r#"match = { uuid = "7A31-09C4" }"#, &own_match));
    guest.exits(0, &as_visitor(try_it)).says(&["1 file copied", "ejected"]);
    assert_eq!(guest.sh("cat /srv/photos/DCIM/A.JPG"), "photo");
    assert!(stick.is_ejected());
}
