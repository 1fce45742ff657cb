#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| genset2mqtt::fuzzing::bacnet(data));
