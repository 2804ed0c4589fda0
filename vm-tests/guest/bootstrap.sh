#!/bin/sh
# Downloads everything the guest holds into DIR/root. This is the only part that needs a package
# mirror, so it is cached apart from the guest's settings (configure.sh). unpack.sh is expected in DIR.
set -eu
dir=$1 sources=$2

packages="
    systemd-sysv udev kmod procps psmisc strace
    btrfs-progs dosfstools e2fsprogs exfat-fuse exfatprogs ntfs-3g xfsprogs
    cryptsetup-bin dmsetup eject fdisk lvm2 mdadm rsync umockdev
    b3sum borgbackup cron curl
    dbus dbus-user-session libpam-systemd dunst fonts-dejavu-core libnotify-bin xvfb
    libblockdev-crypto2 polkitd udevil udiskie udisks2
"

export KERNELS='linux-image-amd64 linux-image-6.12-amd64'
export EXTRAS='busybox-static initscripts insserv libeinfo1 librc1 openrc sysvinit-core'
unshare --mount mmdebstrap --variant=apt --include="$(echo $packages)" --dpkgopt=force-unsafe-io \
    --customize-hook="sh '$dir/unpack.sh' \"\$1\"" bookworm "$dir/root" $sources
python3 -m pip install --quiet --target "$dir/root/opt/pautomount" pautomount==1.0.0 unidecode==1.4.0
