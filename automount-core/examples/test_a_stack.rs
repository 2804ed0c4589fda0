//! Tests a rule for an encrypted RAID set on mocks, without root or a drive.
//!
//!     cargo run --example test_a_stack

use automount_core::{Automounter, Config, Device, MockMounter, MockRunner, MockSource, Result};

const ARRAY: &str = "0b6a1c52-7d0e-4f6b-9a55-3f1d2c4e8a90";
const CONFIG: &str = r#"
[[rule]]
name = "vault"
match = { uuid = "0b6a1c52-7d0e-4f6b-9a55-3f1d2c4e8a90" }
assemble = true
unlock = { key_file = "/etc/automount/vault.key" }
on_mount = "backup {mount_point}"
"#;

fn main() -> Result<()> {
    let (source, mounter, runner) = (MockSource::new(), MockMounter::new(), MockRunner::new());
    let member = |node, diskseq| {
        Device::builder(node).bus("usb").raid_member(ARRAY).diskseq(diskseq).build()
    };
    let array = Device::builder("/dev/md0").built_on(["/dev/sdb", "/dev/sdc"]).luks();
    let cleartext =
        Device::builder("/dev/dm-0").cleartext_of("/dev/md0").filesystem("ext4").label("VAULT");
    mounter.add_layer(&source, array.build());
    mounter.add_layer(&source, cleartext.build());

    let builder = Automounter::builder(Config::parse(CONFIG)?).source(source.clone());
    let running = builder.mounter(mounter.clone()).runner(runner.clone()).build()?.spawn()?;
    // `apply` returns once all that is under way has ended.
    let settle = || drop(running.apply(&[], false, |_| {}));

    source.plug(member("/dev/sdb", 1));
    settle();
    assert!(mounter.mounts().is_empty());
    println!("one member waits for the other");

    source.plug(member("/dev/sdc", 2));
    settle();
    assert_eq!(runner.jobs()[0].argv(), ["backup", "/media/VAULT"]);
    println!("both are assembled, unlocked, mounted and get the backup");

    running.eject("LABEL=VAULT", false)?;
    assert_eq!((mounter.mounts().len(), mounter.ejected().len()), (0, 2));
    println!("an eject takes the whole stack down");

    mounter.refuse_key("/dev/md0");
    source.plug(member("/dev/sdb", 3));
    source.plug(member("/dev/sdc", 4));
    settle();
    let errors: Vec<_> =
        running.status()?.volumes.into_iter().filter_map(|volume| volume.error).collect();
    assert!(errors.iter().any(|error| error.contains("wrong key")), "{errors:?}");
    assert_eq!((mounter.mounts().len(), runner.jobs().len()), (0, 1));
    println!("a set that the key does not open gets no backup");
    running.finish()
}
