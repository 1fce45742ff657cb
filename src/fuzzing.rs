//! Entry points for the targets in `fuzz/`. They exist only under the `fuzzing` feature, and may change at any time.

pub fn reply(data: &[u8]) {
    crate::bus::fuzz(data);
}

pub fn payload(data: &[u8]) {
    crate::mqtt::fuzz(data);
}

pub fn profile(data: &[u8]) {
    crate::profile::fuzz(data);
}
