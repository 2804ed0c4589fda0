//! The virtual machine itself, with no knowledge of the product.

mod agent;
mod cache;
mod hardware;
mod qemu;
mod qmp;

pub use agent::Output;
pub use cache::resume;
pub use hardware::{Clock, Hardware, Kernel, RootDisk, SD_SLOT};
pub use qemu::Machine;
