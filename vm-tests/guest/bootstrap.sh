#!/bin/sh
# Downloads everything the guest holds into DIR/root. This is the only part that needs a package
# mirror, so it is cached apart from the guest's settings (configure.sh).
set -eu
dir=$1

packages="
    systemd-sysv udev kmod procps psmisc strace
    btrfs-progs dosfstools e2fsprogs exfat-fuse exfatprogs ntfs-3g xfsprogs
    cryptsetup-bin dmsetup eject fdisk lvm2 mdadm rsync umockdev
    b3sum borgbackup cron curl
    dbus dbus-user-session libpam-systemd dunst fonts-dejavu-core libnotify-bin xvfb
    libblockdev-crypto2 polkitd udevil udiskie udisks2
"

# The kernels are unpacked and not installed, which saves making their initramfs and writing the
# drivers of hardware that the guest lacks. BusyBox is for the initramfs of configure.sh.
cat >"$dir/unpack-kernels" <<'HOOK'
set -eu
root=$1
export APT_CONFIG="$MMDEBSTRAP_APT_CONFIG"
cd "$root/tmp"
kernels=$(apt-cache depends linux-image-amd64 linux-image-6.12-amd64 | sed -n 's/.*Depends: //p')
apt-get download -qq -o APT::Sandbox::User=root busybox-static $kernels
dpkg-deb --extract busybox-static_*.deb "$root/opt/busybox"
for package in linux-image-*.deb; do
    dpkg-deb --fsys-tarfile "$package" | tar -x -C "$root" --keep-directory-symlink \
        --exclude='*/drivers/gpu' --exclude='*/drivers/net' --exclude='*/drivers/media' \
        --exclude='*/drivers/iio' --exclude='*/drivers/infiniband' --exclude='*/sound'
done
rm ./*.deb
# Unpacking a module is slow under emulation.
find "$root/lib/modules" -name '*.ko.xz' -print0 | xargs -0 -r -P2 -n200 unxz
for release in $(ls "$root/lib/modules"); do chroot "$root" depmod "$release"; done
HOOK

# Debian's own sources only: a third party's repository has no keyring in the new root.
sources=/etc/apt/sources.list.d/debian.sources
[ -f "$sources" ] || sources=/etc/apt/sources.list

unshare --mount mmdebstrap --variant=apt --include="$(echo $packages)" --dpkgopt=force-unsafe-io \
    --customize-hook="sh '$dir/unpack-kernels' \"\$1\"" bookworm "$dir/root" "$sources"
python3 -m pip install --quiet --target "$dir/root/opt/pautomount" pautomount==1.0.0 unidecode==1.4.0
