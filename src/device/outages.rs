//! Turns a transfer switch's readings into records of mains outages.

use serde::{Deserialize, Serialize};

use super::What;
use super::engine::Sample;
use crate::base::time::{Mono, Now, Stamp};
use crate::base::words::tenths;

/// One that is under way.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Outage {
    lost: Stamp,
    duration: f64,
    /// The time up to which `duration` is counted.
    seen: Stamp,
    transfer_time: Option<f64>,
    incomplete: bool,
}

#[derive(Debug, Default)]
pub(super) struct Outages {
    /// The last sample; `None` after a gap.
    sampled: Option<Mono>,
}

impl Outages {
    pub(super) fn gap(&mut self) {
        self.sampled = None;
    }

    pub(super) fn observe(&mut self, open: &mut Option<Outage>, sample: Sample<'_>, now: Now) -> Option<What> {
        let Some(available) = sample.flag("mains_available") else {
            self.gap();
            return None;
        };
        let elapsed = self.sampled.replace(now.mono).map(|last| now.mono.saturating_sub(last).as_secs_f64());
        let Some(outage) = open else {
            if available {
                return None;
            }
            let incomplete = elapsed.is_none();
            *open = Some(Outage { lost: now.wall, seen: now.wall, incomplete, ..Outage::default() });
            return Some(What::MainsLost { incomplete });
        };
        outage.incomplete |= elapsed.is_none();
        outage.duration += elapsed.unwrap_or_else(|| now.wall.seconds_since(outage.seen));
        outage.seen = now.wall;
        if !outage.incomplete && outage.transfer_time.is_none() && sample.flag("generator_on_load") == Some(true) {
            outage.transfer_time = Some(tenths(outage.duration));
        }
        let Outage { lost, duration, transfer_time, incomplete, .. } = open.take_if(|_| available)?;
        Some(What::MainsRestored { lost, duration: tenths(duration), transfer_time, incomplete })
    }
}
