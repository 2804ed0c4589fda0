#![no_main]

use automount_core::Device;
use automount_core::internals::Command;

// The first line is the command, and the rest the label.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (line, label) =
        data.split_at(data.iter().position(|byte| *byte == b'\n').unwrap_or(data.len()));
    let Ok(command) = Command::parse(&String::from_utf8_lossy(line)) else { return };
    assert_eq!(Command::parse(&command.line()).as_ref(), Ok(&command));
    let device = Device::builder("/dev/sdb").label(label.get(1..).unwrap_or_default()).build();
    if let Ok(argv) = command.expand(&device, "/media/x".as_ref()) {
        assert_eq!(argv.len(), command.word_count());
    }
});
