//! What the guest's machine is made of.

/// QEMU's name for the built-in SD card slot.
pub const SD_SLOT: &str = "sd-slot";

/// The kernel that a guest runs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Kernel {
    /// Debian 12's, which has no ntfs3.
    Linux6_1,
    /// Debian 13's, on the same root.
    #[default]
    Linux6_12,
    /// Debian 12's for arm64, with few tools on its root. The processor is that of a Raspberry Pi 4.
    Arm64,
}

impl Kernel {
    pub(super) fn version(self) -> &'static str {
        match self {
            Self::Linux6_1 | Self::Arm64 => "6.1",
            Self::Linux6_12 => "6.12",
        }
    }
}

/// The bus of the disk that the guest boots from.
#[derive(Clone, Copy, Debug)]
pub enum RootDisk {
    Internal,
    Usb,
}

#[derive(Clone, Copy, Debug)]
pub enum Clock {
    Host,
    /// A nanosecond for each instruction, and the host's time while the guest is idle.
    Instructions,
}

#[derive(Clone, Copy, Debug)]
pub struct Hardware {
    pub kernel: Kernel,
    pub root: RootDisk,
    pub clock: Clock,
}

impl Hardware {
    pub(super) fn emulator(self) -> &'static str {
        if self.kernel == Kernel::Arm64 { "qemu-system-aarch64" } else { "qemu-system-x86_64" }
    }

    /// The command line, less its paths. There is no network device.
    pub(super) fn options(self) -> Vec<String> {
        let (board, console) = match self.kernel {
            Kernel::Arm64 => ("-machine virt -cpu cortex-a72", "ttyAMA0"),
            Kernel::Linux6_1 | Kernel::Linux6_12 => ("", "ttyS0"),
        };
        let root_device = match self.root {
            RootDisk::Internal => "virtio-blk-pci,drive=root",
            RootDisk::Usb => "usb-storage,drive=root,serial=ROOTDISK",
        };
        let clock = match self.clock {
            Clock::Host => "",
            Clock::Instructions => "-icount shift=0",
        };
        let options = format!(
            "{board} {clock} -accel tcg -m 768 -smp 1 -nodefaults -nic none -display none -no-reboot
             -qmp stdio -device qemu-xhci,id=usb,p2=15,p3=15 -device {root_device}
             -drive if=none,id=no-card -device sdhci-pci -device sd-card,drive=no-card,id={SD_SLOT}
             -device virtio-serial-pci -device virtserialport,chardev=agent,name=agent
             -device virtio-9p-pci,fsdev=share,mount_tag=share -device virtio-rng-pci
             -append 'console={console} quiet panic=-1 noresume mitigations=off
                      no_timer_check cryptomgr.notests usb_storage.delay_use=0 nowatchdog
                      init_on_alloc=0 norandmaps audit=0'"
        );
        shell_words::split(&options).expect("the quotes are balanced")
    }
}
