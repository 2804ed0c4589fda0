//! Fills the cache with the guests that the tests resume, so that this can go on while the product compiles.

use automount_vm_tests::{Guest, Kernel, RootDisk};

fn main() {
    for (kernel, root) in [
        (Kernel::Linux6_12, RootDisk::Internal),
        (Kernel::Linux6_1, RootDisk::Internal),
        (Kernel::Linux6_12, RootDisk::Usb),
    ] {
        println!("{}, root disk: {root:?}", Guest::resume_on(kernel, root).sh("uname -sr"));
    }
}
