#!/bin/sh
# As bootstrap.sh, for a smaller arm64 root that also has the libraries of armhf programs. The
# packages are only unpacked, and wait in /packages for the guest's first boot to install them.
set -eu
dir=$1 sources=$2

packages="
    usr-is-merged mawk mount systemd-sysv udev kmod procps e2fsprogs
    libc6:armhf libgcc-s1:armhf libudev1:armhf
"
export KERNELS=linux-image-arm64 EXTRAS=busybox-static
unshare --mount mmdebstrap --variant=extract --architectures=arm64,armhf \
    --include='?narrow(?architecture(arm64),?essential)' --include="$(echo $packages)" \
    --setup-hook='for name in bin lib sbin; do mkdir -p "$1/usr/$name"; ln -s usr/$name "$1"; done' \
    --extract-hook='mkdir "$1/packages"; cp "$1"/var/cache/apt/archives/*.deb "$1/packages"' \
    --extract-hook="sh '$dir/unpack.sh' \"\$1\"" bookworm "$dir/root" $sources

cat >"$dir/root/etc/boot-hook" <<'BOOT'
for directory in dev proc; do mount --bind /$directory /root/$directory; done
PATH=/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive /busybox chroot /root /bin/sh -ec '
    install() { /usr/bin/dpkg --force-depends --force-unsafe-io --install "$@"; }
    ln -s mawk /usr/bin/awk
    install /packages/base-passwd_*
    install /packages/base-files_*
    install /packages/*
    rm -r /packages /etc/boot-hook
    sh -eu /settings'
umount /root/dev /root/proc
BOOT
