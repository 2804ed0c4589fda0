#![no_main]

use automount_core::{Config, Inspector, MockSource};

// What a record yields must also get through the rules, the lifecycle and the writer.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut source = MockSource::new();
    automount_core::internals::read_record(data)
        .into_iter()
        .flatten()
        .for_each(|device| source.plug(device));
    let inspector = Inspector::new(&mut source, None).unwrap();
    let config =
        Config::parse("default = { eject = true, assemble = true, unlock.key_file = \"/key\" }")
            .unwrap();
    for mount in inspector.explain(config).iter().flat_map(|explanation| &explanation.mounts) {
        assert_eq!(mount.path.parent(), Some("/media".as_ref()));
    }
    std::hint::black_box(inspector.record(&[], true));
});
