//! What needs neither root nor a device: records, configs, umockdev, the docs, and the samples.

mod circles;
mod commands;
mod convert;
mod devmon;
mod docs;
mod history;
mod import;
mod limits;
mod samples;
mod umockdev;

use std::path::{Path, PathBuf};
use std::process::Command;

use automount_tests::{Ran, binary, repository, run};
use serde_json::Value;
use tempfile::TempDir;

fn camera() -> PathBuf {
    repository().join("automount-core/examples/camera.umockdev")
}

struct Scratch(TempDir);

impl Scratch {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn file(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        std::fs::write(self.0.path().join(name), content).unwrap();
        self.0.path().join(name)
    }
}

fn ctl(config: &Path, record: &Path, arguments: &[&str]) -> Ran {
    run(Command::new(binary("automountctl"))
        .arg("-c")
        .arg(config)
        .arg("--from")
        .arg(record)
        .args(arguments))
}

fn explain(config: &Path, record: &Path) -> Vec<Value> {
    serde_json::from_value(ctl(config, record, &["explain", "--json"]).json()).unwrap()
}

/// `/dev/sdb1 /media/x` for each mount.
fn mounts(explanations: &[Value]) -> Vec<String> {
    let of_device = |explanation: &Value| {
        let line = |mount: &Value| {
            format!(
                "{} {}",
                explanation["device"].as_str().unwrap(),
                mount["path"].as_str().unwrap()
            )
        };
        explanation["mounts"].as_array().unwrap().iter().map(line).collect::<Vec<_>>()
    };
    explanations.iter().flat_map(of_device).collect()
}
