//! One alarm of a model, and what raises it.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::{Condition, Image, Show};
use crate::base::words::{Label, words};
use crate::modbus::Span;

words! {
    Severity { None = "none", Warning = "warning", Shutdown = "shutdown" }
}

words! {
    /// Which alarms a summary bit stands for.
    Common { Any = "any", Warning = "warning", Shutdown = "shutdown" }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Alarm {
    pub(crate) id: String,
    pub(crate) label: Label,
    pub(crate) severity: Severity,
    pub(crate) signal: Signal,
    pub(crate) common: Option<Common>,
    pub(crate) when: Option<Condition>,
    /// While this holds, the bit is left over from earlier, and so not known.
    pub(crate) stale_when: Option<Condition>,
    /// The values of its register that mean that the bit is not known.
    pub(crate) no_data: Vec<RangeInclusive<u32>>,
    /// How long its signal must be on before it is raised, and off before it is cleared.
    pub(crate) delay: Duration,
    pub(crate) clear_delay: Duration,
    pub(crate) show: Show,
    pub(crate) unverified: Option<String>,
    pub(crate) enabled: bool,
    /// False for a bit of an alarm word that nobody has labelled.
    pub(crate) named: bool,
    pub(crate) number: Option<u16>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Signal {
    /// The controller's own.
    Stored(AlarmBits),
    /// The gateway's, from the readings.
    Test(Condition),
}

/// The part of one address that holds an alarm.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AlarmBits {
    pub(crate) at: Span,
    /// The lowest and the highest.
    pub(crate) bits: [u8; 2],
}

impl AlarmBits {
    pub(crate) fn mask(&self) -> u16 {
        let [low, high] = self.bits;
        (u16::MAX >> (15 - high)) & (u16::MAX << low)
    }

    pub(crate) fn is_active(&self, word: u16) -> bool {
        word & self.mask() != 0
    }

    /// Makes an image show it as active, or not.
    pub(crate) fn put(&self, image: &mut Image, is_active: bool) {
        let word = image.word(self.at.table, self.at.first).unwrap_or(0);
        if self.is_active(word) != is_active {
            image.store(self.at, &[word ^ self.mask()]);
        }
    }
}

impl Alarm {
    pub(super) fn new(id: String, label: Label, severity: Severity, signal: Signal) -> Self {
        Self {
            id,
            label,
            severity,
            signal,
            common: None,
            when: None,
            stale_when: None,
            no_data: Vec::new(),
            delay: Duration::ZERO,
            clear_delay: Duration::ZERO,
            show: Show::Detail,
            unverified: None,
            enabled: true,
            named: false,
            number: None,
        }
    }

    pub(crate) fn stored(&self) -> Option<&AlarmBits> {
        match &self.signal {
            Signal::Stored(bits) => Some(bits),
            Signal::Test(_) => None,
        }
    }

    pub(crate) fn test(&self) -> Option<&Condition> {
        match &self.signal {
            Signal::Stored(_) => None,
            Signal::Test(test) => Some(test),
        }
    }

    pub(crate) fn span(&self) -> Option<Span> {
        self.stored().map(|stored| stored.at)
    }
}
