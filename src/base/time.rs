//! The two clocks. Pacing and time-outs use only the monotonic one, so a stepped wall clock cannot move them.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tokio::time::Instant;

use super::words::quoted;

/// Monotonic time since a [`Clock`] was made.
pub(crate) type Mono = Duration;

pub(crate) const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(crate) const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub(crate) const DAY: Duration = secs(86_400);

/// The text of the key `key` as a duration within bounds.
pub(crate) fn duration_within(key: &str, text: &str, range: RangeInclusive<Duration>) -> Result<Duration, String> {
    let shown = |end: &Duration| match end.as_secs() / DAY.as_secs() {
        days @ 1.. => format!("{days}d"),
        _ => humantime::format_duration(*end).to_string(),
    };
    match humantime::parse_duration(&text.to_lowercase()) {
        Ok(duration) if range.contains(&duration) => Ok(duration),
        Ok(_) => Err(format!(
            "{key} = {} is refused; it runs from {} to {}",
            quoted(text),
            shown(range.start()),
            shown(range.end())
        )),
        Err(_) => Err(format!("{key} = {} is not a duration; give a unit, as in \"500ms\" or \"2s\"", quoted(text))),
    }
}

/// Wall time in milliseconds since 1970, shown as RFC 3339 in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp(pub(crate) i64);

impl Stamp {
    /// The beginning of 2025.
    pub(crate) const FIRST_PLAUSIBLE: Self = Self(1_735_689_600_000);

    pub(crate) fn now() -> Self {
        Self(SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64))
    }

    /// False for a clock that was never set, as on a Pi that booted with no network.
    pub(crate) fn is_plausible(self) -> bool {
        self >= Self::FIRST_PLAUSIBLE
    }

    pub(crate) fn seconds_since(self, earlier: Self) -> f64 {
        self.0.saturating_sub(earlier.0).max(0) as f64 / 1000.0
    }

    pub(crate) fn after(self, time: Duration) -> Self {
        Self(self.0.saturating_add(time.as_millis() as i64))
    }

    pub(crate) fn before(self, time: Duration) -> Self {
        Self(self.0.saturating_sub(time.as_millis() as i64))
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

impl FromStr for Stamp {
    type Err = String;

    /// As a person gives it. It is local time unless it says otherwise.
    fn from_str(text: &str) -> Result<Self, String> {
        let local = || {
            let time = text.parse::<jiff::civil::DateTime>().ok()?.to_zoned_datetime(jiff::tz::TimeZone::system());
            time.ok().map(|time| time.timestamp())
        };
        let ago = || jiff::Timestamp::now().checked_sub(humantime::parse_duration(text).ok()?).ok();
        let time = text.parse::<jiff::Timestamp>().ok().or_else(local).or_else(ago);
        time.map(|time| Self(time.as_millisecond()))
            .ok_or_else(|| "give a date (2026-03-01), a time (2026-03-01T08:00) or a while ago (7d)".into())
    }
}

/// One moment on both clocks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub(crate) mono: Mono,
    pub(crate) wall: Stamp,
}

/// When the machine booted, by the wall clock as it is now. That moves only when the clock is stepped.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Boot {
    pub(crate) id: u64,
    pub(crate) at: Stamp,
}

impl Boot {
    pub(crate) fn now() -> Option<Self> {
        super::os::uptime().map(|(id, uptime)| Self { id, at: Stamp::now().before(uptime) })
    }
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
