//! Disk images, made on the host because that is many times faster than in the guest.

mod filesystem;
mod hfsplus;
mod image;
mod special;

pub use filesystem::Fs;
pub use image::{Image, Table};
