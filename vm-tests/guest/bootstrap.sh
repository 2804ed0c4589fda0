#!/bin/sh
# Downloads everything the guest holds into DIR/root.tar and DIR/python. This is the only part that
# needs a package mirror, so it is cached apart from the guest's settings (configure.sh).
set -eu
dir=$1

packages="
    linux-image-amd64 systemd-sysv udev kmod procps psmisc strace
    btrfs-progs dosfstools e2fsprogs exfat-fuse exfatprogs ntfs-3g xfsprogs
    cryptsetup-bin dmsetup eject fdisk mdadm rsync umockdev
    b3sum borgbackup cron curl
    dbus dbus-user-session libpam-systemd dunst fonts-dejavu-core libnotify-bin xvfb
    libblockdev-crypto2 polkitd udevil udiskie udisks2
"

# Debian's own sources only: a third party's repository has no keyring in the new root.
sources=/etc/apt/sources.list.d/debian.sources
[ -f "$sources" ] || sources=/etc/apt/sources.list

unshare --mount mmdebstrap --variant=apt --include="$(echo $packages)" \
    --dpkgopt=force-unsafe-io bookworm "$dir/root.tar" "$sources"
python3 -m pip install --quiet --target "$dir/python" pautomount==1.0.0 unidecode==1.4.0
