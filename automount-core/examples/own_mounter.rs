//! A `Mounter` of your own: this one refuses writable mounts, and passes the rest on.
//!
//!     cargo run --example own_mounter

use automount_core::{
    Automounter, Cancel, Config, Device, Error, ErrorKind, MockMounter, MockSource, MountRequest,
    Mounted, Mounter, Result, UnmountRequest,
};

/// For real drives, wrap a `SystemMounter`.
struct ReadOnly<Inner>(Inner);

impl<Inner: Mounter> Mounter for ReadOnly<Inner> {
    fn mount(&self, request: &MountRequest, cancel: &Cancel) -> Result<Mounted> {
        if !request.options().iter().any(|option| option == "ro") {
            return Err(Error::new(ErrorKind::Refused, "this machine mounts nothing writable")
                .with_cure("add the option ro"));
        }
        self.0.mount(request, cancel)
    }

    fn unmount(&self, request: &UnmountRequest) -> Result<()> {
        self.0.unmount(request)
    }

    fn is_mounted(&self, device: &Device, mount_point: &std::path::Path) -> bool {
        self.0.is_mounted(device, mount_point)
    }
}

fn main() -> Result<()> {
    let source = MockSource::new();
    source
        .plug(Device::builder("/dev/sdb").bus("usb").filesystem("ext4").label("EVIDENCE").build());
    source.plug(Device::builder("/dev/sdc").bus("usb").filesystem("ext4").label("SCRATCH").build());
    let config = Config::parse("rule = [{ match.label = 'EVIDENCE', mount.options = 'ro' }]")?;

    let session = Automounter::builder(config)
        .source(source)
        .mounter(ReadOnly(MockMounter::new()))
        .session()?;
    let outcome = session.apply(&[], false, |event| println!("{event}"));
    assert_eq!(outcome.map_err(|error| error.kind()), Err(ErrorKind::Refused));
    session.finish()
}
