//! Embeds the automounter with a `RuleSet` of your own, and shows what it would do with a recorded camera card.
//!
//!     cargo run --example custom_rules

use std::error::Error;
use std::sync::Arc;

use automount_core::{Automounter, Decision, Device, Hook, MockSource, Mount, Rule, RuleSet, Step};

/// Imports from the cards of cameras that we know, and leaves everything else alone.
struct KnownCameras {
    labels: Vec<&'static str>,
    import: Arc<Rule>,
}

impl RuleSet for KnownCameras {
    fn decide(&self, device: &Device) -> Decision {
        match self.labels.iter().find(|label| device.label().as_deref() == Some(label.as_bytes())) {
            Some(label) => {
                Decision::apply(Arc::clone(&self.import), format!("{label} is one of our cameras"))
            }
            None => Decision::leave("it is not one of our cameras"),
        }
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let import = Rule::new("import")
        .mounts([Mount::new().path("camera")?.options("ro")?])
        .step(
            Hook::OnMount,
            Step::run("rsync -a {mount_point}/DCIM/ /srv/photos/{uuid}/")?.if_exists("DCIM")?,
        )
        .eject(true);
    let rules = KnownCameras { labels: vec!["EOS_DIGITAL", "NIKON Z 6"], import: Arc::new(import) };

    // Leave out `.source(…)` to do it for real, with this machine's devices.
    let record =
        MockSource::from_record(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/camera.umockdev"))?;
    let session = Automounter::builder(rules).source(record).session()?;
    session.apply(&[], false, |event| println!("{event}"))?;
    Ok(session.finish()?)
}
