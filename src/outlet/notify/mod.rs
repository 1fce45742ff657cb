//! Tells people, by mail and on their phones.

#[allow(dead_code, reason = "the outlet that sends by them is to come")]
pub(crate) mod channels;
