//! A `Runner` of your own: this one starts every step in a sandbox, and passes the rest on.
//!
//!     cargo run --example own_runner

use std::io::Write;

use automount_core::{
    Automounter, Cancel, Config, Device, Job, MockMounter, MockSource, ProcessRunner, Result,
    Runner,
};

/// `bwrap` or `firejail` goes in the same place. This one only keeps a step from gaining privileges.
const SANDBOX: [&str; 3] = ["setpriv", "--no-new-privs", "--"];

struct Sandboxed<Inner>(Inner);

impl<Inner: Runner> Runner for Sandboxed<Inner> {
    fn run(&self, job: &Job, cancel: &Cancel, output: &mut dyn Write) -> Result<()> {
        self.0.run(&job.clone().with_prefix(SANDBOX), cancel, output)
    }

    // The inner runner still shows the notifications, and ends what a step leaves running.
    fn inner(&self) -> Option<&dyn Runner> {
        Some(&self.0)
    }
}

fn main() -> Result<()> {
    let source = MockSource::new();
    source.plug(Device::builder("/dev/sdb").bus("usb").filesystem("vfat").label("FOUND").build());
    // The step succeeds only inside the sandbox.
    let config = Config::parse("default.on_mount = 'grep NoNewPrivs:.1 /proc/self/status'")?;
    let builder = Automounter::builder(config).source(source).mounter(MockMounter::new());
    let session = builder.runner(Sandboxed(ProcessRunner::new())).session()?;
    session.apply(&[], false, |event| println!("{event}"))?;
    session.finish()
}
