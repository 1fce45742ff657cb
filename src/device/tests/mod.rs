//! Tests of a device, against simulated controllers on a made-up clock.

mod alarms;
mod confirming;
mod engines;
mod readings;
mod requests;
mod runs;
