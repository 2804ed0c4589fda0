//! Restarting the guest as another kind of system. Its root disk keeps what was written, and its drives stay plugged in.

use crate::Guest;

const BUSYBOX: &str = include_str!("../guest/busybox.sh");

/// OpenRC as Debian has it, on sysvinit. The log is BusyBox's.
const OPENRC: &str = r#"
    for package in initscripts insserv libeinfo1 librc1 openrc sysvinit-core; do
        tar -c -C /opt/$package . | tar -x -C / --keep-directory-symlink
    done
    ln -s /etc/init.d/mountall.sh /etc/runlevels/sysinit/
    for applet in logread syslogd; do ln -s /opt/busybox-static/bin/busybox /usr/sbin/$applet; done
    { grep -v getty /usr/share/sysvinit/inittab
      echo 'lg::bootwait:/usr/sbin/syslogd -C'
      echo 'ag:2:respawn:/usr/local/sbin/agent'; } >/etc/inittab"#;

/// What the guest runs after a restart, in place of systemd.
#[derive(Clone, Copy)]
pub enum Init<'a> {
    /// Nothing but the agent, to look at the root disk.
    None,
    /// Its services are those in `/etc/runlevels`.
    OpenRc,
    /// BusyBox's init, with these further lines in its inittab. Its root is a copy in memory of the `/appliance` that
    /// `guest/busybox.sh` makes.
    BusyBox(&'a str),
}

impl Guest {
    /// Puts on the root disk what `init` needs. A test may change that before it restarts the guest.
    pub fn prepare_for(&self, init: Init<'_>) {
        let in_initramfs = match init {
            Init::None => {
                "mount -t tmpfs run /root/run; mount -t proc proc /root/proc; mount -t sysfs sys /root/sys
                 export PATH=/usr/sbin:/usr/bin:/bin; init=/usr/local/sbin/agent"
            }
            Init::OpenRc => return drop(self.sh(OPENRC)),
            Init::BusyBox(inittab) => {
                self.sh(BUSYBOX);
                self.append("/appliance/etc/inittab", inittab);
                "root=/appliance; mkdir $root; mount -t tmpfs -o mode=755 appliance $root; cp -a /root$root/. $root"
            }
        };
        self.in_initramfs(in_initramfs);
    }

    /// From now on the initramfs runs this, with the root disk at `/root`, and then starts `$init` in `$root`.
    pub fn in_initramfs(&self, script: &str) {
        self.append("/etc/boot-hook", script);
    }

    /// Restarts at once, with no service told.
    pub fn reset(&self) {
        self.restart_by("sync; echo b >/proc/sysrq-trigger");
    }

    /// Restarts by a command such as `reboot`.
    pub fn restart_by(&self, command: &str) {
        self.machine.restart(command);
    }

    /// What was printed on the console since the guest was resumed.
    pub fn console(&self) -> String {
        self.machine.console()
    }
}
