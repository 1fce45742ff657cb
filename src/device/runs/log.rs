//! A record in the making: what each sample adds to it.

use serde::{Deserialize, Serialize};

use super::judge::judge;
use super::steady::Steady;
use super::{Look, RunRecord, Trace};
use crate::base::words::tenths;
use crate::device::{OVERDUE, What};

const MAX_ALARMS: usize = 32;
/// Seconds without a reading after which nothing can be called unbroken.
const MAX_UNSEEN: f64 = 45.0;
/// Seconds by which a record's two times may disagree with its duration before the clock is taken to have stepped.
const MAX_DRIFT: f64 = 60.0;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::device) struct Log {
    pub(super) record: RunRecord,
    energy_before: Option<f64>,
    trace: Trace,
    #[serde(skip)]
    steady: Steady,
    /// The starter was turning at the last sample.
    was_cranking: bool,
    pub(super) saw_start: bool,
    pub(super) running: Stretch,
    pub(super) loaded: Stretch,
    pub(super) transferred: Stretch,
}

/// The longest unbroken time for which something was seen to hold. Its times are seconds into the run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Stretch {
    since: Option<f64>,
    seen: f64,
    /// `None` until it has been read at all.
    pub(super) longest: Option<f64>,
    /// It may have held for longer, unseen.
    pub(super) has_gap: bool,
}

impl Stretch {
    fn note(&mut self, holds: Option<bool>, at: f64) {
        if at - self.seen > MAX_UNSEEN {
            self.miss();
        }
        let Some(holds) = holds else { return };
        keep(&mut self.longest, Some(at - self.since.unwrap_or(at)), f64::max);
        self.since = self.since.or(Some(at)).filter(|_| holds);
        self.seen = at;
    }

    fn miss(&mut self) {
        self.since = None;
        self.has_gap = true;
    }
}

pub(super) fn keep(extreme: &mut Option<f64>, value: Option<f64>, pick: fn(f64, f64) -> f64) {
    *extreme = extreme.iter().copied().chain(value).reduce(pick);
}

/// In per cent of the rated power.
fn load(look: Look<'_>) -> Option<f64> {
    let own = look.sample.number("active_power").zip(look.spec.upkeep.rated_power);
    own.map(|(power, rated)| power * 100.0 / rated).or(look.sample.number("load_percent"))
}

impl Log {
    pub(super) fn begin(look: Look<'_>) -> Self {
        let saw_start = look.elapsed.is_some();
        let before = |id| look.sample.number(id).filter(|_| saw_start);
        let record = RunRecord {
            started: look.now.wall,
            ended: look.now.wall,
            mode: look.sample.word("mode").map(str::to_owned),
            run_hours_before: before("run_hours"),
            fuel_before: before("fuel_level"),
            start_pressure: before("network_pressure").filter(|_| look.sample.flag("running") != Some(true)),
            incomplete: !saw_start,
            ..RunRecord::default()
        };
        Self { record, saw_start, ..Self::default() }
    }

    /// Time is counted only as far as it was seen.
    pub(super) fn count_time(&mut self, look: Look<'_>) {
        match look.elapsed {
            Some(elapsed) => {
                self.record.duration += elapsed;
                self.record.ended = look.now.wall;
            }
            None => self.record.incomplete = true,
        }
    }

    /// An engine that ran on both sides of a gap is taken to have run through it.
    pub(super) fn count_gap(&mut self, look: Look<'_>) {
        if look.elapsed.is_some() {
            return;
        }
        let by_the_clock =
            if self.record.ended.is_plausible() { look.now.wall.seconds_since(self.record.ended) } else { 0.0 };
        self.record.duration += look.since_last.unwrap_or(by_the_clock);
        self.record.ended = look.now.wall;
        if look.since_last.is_none() {
            self.miss();
        }
    }

    fn miss(&mut self) {
        for stretch in [&mut self.running, &mut self.loaded, &mut self.transferred] {
            stretch.miss();
        }
    }

    pub(super) fn crank(&mut self, look: Look<'_>) {
        self.note_start(look);
        self.measure(look);
        keep(&mut self.record.min_cranking_voltage, look.sample.number("battery_voltage"), f64::min);
    }

    /// The mode is taken anew, as it may be read a moment after the cranking that it caused.
    fn note_start(&mut self, look: Look<'_>) {
        self.record.mode = look.sample.word("mode").map(str::to_owned);
        self.count_cranks(look);
    }

    fn count_cranks(&mut self, look: Look<'_>) {
        let is_cranking = look.sample.word("engine_state") == Some("cranking");
        if std::mem::replace(&mut self.was_cranking, is_cranking) {
            *self.record.crank_time.get_or_insert(0.0) += look.elapsed.unwrap_or(0.0);
        } else if is_cranking {
            self.record.cranks = Some(self.record.cranks.unwrap_or(0).saturating_add(1));
        }
    }

    pub(super) fn catch(&mut self, look: Look<'_>) {
        self.note_start(look);
        self.record.started = look.now.wall;
        self.record.ended = look.now.wall;
        self.record.duration = 0.0;
        if look.elapsed.is_none() {
            self.record.incomplete = true;
            self.saw_start = false;
            self.miss();
        }
        self.run(look);
    }

    pub(super) fn run(&mut self, look: Look<'_>) {
        self.measure(look);
        self.note_stretches(look, true);
        self.trace.note(look.sample, self.record.duration);
        keep(&mut self.record.peak_power, look.sample.number("active_power"), f64::max);
        self.steady.note(look, &mut self.record);
    }

    fn note_stretches(&mut self, look: Look<'_>, is_running: bool) {
        let at = self.record.duration;
        self.running.note(Some(is_running), at);
        self.loaded.note(load(look).map(|load| load >= look.spec.upkeep.min_load()), at);
        self.transferred.note(look.sample.flag("generator_on_load"), at);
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

    pub(super) fn end_start(mut self, look: Look<'_>) -> What {
        self.count_cranks(look);
        let by_alarm = (look.has_failed() || look.has_tripped()).then_some("failed_start");
        What::StartFailed(self.end(by_alarm, "aborted", look))
    }

    pub(super) fn end_run(mut self, look: Look<'_>) -> What {
        match look.elapsed {
            Some(_) => self.note_stretches(look, false),
            None => self.miss(),
        }
        What::RunEnded(self.end(look.has_tripped().then_some("shutdown"), "stopped", look))
    }

    /// `by_alarm` is the outcome if an alarm explains the end; `otherwise` if it is certain that none does.
    fn end(mut self, by_alarm: Option<&str>, otherwise: &str, look: Look<'_>) -> Box<RunRecord> {
        self.measure(look);
        let was_seen = look.elapsed.is_some() && !look.was_just_unheard && !look.sample.may_hide_a_shutdown();
        let record = &mut self.record;
        record.duration = tenths(record.duration);
        record.crank_time = record.crank_time.map(tenths);
        record.loaded_duration = self.loaded.longest.map(tenths);
        record.run_hours_after = look.sample.number("run_hours");
        record.fuel_after = look.sample.number("fuel_level");
        record.outcome = by_alarm.or(was_seen.then_some(otherwise)).map(String::from);
        record.incomplete |= !was_seen;
        let by_duration = record.ended.0.saturating_sub((record.duration * 1000.0) as i64);
        if by_duration.abs_diff(record.started.0) as f64 > MAX_DRIFT * 1000.0 && !record.incomplete {
            record.started.0 = by_duration;
        }
        let test =
            look.spec.upkeep.routine_test.as_ref().map(|test| judge(test, &self, look.spec.interval, look.language));
        Box::new(RunRecord { test, trace: self.trace, ..self.record })
    }
}
