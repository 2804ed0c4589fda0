//! Follows events from another thread, and ejects through the handle.
//!
//!     cargo run --example follow_events

use automount_core::{
    Automounter, Awaited, Config, Device, EventKind, MockMounter, MockSource, Result,
};

fn main() -> Result<()> {
    let source = MockSource::new();
    let automounter = Automounter::builder(Config::default())
        .source(source.clone())
        .mounter(MockMounter::new())
        .build()?;
    // Subscribe before it runs, so as to miss nothing. The events end when it stops.
    let events = automounter.handle().subscribe()?;
    let follower = std::thread::spawn(move || {
        for event in events {
            match (event.kind, &event.mount_point) {
                (EventKind::Mounted, Some(path)) => {
                    println!("light on: {} is in use", path.display())
                }
                (EventKind::Ejected, _) => {
                    println!("light off: {} is safe to remove", event.device.display())
                }
                _ => {}
            }
        }
    });

    let running = automounter.spawn()?;
    source.plug(Device::builder("/dev/sdb").bus("usb").filesystem("exfat").label("MUSIC").build());
    running.wait("LABEL=MUSIC", Awaited::Mounted, None)?;
    running.eject("LABEL=MUSIC", false)?;
    running.finish()?;
    follower.join().expect("the follower does not panic");
    Ok(())
}
