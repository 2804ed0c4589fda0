#!/bin/sh
# Turns the download of a bootstrap script (BASE) into DIR/disk.img, and DIR/vmlinuz-VERSION and
# DIR/initrd-VERSION for each kernel. agent.sh is expected in DIR.
set -eu
base=$1 dir=$2
root=$dir/root

cp -a "$base/root" "$root"
install -D -m 755 "$dir/agent.sh" "$root/usr/local/sbin/agent"

# An initramfs that finds the root, on virtio or USB. If that has /etc/boot-hook, it runs it.
for release in $(ls "$root/lib/modules"); do
    version=$(echo "$release" | cut -d. -f1,2)
    mv "$root/boot/vmlinuz-$release" "$dir/vmlinuz-$version"
    mkdir "$dir/initrd"
    cd "$dir/initrd"
    mkdir bin dev proc sys root modules
    cp "$(find "$root/opt/busybox-static" -path '*/bin/busybox')" .
    modprobe --config /dev/null --dirname "$root" --set-version "$release" --show-depends --all \
        virtio_pci virtio_blk virtio_console xhci_pci uas sd_mod crc32c_generic ext4 |
        awk '$1 == "insmod" && !seen[$2]++ { print $2 }' >order
    for module in $(cat order); do cp "$module" modules; done
    cat >init <<'INIT'
#!/busybox sh
set -e
/busybox --install -s /bin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
# insmod ignores the kernel's command line, and fails for a module that this CPU has no use for.
for module in $(cat order); do
    case $module in */usb-storage.ko) options=delay_use=0 ;; *) options= ;; esac
    insmod "modules/${module##*/}" $options || true
done
until device=$(findfs LABEL=guest-root); do sleep 0.1; done
mount -t ext4 "$device" /root
root=/root init=/sbin/init
[ ! -e /root/etc/boot-hook ] || . /root/etc/boot-hook
umount /sys /proc
mount --move /dev $root/dev
exec switch_root $root $init
INIT
    chmod +x init
    find . | cpio --quiet -o -H newc >"$dir/initrd-$version"
    rm -r "$dir/initrd"
done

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

cat >settings <<'GUEST'
rm /settings
useradd --create-home --uid 1000 --groups plugdev pi
useradd --create-home --uid 1001 visitor
systemctl enable agent mount-history
systemctl set-default multi-user.target
# Masked rather than disabled, or D-Bus would start it behind a test's back.
systemctl mask udisks2
# Timers would fire in the middle of tests, and a watchdog could mistake emulation for a hang.
systemctl mask timers.target getty.target e2scrub_reap
[ ! -e /usr/sbin/cron ] || systemctl disable cron
mkdir /etc/systemd/system/service.d
printf '[Service]\nWatchdogSec=0\n' >/etc/systemd/system/service.d/no-watchdog.conf
# What the first boot would do, at many times the cost.
journalctl --update-catalog
touch /etc/.updated /var/.updated
GUEST
# Another architecture's root runs them at its first boot.
[ -d packages ] || chroot . sh -eu /settings

# The second partition is an ordinary filesystem that happens to share the system's disk.
cd "$dir"
truncate -s 2082M disk.img
printf '%s\n' 'start=1MiB,size=2048MiB' 'size=32MiB' | sfdisk --quiet disk.img
mkfs.ext4 -q -F -L guest-root -E offset=$((1 << 20)),lazy_itable_init=0 -d "$root" disk.img 2048M
mkfs.ext4 -q -F -L spare -E offset=$((2049 << 20)),nodiscard disk.img 32M
rm -r "$root"
