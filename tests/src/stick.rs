//! A loop device that stands for a drive.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::run;

/// Detached when it is dropped, or as soon after as it is unused.
pub struct Stick {
    pub node: String,
    image: PathBuf,
}

impl Stick {
    pub fn plug(image: &Path) -> Self {
        Self::plug_with(image, &[])
    }

    pub fn plug_with(image: &Path, flags: &[&str]) -> Self {
        let node = run(Command::new("losetup").args(["--find", "--show"]).args(flags).arg(image))
            .ok()
            .trim()
            .to_owned();
        Self { node, image: image.to_owned() }
    }

    /// Pulls the medium out from under whatever uses it, as a card leaves its reader. The image is lost.
    pub fn yank(&self) {
        // A write that lands between the two makes the image grow again.
        crate::wait_until("the medium is gone", || {
            File::create(&self.image).unwrap();
            run(Command::new("losetup").args(["--set-capacity", &self.node])).ok();
            fs::read_to_string(self.sysfs().join("size")).unwrap().trim() == "0"
        });
    }

    /// Has the kernel send a `change` event.
    pub fn announce_change(&self) {
        fs::write(self.sysfs().join("uevent"), "change").unwrap();
    }

    pub fn sysfs(&self) -> PathBuf {
        Path::new("/sys/block").join(self.node.trim_start_matches("/dev/"))
    }

    /// By now the node may be another test's.
    pub fn is_attached(&self) -> bool {
        fs::read_to_string(self.sysfs().join("loop/backing_file")).is_ok_and(|file| {
            file.trim_end().trim_end_matches(" (deleted)") == self.image.to_str().unwrap()
        })
    }
}

impl Drop for Stick {
    fn drop(&mut self) {
        if self.is_attached() {
            run(Command::new("losetup").args(["--detach", &self.node]));
        }
    }
}
