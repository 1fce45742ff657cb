//! A run's ranges at full speed, which neither its start nor its stop may spoil.
//!
//! The state and the readings may be in blocks that are read seconds apart. So a reading counts only if it was read
//! after the run had settled, and the state has since been read as running still.

use super::log::keep;
use super::{Look, RunRecord};

/// Oil pressure needs this many seconds to build, and the alternator and the pump this many to settle.
const OIL_SETTLES: f64 = 3.0;
const OUTPUT_SETTLES: f64 = 5.0;
const LINE_VOLTAGES: [&str; 3] = ["generator_voltage_l1_l2", "generator_voltage_l2_l3", "generator_voltage_l3_l1"];

/// The readings that wait for the state.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Steady {
    oil_pressure: Option<f64>,
    voltages: Vec<f64>,
    frequency: Option<f64>,
    outlet_pressure: Option<f64>,
    suction_pressure: Option<f64>,
}

impl Steady {
    pub(super) fn note(&mut self, look: Look<'_>, record: &mut RunRecord) {
        let state = look.sample.word("engine_state");
        let is_at_work = matches!(state, None | Some("waiting_for_load" | "running"));
        if look.is_slowing || !(is_at_work || matches!(state, Some("warming_up" | "cooling"))) {
            *self = Self::default();
            return;
        }
        let fresh = |id| look.sample.number(id).filter(|_| look.has_just_read(id));
        if record.duration >= OIL_SETTLES {
            self.oil_pressure = fresh("oil_pressure").or(self.oil_pressure);
        }
        if !is_at_work {
            *self = Self { oil_pressure: self.oil_pressure, ..Self::default() };
        } else if record.duration >= OUTPUT_SETTLES {
            self.note_output(look, fresh);
        }
        if look.has_just_read("running") {
            std::mem::take(self).add_to(record);
        }
    }

    /// A single-phase set has no voltage between lines.
    fn note_output(&mut self, look: Look<'_>, fresh: impl Fn(&'static str) -> Option<f64>) {
        let lines: Vec<&str> =
            LINE_VOLTAGES.into_iter().filter(|id| look.sample.number(id).is_some_and(|volts| volts > 0.0)).collect();
        let ids = if lines.is_empty() { vec!["generator_voltage_l1_n"] } else { lines };
        self.voltages.extend(ids.into_iter().filter_map(&fresh));
        self.voltages.drain(..self.voltages.len().saturating_sub(LINE_VOLTAGES.len()));
        self.frequency = fresh("generator_frequency").or(self.frequency);
        self.outlet_pressure = fresh("outlet_pressure").or(self.outlet_pressure);
        self.suction_pressure = fresh("suction_pressure").or(self.suction_pressure);
    }

    fn add_to(self, record: &mut RunRecord) {
        keep(&mut record.min_oil_pressure, self.oil_pressure, f64::min);
        keep(&mut record.min_suction_pressure, self.suction_pressure, f64::min);
        for volts in self.voltages {
            widen(&mut record.min_voltage, &mut record.max_voltage, Some(volts));
        }
        widen(&mut record.min_frequency, &mut record.max_frequency, self.frequency);
        widen(&mut record.min_outlet_pressure, &mut record.max_outlet_pressure, self.outlet_pressure);
    }
}

fn widen(low: &mut Option<f64>, high: &mut Option<f64>, value: Option<f64>) {
    keep(low, value, f64::min);
    keep(high, value, f64::max);
}
