//! Tests a config on mocks, without root or a drive. In your own crate this would be a `#[test]`.
//!
//!     cargo run --example test_your_rules

use automount_core::{Automounter, Config, Device, MockMounter, MockRunner, MockSource, Result};

const CONFIG: &str = r#"
[[rule]]
name = "backup"
match = { uuid = "5d1f0c3e-2b7a-4c19-8e64-a07b9d3f6c21" }
on_mount = "borg create {mount_point}/repo::{{now}} /home"
on_error = "alert {error}"
eject = true
"#;

fn main() -> Result<()> {
    let (source, mounter, runner) = (MockSource::new(), MockMounter::new(), MockRunner::new());
    let builder = Automounter::builder(Config::parse(CONFIG)?).source(source.clone());
    let running = builder.mounter(mounter.clone()).runner(runner.clone()).build()?.spawn()?;
    let disk = Device::builder("/dev/sdb")
        .bus("usb")
        .filesystem("ext4")
        .label("BACKUP")
        .uuid("5d1f0c3e-2b7a-4c19-8e64-a07b9d3f6c21");
    // `apply` returns once all that is under way has ended.
    let settle = || drop(running.apply(&[], false, |_| {}));

    source.plug(disk.clone().diskseq(1).build());
    settle();
    assert_eq!(runner.jobs()[0].argv(), ["borg", "create", "/media/BACKUP/repo::{now}", "/home"]);
    assert_eq!(mounter.ejected(), [std::path::Path::new("/dev/sdb")]);
    println!("a good backup is ejected");

    runner.fail("borg");
    source.plug(disk.diskseq(2).build());
    settle();
    assert_eq!(runner.jobs()[2].argv()[0], "alert");
    assert_eq!((mounter.ejected().len(), mounter.mounts().len()), (1, 1));
    println!("a failed one raises the alarm and stays mounted");

    source.unplug("/dev/sdb");
    settle();
    assert!(mounter.mounts().is_empty());
    println!("a yank is cleaned up");
    running.finish()
}
