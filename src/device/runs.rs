//! Turns readings into records of engine runs. It knows the vocabulary's ids, and no model.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::engine::{Activity, Sample};
use super::{ActiveAlarm, Memory, OVERDUE, What};
use crate::base::time::{Mono, Now, Stamp, secs};
use crate::profile::Severity;

/// How long after our command a start is still put down to it: start delays and preheating come between.
const CAUSE_LASTS: Duration = secs(120);
/// A start has been given up after this long at rest. An engine shows later than its starter's release.
const CRANK_GRACE: Duration = secs(5);
/// An alarm explains an end that is seen this soon after it, even if someone has reset it by then.
const TRIP_LASTS: Duration = secs(20);
/// Oil pressure needs this many seconds to build.
const OIL_SETTLES: f64 = 3.0;
const MAX_ALARMS: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RunRecord {
    started: Stamp,
    ended: Stamp,
    /// Seconds of running; for a failed start, of trying.
    duration: f64,
    /// `stopped`, `shutdown`, `failed_start` or `aborted`; `None` if the cause could have gone unseen.
    outcome: Option<String>,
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

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Option<StoredRun>", into = "Option<StoredRun>")]
pub(super) enum Run {
    #[default]
    Standing,
    /// From the first crank until the engine runs, or the start is given up.
    Starting(Log),
    Running(Log),
}

impl Run {
    pub(super) fn activity(&self) -> Activity {
        match self {
            Self::Standing => Activity::Standing,
            Self::Starting(_) => Activity::Cranking,
            Self::Running(_) => Activity::Running,
        }
    }
}

/// A record in the making.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Log {
    record: RunRecord,
    energy_before: Option<f64>,
}

/// A run as the journal keeps it.
#[derive(Serialize, Deserialize)]
struct StoredRun {
    #[serde(default)]
    caught: bool,
    #[serde(flatten)]
    log: Log,
}

impl From<Option<StoredRun>> for Run {
    fn from(stored: Option<StoredRun>) -> Self {
        match stored {
            None => Self::Standing,
            Some(StoredRun { caught: false, log }) => Self::Starting(log),
            Some(StoredRun { caught: true, log }) => Self::Running(log),
        }
    }
}

impl From<Run> for Option<StoredRun> {
    fn from(run: Run) -> Self {
        match run {
            Run::Standing => None,
            Run::Starting(log) => Some(StoredRun { caught: false, log }),
            Run::Running(log) => Some(StoredRun { caught: true, log }),
        }
    }
}

/// A write of ours that may start the engine.
#[derive(Debug)]
struct Cause {
    at: Mono,
    command: String,
    request_id: Option<serde_json::Value>,
}

/// What need not outlive the process.
#[derive(Debug, Default)]
pub(super) struct Runs {
    /// The last sample; `None` after a gap.
    sampled: Option<Mono>,
    /// Since when a start under way has shown no sign of going on.
    at_rest_since: Option<Mono>,
    /// A fail-to-start alarm stood at the last sample.
    had_failed: bool,
    /// When an alarm that ends a run or a start was last raised, since this one began.
    tripped: Option<Mono>,
    is_preparing: bool,
    speed: Speed,
    cause: Option<Cause>,
}

/// The state may have been read just before a stop and the oil pressure just after it, but the speed comes with the
/// pressure.
#[derive(Debug, Default)]
struct Speed {
    last: f64,
    is_falling: bool,
}

/// One sample, with what goes with it.
#[derive(Clone, Copy)]
struct Look<'a> {
    sample: Sample<'a>,
    alarms: &'a [ActiveAlarm],
    just_tripped: bool,
    /// Seconds since the last; `None` after a gap.
    elapsed: Option<f64>,
    now: Now,
}

impl Look<'_> {
    fn has_failed(self) -> bool {
        self.alarms.iter().any(|alarm| alarm.id.starts_with("fail_to_start"))
    }

    fn has_tripped(self) -> bool {
        self.just_tripped || self.alarms.iter().any(|alarm| alarm.severity == Severity::Shutdown)
    }
}

pub(super) fn tenths(number: f64) -> f64 {
    (number * 10.0).round() / 10.0
}

fn keep(extreme: &mut Option<f64>, value: Option<f64>, pick: fn(f64, f64) -> f64) {
    *extreme = extreme.iter().copied().chain(value).reduce(pick);
}

impl Runs {
    pub(super) fn commanded(&mut self, name: &str, id: Option<serde_json::Value>, now: Mono) {
        self.cause = Some(Cause { at: now, command: name.to_owned(), request_id: id });
    }

    pub(super) fn forget_cause(&mut self) {
        self.cause = None;
    }

    /// Takes in an alarm's edge, and gives whether it should stop the engine.
    pub(super) fn note_edge(&mut self, edge: &What, now: Mono) -> bool {
        let What::AlarmRaised { alarm, severity, .. } = edge else { return false };
        let stops = *severity == Severity::Shutdown || alarm.starts_with("fail_to_start");
        self.tripped = stops.then_some(now).or(self.tripped);
        stops
    }

    pub(super) fn gap(&mut self) {
        self.sampled = None;
    }

    /// Whether readings are wanted faster than usual: a cranking battery dips for only seconds.
    pub(super) fn is_eager(&self, memory: &Memory, now: Mono) -> bool {
        match memory.run {
            Run::Standing => self.is_preparing || self.cause.as_ref().is_some_and(|cause| now < cause.at + secs(10)),
            Run::Starting(_) => true,
            Run::Running(_) => false,
        }
    }

    pub(super) fn observe(&mut self, memory: &mut Memory, sample: Sample<'_>, now: Now) -> Vec<What> {
        let Some(activity) = sample.activity() else {
            self.gap();
            return Vec::new();
        };
        note_last_run(memory, sample, now.wall);
        self.note_speed(sample);
        self.is_preparing = matches!(sample.word("engine_state"), Some("preheat" | "fuel_on"));
        let elapsed = self.sampled.replace(now.mono).map(|last| now.mono.saturating_sub(last).as_secs_f64());
        let just_tripped = self.tripped.is_some_and(|at| now.mono < at + TRIP_LASTS) && memory.run != Run::Standing;
        let look = Look { sample, alarms: &memory.alarms, just_tripped, elapsed, now };
        let mut events = Vec::new();
        memory.run = self.step(std::mem::take(&mut memory.run), activity, look, &mut events);
        self.had_failed = look.has_failed();
        events
    }

    fn step(&mut self, run: Run, activity: Activity, look: Look<'_>, events: &mut Vec<What>) -> Run {
        match (run, activity) {
            (Run::Standing, Activity::Standing) => {
                // The cranking fell between two reads, and only its alarm tells of it.
                if look.has_failed() && !self.had_failed && look.elapsed.is_some() {
                    let mut log = self.begin(look);
                    log.record.incomplete = true;
                    events.push(log.end_start(look));
                }
                Run::Standing
            }
            (Run::Standing, Activity::Cranking) => {
                let log = self.begin(look);
                self.crank(log, look)
            }
            (Run::Standing, Activity::Running) => {
                let log = self.begin(look);
                self.catch(log, look, events)
            }
            (Run::Starting(mut log), Activity::Cranking) => {
                log.count_time(look);
                self.crank(log, look)
            }
            (Run::Starting(log), Activity::Running) => self.catch(log, look, events),
            (Run::Starting(mut log), Activity::Standing) => {
                if self.is_preparing || self.at_rest_since.is_none() {
                    log.count_time(look);
                    self.at_rest_since = Some(look.now.mono);
                }
                let given_up = self.at_rest_since.is_some_and(|since| look.now.mono >= since + CRANK_GRACE);
                if given_up || look.elapsed.is_none() || look.has_failed() || look.has_tripped() {
                    events.push(log.end_start(look));
                    return Run::Standing;
                }
                Run::Starting(log)
            }
            (Run::Running(mut log), Activity::Running) => {
                if look.elapsed.is_none() {
                    log.record.duration += look.now.wall.seconds_since(log.record.ended);
                    log.record.ended = look.now.wall;
                }
                log.count_time(look);
                self.run_on(log, look)
            }
            (Run::Running(mut log), Activity::Standing | Activity::Cranking) => {
                log.count_time(look);
                events.push(log.end_run(look));
                Run::Standing
            }
        }
    }

    fn begin(&mut self, look: Look<'_>) -> Log {
        self.tripped = None;
        let cause = self.cause.take().filter(|cause| look.now.mono < cause.at + CAUSE_LASTS);
        let record = RunRecord {
            started: look.now.wall,
            ended: look.now.wall,
            mode: look.sample.word("mode").map(str::to_owned),
            command: cause.as_ref().map(|cause| cause.command.clone()),
            request_id: cause.and_then(|cause| cause.request_id),
            incomplete: look.elapsed.is_none(),
            ..RunRecord::default()
        };
        Log { record, energy_before: None }
    }

    fn crank(&mut self, mut log: Log, look: Look<'_>) -> Run {
        self.at_rest_since = None;
        log.note_mode(look);
        log.measure(look);
        keep(&mut log.record.min_cranking_voltage, look.sample.number("battery_voltage"), f64::min);
        Run::Starting(log)
    }

    fn catch(&mut self, mut log: Log, look: Look<'_>, events: &mut Vec<What>) -> Run {
        log.note_mode(look);
        log.record.incomplete |= look.elapsed.is_none();
        log.record.started = look.now.wall;
        log.record.ended = look.now.wall;
        log.record.duration = 0.0;
        let RunRecord { mode, command, request_id, incomplete, .. } = log.record.clone();
        events.push(What::RunStarted { mode, command, request_id, incomplete });
        self.run_on(log, look)
    }

    fn run_on(&self, mut log: Log, look: Look<'_>) -> Run {
        log.measure(look);
        keep(&mut log.record.peak_power, look.sample.number("active_power"), f64::max);
        let state = look.sample.word("engine_state");
        let at_full_speed = matches!(state, None | Some("warming_up" | "waiting_for_load" | "running" | "cooling"));
        if at_full_speed && !self.speed.is_falling && log.record.duration >= OIL_SETTLES {
            keep(&mut log.record.min_oil_pressure, look.sample.number("oil_pressure"), f64::min);
        }
        Run::Running(log)
    }

    fn note_speed(&mut self, sample: Sample<'_>) {
        let speed = sample.number("engine_speed").or(sample.number("generator_frequency"));
        if let Some(speed) = speed.filter(|speed| *speed != self.speed.last) {
            self.speed = Speed { last: speed, is_falling: speed < self.speed.last * 0.95 };
        }
    }
}

impl Log {
    /// Time is counted only as far as it was seen.
    fn count_time(&mut self, look: Look<'_>) {
        match look.elapsed {
            Some(elapsed) => {
                self.record.duration += elapsed;
                self.record.ended = look.now.wall;
            }
            None => self.record.incomplete = true,
        }
    }

    /// The mode may be read a moment after the cranking that it caused.
    fn note_mode(&mut self, look: Look<'_>) {
        self.record.mode = look.sample.word("mode").map(str::to_owned);
    }

    fn measure(&mut self, look: Look<'_>) {
        let record = &mut self.record;
        keep(&mut record.max_coolant_temperature, look.sample.number("coolant_temperature"), f64::max);
        if let Some(energy) = look.sample.number("energy") {
            let made = energy - *self.energy_before.get_or_insert(energy);
            record.energy = (made >= 0.0).then(|| (made * 1000.0).round() / 1000.0).or(record.energy);
        }
        for alarm in look.alarms {
            if alarm.id != OVERDUE && !record.alarms.contains(&alarm.id) && record.alarms.len() < MAX_ALARMS {
                record.alarms.push(alarm.id.clone());
            }
        }
    }

    /// `by_alarm` is the outcome if an alarm explains the end; `otherwise` if it is certain that none does.
    fn end(mut self, by_alarm: Option<&str>, otherwise: &str, look: Look<'_>) -> Box<RunRecord> {
        self.measure(look);
        let was_seen = look.elapsed.is_some() && !look.sample.may_hide_a_shutdown();
        self.record.duration = tenths(self.record.duration);
        self.record.outcome = by_alarm.or(was_seen.then_some(otherwise)).map(String::from);
        self.record.incomplete |= !was_seen;
        Box::new(self.record)
    }

    fn end_start(self, look: Look<'_>) -> What {
        What::StartFailed(self.end(
            (look.has_failed() || look.has_tripped()).then_some("failed_start"),
            "aborted",
            look,
        ))
    }

    fn end_run(self, look: Look<'_>) -> What {
        What::RunEnded(self.end(look.has_tripped().then_some("shutdown"), "stopped", look))
    }
}

fn note_last_run(memory: &mut Memory, sample: Sample<'_>, now: Stamp) {
    let hours = sample.number("run_hours");
    // The controller's own hours show a run that the gateway slept through.
    let hours_grew = hours.zip(memory.run_hours).is_some_and(|(now, before)| now > before);
    let ran = sample.activity() == Some(Activity::Running) || hours_grew;
    memory.run_hours = hours.or(memory.run_hours);
    if now.is_plausible() && (ran || memory.last_run.is_none_or(|last| last > now)) {
        memory.last_run = Some(now);
    }
}

/// Whether the engine has stood for longer than `limit`; `None` while the clock cannot tell.
pub(super) fn overdue(memory: &Memory, limit: Option<Duration>, now: Stamp) -> Option<bool> {
    let Some(limit) = limit else { return Some(false) };
    memory.last_run.filter(|_| now.is_plausible()).map(|last| now.seconds_since(last) > limit.as_secs_f64())
}
