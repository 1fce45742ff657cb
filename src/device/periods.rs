//! Stretches of time that an inspector asks about: defects, and gaps in the gateway's own watch.

use std::time::Duration;

use super::{ActiveAlarm, Gained};
use crate::base::time::{Stamp, secs};
use crate::base::words::words;
use crate::profile::Severity;

/// A shorter gap is not worth a line in a report.
const MIN_GAP: Duration = secs(60);
/// How often it is noted that a device is still watched. After a power cut, a gap is counted from the last note.
pub(crate) const WATCH_NOTED_EVERY: Duration = secs(900);

words! {
    PeriodKind { Warning = "warning", Shutdown = "shutdown", NotReady = "not_ready", Gap = "gap" }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Period {
    pub(crate) kind: PeriodKind,
    /// The id of an alarm or of a reason. For a gap, `offline` if the controller was away, and otherwise `stopped`.
    pub(crate) name: String,
    pub(crate) label: String,
    pub(crate) began: Stamp,
    /// `None` while it lasts.
    pub(crate) ended: Option<Stamp>,
    /// For a gap.
    pub(crate) gained: Gained,
}

impl Period {
    pub(crate) fn gap(name: &str, began: Stamp, ended: Option<Stamp>) -> Self {
        Self { kind: PeriodKind::Gap, name: name.into(), label: String::new(), began, ended, gained: Gained::default() }
    }
}

impl From<ActiveAlarm> for Period {
    fn from(ActiveAlarm { id, label, severity, since }: ActiveAlarm) -> Self {
        let kind = if severity == Severity::Shutdown { PeriodKind::Shutdown } else { PeriodKind::Warning };
        Self { kind, name: id, label, began: since, ended: None, gained: Gained::default() }
    }
}

#[derive(Debug, Default)]
pub(super) struct Watch {
    /// When the device came online, by the wall clock as it last was.
    online_since: Option<Stamp>,
    was_lost: bool,
    /// By the meters, since the last watch ended.
    gained: Gained,
}

impl Watch {
    pub(super) fn lose(&mut self) {
        *self = Self { online_since: None, was_lost: true, gained: Gained::default() };
    }

    pub(super) fn has_resumed(&self) -> bool {
        self.online_since.is_some()
    }

    pub(super) fn note_gains(&mut self, gained: Gained) {
        self.gained = gained;
    }

    /// `watched` is when an earlier watch ended. A Pi with no clock of its own starts at the time of its shutdown, so
    /// a later step forward is a gap too.
    pub(super) fn gap(&mut self, watched: Option<Stamp>, online_since: Stamp) -> Option<Period> {
        let name = if std::mem::take(&mut self.was_lost) { "offline" } else { "stopped" };
        let before = self.online_since.replace(online_since).or(watched)?;
        let gap = (online_since > before.after(MIN_GAP)).then(|| Period::gap(name, before, Some(online_since)))?;
        Some(Period { gained: std::mem::take(&mut self.gained), ..gap })
    }
}
