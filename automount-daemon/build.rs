//! Lays the release binary out for a small resident size; see `cold-code.ld`.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=cold-code.ld");
    // GNU ld and lld read the script; mold and gold do not, so a chosen linker is left to itself.
    let has_own_linker = env::var_os("RUSTC_LINKER").is_some()
        || env::var("CARGO_ENCODED_RUSTFLAGS").is_ok_and(|flags| flags.contains("link"));
    if env::var("PROFILE").is_ok_and(|profile| profile == "release") && !has_own_linker {
        println!("cargo::rustc-link-arg-bins=-T{}/cold-code.ld", env!("CARGO_MANIFEST_DIR"));
    }
}
