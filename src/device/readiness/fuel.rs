//! Hours of fuel left, from how fast the level has lately fallen while the engine ran.

use serde::{Deserialize, Serialize};

use crate::base::words::tenths;

/// In per cent of the tank: the fall that a rate is taken over, and how far a sender wanders by itself.
const MEASURED_OVER: f64 = 5.0;
const WANDER: f64 = 3.0;
/// More than this between two readings is a fault or a drained tank.
const MAX_FALL: f64 = 10.0;
/// Seconds between two readings beyond which the engine may have stood, or the tank been filled.
const MAX_UNSEEN: f64 = 300.0;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Consumption {
    /// The lowest level since the tank was last filled. Only new lows count, so that a wandering sender adds nothing.
    level: Option<f64>,
    /// Seconds into the present run at the last reading.
    at: f64,
    /// Towards the next rate, over as many runs as it takes.
    fall: f64,
    seconds: f64,
    /// Per cent an hour.
    rate: Option<f64>,
}

impl Consumption {
    /// `run` is the seconds for which the engine has been running, if it is. Gives the hours left.
    pub(super) fn note(&mut self, level: Option<f64>, run: Option<f64>) -> Option<f64> {
        let level = level?;
        let fall = *self.level.get_or_insert(level) - level;
        let ran = run.map(|at| (at - self.at).max(0.0));
        self.at = run.unwrap_or(0.0);
        match ran {
            Some(seconds) if seconds <= MAX_UNSEEN && (-WANDER..=MAX_FALL).contains(&fall) => {
                self.burn(fall.max(0.0), seconds)
            }
            None if fall.abs() <= WANDER => {}
            _ => self.level = Some(level),
        }
        Some(tenths(self.level?.max(0.0) / self.rate?))
    }

    fn burn(&mut self, fall: f64, seconds: f64) {
        self.level = self.level.map(|level| level - fall);
        self.fall += fall;
        self.seconds += seconds;
        if self.fall >= MEASURED_OVER {
            // A fall that took no time is a surge in the tank.
            self.rate = (self.seconds >= 10.0).then(|| self.fall * 3600.0 / self.seconds).or(self.rate);
            self.fall = 0.0;
            self.seconds = 0.0;
        }
    }
}
