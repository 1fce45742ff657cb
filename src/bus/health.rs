//! The counts that tell a dead slave from a noisy line from a missing adapter.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::Serialize;

use super::Extras;
use crate::modbus::{Exchange, Fault};
use crate::time::{Mono, secs};
use crate::words::words;

words! {
    #[derive(Default)]
    Condition {
        #[default] Starting = "starting",
        Ok = "ok",
        /// Some slaves do not answer, or some alarms cannot be read.
        Degraded = "degraded",
        Noisy = "noisy",
        /// The port is open, and nobody answers.
        Silent = "silent",
        NoPort = "no_port",
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Counts {
    pub(crate) requests: u64,
    pub(crate) timeouts: u64,
    pub(crate) crc_errors: u64,
    pub(crate) truncated: u64,
    pub(crate) exceptions: u64,
}

impl Counts {
    fn add(&mut self, exchange: &Exchange) {
        self.requests += 1;
        match exchange.result {
            Err(Fault::Timeout | Fault::Foreign) => self.timeouts += 1,
            Err(Fault::Crc) => self.crc_errors += 1,
            Err(Fault::Truncated) => self.truncated += 1,
            Err(Fault::Exception(_)) => self.exceptions += 1,
            _ => {}
        }
    }
}

/// One bus, as `bridge/health` shows it. Counts run from the bus's start.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Health {
    pub(crate) port: String,
    pub(crate) state: Condition,
    pub(crate) error: Option<String>,
    /// The share of the last minute that the line was in use.
    pub(crate) load: f64,
    #[serde(flatten)]
    pub(crate) counts: Counts,
    pub(crate) late_replies: u64,
    pub(crate) foreign_replies: u64,
    pub(crate) foreign_requests: u64,
    pub(crate) implausible_replies: u64,
    pub(crate) stray_bytes: u64,
    pub(crate) port_errors: u64,
    pub(crate) echo: bool,
    pub(crate) devices: BTreeMap<String, DeviceHealth>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct DeviceHealth {
    pub(crate) availability: &'static str,
    pub(crate) reason: Option<String>,
    pub(crate) alarms_readable: bool,
    #[serde(flatten)]
    pub(crate) counts: Counts,
}

const SLICE: Duration = secs(10);
const SLICES: usize = 6;

#[derive(Debug, Default)]
struct Slice {
    start: Mono,
    busy: Duration,
    exchanges: u32,
    garbled: u32,
}

#[derive(Debug)]
pub(super) struct Meter {
    pub(super) line: Counts,
    pub(super) devices: Vec<Counts>,
    pub(super) extras: Extras,
    pub(super) port_errors: u64,
    pub(super) implausible: u64,
    /// Until when another master counts as being on the line.
    pub(super) second_master_until: Mono,
    recent: VecDeque<Slice>,
}

impl Meter {
    pub(super) fn new(devices: usize) -> Self {
        Self {
            line: Counts::default(),
            devices: vec![Counts::default(); devices],
            extras: Extras::default(),
            port_errors: 0,
            implausible: 0,
            second_master_until: Mono::ZERO,
            recent: VecDeque::new(),
        }
    }

    pub(super) fn count(&mut self, device: usize, exchange: &Exchange, busy: Duration) {
        if !matches!(&exchange.result, Err(fault) if fault.is_unsent()) {
            self.line.add(exchange);
            self.devices[device].add(exchange);
        }
        if self.recent.back().is_none_or(|slice| exchange.sent >= slice.start + SLICE) {
            self.recent.retain(|slice| slice.start + SLICE * SLICES as u32 > exchange.sent);
            self.recent.push_back(Slice { start: exchange.sent, ..Slice::default() });
        }
        if let Some(slice) = self.recent.back_mut() {
            slice.busy += busy;
            slice.exchanges += 1;
            slice.garbled +=
                u32::from(matches!(exchange.result, Err(Fault::Crc | Fault::Truncated | Fault::Foreign | Fault::Busy)));
        }
    }

    pub(super) fn load(&self, now: Mono) -> f64 {
        let window = self.recent.front().map_or(0.0, |slice| now.saturating_sub(slice.start).as_secs_f64()).max(1.0);
        let busy: Duration = self.recent.iter().map(|slice| slice.busy).sum();
        ((busy.as_secs_f64() / window).min(1.0) * 100.0).round() / 100.0
    }

    /// More than one exchange in fifty of the last minute was garbled.
    pub(super) fn is_noisy(&self) -> bool {
        let (all, garbled) =
            self.recent.iter().fold((0, 0), |(all, garbled), slice| (all + slice.exchanges, garbled + slice.garbled));
        garbled >= 2 && garbled * 50 > all
    }
}
