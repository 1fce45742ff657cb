//! The two clocks. Pacing and time-outs use only the monotonic one, so a stepped wall clock cannot move them.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tokio::time::Instant;

/// Monotonic time since a [`Clock`] was made.
pub(crate) type Mono = Duration;

pub(crate) const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(crate) const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// Wall time in milliseconds since 1970, shown as RFC 3339 in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp(pub(crate) i64);

impl Stamp {
    pub(crate) fn now() -> Self {
        Self(SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64))
    }

    /// False for a clock that was never set, as on a Pi that booted with no network.
    pub(crate) fn is_plausible(self) -> bool {
        const YEAR_2025: i64 = 1_735_689_600_000;
        self.0 >= YEAR_2025
    }

    pub(crate) fn seconds_since(self, earlier: Self) -> f64 {
        self.0.saturating_sub(earlier.0).max(0) as f64 / 1000.0
    }

    pub(crate) fn timestamp(self) -> jiff::Timestamp {
        jiff::Timestamp::from_millisecond(self.0).unwrap_or_default()
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.timestamp())
    }
}

impl Serialize for Stamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Stamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(jiff::Timestamp::deserialize(deserializer)?.as_millisecond()))
    }
}

/// One moment on both clocks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub(crate) mono: Mono,
    pub(crate) wall: Stamp,
}

/// The origin of monotonic time, shared by the tasks of one process.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn mono(self) -> Mono {
        self.0.elapsed()
    }

    pub(crate) fn now(self) -> Now {
        Now { mono: self.mono(), wall: Stamp::now() }
    }

    pub(crate) fn instant(self, at: Mono) -> Instant {
        self.0 + at
    }
}

#[cfg(test)]
impl Now {
    /// `millis` after 2026-03-02 10:00:00 UTC, a Monday.
    pub(crate) fn at(millis: u64) -> Self {
        Self { mono: ms(millis), wall: Stamp(1_772_445_600_000 + millis as i64) }
    }
}

#[test]
fn stamps_always_show_milliseconds() {
    assert_eq!(Now::at(0).wall.to_string(), "2026-03-02T10:00:00.000Z");
}
