#!/bin/sh
# Fills DIR with a copy of the guest in BASE that boots Linux 6.12. The root is BASE's, so only the
# kernel's package is downloaded.
set -eu
base=$1 dir=$2
cd "$dir"

package=$(apt-cache depends linux-image-6.12-amd64 | sed -n 's/.*Depends: //p')
apt-get download -qq -o APT::Sandbox::User=root "$package"
cp --sparse=always "$base/disk.img" .
mkdir root

# The initramfs holds only what finds a virtio disk, which takes seconds where the usual one takes a minute.
unshare --mount sh -eu -s "${package#linux-image-}" <<'MOUNTED'
release=$1
mount -o loop,offset=$((1 << 20)) disk.img root
dpkg-deb --fsys-tarfile ./*.deb | tar -x -C root --keep-directory-symlink \
    --exclude='*/drivers/gpu' --exclude='*/drivers/net' --exclude='*/drivers/media' --exclude='*/sound'
mount -t proc proc root/proc
echo MODULES=list >root/etc/initramfs-tools/conf.d/rig
printf '%s\n' virtio_pci virtio_blk ext4 crc32c_generic >>root/etc/initramfs-tools/modules
chroot root depmod "$release"
chroot root mkinitramfs -o /initrd.new "$release"
mv root/initrd.new initrd.img
cp "root/boot/vmlinuz-$release" vmlinuz
umount -R root
MOUNTED
rm -r root ./*.deb
