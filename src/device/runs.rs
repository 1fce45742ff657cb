//! Turns readings into records of engine runs and mains outages. It knows the vocabulary's ids, and no model.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Memory, What};
use crate::profile::{Profile, State, Value};
use crate::time::{Mono, Now, Stamp, secs};

/// How long after our command a start is still put down to it: start delays and preheating come between.
const CAUSE_LASTS: Duration = secs(120);
/// Cranking has ended for good after this long. A start shows later than the starter's release.
const CRANK_GRACE: Duration = secs(5);
/// Oil pressure needs this long to build.
const OIL_SETTLES: f64 = 3.0;
const MAX_ALARMS: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RunRecord {
    started: Stamp,
    ended: Stamp,
    /// Seconds of running; for a failed start, of trying.
    duration: f64,
    /// `stopped`, `shutdown`, `failed_start` or `aborted`.
    outcome: String,
    mode: Option<String>,
    command: Option<String>,
    request_id: Option<serde_json::Value>,
    min_cranking_voltage: Option<f64>,
    max_coolant_temperature: Option<f64>,
    min_oil_pressure: Option<f64>,
    peak_power: Option<f64>,
    energy: Option<f64>,
    alarms: Vec<String>,
    /// The gateway missed part of it.
    incomplete: bool,
}

/// A run under way.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Run {
    record: RunRecord,
    caught: bool,
    energy_before: Option<f64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Outage {
    lost: Stamp,
    duration: f64,
    /// The time up to which `duration` is counted.
    seen: Stamp,
    transfer_time: Option<f64>,
    incomplete: bool,
}

/// The readings that records are made of.
pub(super) struct Sample<'a> {
    profile: &'a Profile,
    state: &'a State,
}

impl<'a> Sample<'a> {
    pub(super) fn new(profile: &'a Profile, state: &'a State) -> Self {
        Self { profile, state }
    }

    fn get(&self, id: &str) -> Option<&'a Value> {
        self.state.values[self.profile.point(id)?].as_ref().ok()
    }

    fn flag(&self, id: &str) -> Option<bool> {
        self.get(id).map(|value| *value == Value::Bool(true))
    }

    fn number(&self, id: &str) -> Option<f64> {
        self.get(id)?.number()
    }

    fn word(&self, id: &str) -> Option<&'a str> {
        self.get(id)?.word()
    }
}

/// What need not outlive the process.
#[derive(Debug, Default)]
pub(super) struct Runs {
    /// The last sample; `None` after a gap.
    sampled: Option<Mono>,
    cranked: Mono,
    /// The last speed, and whether it was a fall. The state may have been read just before a stop and the oil
    /// pressure just after it, but the speed comes with the pressure.
    speed: (f64, bool),
    cause: Option<(Mono, String, Option<serde_json::Value>)>,
}

fn tenths(number: f64) -> f64 {
    (number * 10.0).round() / 10.0
}

fn keep(extreme: &mut Option<f64>, value: Option<f64>, pick: fn(f64, f64) -> f64) {
    *extreme = extreme.iter().copied().chain(value).reduce(pick);
}

impl Runs {
    /// A write of ours that may start the engine has gone out.
    pub(super) fn commanded(&mut self, name: &str, id: Option<serde_json::Value>, now: Mono) {
        self.cause = Some((now, name.to_owned(), id));
    }

    pub(super) fn forget_cause(&mut self) {
        self.cause = None;
    }

    pub(super) fn gap(&mut self) {
        self.sampled = None;
    }

    /// Whether readings are wanted faster than usual: a cranking battery dips for only seconds.
    pub(super) fn is_eager(&self, memory: &Memory, now: Mono) -> bool {
        let just_asked = self.cause.as_ref().is_some_and(|(at, ..)| now < *at + secs(10));
        memory.run.as_ref().map_or(just_asked, |run| !run.caught)
    }

    /// `edges` are the alarm edges of the same read.
    pub(super) fn observe(&mut self, memory: &mut Memory, sample: &Sample<'_>, edges: &[What], now: Now) -> Vec<What> {
        let elapsed = self.sampled.replace(now.mono).map(|last| now.mono.saturating_sub(last).as_secs_f64());
        let mut events: Vec<What> = outage(&mut memory.outage, sample, elapsed, now.wall).into_iter().collect();
        let Some(running) = sample.flag("running") else {
            memory.run.iter_mut().for_each(|run| run.record.incomplete = true);
            return events;
        };
        let hours = sample.number("run_hours");
        // The controller's own hours show a run that the gateway slept through.
        let ran = running || hours.zip(memory.run_hours).is_some_and(|(now, before)| now > before);
        memory.run_hours = hours.or(memory.run_hours);
        if now.wall.is_plausible() && (ran || memory.last_run.is_none_or(|last| last > now.wall)) {
            memory.last_run = Some(now.wall);
        }

        let state = sample.word("engine_state");
        let cranking = !running && matches!(state, Some("cranking" | "crank_rest"));
        let raised = || {
            edges.iter().filter_map(|edge| if let What::AlarmRaised { alarm, .. } = edge { Some(alarm) } else { None })
        };
        let failed = elapsed.is_some() && raised().any(|alarm| alarm.starts_with("fail_to_start"));
        if memory.run.is_none() && (running || cranking || failed) {
            let cause = self.cause.take().filter(|(at, ..)| now.mono < *at + CAUSE_LASTS);
            let (command, request_id) = cause.map_or((None, None), |(_, name, id)| (Some(name), id));
            let incomplete = elapsed.is_none() || failed;
            let record = RunRecord {
                started: now.wall,
                ended: now.wall,
                command,
                request_id,
                incomplete,
                ..RunRecord::default()
            };
            memory.run = Some(Run { record, caught: false, energy_before: sample.number("energy") });
        } else if let Some(Run { record, caught, .. }) = &mut memory.run {
            record.incomplete |= elapsed.is_none();
            // A run that ended out of sight is counted only as far as it was seen.
            if elapsed.is_some() || (running && *caught) {
                record.duration += elapsed.unwrap_or_else(|| now.wall.seconds_since(record.ended));
                record.ended = now.wall;
            }
        }
        let Some(run) = &mut memory.run else { return events };
        let record = &mut run.record;
        if cranking || (!run.caught && matches!(state, Some("preheat" | "fuel_on"))) {
            self.cranked = now.mono;
            keep(&mut record.min_cranking_voltage, sample.number("battery_voltage").filter(|_| cranking), f64::min);
        }
        if !run.caught && (running || cranking) {
            record.mode = sample.word("mode").map(str::to_owned);
        }
        if running && !std::mem::replace(&mut run.caught, true) {
            (record.started, record.ended, record.duration) = (now.wall, now.wall, 0.0);
            let RunRecord { mode, command, request_id, incomplete, .. } = record.clone();
            events.push(What::RunStarted { mode, command, request_id, incomplete });
        }
        if let Some(speed) = sample
            .number("engine_speed")
            .or(sample.number("generator_frequency"))
            .filter(|speed| *speed != self.speed.0)
        {
            self.speed = (speed, speed < self.speed.0 * 0.95);
        }
        keep(&mut record.max_coolant_temperature, sample.number("coolant_temperature"), f64::max);
        keep(&mut record.peak_power, sample.number("active_power").filter(|_| running), f64::max);
        if running
            && record.duration >= OIL_SETTLES
            && matches!(state, None | Some("warming_up" | "waiting_for_load" | "running" | "cooling"))
        {
            keep(&mut record.min_oil_pressure, sample.number("oil_pressure").filter(|_| !self.speed.1), f64::min);
        }
        run.energy_before = run.energy_before.or(sample.number("energy"));
        let made = sample
            .number("energy")
            .zip(run.energy_before)
            .map(|(now, before)| ((now - before) * 1000.0).round() / 1000.0);
        record.energy = made.filter(|made| *made >= 0.0).or(record.energy);
        for alarm in &memory.alarms {
            if alarm.id != super::OVERDUE && !record.alarms.contains(&alarm.id) && record.alarms.len() < MAX_ALARMS {
                record.alarms.push(alarm.id.clone());
            }
        }

        let over = if run.caught {
            !running
        } else {
            failed || (!cranking && (elapsed.is_none() || now.mono >= self.cranked + CRANK_GRACE))
        };
        let tripped = memory.alarms.iter().any(|alarm| alarm.severity == crate::profile::Severity::Shutdown);
        if let Some(Run { mut record, caught, .. }) = memory.run.take_if(|_| over) {
            record.duration = tenths(record.duration);
            record.outcome = match (caught, tripped) {
                (true, true) => "shutdown",
                (true, false) => "stopped",
                (false, _) if failed || tripped => "failed_start",
                (false, _) => "aborted",
            }
            .into();
            events.push(if caught { What::RunEnded(record.into()) } else { What::StartFailed(record.into()) });
        }
        events
    }
}

fn outage(open: &mut Option<Outage>, sample: &Sample<'_>, elapsed: Option<f64>, now: Stamp) -> Option<What> {
    let available = sample.flag("mains_available");
    let Some(outage) = open else {
        let incomplete = elapsed.is_none();
        *open = (available == Some(false)).then_some(Outage { lost: now, seen: now, incomplete, ..Outage::default() });
        return open.as_ref().map(|_| What::MainsLost { incomplete });
    };
    outage.incomplete |= elapsed.is_none() || available.is_none();
    outage.duration += elapsed.unwrap_or_else(|| now.seconds_since(outage.seen));
    outage.seen = now;
    if !outage.incomplete && outage.transfer_time.is_none() && sample.flag("generator_on_load") == Some(true) {
        outage.transfer_time = Some(tenths(outage.duration));
    }
    let Outage { lost, duration, transfer_time, incomplete, .. } = open.take_if(|_| available == Some(true))?;
    Some(What::MainsRestored { lost, duration: tenths(duration), transfer_time, incomplete })
}

/// Whether the engine has stood for longer than `limit`; `None` while the clock cannot tell.
pub(super) fn overdue(memory: &Memory, limit: Option<Duration>, now: Stamp) -> Option<bool> {
    let Some(limit) = limit else { return Some(false) };
    memory.last_run.filter(|_| now.is_plausible()).map(|last| now.seconds_since(last) > limit.as_secs_f64())
}
