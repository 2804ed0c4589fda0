//! The virtual machine itself, with no knowledge of the product.

mod agent;
mod cache;
mod qemu;
mod qmp;

pub use agent::Output;
pub use cache::{Kernel, resume};
pub use qemu::{Machine, RootDisk, SD_SLOT};
