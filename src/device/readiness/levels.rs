//! Whether the batteries or the fuel are low, told so that a crank's dip or a sloshing tank changes nothing.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::time::{Mono, secs};
use crate::config::{DeviceSpec, ReadinessLimits, Standard};
use crate::device::ActiveAlarm;
use crate::device::engine::{Activity, Sample};
use crate::profile::{Kind, Quality};

/// For each 12 V of the system: a lead-acid battery at rest that is about half charged, and the least for a start.
const MIN_AT_REST: f64 = 12.2;
const MIN_CRANKING: f64 = 9.0;
/// No 12 V system is charged to this.
const ABOVE_12_V: f64 = 17.0;
/// An input with no battery on it reads less.
const CONNECTED: f64 = 5.0;
/// How long a voltage must last before anything is learnt from it.
const LEARN_AFTER: Duration = secs(60);
/// In per cent. NFPA 25 wants the tank two thirds full.
const MIN_FUEL: f64 = 25.0;
const MIN_FUEL_NFPA_25: f64 = 66.0;
/// A reading this far above its limit ends a reason at once.
const VOLTAGE_MARGIN: f64 = 0.2;
const FUEL_MARGIN: f64 = 3.0;

/// The worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Grade {
    Low,
    Unknown,
    Marginal,
    Good,
}

fn grade(reading: f64, limit: f64, margin: f64) -> Grade {
    match reading {
        _ if reading < limit => Grade::Low,
        _ if reading < limit + margin => Grade::Marginal,
        _ => Grade::Good,
    }
}

#[derive(Clone, Copy)]
pub(super) struct Gauges<'a> {
    pub(super) spec: &'a DeviceSpec,
    pub(super) limits: &'a ReadinessLimits,
    pub(super) sample: Sample<'a>,
    pub(super) alarms: &'a [ActiveAlarm],
    pub(super) activity: Activity,
    pub(super) now: Mono,
}

impl Gauges<'_> {
    /// The panel's own alarm counts too, as it may come from a switch that gives no reading.
    fn by_alarm(self, cause: &str) -> Grade {
        if self.alarms.iter().any(|alarm| alarm.id.contains(cause)) { Grade::Low } else { Grade::Good }
    }

    /// A tank with no sensor is no reason, unless the owner has asked for a level.
    pub(super) fn fuel(self) -> Grade {
        let standard = self.spec.upkeep.routine_test.as_ref().and_then(|test| test.standard);
        let usual = if standard == Some(Standard::Nfpa25) { MIN_FUEL_NFPA_25 } else { MIN_FUEL };
        let own = match self.sample.level("fuel_level") {
            Ok(level) => grade(level, self.limits.min_fuel_level.unwrap_or(usual), FUEL_MARGIN),
            Err(why) if why.is_absent() && self.limits.min_fuel_level.is_none() => Grade::Good,
            Err(_) => Grade::Unknown,
        };
        own.min(self.by_alarm("low_fuel_level"))
    }
}

/// Since when something has been as it is.
#[derive(Debug)]
struct Lasting<T>(Option<(T, Mono)>);

impl<T> Default for Lasting<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Copy + PartialEq> Lasting<T> {
    fn has_lasted(&mut self, value: T, time: Duration, now: Mono) -> bool {
        let since = self.0.filter(|(old, _)| *old == value).map_or(now, |(_, since)| since);
        self.0 = Some((value, since));
        now >= since + time
    }
}

#[derive(Debug, Default)]
pub(super) struct Level {
    grade: Lasting<Grade>,
    is_low: Option<bool>,
    is_waiting: bool,
}

impl Level {
    /// `stood`: it is a reason already. A first reading that is low leaves it unknown until the delay is over.
    pub(super) fn is_low(&mut self, grade: Grade, gauges: Gauges<'_>, stood: bool) -> Option<bool> {
        let has_lasted = self.grade.has_lasted(grade, gauges.limits.delay, gauges.now);
        self.is_waiting = !has_lasted && grade == if stood { Grade::Marginal } else { Grade::Low };
        self.is_low = match grade {
            Grade::Unknown => None,
            _ if self.is_waiting && stood => Some(true),
            _ if self.is_waiting => self.is_low,
            _ => Some(grade == Grade::Low),
        };
        self.is_low
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.is_waiting
    }
}

/// What has been learnt of a set's batteries, so that a flat one cannot pass for a smaller or an absent one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Batteries {
    is_24_v: bool,
    has_second: bool,
}

impl Batteries {
    /// With what this sample shows. An engine that runs on under 17 V has a 12 V system.
    fn as_seen(self, gauges: Gauges<'_>) -> Self {
        let [first, second] = ["battery_voltage", "battery_2_voltage"].map(|id| gauges.sample.number(id));
        let is_24_v = match first.into_iter().chain(second).reduce(f64::max) {
            Some(volts) if volts > ABOVE_12_V => true,
            Some(volts) if volts > CONNECTED && gauges.activity == Activity::Running => false,
            _ => self.is_24_v,
        };
        Self { is_24_v, has_second: self.has_second || second.is_some_and(|volts| volts > CONNECTED) }
    }

    fn scaled(self, for_12_v: f64) -> f64 {
        if self.is_24_v { for_12_v * 2.0 } else { for_12_v }
    }

    pub(super) fn min_cranking_voltage(self, limits: &ReadinessLimits) -> f64 {
        limits.min_cranking_voltage.unwrap_or(self.scaled(MIN_CRANKING))
    }

    pub(super) fn were_weak(self, cranking_voltage: Option<f64>, gauges: Gauges<'_>) -> bool {
        cranking_voltage.is_some_and(|volts| volts < self.as_seen(gauges).min_cranking_voltage(gauges.limits))
    }

    /// A fire pump must have both.
    fn grade(self, gauges: Gauges<'_>) -> Grade {
        let profile = &gauges.spec.profile;
        let limit = gauges.limits.min_battery_voltage.unwrap_or(self.scaled(MIN_AT_REST));
        let of = |id| match gauges.sample.level(id) {
            _ if profile.point(id).is_none() => Grade::Good,
            reading => reading.map_or(Grade::Unknown, |volts| grade(volts, limit, VOLTAGE_MARGIN)),
        };
        let is_unheard = gauges.sample.level("battery_2_voltage").is_err_and(Quality::is_unheard);
        let counts_second = self.has_second || is_unheard || profile.model.kind == Kind::FirePump;
        let second = if counts_second { of("battery_2_voltage") } else { Grade::Good };
        of("battery_voltage").min(second).min(gauges.by_alarm("low_battery"))
    }
}

#[derive(Debug, Default)]
pub(super) struct Battery {
    level: Level,
    seen: Lasting<Batteries>,
}

impl Battery {
    /// Neither a starter's dip nor an alternator's charge says what a battery holds.
    pub(super) fn is_low(&mut self, known: &mut Batteries, gauges: Gauges<'_>, stood: bool) -> Option<bool> {
        let seen = known.as_seen(gauges);
        // Otherwise a new set that cranks at once could be taken for a 12 V one by its dip.
        let is_first = self.seen.0.is_none();
        if self.seen.has_lasted(seen, LEARN_AFTER, gauges.now) || (is_first && seen.is_24_v) {
            *known = seen;
        }
        match gauges.activity {
            Activity::Cranking | Activity::Running if stood => Some(true),
            Activity::Cranking => {
                self.level.grade = Lasting::default();
                self.level.is_low
            }
            _ => self.level.is_low(seen.grade(gauges), gauges, stood),
        }
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.level.is_waiting
    }
}
