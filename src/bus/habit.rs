//! Learns how long a slave takes over its replies, so that one wake-up can fetch a whole reply. Pure.
//!
//! Sleeping past a reply's end would waste the line, so only a slave that is steady is ever slept through.

use std::time::Duration;

use crate::time::ms;

/// How far apart the quicker three of the last four replies may be.
const STEADY: Duration = ms(1);
/// Replies that are slept through, before one is watched again. Only a watched one can show a slave to be quicker.
const NAPS: u8 = 32;
/// Added to the usual lag, as a nap that is a moment short costs a second wake-up.
const MARGIN: Duration = Duration::from_micros(150);

#[derive(Debug, Default)]
pub(super) struct Habit {
    /// What the last watched exchanges took beyond the wire's time.
    lags: [Option<Duration>; 4],
    lag: Duration,
    naps: u8,
    missed: bool,
}

impl Habit {
    /// The lag to sleep through in the next exchange, or `None` if that one is to be watched.
    pub(super) fn take_nap(&mut self) -> Option<Duration> {
        self.naps = self.naps.checked_sub(1)?;
        Some(self.lag)
    }

    /// Whether the reply was there at the end of a nap. Two misses in a row end the habit.
    pub(super) fn woke(&mut self, found: bool) {
        if std::mem::replace(&mut self.missed, !found) && !found {
            self.naps = 0;
        }
    }

    /// `None` is an exchange that failed, or that was quicker than the wire, so that there can be no wire.
    pub(super) fn watched(&mut self, lag: Option<Duration>) {
        self.lags.rotate_left(1);
        self.lags[3] = lag;
        let mut sorted = self.lags;
        sorted.sort_unstable();
        if let [Some(quickest), _, Some(usual), _] = sorted
            && usual - quickest <= STEADY
        {
            (self.lag, self.naps) = (usual + MARGIN, NAPS);
        }
    }
}
