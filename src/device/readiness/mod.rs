//! Will it start? One verdict and its reasons, from the readings, the alarms, the last start and what is due.

mod due;
mod fuel;
mod levels;

use serde::{Deserialize, Serialize};

pub(crate) use self::due::ServiceDue;
use self::due::{Dates, Diary};
use self::fuel::Consumption;
use self::levels::{Batteries, Battery, Level};
use super::engine::{Activity, Sample};
use super::periods::{Period, PeriodKind};
use super::{ActiveAlarm, Memory, What};
use crate::base::time::{Now, Stamp};
use crate::base::words::Language;
use crate::config::{DeviceSpec, ReadinessLimits, Reason};
use crate::profile::{Kind, Severity};

/// Hours on the meter that show a run since a failed start.
const RAN_SINCE: f64 = 0.05;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Readiness {
    pub(crate) ts: Stamp,
    /// `None` while it cannot be told.
    pub(crate) ready: Option<bool>,
    pub(crate) reasons: Vec<ActiveReason>,
    /// The reasons that cannot be checked now. They keep the state that they last had.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) unknown: Vec<Reason>,
    pub(crate) fuel_hours: Option<f64>,
    pub(crate) test_due: Option<Stamp>,
    pub(crate) service: Vec<ServiceDue>,
}

impl Readiness {
    /// `None` if that is not known.
    pub(crate) fn has(&self, reason: Reason) -> Option<bool> {
        (!self.unknown.contains(&reason)).then(|| self.reasons.iter().any(|each| each.id == reason))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ActiveReason {
    pub(crate) id: Reason,
    pub(crate) label: String,
    pub(crate) since: Stamp,
}

pub(crate) fn reason_label(reason: Reason, language: Language) -> &'static str {
    let (en, zh) = match reason {
        Reason::NotInAuto => ("Not in auto", "不在自动模式"),
        Reason::ShutdownActive => ("A shutdown is active", "存在停机报警"),
        Reason::LastStartFailed => ("The last start failed", "上次起动失败"),
        Reason::LowBattery => ("Low battery", "电池电压低"),
        Reason::WeakBattery => ("Weak battery at the last start", "上次起动时电池电压跌落过大"),
        Reason::LowFuel => ("Low fuel", "燃油不足"),
        Reason::TestOverdue => ("Routine test overdue", "例行试机已逾期"),
        Reason::ServiceOverdue => ("Service overdue", "保养已逾期"),
    };
    language.pick(en, zh)
}

/// What must outlive the process.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Fitness {
    /// The last verdict that could be told.
    ready: Option<bool>,
    pub(crate) reasons: Vec<ActiveReason>,
    last_start: LastStart,
    batteries: Batteries,
    fuel: Consumption,
    pub(crate) dates: Dates,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct LastStart {
    failed: bool,
    run_hours: Option<f64>,
    /// From the last start at which it was read.
    cranking_voltage: Option<f64>,
}

/// A device at one moment.
#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub(super) spec: &'a DeviceSpec,
    pub(super) language: Language,
    /// `None` while it is offline.
    pub(super) sample: Option<Sample<'a>>,
    pub(super) now: Now,
}

/// What an assessment comes to.
pub(super) struct Assessment {
    pub(super) readiness: Readiness,
    pub(super) event: Option<What>,
    /// The reasons that have just ended.
    pub(super) ended: Vec<Period>,
}

#[derive(Debug, Default)]
pub(super) struct Assessor {
    battery: Battery,
    fuel: Level,
    diary: Diary,
}

impl Assessor {
    /// Takes in a run's event.
    pub(super) fn note(&mut self, memory: &mut Memory, event: &What, now: Now) {
        let last = &mut memory.fitness.last_start;
        let (record, failed) = match event {
            What::RunStarted { .. } => (memory.run.record(), false),
            What::StartFailed(record) => {
                (Some(&**record), last.failed || record.outcome.as_deref() == Some("failed_start"))
            }
            What::RunEnded(record) if record.test.as_ref().is_some_and(|test| test.passed == Some(true)) => {
                return self.diary.test_passed(now.mono);
            }
            _ => return,
        };
        let cranking_voltage = record.and_then(|record| record.min_cranking_voltage).or(last.cranking_voltage);
        *last = LastStart { failed, run_hours: memory.run_hours, cranking_voltage };
    }

    /// Records the service with this index.
    pub(super) fn service_done(
        &mut self,
        memory: &mut Memory,
        spec: &DeviceSpec,
        at: usize,
        now: Now,
    ) -> Result<(), String> {
        self.diary.service_done(&mut memory.fitness.dates, &spec.upkeep.services[at], memory.run_hours, now.mono)
    }

    /// A reading is waiting out its delay.
    pub(super) fn is_waiting(&self) -> bool {
        self.battery.is_waiting() || self.fuel.is_waiting()
    }

    /// `None` for a device that has no readiness.
    pub(super) fn assess(&mut self, memory: &mut Memory, view: View<'_>) -> Option<Assessment> {
        let upkeep = &view.spec.upkeep;
        let limits = upkeep.readiness.as_ref()?;
        self.diary.update(&mut memory.fitness.dates, upkeep, memory.run_hours, view.now);
        let findings = self.findings(memory, limits, view);
        let fitness = &mut memory.fitness;
        let (has_new_reason, ended) = fitness.update_reasons(&findings, view);
        let ready = crate::profile::any(findings.iter().map(|(_, holds)| *holds)).map(|has_reason| !has_reason);
        let ready = ready.filter(|_| view.sample.is_some());
        let event = match (fitness.ready, ready) {
            (Some(false), Some(true)) => Some(What::Ready),
            (_, Some(false)) if has_new_reason => Some(What::NotReady { reasons: fitness.reasons.clone() }),
            _ => None,
        };
        fitness.ready = ready.or(fitness.ready);
        let level = view.sample.and_then(|sample| sample.number("fuel_level"));
        let readiness = Readiness {
            ts: view.now.wall,
            ready,
            reasons: fitness.reasons.clone(),
            unknown: findings.iter().filter(|(_, holds)| holds.is_none()).map(|(reason, _)| *reason).collect(),
            fuel_hours: fitness.fuel.note(
                level,
                memory
                    .run
                    .record()
                    .filter(|_| memory.run.activity() == Activity::Running)
                    .map(|record| record.duration),
            ),
            test_due: fitness.dates.test_due(upkeep),
            service: upkeep.services.iter().map(|service| fitness.dates.service_due(service)).collect(),
        };
        Some(Assessment { readiness, event, ended })
    }

    /// Whether each reason that is not ignored holds; `None` where that cannot be told.
    fn findings(
        &mut self,
        memory: &mut Memory,
        limits: &ReadinessLimits,
        view: View<'_>,
    ) -> Vec<(Reason, Option<bool>)> {
        let wanted = Reason::ALL.iter().copied().filter(|reason| !limits.ignore.contains(reason));
        let Some(sample) = view.sample else {
            self.battery = Battery::default();
            self.fuel = Level::default();
            return wanted.map(|reason| (reason, None)).collect();
        };
        let Memory { fitness, alarms, run, run_hours, .. } = memory;
        let Fitness { reasons, last_start, batteries, dates, .. } = fitness;
        let upkeep = &view.spec.upkeep;
        let stood = |reason| reasons.iter().any(|each| each.id == reason);
        let gauges =
            levels::Gauges { spec: view.spec, limits, sample, alarms, activity: run.activity(), now: view.now.mono };
        let low_battery = self.battery.is_low(batteries, gauges, stood(Reason::LowBattery));
        let low_fuel = self.fuel.is_low(gauges.fuel(), gauges, stood(Reason::LowFuel));
        // The run under way may be the test.
        let may_be_testing = run.activity() != Activity::Standing && !stood(Reason::TestOverdue);
        let holds = |reason| match reason {
            Reason::NotInAuto => is_not_in_auto(view.spec, sample),
            Reason::ShutdownActive => has_shutdown(alarms, sample),
            Reason::LastStartFailed => Some(last_start.stands(*run_hours, alarms)),
            Reason::LowBattery => low_battery,
            Reason::WeakBattery => Some(batteries.were_weak(last_start.cranking_voltage, gauges)),
            Reason::LowFuel => low_fuel,
            Reason::TestOverdue => {
                dates.is_test_overdue(upkeep, view.now.wall).map(|is_overdue| is_overdue && !may_be_testing)
            }
            Reason::ServiceOverdue => crate::profile::any(
                upkeep.services.iter().map(|service| dates.is_overdue(upkeep, service, view.now.wall)),
            ),
        };
        wanted.map(|reason| (reason, holds(reason))).collect()
    }
}

impl Fitness {
    pub(crate) fn min_cranking_voltage(&self, limits: &ReadinessLimits) -> f64 {
        self.batteries.min_cranking_voltage(limits)
    }

    /// Gives whether a reason is new, and those that have ended. One that cannot be checked keeps its state.
    fn update_reasons(&mut self, findings: &[(Reason, Option<bool>)], view: View<'_>) -> (bool, Vec<Period>) {
        let mut old = std::mem::take(&mut self.reasons);
        let mut has_new = false;
        for (id, holds) in findings.iter().copied().filter(|(_, holds)| *holds != Some(false)) {
            let before = old.iter().position(|each| each.id == id).map(|at| old.remove(at));
            has_new |= holds.is_some() && before.is_none();
            let since = before.as_ref().map_or(view.now.wall, |before| before.since);
            let now = holds.map(|_| ActiveReason { id, label: self.label(id, view), since });
            self.reasons.extend(now.or(before));
        }
        let ended = old.into_iter().map(|reason| Period { ended: Some(view.now.wall), ..reason.into() });
        (has_new, ended.collect())
    }

    fn label(&self, reason: Reason, view: View<'_>) -> String {
        let label = reason_label(reason, view.language);
        if reason != Reason::ServiceOverdue {
            return label.to_owned();
        }
        let upkeep = &view.spec.upkeep;
        let overdue =
            upkeep.services.iter().filter(|each| self.dates.is_overdue(upkeep, each, view.now.wall) == Some(true));
        let names: Vec<&str> = overdue.map(|service| service.label.as_str()).collect();
        format!("{label}{}{}", view.language.pick(": ", "："), names.join(view.language.pick(", ", "、")))
    }
}

impl From<ActiveReason> for Period {
    fn from(ActiveReason { id, label, since }: ActiveReason) -> Self {
        Self { kind: PeriodKind::NotReady, name: id.word().into(), label, began: since, ended: None }
    }
}

impl LastStart {
    /// The hour meter shows a good start that the gateway slept through.
    fn stands(&self, run_hours: Option<f64>, alarms: &[ActiveAlarm]) -> bool {
        let has_run_since = run_hours.zip(self.run_hours).is_some_and(|(now, then)| now > then + RAN_SINCE);
        (self.failed && !has_run_since) || alarms.iter().any(ActiveAlarm::is_failure_to_start)
    }
}

/// A marine engine waits for its orders in remote, as others do in auto.
fn is_not_in_auto(spec: &DeviceSpec, sample: Sample<'_>) -> Option<bool> {
    if spec.profile.point("mode").is_none() {
        return Some(false);
    }
    let mode = sample.word("mode").filter(|mode| !mode.starts_with("unknown_"))?;
    Some(mode != "auto" && !(mode == "remote" && spec.profile.model.kind == Kind::MarineEngine))
}

fn has_shutdown(alarms: &[ActiveAlarm], sample: Sample<'_>) -> Option<bool> {
    let is_active = alarms.iter().any(|alarm| alarm.severity == Severity::Shutdown);
    (is_active || !sample.may_hide_a_shutdown()).then_some(is_active)
}
