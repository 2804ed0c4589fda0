//! The Debian package, and the static build.

use automount_vm_tests::{Build, Fs, Guest, RootDisk, Usb, deb_package};

const CONFIG: &str = "/etc/automount/config.toml";

#[test]
fn the_package_installs_reinstalls_and_purges() {
    let guest = Guest::resume(RootDisk::Internal);
    guest.upload(&deb_package("amd64"), "/root/package.deb", "644");
    let our_files = "find /etc /run /usr/{bin,lib/systemd} /usr/share/{doc,man,*sh*} /var/lib \
                     -xdev -name '*automount*' | sort";
    let before = guest.sh(our_files);

    guest.exits(0, "dpkg-deb --field /root/package.deb Depends").says(&["libc6", "libudev1"]);
    guest.sh("dpkg --install /root/package.deb");
    guest.exits(3, "systemctl is-active automountd");
    guest.exits(1, "systemctl is-enabled automountd");

    let config =
        "[default]\nmount = { path = 'mine' }\non_mount = { shell = 'echo ran >>/run/steps' }";
    guest.write(CONFIG, config);
    guest.sh("systemctl enable --now automountd");
    let stick = guest.plug(Usb::Stick, &Fs::Vfat.image("STICK").in_partition());
    guest.wait_mounted("/media/mine");
    guest.settle();

    let daemon = guest.sh("pidof automountd");
    guest.write(CONFIG, "typo = true");
    guest.exits(0, "dpkg --install /root/package.deb").says(&["not restarted", "typo"]);
    assert_eq!(guest.sh("pidof automountd"), daemon);
    guest.write(CONFIG, config);
    guest.sh("dpkg --install /root/package.deb; systemctl is-enabled automountd");
    assert_ne!(guest.sh("pidof automountd"), daemon);
    guest.wait_until("systemctl is-active automountd");
    guest.settle();
    assert_eq!(guest.sh(&format!("cat {CONFIG}")), config);
    guest.assert_media(&["mine"]);
    assert_eq!(guest.times_mounted("/media/mine"), 1);
    assert_eq!(guest.sh("cat /run/steps"), "ran");
    stick.yank();
    guest.wait_cleaned_up("/media/mine");

    // A config that the package did not ship is the administrator's to remove.
    guest.sh(&format!(
        "dpkg --search {CONFIG} || rm {CONFIG}
         dpkg --search /etc/automount || rmdir /etc/automount
         dpkg --purge automount"
    ));
    guest.exits(1, "pgrep -x automountd");
    assert_eq!(guest.sh(our_files), before);
}

#[test]
fn the_static_build_needs_neither_udevd_nor_a_bus() {
    let guest = Guest::resume(RootDisk::Internal);
    guest.install(Build::Static);
    guest.stop_udevd();
    guest.sh("systemctl mask --now systemd-logind dbus.socket dbus.service");
    guest.start_daemon("");
    let stick = guest.plug(Usb::Stick, &Fs::Vfat.image("STICK").in_partition());
    assert_eq!(guest.wait_mounted("/media/STICK").source, stick.partition(1));
    stick.yank();
    guest.wait_cleaned_up("/media/STICK");
    guest.exits(1, "pidof systemd-udevd dbus-daemon");
}
