//! What a report says of one device, worked out from its past. Pure.

use serde::Deserialize;

use super::Scope;
use crate::base::time::{DAY, Stamp};
use crate::config::DeviceSpec;
use crate::device::{Memory, Period, PeriodKind, RunRecord, WATCH_NOTED_EVERY};
use crate::journal::history::Past;

/// A report goes back no further, whatever dates a wrong clock has left.
const MAX_DAYS: u32 = 366 * 12;
const MAX_MISSED: usize = 5000;

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Entry {
    RunEnded(RunRecord),
    StartFailed(RunRecord),
    MainsRestored(Outage),
    ServiceDone(ServiceDone),
}

#[derive(Deserialize)]
pub(super) struct Outage {
    pub(super) lost: Stamp,
    pub(super) duration: f64,
    pub(super) transfer_time: Option<f64>,
    pub(super) incomplete: bool,
}

#[derive(Deserialize)]
pub(super) struct ServiceDone {
    pub(super) ts: Stamp,
    pub(super) label: String,
    pub(super) note: Option<String>,
    pub(super) run_hours: Option<f64>,
}

pub(super) struct Logbook<'a> {
    pub(super) spec: &'a DeviceSpec,
    pub(super) memory: Memory,
    pub(super) since: Stamp,
    pub(super) until: Stamp,
    pub(super) printed: Stamp,
    /// Older records were left out, so it begins later than it was asked to.
    pub(super) is_cut: bool,
    /// Some of it is the demo's.
    pub(super) is_made_up: bool,
    pub(super) runs: Vec<RunRecord>,
    pub(super) outages: Vec<Outage>,
    pub(super) services: Vec<ServiceDone>,
    pub(super) defects: Vec<Period>,
    pub(super) gaps: Vec<Period>,
    /// The due dates that went by with no pass.
    pub(super) missed: Vec<Stamp>,
}

pub(super) fn passed(run: &RunRecord) -> Option<bool> {
    run.test.as_ref()?.passed
}

impl<'a> Logbook<'a> {
    pub(super) fn new(spec: &'a DeviceSpec, past: Past, (scope, most): (&Scope, usize), now: Stamp) -> Self {
        let Past { memory, records, mut periods, passed_before } = past;
        let until = scope.until.map_or(now, |until| until.min(now));
        periods.extend(still_open(&memory, now).filter(|period| period.began < until));
        let is_cut = records.len() >= most;
        let dates = records.iter().map(|record| record.ts).chain(periods.iter().map(|period| period.began));
        let first =
            dates.chain(memory.fitness.dates.tests_began).filter(|date| *date > until.before(DAY * MAX_DAYS)).min();
        let since = records.first().map(|record| record.ts).filter(|_| is_cut).or(scope.since).or(first);
        let since = since.unwrap_or(until).clamp(until.before(DAY * MAX_DAYS), until);
        periods.retain(|period| period.ended.is_none_or(|ended| ended >= since));
        periods.sort_by_key(|period| period.began);
        let (gaps, defects) = periods.into_iter().partition(|period| period.kind == PeriodKind::Gap);
        let is_made_up = records.iter().any(|record| record.json.contains(r#""made_up":true"#));
        let (runs, outages, services, missed) = Default::default();
        let mut book = Self {
            spec,
            memory,
            since,
            until,
            printed: now,
            is_cut,
            is_made_up,
            runs,
            outages,
            services,
            defects,
            gaps,
            missed,
        };
        for record in records {
            match serde_json::from_str(&record.json) {
                Ok(Entry::RunEnded(run) | Entry::StartFailed(run)) => {
                    let trace = record.trace.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default();
                    book.runs.push(RunRecord { trace, ..run });
                }
                Ok(Entry::MainsRestored(outage)) => book.outages.push(outage),
                Ok(Entry::ServiceDone(service)) => book.services.push(service),
                Err(_) => {}
            }
        }
        book.missed = book.missed_since(passed_before);
        book
    }

    /// A test that stays undone is missed again after each further interval.
    fn missed_since(&self, passed_before: Option<Stamp>) -> Vec<Stamp> {
        let upkeep = &self.spec.upkeep;
        let (Some(test), Some(began)) = (&upkeep.routine_test, self.memory.fitness.dates.tests_began) else {
            return Vec::new();
        };
        let passes = self.runs.iter().filter(|run| passed(run) == Some(true)).map(|run| (run.started, run.ended));
        let mut last = passed_before.map_or(began, |passed| passed.max(began));
        let mut missed = Vec::new();
        for (started, ended) in passes.chain([(self.until, self.until)]) {
            let due_dates =
                std::iter::successors(Some(last), |due| Some(due.after(test.every))).skip(1).take(MAX_MISSED);
            let lapsed = due_dates.take_while(|due| upkeep.overdue_from(*due, test.every) <= started);
            missed.extend(lapsed.filter(|due| *due >= self.since).take(MAX_MISSED - missed.len()));
            last = last.max(ended);
        }
        missed
    }
}

fn still_open(memory: &Memory, now: Stamp) -> impl Iterator<Item = Period> {
    let alarms = memory.alarms.iter().cloned().map(Period::from);
    let reasons = memory.fitness.reasons.iter().cloned().map(Period::from);
    let unwatched = memory.watched.filter(|watched| now > watched.after(WATCH_NOTED_EVERY * 2));
    alarms.chain(reasons).chain(unwatched.map(|watched| Period::gap("", watched, None)))
}
