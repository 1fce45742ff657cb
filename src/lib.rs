//! A gateway from generator, fire-pump, marine-engine and transfer-switch controllers to MQTT.
//!
//! The interface is the command line, the config file and the topics. The only Rust item on offer is [`main`].

#[cfg(feature = "bacnet")]
mod bacnet;
mod bus;
mod capture;
mod catalogue;
mod cli;
mod config;
mod device;
mod document;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod gateway;
mod hub;
mod journal;
mod modbus;
mod modbus_server;
mod mqtt;
mod os;
mod profile;
mod scan;
mod schedule;
mod servers;
mod sim;
mod time;
mod web;
mod words;

pub use self::cli::main;
