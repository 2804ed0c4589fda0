#!/bin/sh
# Runs in the guest, and makes /appliance: a root with BusyBox, mdev, some kernel modules, util-linux's
# blkid and the installed product. The libraries of blkid are where no other program finds them.
set -eu
mkdir /appliance
cd /appliance
mkdir -p bin dev etc media mnt opt proc run sbin sys tmp usr/bin usr/sbin var
cp /opt/busybox-static/bin/busybox bin
chroot . /bin/busybox --install -s
cp /usr/bin/automountd /usr/bin/automountctl usr/bin
cp /usr/local/sbin/agent opt
[ ! -d /etc/automount ] || cp -a /etc/automount etc

cp /sbin/blkid $(ldd /sbin/blkid | grep -o '/[^ ]*') opt
printf '#!/bin/sh\nexec /opt/ld-linux* --library-path /opt /opt/blkid "$@"\n' >sbin/blkid
chmod +x sbin/blkid

modules=$(modprobe --show-depends --all vfat nls_cp437 nls_ascii nls_utf8 | awk '$1 == "insmod" { print $2 }')
cp --parents $(echo "$modules" | sort -u) /lib/modules/"$(uname -r)"/modules.alias /lib/modules/"$(uname -r)"/modules.dep .

printf '%s\n' root:x:0:0::/:/bin/sh pi:x:1000:1000::/:/bin/sh >etc/passwd
printf '%s\n' root:x:0: plugdev:x:46:pi pi:x:1000: >etc/group
cat >etc/rc <<'RC'
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t tmpfs -o mode=755 run /run
# Not devtmpfs, so that a node is there only when mdev has made it.
mount -t tmpfs -o mode=755 dev /dev
mknod /dev/null c 1 3
mdev -d
syslogd -C
RC
printf '%s\n' '::sysinit:/bin/sh /etc/rc' '::respawn:/bin/sh /opt/agent' >etc/inittab
