//! Tests of a device, against simulated controllers on a made-up clock.

mod alarms;
mod confirming;
mod deep_sea;
mod engines;
mod evidence;
mod gaps;
mod histories;
mod other_maps;
mod own_alarms;
mod readiness;
mod readings;
mod requests;
mod routine_tests;
mod runs;
mod sick_runs;
mod tank;
