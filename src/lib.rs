//! A gateway from generator, fire-pump, marine-engine and transfer-switch controllers to MQTT.
//!
//! The interface is the command line, the config file and the topics. The only Rust item on offer is [`main`].
//! `docs/development.md` says what each folder is for, and which may use which.

mod base;
mod bus;
mod cli;
mod config;
mod device;
mod gateway;
mod hub;
mod journal;
mod modbus;
mod outlet;
mod profile;
mod scan;
mod schedule;
mod setup;
mod sim;

pub use self::cli::main;

/// Entry points for the targets in `fuzz/`. They exist only under this feature, and may change at any time.
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing {
    pub fn reply(data: &[u8]) {
        crate::bus::fuzz(data);
    }

    pub fn payload(data: &[u8]) {
        crate::outlet::mqtt::fuzz(data);
    }

    #[cfg(feature = "bacnet")]
    pub fn bacnet(data: &[u8]) {
        crate::outlet::bacnet::fuzz(data);
    }

    pub fn profile(data: &[u8]) {
        crate::profile::fuzz(data);
    }
}
