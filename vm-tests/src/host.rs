//! Running the host's tools.

use std::path::Path;
use std::process::Command;

/// Runs `script` with `args` as `$1`, `$2`… and returns what it printed.
#[track_caller]
pub fn sh(script: &str, args: &[&str]) -> String {
    let output = Command::new("sh")
        .args(["-ec", &format!("PATH=$PATH:/usr/sbin:/sbin\n{script}"), "sh"])
        .args(args)
        .env("LC_ALL", "C.UTF-8")
        .output()
        .expect("the host has a shell");
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(
        output.status.success(),
        "failed on the host, which needs all of vm-tests/packages.txt:\n{script}\n{stdout}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    stdout
}

/// A path as it goes into a script or a QEMU option.
pub fn text(path: &Path) -> &str {
    path.to_str().expect("the rig's paths are UTF-8")
}
