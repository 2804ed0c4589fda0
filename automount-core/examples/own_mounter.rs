//! A `Mounter` of your own: this one mounts everything read-only, and passes the rest on.
//!
//!     cargo run --example own_mounter

use automount_core::{
    Automounter, Cancel, Config, Device, MockMounter, MockSource, MountRequest, Mounted, Mounter,
    Result, UnmountRequest,
};

/// For real drives, wrap a `SystemMounter`.
struct ReadOnly<Inner>(Inner);

impl<Inner: Mounter> Mounter for ReadOnly<Inner> {
    fn mount(&self, request: &MountRequest, cancel: &Cancel) -> Result<Mounted> {
        self.0.mount(&request.clone().with_options("ro")?, cancel)
    }

    fn unmount(&self, request: &UnmountRequest) -> Result<()> {
        self.0.unmount(request)
    }

    // Without this, checking, unlocking and ejecting would fail as unsupported.
    fn inner(&self) -> Option<&dyn Mounter> {
        Some(&self.0)
    }
}

fn main() -> Result<()> {
    let (source, mounter) = (MockSource::new(), MockMounter::new());
    source
        .plug(Device::builder("/dev/sdb").bus("usb").filesystem("ext4").label("EVIDENCE").build());
    let config = Config::parse("default.mount = { options = 'rw', check = true }")?;
    let session =
        Automounter::builder(config).source(source).mounter(ReadOnly(mounter.clone())).session()?;

    session.apply(&[], false, |_| {})?;
    let options = mounter.mounts()[0].options().join(",");
    assert_eq!(options, "nosuid,nodev,errors=remount-ro,ro");
    println!("the rule said rw, and it is mounted with {options}");

    session.eject("LABEL=EVIDENCE", false)?;
    assert_eq!(mounter.ejected().len(), 1);
    println!("ejecting works as before");
    session.finish()
}
