#![no_main]

const START: &str = "MOUNTPOINTS=/media/usb0\nFILESYSTEMS=vfat\n";

libfuzzer_sys::fuzz_target!(|data: &[u8]| automount_fuzz::check_conversion(START, data));
