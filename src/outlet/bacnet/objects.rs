//! Every input of the device, and what each snapshot changes in them. Pure.

use std::collections::BTreeMap;
use std::ops::Range;

use bacnet_types::primitives::ObjectIdentifier;

use super::input::{Event, Input, PresentValue};
use crate::base::time::Stamp;
use crate::base::words::stable_hash;
use crate::config::Config;
use crate::device::Snapshot;
use crate::outlet::catalogue::items;

/// The inputs of one controller, and what they last showed.
struct Mirror {
    inputs: Range<usize>,
    shown: Option<Snapshot>,
}

#[derive(Default)]
pub(super) struct Objects {
    /// In the order of the point list.
    pub(super) inputs: Vec<Input>,
    /// By instance, which no two share.
    places: BTreeMap<u32, usize>,
    mirrors: BTreeMap<String, Mirror>,
}

pub(super) struct Change {
    pub(super) at: usize,
    /// If it has gone off normal or back, or has a new cause: whether it was off normal before.
    pub(super) transition_from: Option<bool>,
}

impl Objects {
    /// An input that was there in `old` goes on as it was; any other takes its event from `recalled`.
    pub(super) fn new(config: &Config, old: &Self, recalled: &BTreeMap<u32, Event>) -> Self {
        let mut objects = Self::default();
        for spec in config.devices() {
            let first = objects.inputs.len();
            for mut input in items(spec, config.language).filter_map(|item| Input::new(spec, &item, config.language)) {
                let before = old.get(input.id);
                let event = before.and_then(Input::event).or(recalled.get(&input.id.instance_number()));
                if let Some((reporting, event)) = input.reporting.as_mut().zip(event) {
                    input.value = PresentValue::Binary(event.is_offnormal == reporting.alarm_value);
                    reporting.event = event.clone();
                }
                if let Some(before) = before.filter(|before| before.texts.len() == input.texts.len()) {
                    input.value = before.value;
                    input.reliability = before.reliability;
                }
                objects.places.insert(input.id.instance_number(), objects.inputs.len());
                objects.inputs.push(input);
            }
            objects.mirrors.insert(spec.id.clone(), Mirror { inputs: first..objects.inputs.len(), shown: None });
        }
        objects
    }

    pub(super) fn place(&self, id: ObjectIdentifier) -> Option<usize> {
        self.places.get(&id.instance_number()).copied().filter(|at| self.inputs[*at].id == id)
    }

    pub(super) fn get(&self, id: ObjectIdentifier) -> Option<&Input> {
        self.place(id).map(|at| &self.inputs[at])
    }

    /// Changes with anything that a front end keeps a copy of.
    pub(super) fn digest(&self, device_name: &str) -> u64 {
        let each = self.inputs.iter().map(|input| {
            stable_hash(format!("{:?}", (input.id, &input.name, &input.description, &input.texts, input.units)))
        });
        each.fold(stable_hash(device_name), |all, one| all.rotate_left(1) ^ one)
    }

    /// The events that are not yet over, by instance.
    pub(super) fn open_events(&self) -> BTreeMap<u32, Event> {
        let events = self.inputs.iter().filter_map(|input| Some((input.id.instance_number(), input.event()?)));
        events.filter(|(_, event)| event.is_open()).map(|(instance, event)| (instance, event.clone())).collect()
    }

    /// One that is older than the last is passed over.
    pub(super) fn show(&mut self, device: &str, snapshot: &Snapshot, now: Stamp) -> Vec<Change> {
        let is_news = |mirror: &&mut Mirror| {
            mirror.shown.as_ref().is_none_or(|old| old.made <= snapshot.made && !old.shows_the_same_as(snapshot))
        };
        let Some(mirror) = self.mirrors.get_mut(device).filter(is_news) else { return Vec::new() };
        mirror.shown = Some(snapshot.clone());
        let mut changes = Vec::new();
        for at in mirror.inputs.clone() {
            let input = &mut self.inputs[at];
            let before = (input.value, input.flags());
            let transition_from = if input.follow(snapshot) { transition(input, snapshot, now) } else { None };
            if transition_from.is_some() || before != (input.value, input.flags()) {
                changes.push(Change { at, transition_from });
            }
        }
        changes
    }
}

impl Event {
    pub(super) fn is_open(&self) -> bool {
        self.is_offnormal || self.awaits_acknowledgement
    }
}

fn transition(input: &mut Input, snapshot: &Snapshot, now: Stamp) -> Option<bool> {
    let causes = input.causes(snapshot);
    let reporting = input.reporting.as_mut()?;
    let is_offnormal = input.value == PresentValue::Binary(reporting.alarm_value);
    let event = &mut reporting.event;
    let has_new_cause = is_offnormal && causes.iter().any(|cause| !event.causes.contains(cause));
    event.causes = causes;
    let was_offnormal = std::mem::replace(&mut event.is_offnormal, is_offnormal);
    if was_offnormal == is_offnormal && !has_new_cause {
        return None;
    }
    if is_offnormal {
        event.raised = Some(now);
        event.awaits_acknowledgement = true;
    } else {
        event.cleared = Some(now);
    }
    Some(was_offnormal)
}
