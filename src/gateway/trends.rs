//! Samples every device's readings for the journal's trends.

use std::collections::BTreeMap;

use tokio::time::MissedTickBehavior;

use crate::base::time::secs;
use crate::hub::Hub;
use crate::journal::Recorder;
use crate::journal::trends::Sampler;

pub(super) async fn record(hub: Hub, recorder: Recorder) {
    let mut samplers = BTreeMap::<String, Sampler>::new();
    let mut ticks = tokio::time::interval(secs(1));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        ticks.tick().await;
        let roster = hub.roster();
        samplers.retain(|id, _| roster.device(id).is_some());
        let samples = roster.devices().map(|device| {
            let sampler = samplers.entry(device.spec.id.clone()).or_default();
            (device.spec.id.clone(), sampler.sample(&device.spec.profile, &device.snapshot(), hub.clock.mono()))
        });
        recorder.sample(samples.collect());
    }
}
