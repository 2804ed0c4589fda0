#!/bin/sh
# A hook of mmdebstrap's: unpacks the kernels that KERNELS names into the root in $1, and each of
# EXTRAS into /opt/NAME. Not installing a kernel saves making its initramfs, and writing the
# drivers of hardware that the guest lacks.
set -eu
root=$1
export APT_CONFIG="$MMDEBSTRAP_APT_CONFIG"
mkdir -p "$root/opt"
cd "$root/tmp"
kernels=$(apt-cache depends $KERNELS | sed -n 's/.*Depends: //p')
apt-get download -qq -o APT::Sandbox::User=root $EXTRAS $kernels
for package in $EXTRAS; do dpkg-deb --extract "$package"_*.deb "$root/opt/$package"; done
for package in linux-image-*.deb; do
    dpkg-deb --fsys-tarfile "$package" | tar -x -C "$root" --keep-directory-symlink \
        --exclude='*/drivers/gpu' --exclude='*/drivers/net' --exclude='*/drivers/media' \
        --exclude='*/drivers/iio' --exclude='*/drivers/infiniband' --exclude='*/sound'
done
rm ./*.deb
# Unpacking a module is slow under emulation.
find "$root/lib/modules" -name '*.ko.xz' -print0 | xargs -0 -r -P2 -n200 unxz
for release in $(ls "$root/lib/modules"); do depmod --basedir "$root" "$release"; done
