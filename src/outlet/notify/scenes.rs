//! The main readings at the moment of each recent alarm. The journal does not keep them.

use std::collections::VecDeque;

use crate::base::time::Stamp;
use crate::config::{Config, DeviceSpec};
use crate::device::Snapshot;
use crate::profile::{Group, Shape, Show};

const MAX_SCENES: usize = 64;
const MAX_READINGS: usize = 8;
/// In milliseconds, between an event and the snapshot that came with it.
const BELONGS_WITHIN: i64 = 2000;

#[derive(Default)]
pub(super) struct Scenes(VecDeque<(String, Stamp, String)>);

impl Scenes {
    /// Takes in the snapshot that came with an event.
    pub(super) fn note(&mut self, config: &Config, spec: &DeviceSpec, snapshot: &Snapshot, now: Stamp) {
        let newest_alarm = snapshot.alarms.iter().flat_map(|alarms| &alarms.active).map(|alarm| alarm.since).max();
        let is_new = |since: &Stamp| now.0 - since.0 <= BELONGS_WITHIN && self.at(&spec.id, *since).is_none();
        let Some(since) = newest_alarm.filter(is_new).filter(|_| snapshot.telemetry_current) else { return };
        let readings = snapshot.telemetry.iter().flat_map(|telemetry| telemetry.iter());
        let main = readings
            .filter(|(point, _)| point.show == Show::Primary && point.shape() == Shape::Number && !point.counter);
        let mut main: Vec<_> = main.collect();
        main.sort_by_key(|(point, _)| !matches!(point.group, Group::Engine | Group::Battery | Group::Pump));
        let words = main.into_iter().filter_map(|(point, reading)| {
            let value = point.describe(reading.as_ref().ok()?, config.language, config.units);
            Some(format!("{} {value}", point.label.get(config.language)))
        });
        let words = words.take(MAX_READINGS).collect::<Vec<_>>().join(config.language.pick(", ", "，"));
        self.0.drain(..self.0.len().saturating_sub(MAX_SCENES - 1));
        self.0.extend((!words.is_empty()).then(|| (spec.id.clone(), since, words)));
    }

    /// `ts` is when the alarm was raised.
    pub(super) fn at(&self, device: &str, ts: Stamp) -> Option<&str> {
        self.0.iter().find(|(own, at, _)| own == device && *at == ts).map(|(.., words)| words.as_str())
    }
}
