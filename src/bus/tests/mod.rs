//! Tests of a line: its guard over a pretend wire, and its pure core against pretend slaves.

mod alarms;
mod bad_line;
mod confirming;
mod engines;
mod guard;
mod manuals;
mod orders;
mod readings;
mod runs;
pub(crate) mod site;

use tokio::io::DuplexStream;

use super::Guard;
use super::transport::Opened;
use crate::config::{LineSpec, Port};
use crate::time::{Clock, ms};

fn bytes(hex: &str) -> Vec<u8> {
    hex.split_whitespace().map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
}

/// A guard, and the far end of its wire.
fn wired(port: Port, echo: bool) -> (Guard, DuplexStream) {
    let (near, far) = tokio::io::duplex(4096);
    let line = LineSpec { port, wire: Default::default(), timeout: ms(500), echo, rs485: false };
    (Guard::over(Opened::Socket { stream: Box::new(near), _claim: None }, &line, Clock::start()), far)
}

fn serial(echo: bool) -> (Guard, DuplexStream) {
    wired(Port::Serial("/dev/test".into()), echo)
}
