//! Records follow a clock that is set right later. Pure.
//!
//! A Pi has no clock of its own, so it dates what it sees wrongly until a time service answers. The step is then the same
//! for all that was dated since the boot. What was dated before it had another clock, and stays.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::base::time::{Boot, Stamp};
use crate::base::words::tenths;
use crate::device::{Period, PeriodKind};

/// In milliseconds. A smaller disagreement between the two clocks is no step.
const MAX_DRIFT: u64 = 5000;

/// The time for which one clock has dated the records: at most, since the machine booted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Era {
    /// Stored with each record and period.
    pub(super) id: i64,
    boot: u64,
    /// When the machine booted, by the clock that the records follow.
    booted: Stamp,
    /// The dates of what was still open when the era began.
    inherited: BTreeSet<Stamp>,
}

/// A change of the wall clock.
#[derive(Clone, Debug)]
pub(super) struct Step {
    /// In milliseconds.
    pub(super) by: i64,
    /// As it was before.
    pub(super) era: Era,
}

impl Era {
    /// A gateway that restarts within one boot goes on with the `earlier` era. If its clock was stepped from one plausible
    /// time to another while it was stopped, no device saw that, and the records stay with the devices' own dates.
    pub(super) fn begin(earlier: Option<Self>, inherited: BTreeSet<Stamp>, boot: Boot) -> Self {
        let goes_on = |era: &Self| era.boot == boot.id && (!era.booted.is_plausible() || era.step_to(boot).is_none());
        earlier.filter(goes_on).unwrap_or(Self { id: fastrand::i64(..), boot: boot.id, booted: boot.at, inherited })
    }

    /// From the records' clock to that of `boot`.
    fn step_to(&self, boot: Boot) -> Option<Step> {
        let by = boot.at.0.saturating_sub(self.booted.0);
        (by.unsigned_abs() > MAX_DRIFT).then(|| Step { by, era: self.clone() })
    }

    /// Gives the step that the records must take, if the clock has been set to a plausible time.
    pub(super) fn follow(&mut self, boot: Boot) -> Option<Step> {
        self.step_to(boot).filter(|_| boot.at.is_plausible()).inspect(|_| self.booted = boot.at)
    }

    fn has_dated(&self, stamp: Stamp) -> bool {
        stamp.0.saturating_add_unsigned(MAX_DRIFT) >= self.booted.0 && !self.inherited.contains(&stamp)
    }
}

impl Step {
    fn moved(&self, stamp: Stamp) -> Stamp {
        if self.era.has_dated(stamp) { Stamp(stamp.0.saturating_add(self.by)) } else { stamp }
    }

    /// Takes a record's time and its event.
    pub(super) fn redate_record(&self, ts: &mut Stamp, json: &mut String) {
        *ts = Stamp(ts.0.saturating_add(self.by));
        let Ok(Value::Object(mut event)) = serde_json::from_str(json) else { return };
        let date = |key| event.get(key).and_then(|date| Stamp::deserialize(date).ok());
        let [began, ended] =
            [["started", "lost"], ["ended", "ts"]].map(|keys| keys.into_iter().find_map(|key| Some((key, date(key)?))));
        if let (Some((_, began)), Some((_, ended)), Some(duration)) =
            (began, ended, event.get("duration").and_then(Value::as_f64))
            && (began.is_plausible() && !self.era.has_dated(began) && self.era.has_dated(ended))
        {
            // It spans the boot. The time for which the machine was off was measured by the wrong clock.
            let whole = self.moved(ended).seconds_since(began);
            event.insert("duration".into(), json!(tenths((duration + self.by as f64 / 1000.0).clamp(0.0, whole))));
        }
        for (key, date) in began.into_iter().chain(ended) {
            event.insert(key.into(), json!(self.moved(date)));
        }
        event.insert("ts".into(), json!(ts));
        *json = Value::Object(event).to_string();
    }

    pub(super) fn redate_period(&self, period: &mut Period) {
        // The device itself tells of the time that a step forward adds to the gap in which the machine was off.
        if period.kind == PeriodKind::Gap && self.by > 0 && !self.era.has_dated(period.began) {
            return;
        }
        period.began = self.moved(period.began);
        period.ended = period.ended.map(|ended| self.moved(ended).max(period.began));
    }
}
