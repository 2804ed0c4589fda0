//! A whole automounter, which reads the given config and runs until it is killed.
//!
//!     cargo run --example automounter -- CONFIG

use automount_core::{Automounter, Config};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args_os().nth(1).ok_or("usage: automounter CONFIG")?;
    Ok(Automounter::builder(Config::load(path)?).build()?.run()?)
}
