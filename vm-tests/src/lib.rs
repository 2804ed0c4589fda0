//! A rig for black-box tests on a real kernel: a cached Debian guest under QEMU, media to plug
//! into it, and the product's binaries.
//!
//! Whatever goes wrong is a panic, and a [`Guest`] dropped by a panic prints its logs.

mod boot;
mod bridge;
mod desktop;
mod guest;
mod host;
mod hotplug;
mod machine;
mod media;
mod mounts;
mod product;
mod recipes;
pub mod udev_events;

pub use boot::Init;
pub use desktop::{Notification, as_pi};
pub use guest::Guest;
pub use hotplug::{Drive, Usb};
pub use machine::{Kernel, Output, RootDisk};
pub use media::{Fs, Image, Table};
pub use mounts::Mount;
pub use product::{Build, deb_package};
pub use recipes::{getting_started, recipe};

/// Makes two tests of each function that takes a [`Kernel`]: `NAME::on_6_1` and `NAME::on_6_12`.
#[macro_export]
macro_rules! on_both_kernels {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn on_6_1() {
                super::$test($crate::Kernel::Linux6_1);
            }

            #[test]
            fn on_6_12() {
                super::$test($crate::Kernel::Linux6_12);
            }
        }
    )+};
}
