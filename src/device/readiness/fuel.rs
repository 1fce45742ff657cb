//! Hours of fuel left, from how fast the level has lately fallen while the engine ran.

use serde::{Deserialize, Serialize};

use crate::base::words::tenths;

/// In per cent of the tank: the fall that a rate is taken over, and how far a sender wanders by itself.
const MEASURED_OVER: f64 = 5.0;
const WANDER: f64 = 3.0;
/// More than this between two means is a fault or a drained tank.
const MAX_FALL: f64 = 10.0;
/// Seconds that a mean is taken over, and the means in a row that must show a fall. A slosh or a dip does not last.
const MEAN_OVER: f64 = 20.0;
const LASTING_MEANS: u8 = 3;
/// Seconds between two readings beyond which the engine may have stood, or the tank been filled.
const MAX_UNSEEN: f64 = 300.0;

/// What must outlive the process.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Consumption {
    /// Towards the next rate, over as many runs as it takes. A rise takes back a fall.
    #[serde(rename = "net_fall")]
    fall: f64,
    #[serde(rename = "net_seconds")]
    seconds: f64,
    /// Per cent an hour.
    rate: Option<f64>,
}

/// The level, smoothed.
#[derive(Debug, Default)]
pub(super) struct Gauge {
    /// Follows every fall of the mean while the engine runs, and otherwise only more than a wander.
    shown: Option<f64>,
    /// Of this run.
    last_mean: Option<f64>,
    /// Towards the next mean: the level times the seconds for which it stood, and those seconds.
    sum: f64,
    seconds: f64,
    means_fallen: u8,
}

impl Gauge {
    /// `ran`: the seconds for which the engine has run since the last call, if it is running.
    pub(super) fn note(&mut self, consumption: &mut Consumption, level: Option<f64>, ran: Option<f64>) {
        let Some((level, ran)) = level.zip(ran.filter(|ran| *ran <= MAX_UNSEEN)) else {
            let kept = self.shown.zip(level).filter(|(shown, level)| (shown - level).abs() <= WANDER);
            *self = Self { shown: kept.map(|(shown, _)| shown).or(level), ..Self::default() };
            return;
        };
        self.shown.get_or_insert(level);
        self.sum += level * ran;
        self.seconds += ran;
        if self.seconds < MEAN_OVER {
            return;
        }
        let seconds = std::mem::take(&mut self.seconds);
        let mean = std::mem::take(&mut self.sum) / seconds;
        self.shown = self.shown.filter(|shown| (*shown..=shown + WANDER).contains(&mean)).or(Some(mean));
        if let Some(before) = self.last_mean.replace(mean) {
            self.burn(consumption, before - mean, seconds);
        }
    }

    fn burn(&mut self, consumption: &mut Consumption, fall: f64, seconds: f64) {
        let Consumption { fall: total, seconds: total_seconds, rate } = consumption;
        *total += fall;
        *total_seconds += seconds;
        self.means_fallen = if *total >= MEASURED_OVER { self.means_fallen + 1 } else { 0 };
        let is_measured = self.means_fallen >= LASTING_MEANS && fall <= MAX_FALL;
        if is_measured {
            *rate = Some(*total * 3600.0 / *total_seconds);
        }
        // The count begins again after a refill too.
        if is_measured || *total < -WANDER || fall > MAX_FALL {
            (*total, *total_seconds, self.means_fallen) = (0.0, 0.0, 0);
        }
    }

    pub(super) fn hours_left(&self, consumption: &Consumption) -> Option<f64> {
        Some(tenths(self.shown?.max(0.0) / consumption.rate?))
    }
}
