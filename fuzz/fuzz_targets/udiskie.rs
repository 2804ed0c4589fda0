#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    for prefix in ["device_config:\n- ", "{\"device_config\": [{", "[[device_config]]\n"] {
        automount_fuzz::check_conversion(prefix, data);
    }
});
