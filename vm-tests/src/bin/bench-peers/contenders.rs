//! The automounters that are compared, and how each is started and stopped.

use std::time::Duration;

pub struct Contender {
    pub name: &'static str,
    pub start: &'static str,
    pub stop: &'static str,
    /// The systemd units that hold all of its processes.
    pub units: &'static str,
    /// How often it looks for new drives, if it does not listen for them.
    pub poll_period: Duration,
}

const TRANSIENT: Contender = Contender {
    name: "",
    start: "",
    stop: "systemctl stop contender",
    units: "contender",
    poll_period: Duration::ZERO,
};

pub const FLOOR: &str = "floor";
pub const PRODUCT: &str = "automountd";

pub const ALL: [Contender; 6] = [
    Contender {
        name: FLOOR,
        start: "systemd-run -G -u contender bench-floor
                until ls -l /proc/$(pidof bench-floor)/fd/3 | grep socket; do sleep 0.2; done",
        ..TRANSIENT
    },
    Contender {
        name: PRODUCT,
        start: "systemctl start automountd",
        stop: "systemctl stop automountd",
        units: "automountd",
        ..TRANSIENT
    },
    Contender {
        name: "udiskie",
        start: "systemctl unmask udisks2; systemctl start polkit udisks2
                systemd-run -G -u contender --uid pi udiskie --no-notify --no-tray -F",
        stop: "systemctl stop contender udisks2 polkit; systemctl mask udisks2",
        units: "contender udisks2 polkit",
        ..TRANSIENT
    },
    Contender {
        name: "systemd-mount",
        start: r#"echo 'ACTION=="add", SUBSYSTEM=="block", ENV{ID_FS_TYPE}=="vfat",' \
                      'RUN+="/usr/bin/systemd-mount --no-block --collect --fsck=no $devnode /mnt"' \
                      >/etc/udev/rules.d/99-mount.rules
                  udevadm control --reload"#,
        stop: "rm /etc/udev/rules.d/99-mount.rules; udevadm control --reload",
        units: "",
        ..TRANSIENT
    },
    Contender {
        name: "devmon",
        start: "systemd-run -G -u contender --uid pi devmon --no-gui --no-unmount
                until pgrep -f 'udevil --[m]onitor'; do sleep 0.2; done",
        ..TRANSIENT
    },
    Contender {
        name: "pautomount",
        start: r#"echo '{"default": {"mount": true}}' >/etc/pautomount.conf
                  touch /var/log/pautomount.log  # It crashes if this is missing.
                  systemd-run -G -u contender -E PYTHONPATH=/opt/pautomount \
                      python3 -c 'import pautomount; pautomount.main()' -e"#,
        poll_period: Duration::from_secs(3),
        ..TRANSIENT
    },
];
