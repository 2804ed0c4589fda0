#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| automount_fuzz::check_config("on added:\n", data));
