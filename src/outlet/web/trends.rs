//! The last hour of each device's main readings, in bounded memory.

use std::collections::{BTreeMap, VecDeque};
use std::sync::PoisonError;

use serde::Serialize;

use super::Site;
use crate::base::time::secs;
use crate::device::Snapshot;
use crate::profile::{Shape, Show};

const STEP: u64 = 5;
const SAMPLES: usize = 720;
const MAX_SERIES: usize = 16;

/// Oldest first. A gap is NaN, which JSON shows as `null`.
type Series = BTreeMap<String, VecDeque<f32>>;

#[derive(Default)]
pub(super) struct Trends(BTreeMap<String, Series>);

#[derive(Serialize)]
pub(super) struct Trend {
    /// Seconds between samples.
    step: u64,
    series: Series,
}

impl Trends {
    fn sample<'a>(&mut self, devices: impl Iterator<Item = (&'a str, Snapshot)>) {
        let mut old = std::mem::take(&mut self.0);
        for (id, snapshot) in devices {
            let mut before = old.remove(id).unwrap_or_default();
            let series = self.0.entry(id.to_owned()).or_default();
            let readings = snapshot.telemetry.iter().flat_map(|telemetry| telemetry.iter());
            for (point, reading) in readings
                .filter(|(point, _)| point.show == Show::Primary && point.shape() == Shape::Number && !point.counter)
                .take(MAX_SERIES)
            {
                let mut samples = before.remove(&point.id).unwrap_or_default();
                samples.drain(..samples.len().saturating_sub(SAMPLES - 1));
                let number =
                    reading.as_ref().ok().and_then(|value| value.number()).filter(|_| snapshot.telemetry_current);
                samples.push_back(number.map_or(f32::NAN, |number| number as f32));
                series.insert(point.id.clone(), samples);
            }
        }
    }

    pub(super) fn of(&self, device: &str) -> Trend {
        Trend { step: STEP, series: self.0.get(device).cloned().unwrap_or_default() }
    }
}

pub(super) async fn keep(site: Site) {
    let mut ticks = tokio::time::interval(secs(STEP));
    loop {
        ticks.tick().await;
        let roster = site.hub.roster();
        site.trends
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .sample(roster.devices().map(|device| (device.spec.id.as_str(), device.snapshot())));
    }
}

#[test]
fn a_trend_holds_an_hour_and_has_a_gap_where_the_device_was_away() {
    let mut site = crate::sim::site::Site::settled("pump", "");
    let mut trends = Trends::default();
    (0..1000).for_each(|_| trends.sample([("d1", site.line.devices[0].snapshot().clone())].into_iter()));
    site.tell("silence 1 on");
    site.run(5.0);
    trends.sample([("d1", site.line.devices[0].snapshot().clone())].into_iter());
    let samples = &trends.of("d1").series["battery_voltage"];
    assert_eq!((samples.len(), samples[718], samples[719].is_nan()), (720, 25.4, true));
    trends.sample(std::iter::empty());
    assert!(trends.0.is_empty());
}
