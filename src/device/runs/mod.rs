//! Turns readings into records of engine runs. It knows the vocabulary's ids, and no model.

mod judge;
mod log;
mod record;
mod steady;
mod trace;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::log::Log;
pub(crate) use self::record::RunRecord;
use self::record::TestResult;
pub(crate) use self::trace::Trace;
use super::engine::{Activity, Sample};
use super::{ActiveAlarm, Memory, What};
use crate::base::time::{Mono, Now, Stamp, secs};
use crate::base::words::Language;
use crate::config::DeviceSpec;
use crate::modbus::Span;
use crate::profile::{Ref, Severity};

/// How long after our command a start is still put down to it: start delays and preheating come between.
const CAUSE_LASTS: Duration = secs(120);
/// A start has been given up after this long at rest. An engine shows later than its starter's release.
const CRANK_GRACE: Duration = secs(5);
/// An alarm explains an end that is seen this soon after it, even if someone has reset it by then.
const TRIP_LASTS: Duration = secs(20);
/// Lost replies that leave a controller unheard for this long may hide an alarm that came and was reset.
const HIDES_AN_ALARM: Duration = secs(5);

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

    pub(super) fn record(&self) -> Option<&RunRecord> {
        match self {
            Self::Standing => None,
            Self::Starting(log) | Self::Running(log) => Some(&log.record),
        }
    }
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
    /// The last sample, and whether there has been a gap since.
    sampled: Option<Mono>,
    has_gap: bool,
    /// Some read since the last sample showed the engine not running, though none has borne that out.
    may_have_stopped: bool,
    /// A reply has been lost since the last good read; and when such a silence last ended that may hide an alarm.
    has_missed: bool,
    unheard_until: Option<Mono>,
    /// Since when a start under way has shown no sign of going on.
    at_rest_since: Option<Mono>,
    /// A fail-to-start alarm stood at the last sample.
    had_failed: bool,
    /// When one was seen to come since, while no start was known of.
    unexplained_failure: Option<Now>,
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
    spec: &'a DeviceSpec,
    language: Language,
    sample: Sample<'a>,
    alarms: &'a [ActiveAlarm],
    just_tripped: bool,
    was_just_unheard: bool,
    /// Seconds since the last; `None` after a gap.
    elapsed: Option<f64>,
    /// The same, gap or not; `None` after a restart.
    since_last: Option<f64>,
    is_slowing: bool,
    /// What has just been read.
    fresh: Option<Span>,
    now: Now,
}

impl Look<'_> {
    /// Whether some of what a point rests on has just been read.
    fn has_just_read(self, id: &str) -> bool {
        let profile = &self.spec.profile;
        let spans = profile.polled_behind(profile.point(id).map(Ref::Point));
        self.fresh.is_some_and(|fresh| spans.iter().any(|span| fresh.overlaps(*span)))
    }

    fn has_failed(self) -> bool {
        self.alarms.iter().any(ActiveAlarm::is_failure_to_start)
    }

    fn has_tripped(self) -> bool {
        self.just_tripped
            || self.sample.has_shutdown()
            || self.alarms.iter().any(|alarm| alarm.severity == Severity::Shutdown)
    }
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

    /// Takes in an edge whose moment is known, as its alarm was read just before. It may come before the first sample.
    pub(super) fn witness(&mut self, edge: &What, run: &Run, now: Now) {
        if *run == Run::Standing
            && matches!(edge, What::AlarmRaised { alarm, .. } if alarm.starts_with("fail_to_start"))
        {
            self.unexplained_failure = Some(now);
        }
    }

    /// Takes in a state as it was read, before it is borne out. Gives whether the engine may have stopped.
    pub(super) fn glimpse(&mut self, sample: Sample<'_>) -> bool {
        self.may_have_stopped |= sample.activity().is_some_and(|activity| activity != Activity::Running);
        self.may_have_stopped
    }

    pub(super) fn missed(&mut self) {
        self.has_missed = true;
    }

    /// Takes in a good read, and when the one before it was.
    pub(super) fn heard(&mut self, before: Option<Mono>, now: Mono) {
        if std::mem::take(&mut self.has_missed) && before.is_some_and(|before| now > before + HIDES_AN_ALARM) {
            self.unheard_until = Some(now);
        }
    }

    pub(super) fn gap(&mut self) {
        self.has_gap = true;
    }

    /// Whether readings are wanted faster than usual: a cranking battery dips for only seconds.
    pub(super) fn is_eager(&self, memory: &Memory, now: Mono) -> bool {
        match memory.run {
            Run::Standing => self.is_preparing || self.cause.as_ref().is_some_and(|cause| now < cause.at + secs(10)),
            Run::Starting(_) => true,
            Run::Running(_) => false,
        }
    }

    pub(super) fn observe(
        &mut self,
        memory: &mut Memory,
        (spec, language): (&DeviceSpec, Language),
        sample: Sample<'_>,
        fresh: Option<Span>,
        now: Now,
    ) -> Vec<What> {
        let Some(activity) = sample.activity() else {
            self.gap();
            return Vec::new();
        };
        note_last_run(memory, sample, now.wall);
        self.note_speed(sample);
        self.is_preparing = matches!(sample.word("engine_state"), Some("preheat" | "fuel_on"));
        let since_last = self.sampled.replace(now.mono).map(|last| now.mono.saturating_sub(last).as_secs_f64());
        let elapsed = if std::mem::take(&mut self.has_gap) { None } else { since_last };
        let is_slowing = self.speed.is_falling;
        let just_tripped = self.tripped.is_some_and(|at| now.mono < at + TRIP_LASTS) && memory.run != Run::Standing;
        let look = Look {
            spec,
            language,
            sample,
            alarms: &memory.alarms,
            just_tripped,
            was_just_unheard: self.unheard_until.is_some_and(|at| now.mono < at + TRIP_LASTS),
            elapsed,
            since_last,
            is_slowing,
            fresh,
            now,
        };
        let mut events = Vec::new();
        memory.run = self.step(std::mem::take(&mut memory.run), activity, look, &mut events);
        self.had_failed = look.has_failed();
        events
    }

    fn step(&mut self, run: Run, activity: Activity, look: Look<'_>, events: &mut Vec<What>) -> Run {
        let witnessed = self.unexplained_failure.take();
        let stopped_in_a_gap = std::mem::take(&mut self.may_have_stopped) && look.elapsed.is_none();
        match (run, activity) {
            (Run::Standing, Activity::Standing) => {
                // The cranking fell between two reads, and only its alarm tells of it.
                let is_new = look.has_failed() && !self.had_failed && look.elapsed.is_some();
                if let Some(now) = witnessed.or(is_new.then_some(look.now)) {
                    let look = Look { now, just_tripped: true, ..look };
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
            (Run::Standing, Activity::Running) => catch(self.begin(look), look, events),
            (Run::Starting(mut log), Activity::Cranking) => {
                log.count_time(look);
                self.crank(log, look)
            }
            (Run::Starting(log), Activity::Running) => catch(log, look, events),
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
            (Run::Running(log), Activity::Running) if stopped_in_a_gap => {
                events.push(log.end_run(look));
                catch(self.begin(look), look, events)
            }
            (Run::Running(mut log), Activity::Running) => {
                log.count_gap(look);
                log.count_time(look);
                log.run(look);
                Run::Running(log)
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
        let mut log = Log::begin(look);
        if let Some(cause) = cause {
            log.record.command = Some(cause.command);
            log.record.request_id = cause.request_id;
        }
        log
    }

    fn crank(&mut self, mut log: Log, look: Look<'_>) -> Run {
        self.at_rest_since = None;
        log.crank(look);
        Run::Starting(log)
    }

    fn note_speed(&mut self, sample: Sample<'_>) {
        let speed = sample.number("engine_speed").or(sample.number("generator_frequency"));
        if let Some(speed) = speed.filter(|speed| *speed != self.speed.last) {
            self.speed = Speed { last: speed, is_falling: speed < self.speed.last * 0.95 };
        }
    }
}

fn catch(mut log: Log, look: Look<'_>, events: &mut Vec<What>) -> Run {
    log.catch(look);
    let RunRecord { mode, command, request_id, incomplete, .. } = log.record.clone();
    events.push(What::RunStarted { mode, command, request_id, incomplete });
    Run::Running(log)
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
