#!/bin/sh
# Turns the download of bootstrap.sh (BASE) into DIR/disk.img, DIR/vmlinuz and DIR/initrd.img.
# agent.sh is expected in DIR.
set -eu
base=$1 dir=$2
root=$dir/root

mkdir "$root"
tar -xf "$base/root.tar" -C "$root"
cp -r "$base/python" "$root/opt/pautomount"
install -m 755 "$dir/agent.sh" "$root/usr/local/sbin/agent"
cp "$root"/boot/vmlinuz-* "$dir/vmlinuz"
cp "$root"/boot/initrd.img-* "$dir/initrd.img"

cd "$root"
echo guest >etc/hostname
echo '127.0.0.1 localhost guest' >etc/hosts
echo 'LABEL=guest-root / ext4 noatime 0 0' >etc/fstab
echo 0123456789abcdef0123456789abcdef >etc/machine-id
# Drivers of the hardware only. Filesystem modules stay unloaded, as on a freshly booted machine.
printf '%s\n' usb_storage uas sd_mod sr_mod sg mmc_block 9p 9pnet_virtio >etc/modules-load.d/rig.conf
mkdir share

cat >etc/systemd/system/agent.service <<'UNIT'
[Unit]
After=basic.target
[Service]
ExecStart=/usr/local/sbin/agent
Environment=HOME=/root LANG=C.UTF-8 SYSTEMD_PAGER=
RuntimeDirectory=agent
IgnoreSIGPIPE=no
Restart=always
[Install]
WantedBy=multi-user.target
UNIT

cat >etc/systemd/system/mount-history.service <<'UNIT'
[Service]
ExecStart=findmnt --poll=mount --raw --noheadings --output TARGET
StandardOutput=append:/run/mount-history
[Install]
WantedBy=multi-user.target
UNIT

chroot . sh -eu <<'GUEST'
useradd --create-home --uid 1000 --groups plugdev pi
useradd --create-home --uid 1001 visitor
systemctl enable agent mount-history
systemctl set-default multi-user.target
# Masked rather than disabled, or D-Bus would start it behind a test's back.
systemctl mask udisks2
# Timers would fire in the middle of tests, and a watchdog could mistake emulation for a hang.
systemctl mask timers.target getty.target e2scrub_reap
systemctl disable cron
mkdir /etc/systemd/system/service.d
printf '[Service]\nWatchdogSec=0\n' >/etc/systemd/system/service.d/no-watchdog.conf
GUEST

# The second partition is an ordinary filesystem that happens to share the system's disk.
cd "$dir"
truncate -s 2082M disk.img
printf '%s\n' 'start=1MiB,size=2048MiB' 'size=32MiB' | sfdisk --quiet disk.img
mkfs.ext4 -q -F -L guest-root -E offset=$((1 << 20)),lazy_itable_init=0 -d "$root" disk.img 2048M
mkfs.ext4 -q -F -L spare -E offset=$((2049 << 20)),nodiscard disk.img 32M
rm -r "$root"
